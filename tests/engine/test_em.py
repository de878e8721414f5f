"""The loop's verdicts, with steps that can be broken: on a small fit, and on a quadratic."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lsrem_jax as ls
from lsrem_jax.engine.em import loop
from lsrem_jax.engine.em.state import Status
from lsrem_jax.engine.filters.fixed_point import FixedPoint, Iterate
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime import driver
from tests.results.examples import plain_network

SIZE = 6
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
#: A ridge, along which a plain step covers a thousandth of the way.
CURVATURE = AXES * np.geomspace(1e-3, 1, SIZE) @ AXES.T
PEAK = AXES @ np.full(SIZE, 0.5)


class Broken(ls.Variational):
    """Its objective is multiplied by `sign`, and is NaN once the intercept moves beyond `reach`."""

    sign: Any
    reach: Any
    first: Any

    def evaluate(self, model, parameters):
        point = super().evaluate(model, parameters)
        moved = jnp.abs(point.posteriors["term 0"].mean[0] - self.first)
        objective = jnp.where(moved > self.reach, jnp.nan, self.sign * point.summary.objective)
        return point._replace(summary=point.summary._replace(objective=objective))


def ended(sign=1.0, reach=np.inf, offset=-1.0, max_iterations=300):
    """The task, and its last state, from an intercept that is off by `offset`."""
    options = Options.of(dim=0, family="poisson", max_iterations=max_iterations)
    task = driver.task_of(Problem.of(plain_network(), "1", None, options))
    shift = task.parameters.sites["term 0"].shift
    shift += offset
    method = Broken(*map(np.float64, (sign, reach, shift[0])))
    task = task._replace(model=replace(task.model, method=method))
    state = loop.start(task)
    while state.status == Status.RUNNING:
        state = loop.step(task, state)
    return task, state


def intercept(state):
    return float(state.best.estimates["term 0"].mean[0])


@pytest.mark.parametrize("offset", [-25.0, -1.0, 8.0])
def test_the_maximum_is_reached_from_far_away(offset):
    counts, state = plain_network().counts, ended(offset=offset)[1]
    assert state.status == Status.CONVERGED and state.iterations < 40
    assert intercept(state) == pytest.approx(np.log(counts.sum() / (len(counts) * 30)), abs=1e-6)


@pytest.mark.parametrize("stretch", [3.0, 6.0])
def test_a_step_that_is_several_times_too_long_is_cut_back_to_the_maximum(stretch):
    task, state = ended()
    peak, near = intercept(state), jax.tree.map(np.array, state.best.parameters)
    near.sites["term 0"].shift[:] -= 0.01 * near.sites["term 0"].precision
    state = loop.start(task._replace(parameters=near))
    state = loop.step(task, state._replace(search=state.search._replace(damping=np.float64(0))))
    far = jax.tree.map(lambda a, b: a + stretch * (b - a), state.best.parameters, state.trial)
    search = state.search._replace(decrement=stretch * state.search.decrement)
    state = loop.step(task, loop.step(task, state._replace(trial=far, search=search)))
    assert (state.iterations, state.accepted) == (3, 2)
    assert intercept(state) == pytest.approx(peak, abs=1e-3)


def test_a_step_that_points_downhill_stalls_where_it_began():
    task, state = ended(sign=-1.0)
    assert state.status == Status.STALLED
    assert intercept(state) == task.model.method.first


def test_a_start_that_is_not_finite_ends_at_once():
    state = ended(reach=-1.0)[1]
    assert (state.status, state.iterations, state.accepted) == (Status.NOT_FINITE, 1, 0)


def test_a_maximum_behind_an_overflow_is_not_reported_as_reached():
    task, state = ended(reach=0.3)
    assert state.status != Status.CONVERGED and np.isfinite(state.best.objective)
    assert 0.25 < intercept(state) - task.model.method.first <= 0.3


def test_a_state_that_has_stopped_stays():
    task, state = ended(max_iterations=2)
    again = loop.step(task, state)
    assert (again.status, again.iterations) == (Status.OUT_OF_ITERATIONS, 2)
    assert_array_equal(again.best.objective, state.best.objective)


@jax.jit
def advanced(search, trial, accepted, iterations, stride, radius, settled):
    gradient = jnp.dot(CURVATURE, PEAK - trial)
    objective = jnp.where(trial @ trial > radius**2, jnp.nan, -0.5 * (PEAK - trial) @ gradient)
    state = SimpleNamespace(accepted=accepted, iterations=iterations)
    new = Iterate(trial, gradient, trial + stride * gradient)
    kept, search, correction, endings = search.advanced(
        state, new, objective, jnp.array(1e-10), accepted > 0, settled
    )
    return kept, search, search.plain_step() + correction, endings


def fixed_point(stride=1.0, radius=np.inf, settled=True):
    """The ending, the iterations and the last accepted place."""
    search, trial, accepted = FixedPoint.start(SIZE, float, np), np.zeros(SIZE), 0
    for count in range(300):
        kept, search, trial, endings = advanced(
            search, trial, accepted, count, stride, radius, settled
        )
        accepted += int(kept)
        if ended := [status for status, flag in endings.items() if flag]:
            return ended[0], count, search.best.place
    return Status.OUT_OF_ITERATIONS, 300, search.best.place


@pytest.mark.parametrize("stride", [1.0, 5.0])
def test_a_filters_extrapolation_follows_a_ridge_even_if_its_plain_steps_overshoot(stride):
    status, iterations, place = fixed_point(stride)
    assert status == Status.CONVERGED and iterations < 60  # plain steps would take over 10,000
    assert_allclose(place, PEAK, atol=2e-3)


def test_a_filter_does_not_converge_behind_an_overflow_or_while_a_variance_rises():
    status, _, place = fixed_point(radius=0.3)
    assert status != Status.CONVERGED and 0.2 < np.linalg.norm(place) <= 0.3
    assert fixed_point(settled=False)[0] != Status.CONVERGED
