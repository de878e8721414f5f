"""The backend settings for a GPU, tested on the CPU."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest

import lsrem_jax as ls
from benchmarks import programs
from lsrem_jax.engine import backend
from lsrem_jax.fitting import batch
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options
from lsrem_jax.runtime import driver, scheduling, workers
from tests.results.examples import FLAT, PLAIN, plain_network


@pytest.mark.parametrize("method", ["variational", "ekf"])
def test_the_fits_are_those_of_a_cpu_and_members_iterate_together(method):
    networks = [plain_network(seed) for seed in range(3)]
    with backend.forced(backend.ACCELERATOR), programs.counting() as counts:
        fits = ls.fit_batch(networks, method=method, **PLAIN)
    assert counts["serial_iterations"] == max(fit.iterations for fit in fits)
    for fit, network in zip(fits, networks, strict=True):
        single = ls.fit(network, method=method, **PLAIN)
        np.testing.assert_allclose(fit.history[:5], single.history[:5], rtol=1e-9)
        np.testing.assert_allclose(fit.rates(), single.rates(), rtol=5e-3)


def test_a_variational_iteration_has_few_steps_that_follow_one_another():
    with backend.forced(backend.ACCELERATOR):
        assert programs.sequential_steps(plain_network(intervals=100), **PLAIN) < 100


def test_a_member_moves_only_its_own_bytes():
    """One member more than there are lanes costs one lane's transfer, not all of them again."""
    networks, moved = [plain_network(seed) for seed in range(33)], []
    for members in (networks[:32], networks):
        choices = dataclasses.replace(backend.ACCELERATOR, lanes=32, iterations_per_call=64)
        with backend.forced(choices), programs.counting() as counts:
            fits = ls.fit_batch(members, **FLAT)
        moved.append(counts["bytes_up"])
    assert 0 < moved[1] - moved[0] < 2 * moved[0] / 32
    mean = networks[32].counts[:, *np.triu_indices(6, 1)].mean()
    assert fits[32].rates()[0, 0, 1] == pytest.approx(mean)


@pytest.fixture
def sizes(monkeypatch):
    """Records the size of each chunk, instead of fitting it."""
    found = []

    def refuse(chunk, on_finish):
        found.append(len(chunk))
        return [ls.InputError("Only counted.")] * len(chunk)

    monkeypatch.setattr(workers, "attempt_problems", refuse)
    return found


def test_saved_chunks_are_long_enough_to_fill_the_lanes(tmp_path, sizes):
    with backend.forced(backend.ACCELERATOR), pytest.warns(ls.ConvergenceWarning):
        ls.fit_batch([plain_network()] * 600, checkpoint=tmp_path, **FLAT)
    assert sizes == [600]


@pytest.mark.parametrize(("choices", "room"), [(backend.ACCELERATOR, 2376), (backend.CPU, 40)])
def test_a_chunk_is_several_times_the_lanes_and_fits_the_host(sizes, monkeypatch, choices, room):
    """The host and the device each have the working memory of `room` fits."""
    problem = Problem.of(plain_network(intervals=100, nodes=10), "1", None, Options.of())
    memory = room * problem.bytes_needed()
    monkeypatch.setattr(workers, "available_memory", lambda: memory)
    monkeypatch.setattr(workers, "_thread_count", lambda *_: 1)
    with backend.forced(choices):
        batch._attempt_all(dict.fromkeys(range(3000), problem), None, None, None, lambda _: None)
        lanes = scheduling.most_lanes(100, 10, room)
    assert lanes == choices.lanes and sizes[0] >= 4 * lanes and sum(sizes) == 3000
    assert sizes[0] * problem.bytes_held() + lanes * problem.bytes_needed() < memory / 2


@pytest.mark.parametrize(
    ("method", "effects"), [("variational", "1"), ("variational", DEFAULT_EFFECTS), ("ekf", "1")]
)
def test_the_bytes_held_cover_a_members_input_and_result(method, effects):
    network = plain_network(intervals=100, nodes=10)
    problem = Problem.of(network, effects, None, Options.of(method=method, family="poisson"))
    task = driver.task_of(problem)
    with driver.engine_context():
        result = driver.best_estimates(jax.eval_shape(driver.first_state, task))
    arrays = [x for x in jax.tree.leaves((task, result)) if hasattr(x, "dtype")]
    held = sum(x.size * x.dtype.itemsize for x in arrays) + 2 * len(pickle.dumps(problem))
    assert held < problem.bytes_held() < 3 * held
