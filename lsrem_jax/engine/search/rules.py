"""How EM accepts a trial, proposes the next, and stops. A method brings its rule."""

import abc
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.search.state import Control, Point, State, Status

Flag = Bool[Array, ""]


class Scales(NamedTuple):
    """The logarithms of scales among flattened parameters, or among changes in them."""

    places: Int[np.ndarray, " scale"]

    def of(self, flat: AnyArray) -> Array:
        return jnp.asarray(flat)[self.places]

    def between(self, start: AnyArray, end: AnyArray, share: Array) -> Array:
        """Part of a step, with the scales moving linearly instead of their logarithms.

        A mean with little data is proportional to its variance. If it lagged behind, a short step
        could lose where the whole one gains.
        """
        change = jnp.asarray(end - start)
        usual = jnp.clip(self.of(change), -TUNING.log_variance_step, TUNING.log_variance_step)
        bend = jnp.log1p(share * jnp.expm1(usual)) - share * usual
        return (share * change).at[self.places].add(bend) + start

    def clipped(self, flat: Array, limit: float) -> Array:
        return flat.at[self.places].set(jnp.clip(self.of(flat), -limit, limit))


class Verdict(NamedTuple):
    """On a trial. `rescaled` is the part of its objective that a new dispersion alone made."""

    accepted: Flag
    finite: Flag
    gain: Array
    rescaled: AnyArray


class Rule(abc.ABC):
    """The three parts of an iteration. Each sees the state from before the trial."""

    #: Whether it reads the coordinates and the gradient of a `Point`.
    needs_gradient: ClassVar[bool] = True

    @abc.abstractmethod
    def start(self, like: Point, xp: ModuleType) -> Any:
        """The rule's own state, in arrays of the library `xp`."""

    def learns_variances(self, state: State, control: Control) -> Any:
        return state.accepted >= control.warm_up

    @abc.abstractmethod
    def accept(self, state: State, new: Point, control: Control) -> Verdict: ...

    @abc.abstractmethod
    def propose(
        self, state: State, new: Point, verdict: Verdict, control: Control, scales: Scales
    ) -> tuple[Any, Any]:
        """The next trial, and the rule's next state."""

    @abc.abstractmethod
    def stop(self, state: State, verdict: Verdict, search: Any) -> dict[Status, Any]:
        """Whether each ending has come, in order of precedence. `search` is the next state."""


class Ascent(Rule):
    """For an objective that a short enough step always raises: keep a trial only if it gains.

    The rule's state has a `step_size`, and counts the latest `rejections` and `calm` steps.
    """

    def learns_variances(self, state: State, control: Control) -> Any:
        return super().learns_variances(state, control) & ~restarting(state.search)

    def accept(self, state: State, new: Point, control: Control) -> Verdict:
        old = state.best
        rescaled = -new.quasi_likelihood * jnp.expm1(new.log_dispersion - old.log_dispersion)
        finite = jnp.isfinite(new.objective + new.target.sum() + new.gradient.sum())
        better, gain = self._compare(state, new, new.objective - rescaled, control)
        forced = (state.accepted == 0) | restarting(state.search)
        return Verdict(finite & (better | forced), finite, gain, rescaled)

    def stop(self, state: State, verdict: Verdict, search: Any) -> dict[Status, Any]:
        stalled = search.step_size < TUNING.stalled_step_size
        return {
            Status.CONVERGED: search.calm >= TUNING.calm_steps,
            Status.NOT_FINITE: ~verdict.finite & (stalled | (state.accepted == 0)),
            Status.STALLED: stalled,
        }

    def _compare(
        self, state: State, new: Point, objective: Any, control: Control
    ) -> tuple[Any, Array]:
        """Whether the trial is better, and by how much."""
        gain = objective - state.best.objective
        # Huge counts or float32 round the objective too coarsely to show a small gain.
        coarse = new.rounding > tolerance(state, control)
        return gain >= -new.rounding, jnp.where(coarse, climb(state.best, new), gain)

    def _calm(
        self,
        state: State,
        new: Point,
        verdict: Verdict,
        control: Control,
        promise: Array,
        long_enough: Any,
    ) -> Array:
        """The count of accepted steps in a row that gained little and promised little more."""
        calm = jnp.maximum(jnp.abs(verdict.gain), promise) < tolerance(state, control)
        calm &= self.learns_variances(state, control) & (new.growth < TUNING.calm_growth)
        count = state.search.calm
        return jnp.where(verdict.accepted, jnp.where(calm & long_enough, count + 1, 0), count)


def climb(old: Any, new: Any) -> Array:
    """The gain between two points by the trapezoid rule on their gradients."""
    return 0.5 * jnp.dot(new.coordinates - old.coordinates, new.gradient + old.gradient)


def restarting(search: Any) -> Any:
    """A step that looks ahead to new variances need not climb. This trial takes it without."""
    return search.rejections >= TUNING.rejections_to_restart


def tolerance(state: State, control: Control) -> Array:
    return jnp.maximum(control.tolerance, control.relative * jnp.abs(state.best.objective))
