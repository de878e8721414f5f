"""Rules that extrapolate by Anderson's method, which is quickest where few directions are slow."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.search import acceleration
from lsrem_jax.engine.search.rules import (
    Ascent,
    Flag,
    Scales,
    Verdict,
    climb,
    restarting,
    tolerance,
)
from lsrem_jax.engine.search.state import Control, Count, Point, Scalar, State, Status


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
class Anderson(Ascent):
    """After a rejection the extrapolation shrinks, then it is dropped, then the step is halved."""

    longest_step: float

    def start(self, like: Point, xp: ModuleType) -> Search:
        memory = acceleration.empty(like.gradient.size, like.parameters.size, xp)
        step_size, damping, peak = (
            xp.full((), x, like.objective.dtype)
            for x in (self.longest_step, TUNING.damping, -xp.inf)
        )
        rejections, calm = (xp.zeros((), xp.int32) for _ in range(2))
        return Search(memory, step_size, damping, xp.zeros((), bool), rejections, calm, peak)

    def propose(
        self, state: State, new: Point, verdict: Verdict, control: Control, scales: Scales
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
        best = old.replaced_if(accepted, new)
        correction, promise = acceleration.extrapolate(memory, best.gradient, damping)
        largest = jnp.abs(scales.of(correction)).max() / TUNING.log_variance_step
        share = jnp.where(accepted, 1, TUNING.backtracking) / jnp.maximum(largest, 1)

        long_enough = self._plain(state) | (step_size > TUNING.least_calm_step_size)
        calm = self._calm(state, new, verdict, control, promise, long_enough)
        peak = jnp.maximum(search.peak + jnp.where(accepted, verdict.rescaled, 0), best.objective)
        search = Search(memory, step_size, damping, memory.filled.any(), rejections, calm, peak)
        trial = best.toward_target(step_size) + share * correction
        return jnp.where(restarting(search), best.parameters, trial), search

    def _step_size(self, state: State, new: Point, accepted: Flag) -> Array:
        search = state.search
        longer = jnp.minimum(TUNING.step_growth * search.step_size, self.longest_step)
        shorter = jnp.where(search.extrapolated, 1, TUNING.step_shrinkage) * search.step_size
        return jnp.where(accepted & ~restarting(search), longer, shorter)

    def _plain(self, state: State) -> Any:
        """Whether extrapolation has been given up."""
        return False


@dataclass(frozen=True)
class FixedPoint(Anderson):
    """For a filter, whose likelihood and EM step are separate approximations.

    They need not peak at the same point, so gains are read off the gradients, and the objective
    only tells a search that is running away. If extrapolation keeps failing, plain steps shrink at
    each overshoot, until they rest where the update changes sign.
    """

    longest_step: float = 1.0

    def stop(self, state: State, verdict: Verdict, search: Search) -> dict[Status, Any]:
        endings = super().stop(state, verdict, search)
        shrunk = self._plain(state) & (search.step_size < TUNING.filter_stalled_step_size)
        return endings | {Status.STALLED: endings[Status.STALLED] | shrunk}

    def _compare(
        self, state: State, new: Point, objective: Any, control: Control
    ) -> tuple[Any, Array]:
        search, climbed = state.search, climb(state.best, new)
        sane = objective > search.peak - TUNING.slack * (1000 + jnp.abs(search.peak))
        return sane & ((climbed >= -tolerance(state, control)) | ~search.extrapolated), climbed

    def _step_size(self, state: State, new: Point, accepted: Flag) -> Array:
        overshot = ~accepted | (jnp.dot(new.coordinates - state.best.coordinates, new.gradient) < 0)
        plain = jnp.where(overshot, TUNING.filter_shrinkage, 1) * state.search.step_size
        return jnp.where(self._plain(state), plain, super()._step_size(state, new, accepted))

    def _plain(self, state: State) -> Any:
        return state.iterations - state.accepted >= TUNING.filter_patience
