"""How EM accepts a trial, proposes the next, and stops. A method brings its rule."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lsrem_jax.engine.em import acceleration
from lsrem_jax.engine.em.state import Control, Count, Point, Scalar, State, Status
from lsrem_jax.engine.model.tuning import TUNING

Flag = Bool[Array, ""]
#: From flattened parameters, or a change in them, to those that are logarithms of scales.
LogScales = Callable[[Any], Array]


class Verdict(NamedTuple):
    """On a trial. `rescaled` is the part of its objective that a new dispersion alone made."""

    accepted: Flag
    finite: Flag
    gain: Array
    rescaled: Array


class Rule(abc.ABC):
    """The three parts of an iteration. Each sees the state from before the trial."""

    @abc.abstractmethod
    def start(self, like: Point, xp: ModuleType) -> Any:
        """The rule's own state, in arrays of the library `xp`."""

    def learns_variances(self, state: State, control: Control) -> Any:
        return state.accepted >= control.warm_up

    @abc.abstractmethod
    def accept(self, state: State, new: Point, control: Control) -> Verdict: ...

    @abc.abstractmethod
    def propose(
        self, state: State, new: Point, verdict: Verdict, control: Control, scales: LogScales
    ) -> tuple[Any, Any]:
        """The next trial, and the rule's next state."""

    @abc.abstractmethod
    def stop(self, state: State, verdict: Verdict, search: Any) -> dict[Status, Any]:
        """Whether each ending has come, in order of precedence. `search` is the next state."""


class Search(NamedTuple):
    """The state of an accelerated search.

    Attributes:
        step_size: The share of the plain EM step that is taken.
        damping: Of Anderson's method.
        extrapolated: Whether the trial goes beyond the plain step.
        rejections, calm: The latest rejected trials in a row, and the latest calm steps.
        peak: The highest objective so far.
    """

    memory: acceleration.Secants
    step_size: Scalar
    damping: Scalar
    extrapolated: Any
    rejections: Count
    calm: Count
    peak: Scalar


@dataclass(frozen=True)
class Ascent(Rule):
    """For an objective that a short enough step always raises: keep a trial only if it gains.

    Trials are extrapolated from the last few steps. After a rejection the extrapolation shrinks,
    then it is dropped, and then the step is halved.
    """

    @property
    def longest_step(self) -> float:
        return TUNING.variational_step_size

    def start(self, like: Point, xp: ModuleType) -> Search:
        memory = acceleration.empty(like.gradient.size, like.parameters.size, xp)
        step_size, damping, peak = (
            xp.full((), x, like.objective.dtype)
            for x in (self.longest_step, TUNING.damping, -xp.inf)
        )
        counts = (xp.zeros((), xp.int32) for _ in range(2))
        return Search(memory, step_size, damping, xp.zeros((), bool), *counts, peak)

    def learns_variances(self, state: State, control: Control) -> Any:
        return super().learns_variances(state, control) & ~_restarting(state.search)

    def accept(self, state: State, new: Point, control: Control) -> Verdict:
        old = state.best
        rescaled = -new.quasi_likelihood * jnp.expm1(new.log_dispersion - old.log_dispersion)
        finite = jnp.isfinite(new.objective + new.target.sum() + new.gradient.sum())
        # The trapezoid rule on the gradients, which rounding spares.
        climbed = 0.5 * jnp.dot(new.coordinates - old.coordinates, new.gradient + old.gradient)
        better, gain = self._compare(state, new, new.objective - rescaled, climbed, control)
        forced = (state.accepted == 0) | _restarting(state.search)
        return Verdict(finite & (better | forced), finite, gain, rescaled)

    def propose(
        self, state: State, new: Point, verdict: Verdict, control: Control, scales: LogScales
    ) -> tuple[Array, Search]:
        old, search, accepted = state.best, state.search, verdict.accepted
        step_size = self._step_size(state, new, accepted)
        rejections = jnp.where(accepted, 0, search.rejections + 1)
        damping = search.damping * jnp.where(accepted, *TUNING.damping_factors)
        damping = jnp.clip(damping, *TUNING.damping_range)

        learning = self.learns_variances(state, control)
        memory = acceleration.remember(
            search.memory,
            new.coordinates - old.coordinates,
            old.gradient - new.gradient,
            new.toward_target(step_size) - old.toward_target(step_size),
            accepted & learning & (state.accepted > control.warm_up),
        )
        lost = (rejections >= TUNING.rejections_to_forget) | self._plain(state)
        memory = acceleration.forget(memory, lost)
        best = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
        correction, promise = acceleration.extrapolate(memory, best.gradient, damping)
        largest = jnp.abs(scales(correction)).max() / TUNING.log_variance_step
        share = jnp.where(accepted, 1, TUNING.backtracking) / jnp.maximum(largest, 1)

        calm = jnp.maximum(jnp.abs(verdict.gain), promise) < _tolerance(state, control)
        calm &= learning & (new.growth < TUNING.calm_growth)
        calm &= self._plain(state) | (step_size > TUNING.least_calm_step_size)
        calm = jnp.where(accepted, jnp.where(calm, search.calm + 1, 0), search.calm)
        peak = jnp.maximum(search.peak + jnp.where(accepted, verdict.rescaled, 0), best.objective)
        search = Search(memory, step_size, damping, memory.filled.any(), rejections, calm, peak)
        trial = best.toward_target(step_size) + share * correction
        return jnp.where(_restarting(search), best.parameters, trial), search

    def stop(self, state: State, verdict: Verdict, search: Search) -> dict[Status, Any]:
        stalled = search.step_size < TUNING.stalled_step_size
        return {
            Status.CONVERGED: search.calm >= TUNING.calm_steps,
            Status.NOT_FINITE: ~verdict.finite & (stalled | (state.accepted == 0)),
            Status.STALLED: stalled,
        }

    def _compare(
        self, state: State, new: Point, objective: Any, climbed: Array, control: Control
    ) -> tuple[Any, Array]:
        """Whether the trial is better, and by how much."""
        gain = objective - state.best.objective
        # Huge counts or float32 round the objective too coarsely to show a small gain.
        coarse = new.rounding > _tolerance(state, control)
        return gain >= -new.rounding, jnp.where(coarse, climbed, gain)

    def _step_size(self, state: State, new: Point, accepted: Flag) -> Array:
        search = state.search
        longer = jnp.minimum(TUNING.step_growth * search.step_size, self.longest_step)
        shorter = jnp.where(search.extrapolated, 1, TUNING.step_shrinkage) * search.step_size
        return jnp.where(accepted & ~_restarting(search), longer, shorter)

    def _plain(self, state: State) -> Any:
        """Whether extrapolation has been given up."""
        return False


@dataclass(frozen=True)
class FixedPoint(Ascent):
    """For a filter, whose likelihood and EM step are separate approximations.

    They need not peak at the same point, so gains are read off the gradients, and the objective
    only tells a search that is running away. If extrapolation keeps failing, plain steps shrink at
    each overshoot, until they rest where the update changes sign.
    """

    @property
    def longest_step(self) -> float:
        return 1.0

    def stop(self, state: State, verdict: Verdict, search: Search) -> dict[Status, Any]:
        endings = super().stop(state, verdict, search)
        shrunk = self._plain(state) & (search.step_size < TUNING.filter_stalled_step_size)
        return endings | {Status.STALLED: endings[Status.STALLED] | shrunk}

    def _compare(
        self, state: State, new: Point, objective: Any, climbed: Array, control: Control
    ) -> tuple[Any, Array]:
        search = state.search
        sane = objective > search.peak - TUNING.filter_slack * (1000 + jnp.abs(search.peak))
        return sane & ((climbed >= -_tolerance(state, control)) | ~search.extrapolated), climbed

    def _step_size(self, state: State, new: Point, accepted: Flag) -> Array:
        overshot = ~accepted | (jnp.dot(new.coordinates - state.best.coordinates, new.gradient) < 0)
        plain = jnp.where(overshot, TUNING.filter_shrinkage, 1) * state.search.step_size
        return jnp.where(self._plain(state), plain, super()._step_size(state, new, accepted))

    def _plain(self, state: State) -> Any:
        return state.iterations - state.accepted >= TUNING.filter_patience


def _restarting(search: Search) -> Any:
    """A step that looks ahead to new variances need not climb. This trial takes it without."""
    return search.rejections >= TUNING.rejections_to_restart


def _tolerance(state: State, control: Control) -> Array:
    return jnp.maximum(control.tolerance, control.relative * jnp.abs(state.best.objective))
