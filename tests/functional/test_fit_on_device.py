"""`functional.fit` against `ls.fit`, and under JAX's transformations."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lsrem_jax as ls
from lsrem_jax import functional
from lsrem_jax.engine import backend
from tests.results.examples import PLAIN, plain_counts, plain_network, squared_gaps, walk

ROOT = Path(__file__).parents[2]


def assert_same(found, fit):
    assert found.converged and fit.converged
    assert found.objective == pytest.approx(fit.history[-1], abs=1e-3)
    np.testing.assert_allclose(found.rates, np.nan_to_num(fit.rates()), rtol=2e-3)
    np.testing.assert_allclose(found.mean, fit.positions, atol=2e-3)
    np.testing.assert_allclose(found.coefficients, fit.coefficients.estimate, atol=1e-3)
    np.testing.assert_allclose(found.std_errors, fit.coefficients.std_error, rtol=5e-3)
    assert found.step_variance == pytest.approx(fit.variances["step"], rel=5e-3)


@pytest.mark.parametrize("method", ["variational", "ekf", "ukf"])
def test_a_batch_has_the_fits_of_the_host_and_flags_a_bad_member(method):
    counts = np.stack([plain_counts(0), plain_counts(1), 0 * plain_counts(0)])
    found = jax.device_get(jax.jit(jax.vmap(lambda y: functional.fit(y, method=method)))(counts))
    assert not found.converged[2]
    for seed in (0, 1):
        with jax.numpy_rank_promotion("allow"):
            member = found._make(x[seed] for x in found)
            assert_same(member, ls.fit(plain_network(seed), method=method, **PLAIN))


@pytest.mark.parametrize("method", ["variational", "ekf"])
def test_covariates_an_offset_a_mask_and_a_family(method):
    random, shape = np.random.default_rng(0), (8, 6, 6)
    covariates = {"pair": random.normal(size=(6, 6)), "x": 3 + 2 * random.normal(size=shape)}
    exposure, observed = random.uniform(0.5, 2, (8, 6, 1)), random.random(shape) > 0.1
    eta = 3 - squared_gaps(walk(random)) + 0.3 * covariates["pair"] + 0.2 * covariates["x"]
    counts = random.poisson(exposure * np.exp(eta) * random.gamma(20, 1 / 20, shape))
    counts *= ~np.eye(6, dtype=bool)
    model = {"method": method, "family": "negbin", "covariates": covariates}
    cells = {"offset": np.log(exposure), "observed": observed, "directed": True}
    found = functional.fit(np.where(observed, counts, np.nan), **model, **cells)
    with jax.numpy_rank_promotion("allow"):
        network = ls.Network.from_counts(counts, True, observed, exposure)
        fit = ls.fit(network, effects="pair + x", **model)
        assert_same(jax.device_get(found), fit)
    assert found.dispersion == pytest.approx(fit.dispersion, rel=5e-3)


@pytest.mark.parametrize(("method", "dtype"), [("variational", "float32"), ("ukf", "float64")])
def test_a_study_lowers_for_a_gpu_with_no_callback(method, dtype):
    def replicate(key):
        truth = functional.simulate(key, 5, 4)
        return functional.fit(truth.counts, method=method, covariates=truth.rates[:1] > 3)

    with jax.enable_x64(dtype == "float64"), backend.forced(backend.ACCELERATOR):
        traced = jax.jit(jax.vmap(replicate)).trace(jax.random.split(jax.random.key(0), 3))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert traced.out_info.rates.dtype == dtype
    assert "callback" not in text and "lapack" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    "model",
    [
        {"family": "bernoulli", "method": "ekf", "dim": 1, "walk": "per_node"},
        {"family": "gamma", "distance": "projection", "directed": True, "walk": "smooth"},
    ],
)
def test_single_precision_stays_single_where_double_is_allowed(model):
    counts = jax.ShapeDtypeStruct((4, 5, 5), np.float32)
    found = jax.eval_shape(lambda y: functional.fit(y, **model), counts)
    assert {x.dtype.name for x in found} == {"float32", "int32", "bool"}


def test_the_smoother_lowers_for_a_tpu_without_the_bits_of_a_double():
    traced = jax.jit(lambda y: ls.smooth(y, 4.0, method="variational")).trace(plain_counts())
    with backend.forced(backend.ACCELERATOR):
        on_cpu, on_tpu = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "tpu"))
    assert re.search(r"bitcast_convert.*f64", on_cpu)
    assert not re.search(r"bitcast_convert.*f64", on_tpu)


ON_TWO_DEVICES = """
import jax, numpy as np, pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
import lsrem_jax as ls
from lsrem_jax import functional

def replicate(key):
    truth = functional.simulate(key, 5, 4, intercept=3.0)
    return truth, functional.fit(truth.counts)

keys, split = jax.random.split(jax.random.key(0), 4), PartitionSpec("replicate")
mesh = jax.make_mesh((2,), ("replicate",), (AxisType.Explicit,))
keys = jax.device_put(keys, NamedSharding(mesh, split))
program = jax.jit(jax.vmap(replicate)).lower(keys).compile()
truth, found = program(keys)
assert "all-gather" not in program.as_text()
assert [len(x.data) for x in found.rates.addressable_shards] == [2, 2]
truth, found = jax.device_get((truth, found))
assert found.converged.all()
errors = np.abs(found.rates[:, None] - truth.rates[None]).sum((2, 3, 4))
assert (errors.argmin(1) == np.arange(4)).all()
assert (errors.diagonal() < 0.3 * truth.rates.sum((1, 2, 3))).all()
with pytest.raises(ls.InputError, match="check_vma=False"):
    jax.jit(jax.shard_map(jax.vmap(replicate), mesh=mesh, in_specs=split, out_specs=split))(keys)
"""


def test_a_mesh_of_one_device_is_accepted():
    split = jax.NamedSharding(jax.make_mesh((1,), ("fit",)), jax.P("fit"))
    counts = jax.device_put(np.stack([plain_counts()] * 2), split)
    assert jax.jit(jax.vmap(functional.fit)).trace(counts).out_info.rates.shape == counts.shape


def test_each_device_fits_its_own_replicates():
    devices = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_TWO_DEVICES]
    ended = subprocess.run(command, cwd=ROOT, env=devices, capture_output=True, timeout=600)
    assert ended.returncode == 0, ended.stderr.decode()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": 0 * plain_counts()}, "nothing to fit"),
        ({"counts": 0.5 * plain_counts()}, "whole numbers"),
        ({"covariates": np.arange(6.0)}, "two or three axes"),
        ({"covariates": {"one": np.ones((6, 6))}}, "'one'.* is constant"),
        ({"covariates": [np.full((6, 6), np.nan)]}, "must be finite"),
        ({"walk": "jumps"}, "needs lsrem_jax.fit"),
    ],
)
def test_what_cannot_be_fitted_is_named(change, message):
    with pytest.raises(ls.InputError, match=message):
        functional.fit(**{"counts": plain_counts()} | change)


def test_a_derivative_of_a_whole_fit_is_refused():
    with pytest.raises(ls.InputError, match="cannot be differentiated"):
        jax.grad(lambda offset: functional.fit(plain_counts(), offset=offset).objective)(0.0)
