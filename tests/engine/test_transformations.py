"""`smooth` under `jit`, `vmap` and `grad`."""

import re

import jax
import numpy as np
import pytest

import lsrem_jax as ls
from tests.engine import textbook

METHODS = {
    "ekf": ls.EKF(),
    "ukf": ls.UKF(),
    "variational": ls.Variational(),
    "unguarded ukf": ls.UKF(guarded=False),
}


def cases(name):
    """A mild case, and one whose counts are high enough to wake the guard."""
    mild, other = textbook.case(), textbook.case(seed=1)
    if name.startswith("unguarded"):
        return mild, other
    return mild, other._replace(counts=30 * other.counts, offset=other.offset + np.log(30))


def stacked(cases):
    return jax.tree.map(lambda *parts: np.stack(parts), *cases)


@pytest.mark.parametrize("name", ["ekf", "variational", "unguarded ukf"])
def test_gradients_match_finite_differences_under_jit_and_vmap(name):
    def log_marginal(case):
        return ls.smooth(*case, METHODS[name]).log_marginal

    members, random = cases(name), np.random.default_rng(0)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_marginal)))(stacked(members))
    for place, case in enumerate(members):
        assert values[place] == pytest.approx(float(log_marginal(case)), rel=1e-9)
        for field in ("offset", "x0", "v0", "sigma"):
            here = getattr(case, field)
            step = 1e-5 * np.abs(here).mean() * random.normal(size=here.shape)
            ahead, behind = (
                log_marginal(case._replace(**{field: here + x})) for x in (step, -step)
            )
            slope = np.sum(np.asarray(getattr(gradients, field)[place]) * step)
            assert slope == pytest.approx(float(ahead - behind) / 2, rel=1e-3), (field, place)


def test_the_high_counts_do_wake_the_guard():
    case = cases("ekf")[1]
    single_steps = textbook.smooth(textbook.extended, case, directed=False)[0]
    assert np.abs(ls.smooth(*case, "ekf").mean - single_steps).max() > 0.01


@pytest.mark.parametrize("name", METHODS)
def test_the_result_has_the_precision_of_the_input(name):
    single = jax.tree.map(np.float32, textbook.case())
    shapes = jax.eval_shape(lambda case: ls.smooth(*case, METHODS[name]), single)
    assert {part.dtype for part in shapes[:4]} == {np.dtype("float32")}


def gradient_of_batch(name):
    def log_marginal(case):
        return ls.smooth(*case, METHODS[name]).log_marginal

    batch = stacked([stacked([textbook.case(matrices=True)] * 2)] * 3)
    return jax.jit(jax.vmap(jax.vmap(jax.grad(log_marginal)))).trace(batch)


@pytest.mark.parametrize("name", ["ekf", "unguarded ukf"])
def test_a_filter_is_batched_as_the_device_needs_and_at_full_precision(name):
    """Batched LAPACK calls can deadlock a CPU's thread pool, and a GPU would round to TF32."""
    traced = gradient_of_batch(name)
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda"))
    calls = re.findall(r"custom_call @lapack.*", on_cpu)
    assert bool(calls) == ("ukf" in name)  # so small an EKF needs none
    assert all('num_batch_dims = "0"' in line for line in calls)
    assert re.search(r"(triangular_solve|cholesky|potrf).*tensor<3x2x8x8xf64>", on_gpu)
    products = re.findall(r"stablehlo\.dot_general.*", on_gpu)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
