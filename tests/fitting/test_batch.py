import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lsrem_jax as ls
from lsrem_jax.engine import backend
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.runtime import devices, driver, lanes, workers
from tests.results.examples import FLAT, PLAIN, plain_counts, plain_network

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def networks():
    """More than there are lanes, so that some must wait."""
    return [plain_network(seed) for seed in range(11)]


@pytest.fixture(scope="module")
def singles(networks):
    return [ls.fit(network, **PLAIN) for network in networks]


def assert_same(fits, expected):
    for fit, other in zip(fits, expected, strict=True):
        assert fit.converged and fit.network is other.network
        assert fit.history[-1] == pytest.approx(other.history[-1], abs=1e-3)
        np.testing.assert_allclose(fit.rates(), other.rates(), rtol=5e-3)


def mean_count(network):
    return network.counts[:, *np.triu_indices(len(network.nodes), 1)].mean()


def test_members_equal_single_fits_and_stop_on_their_own(networks, singles):
    fits = ls.fit_batch(iter(networks), progress=True, **PLAIN)
    assert_same(fits, singles)
    assert len({fit.iterations for fit in fits}) > 1
    for fit, single in zip(fits, singles, strict=True):
        np.testing.assert_allclose(fit.history[:5], single.history[:5], rtol=1e-9)


def test_a_member_goes_on_over_several_calls_while_others_come_and_go(networks, singles):
    choices = dataclasses.replace(backend.CPU, lanes=2, iterations_per_call=3, transfer_share=0.5)
    with backend.forced(choices):
        fits = ls.fit_batch(networks[:5], **PLAIN)
    assert_same(fits, singles[:5])
    for fit, single in zip(fits, singles, strict=False):
        np.testing.assert_allclose(fit.history[:8], single.history[:8], rtol=1e-9)


def test_mixed_shapes_come_back_in_order(networks):
    mixed = [networks[0], plain_network(nodes=4), networks[1], networks[2]]
    for fit, network in zip(ls.fit_batch(mixed, **FLAT), mixed, strict=True):
        assert fit.network is network
        assert fit.rates()[0, 0, 1] == pytest.approx(mean_count(network))


def test_sampled_members_are_their_single_fits():
    members = [plain_network(seed, nodes=12, intercept=-1.5) for seed in (0, 0)]
    options = FLAT | {"pairs": "sampled", "seed": 3}
    single = ls.fit(members[0], **options)
    for fit in ls.fit_batch(members, **options):
        np.testing.assert_array_equal(fit.history, single.history)
        assert fit.converged
        assert fit.rates()[0, 0, 1] == pytest.approx(mean_count(fit.network), rel=0.05)


def test_threads_share_the_chunks(networks, singles, monkeypatch):
    monkeypatch.setattr(workers, "_thread_count", lambda *_: 2)
    assert_same(ls.fit_batch(networks, **PLAIN), singles)


def test_a_refused_member_is_flagged(networks, singles):
    empty = ls.Network.from_counts(np.zeros((8, 6, 6)))
    with pytest.warns(ls.ConvergenceWarning, match="1 of 3 .* Member 1: .*no events"):
        first, refused, last = ls.fit_batch([networks[0], empty, networks[1]], **PLAIN)
    assert_same([first, last], singles[:2])
    assert not refused.converged and refused.iterations == 0 and "refused" in repr(refused)
    for question in (refused.rates, refused.summary, lambda: refused.coefficients):
        with pytest.raises(ls.InputError, match="could not be fitted"):
            question()


@pytest.mark.parametrize("stage", ["start", "engine"])
def test_a_failing_member_leaves_the_others_untouched(networks, monkeypatch, stage):
    clean, make = ls.fit_batch(networks[:4], **PLAIN), Problem.task

    def spoilt(problem, size):
        task = make(problem, size)
        if problem.network is networks[1]:
            if stage == "start":
                raise np.linalg.LinAlgError("Eigenvalues did not converge")
            task.parameters.sites["term 0"].shift[:] = np.nan
        return task

    monkeypatch.setattr(Problem, "task", spoilt)
    with pytest.warns(ls.ConvergenceWarning, match="Member 1: .*not finite"):
        fits = ls.fit_batch(networks[:4], **PLAIN)
    assert [fit.converged for fit in fits] == [True, False, True, True]
    for place in (0, 2, 3):
        np.testing.assert_allclose(fits[place].positions, clean[place].positions, atol=1e-6)


def test_members_out_of_iterations_say_so(networks):
    with pytest.warns(ls.ConvergenceWarning, match="2 of 2 .*max_iterations"):
        fits = ls.fit_batch(networks[:2], max_iterations=6, **PLAIN)
    assert [(fit.converged, fit.iterations) for fit in fits] == [(False, 6)] * 2


def test_an_interrupted_batch_resumes(networks, singles, tmp_path, monkeypatch):
    solve, sizes = workers.attempt_problems, []

    def interrupted(chunk, on_finish):
        sizes.append(len(chunk))
        if len(sizes) == 3:
            raise KeyboardInterrupt
        return solve(chunk, on_finish)

    monkeypatch.setattr(workers, "attempt_problems", interrupted)
    options = PLAIN | {"checkpoint": tmp_path / "saved", "chunk_size": 4}
    with pytest.raises(KeyboardInterrupt):
        ls.fit_batch(networks, **options)
    saved = sorted((tmp_path / "saved").iterdir())
    assert len(saved) == 2
    assert_same(ls.fit_batch(networks, **options), singles)
    assert sizes == [4, 4, 3, 3]

    saved[0].write_bytes(saved[0].read_bytes()[:200])
    with pytest.warns(UserWarning, match="fitted again"):
        assert_same(ls.fit_batch(networks, **options), singles)
    assert sizes[4:] == [4]

    ls.fit_batch([*networks[:-1], plain_network(99)], **options)
    ls.fit_batch(networks[:4], tolerance=1e-5, **options)
    assert sizes[5:] == [1, 4]
    assert_same(ls.fit_batch(networks[::-1], **options | {"chunk_size": 3}), singles[::-1])
    assert len(sizes) == 7


def test_bad_calls(networks, tmp_path):
    assert ls.fit_batch([], **PLAIN) == []
    (tmp_path / "file").touch()
    for members, options, message in [
        (networks[0], {}, "sequence of networks"),
        ([plain_counts()], {}, "Expected a Network"),
        (networks, {"chunk_size": 0}, "chunk_size"),
        (networks, {"starts": 2}, "starts"),
        (networks, {"dims": 2}, "'dims'"),
        (networks, {"effects": "no_such"}, "no_such"),
        (networks, {"checkpoint": tmp_path / "file"}, "checkpoints"),
    ]:
        with pytest.raises(ls.InputError, match=message):
            ls.fit_batch(members, **PLAIN | options)


def test_several_starts_keep_the_best(networks, singles, monkeypatch):
    from lsrem_jax.fitting import single

    seen, solve = [], single.solve_problems
    monkeypatch.setattr(single, "solve_problems", lambda *a: seen.extend(solve(*a)) or seen)
    fit = ls.fit(networks[0], starts=4, **PLAIN)
    assert len({outcome.history[0] for outcome in seen}) == 4
    assert fit.converged and fit.history[-1] == max(outcome.history[-1] for outcome in seen)
    assert fit.history[-1] >= singles[0].history[-1] - 1e-3


def test_starts_of_a_quasi_likelihood_are_compared_by_their_deviance(singles, monkeypatch):
    from lsrem_jax.fitting import single

    def ended(deviance):
        """Each start's dispersion is its mean deviance, which makes the objectives almost equal."""
        dispersion, outcome = deviance / 100, singles[0]._analysis.outcome
        quasi = -deviance / (2 * dispersion)
        history = np.array([quasi + deviance / 1000])
        return outcome._replace(
            history=history, log_dispersion=np.log(dispersion), quasi_likelihood=quasi
        )

    monkeypatch.setattr(single, "solve_problems", lambda *_: [*map(ended, (300, 200, 400))])
    fit = ls.fit(singles[0].network, family="quasipoisson", effects="1", starts=3)
    assert fit.dispersion == pytest.approx(2)


ON_THREE_DEVICES = """
import dataclasses, sys
import jax
import numpy as np
import lsrem_jax as ls
from lsrem_jax.engine import backend
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime import devices, driver, lanes
from tests.results.examples import PLAIN, plain_network

iterate, used = lanes.Lanes.iterate, set()

def watched(self, *arguments):
    found = iterate(self, *arguments)
    used.update(s.device.id for s in self.state.iterations.addressable_shards if s.data.any())
    return found

lanes.Lanes.iterate = watched
backend.CPU = dataclasses.replace(backend.CPU, lanes=2)
fits = ls.fit_batch([plain_network(seed % 11) for seed in range(22)], **PLAIN)
assert used == {0, 1, 2}, used
assert all(fit.converged for fit in fits)

driver._HEAVY_CELLS = 0
with backend.forced(dataclasses.replace(backend.CPU, tile_cells=32)):  # six steps
    task = driver.task_of(Problem.of(plain_network(), "1", None, Options.of(family="poisson")))
    with driver.engine_context(), devices.sharing_tiles(True):
        traced = jax.jit(driver.iterate).trace(task, driver.first_state(task), np.int32(1))
        assert "all_reduce" in traced.lower(lowering_platforms=("cuda",)).as_text()
        results = traced.lower().compile().output_shardings
        assert all(x.is_fully_replicated for x in jax.tree.leaves(results))
    single = ls.fit(plain_network(), **PLAIN)
np.savez(sys.argv[1], batch=[fit.history[-1] for fit in fits], single=single.history)
"""


def test_a_batch_and_the_tiles_of_a_single_fit_are_sharded_over_all_devices(singles, tmp_path):
    devices = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_THREE_DEVICES, tmp_path / "objectives.npz"]
    subprocess.run(command, cwd=ROOT, env=os.environ | devices, check=True, timeout=600)
    with np.load(tmp_path / "objectives.npz") as found:
        expected = 2 * [fit.history[-1] for fit in singles]
        np.testing.assert_allclose(found["batch"], expected, atol=1e-3)
        np.testing.assert_allclose(found["single"][:5], singles[0].history[:5], rtol=1e-9)
        assert found["single"][-1] == pytest.approx(singles[0].history[-1], abs=1e-3)


@pytest.mark.parametrize(("chosen", "expected"), [({}, 3), ({"JAX_NUM_CPU_DEVICES": "2"}, 2)])
def test_the_command_makes_cores_into_devices_unless_the_user_has_chosen(chosen, expected):
    script = f"""
import os, jax
from lsrem_jax.runtime.devices import use_cores
os.sched_getaffinity, os.cpu_count = lambda _: range(3), lambda: 3
use_cores()
assert len(jax.devices("cpu")) == {expected}
use_cores()
"""
    usual = {k: x for k, x in os.environ.items() if k not in ("JAX_NUM_CPU_DEVICES", "XLA_FLAGS")}
    subprocess.run([sys.executable, "-c", script], env=usual | chosen, check=True, timeout=120)


def exhausted(*_, **__):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")


def test_a_batch_that_runs_out_of_memory_goes_on_in_fewer_lanes(networks, monkeypatch):
    iterate, widths, finished = lanes.Lanes.iterate, [], []

    def tight(self, *arguments):
        """Eight lanes work until somebody has finished, four never, and two always."""
        widths.append(self.per_device)
        fits = self.per_device == 2 or (self.per_device == 8 and not finished)
        return (iterate if fits else exhausted)(self, *arguments)

    outcome = driver.outcome
    monkeypatch.setattr(lanes.Lanes, "iterate", tight)
    monkeypatch.setattr(driver, "outcome", lambda *a: finished.append(1) or outcome(*a))
    for fit, network in zip(ls.fit_batch(networks, **FLAT), networks, strict=True):
        assert fit.converged and fit.rates()[0, 0, 1] == pytest.approx(mean_count(network))
    assert list(dict.fromkeys(widths)) == [8, 4, 2] and len(finished) == len(networks)


def test_a_fit_too_large_for_the_device_is_refused_and_not_saved(networks, monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "device_put", exhausted)
    with pytest.raises(ls.InputError, match="more memory than the device"):
        ls.fit(networks[0], **PLAIN)
    with pytest.warns(ls.ConvergenceWarning, match="3 of 3 .*more memory than the device"):
        ls.fit_batch(networks[:3], checkpoint=tmp_path, **PLAIN)
    assert not list(tmp_path.iterdir())


def test_free_memory_is_that_of_the_fullest_device(monkeypatch):
    class Card:
        def __init__(self, used):
            self.memory_stats = lambda: {"bytes_limit": 1000, "bytes_in_use": used}

    monkeypatch.setattr(jax, "local_devices", lambda: [Card(100), Card(700)])
    assert devices.free_memory() == 300
