"""The EM loop and its rules on a quadratic, with a known maximum and steps that can be broken."""

import functools
import itertools
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lsrem_jax.engine.em import loop
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.search import acceleration
from lsrem_jax.engine.search.anderson import Anderson, FixedPoint
from lsrem_jax.engine.search.averaging import Averaging
from lsrem_jax.engine.search.momentum import Momentum
from lsrem_jax.engine.search.state import Control, Point, State, Status

SIZE = 6
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
#: A ridge, along which a plain step covers a thousandth of the way.
CURVATURE = AXES * np.geomspace(1e-3, 1, SIZE) @ AXES.T
PEAK = AXES @ np.full(SIZE, 0.5)


class Quadratic(NamedTuple):
    """Stands in for a task. Its EM step is `stride` times the gradient.

    It overflows further than `radius` from zero, and says that a variance is rising by `growth`.
    `noise` is added to its gradient, and it reports that noise as `ratio`.
    """

    stride: float = 1.0
    radius: float = np.inf
    growth: float = 0.0
    noise: np.ndarray = np.zeros(SIZE)
    ratio: float = 0.0

    def visit(self, trial, *_):
        gradient, zero = jnp.dot(CURVATURE, PEAK - trial), jnp.zeros(())
        objective = -0.5 * jnp.dot(PEAK - trial, gradient)
        objective = jnp.where(jnp.linalg.norm(trial) > self.radius, jnp.nan, objective)
        gradient += self.noise
        vectors = trial, trial + self.stride * gradient, trial, gradient
        return Point(
            *vectors,
            objective,
            zero,
            zero + self.growth,
            zero,
            zero,
            Estimates(),
            zero + self.ratio,
        )


class Estimates(NamedTuple):
    cov: None = None


class Task(NamedTuple):
    quadratic: Quadratic
    rule: Any
    control: Control
    parameters: Parameters = Parameters(np.zeros(SIZE - 1), (), None, np.zeros(0), np.zeros(()))


@functools.partial(jax.jit, static_argnums=0)
def step(rule, quadratic, control, state):
    with mock.patch.object(loop, "_visit", lambda task, trial, *_: task.quadratic.visit(trial)):
        return loop.step(Task(quadratic, rule, control), state)


def control(tolerance=1e-10, max_iterations=300):
    return Control(np.float64(tolerance), np.int32(max_iterations), np.int32(0))


def states(rule, quadratic, noise=0.0, seed=1, **limits):
    """After each iteration, until the loop stops."""
    first = jax.tree.map(np.zeros_like, quadratic.visit(np.zeros(SIZE)))
    first = first._replace(objective=np.array(-np.inf))
    found = [State(first, np.zeros(SIZE), rule.start(first, np), *np.zeros(3, np.int32))]
    random = np.random.default_rng(seed)
    while found[-1].status == Status.RUNNING:
        quadratic = quadratic._replace(noise=noise * CURVATURE @ random.normal(size=SIZE))
        found.append(jax.device_get(step(rule, quadratic, control(**limits), found[-1])))
    return found[1:]


@pytest.fixture(params=[Anderson(0.7), FixedPoint(), Momentum()], ids=lambda x: type(x).__name__)
def rule(request):
    return request.param


@pytest.fixture(params=[Anderson(0.7), Momentum()], ids=lambda x: type(x).__name__)
def ascent(request):
    return request.param


def test_extrapolation_follows_a_ridge_to_the_maximum(rule):
    last = states(rule, Quadratic(), max_iterations=1500)[-1]
    assert last.status == Status.CONVERGED
    # Plain steps of the same size would take over 10,000.
    assert last.iterations < (1000 if isinstance(rule, Momentum) else 60)
    assert_allclose(last.best.parameters, PEAK, atol=2e-3)


def test_a_trial_that_loses_is_rejected_and_the_step_shrinks(ascent):
    quadratic = Quadratic(stride=40.0)
    found = states(ascent, quadratic)
    for before, after in itertools.pairwise(found):
        gains = quadratic.visit(before.trial).objective >= before.best.objective
        assert after.accepted == before.accepted + gains
        assert_array_equal(after.best.parameters, before.trial if gains else before.best.parameters)
    assert found[1].accepted == 1
    assert np.linalg.norm(found[1].trial[:-1]) < 0.6 * np.linalg.norm(found[0].trial[:-1])
    assert found[-1].best.objective > 1e-3 * found[0].best.objective


def test_a_step_that_points_downhill_stalls(ascent):
    last = states(ascent, Quadratic(stride=-1.0))[-1]
    assert last.status == Status.STALLED
    assert not last.best.parameters.any()


def test_a_start_that_is_not_finite_ends_at_once(rule):
    (only,) = states(rule, Quadratic(radius=-1.0))
    assert (only.status, only.accepted) == (Status.NOT_FINITE, 0)


def test_a_maximum_behind_an_overflow_is_not_reported_as_reached(rule):
    last = states(rule, Quadratic(radius=0.3))[-1]
    assert last.status != Status.CONVERGED
    assert np.isfinite(last.best.objective) and 0.2 < np.linalg.norm(last.best.parameters) <= 0.3


def test_a_rising_variance_defers_convergence(rule):
    last = states(rule, Quadratic(growth=0.5), max_iterations=100)[-1]
    assert last.status != Status.CONVERGED


def test_a_state_that_has_stopped_stays(rule):
    last = states(rule, Quadratic(), max_iterations=4)[-1]
    assert (last.status, last.iterations) == (Status.OUT_OF_ITERATIONS, 4)
    again = step(rule, Quadratic(), control(), last)
    assert (again.status, again.iterations, again.accepted) == (last.status, 4, last.accepted)
    assert_array_equal(again.best.parameters, last.best.parameters)


def test_averaging_ends_nearer_the_maximum_than_its_noisy_steps():
    ratios = []
    for seed in range(6):
        found = states(Averaging(), Quadratic(), 0.01, seed, tolerance=1e-9, max_iterations=2000)
        assert found[-1].status == Status.CONVERGED
        # The flattest axes gain less than the noise, and hold a thousandth of the first loss.
        assert found[-1].best.objective > 3e-3 * found[0].best.objective
        stiff = np.array([(state.best.parameters - PEAK) @ AXES[:, -1] for state in found])
        ratios.append(stiff[-1] / stiff[20:-1].std())
    assert np.sqrt(np.mean(np.square(ratios))) < 0.5


def test_noisier_draws_get_shorter_steps_so_that_the_scatter_stays_small():
    """Along the stiffest axis the posterior variance is one, and the gradient's is the ratio."""
    for ratio in (1.0, 5.0):
        quadratic = Quadratic(ratio=ratio)
        found = states(Averaging(), quadratic, noise=ratio**0.5, tolerance=0.0)
        stiff = np.array([(state.best.parameters - PEAK) @ AXES[:, -1] for state in found])
        assert stiff[10:].var() < 0.4


def test_a_slow_climb_under_noise_is_not_taken_for_convergence():
    slow = states(Averaging(), Quadratic(stride=1e-3), noise=0.1, tolerance=1e-7)
    assert slow[-1].status == Status.OUT_OF_ITERATIONS


def test_averaging_reports_steps_that_overflow():
    last = states(Averaging(), Quadratic(radius=0.0))[-1]
    assert last.status == Status.NOT_FINITE and not last.best.parameters.any()


@pytest.mark.parametrize("saddle", [False, True])
def test_with_a_full_set_of_secants_the_proposal_is_newtons(saddle):
    """Negative curvature is flipped, so that the proposal climbs away from a saddle."""
    values = np.linspace(0.2, 1, SIZE) * np.where(np.arange(SIZE) < saddle, -1, 1)
    gradient, memory = np.arange(1.0, SIZE + 1), acceleration.empty(SIZE, SIZE)
    for axis, value in zip(AXES.T, values, strict=True):
        memory = jax.jit(acceleration.remember)(memory, axis, value * axis, axis, True)
    correction, promise = jax.jit(acceleration.extrapolate)(memory, gradient, np.float64(1e-9))
    newton = AXES @ (AXES.T @ gradient / np.abs(values))
    assert_allclose(correction, newton, rtol=1e-4)
    assert promise == pytest.approx(gradient @ newton / 2, rel=1e-4)
