"""The rule for sampled pairs, whose objective and gradient are noisy.

The steps have momentum, and are averaged over windows, which cancels most of the noise. The gain
from one window's average to the next is read off their average gradients. When it is small, a new
stage begins, with shorter steps and longer windows. The test is scaled by the step size, so short
steps cannot pass it by standing still. The last window's average is the estimate.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.search.momentum import MomentumState
from lsrem_jax.engine.search.rules import Ascent, Scales, Verdict, climb, tolerance
from lsrem_jax.engine.search.state import Control, Count, Point, Scalar, State, Status


class Window(NamedTuple):
    """Averages over some accepted points. Single precision is far finer than their noise."""

    parameters: Float[AnyArray, " parameter"]
    coordinates: Float[AnyArray, " coordinate"]
    gradient: Float[AnyArray, " coordinate"]

    @classmethod
    def of(cls, point: Point) -> "Window":
        return cls(*(getattr(point, name).astype("float32") for name in cls._fields))


class AveragingState(NamedTuple):
    """`filled` points are in the `present` window, and `windows` have been closed before it.

    `usual_gain` is the mean size of the latest steps' gains, against which a loss is judged.
    """

    momentum: MomentumState
    present: Window
    previous: Window
    filled: Count
    windows: Count
    stage: Count
    usual_gain: Scalar

    @property
    def rejections(self) -> Count:
        return self.momentum.rejections


@dataclass(frozen=True)
class Averaging(Ascent):
    """Every trial is kept that is finite and has not run away."""

    def start(self, like: Point, xp: ModuleType) -> AveragingState:
        filled, windows, stage = (xp.zeros((), xp.int32) for _ in range(3))
        momentum, usual = MomentumState.start(like, xp), xp.zeros((), like.objective.dtype)
        present, previous = Window.of(like), Window.of(like)
        return AveragingState(momentum, present, previous, filled, windows, stage, usual)

    def propose(
        self, state: State, new: Point, verdict: Verdict, control: Control, scales: Scales
    ) -> tuple[Array, AveragingState]:
        search: AveragingState = state.search
        accepted, warm = verdict.accepted, state.accepted > control.warm_up
        best, counted = state.best.replaced_if(accepted, new), accepted & warm
        filled = search.filled + counted
        weight = (counted / jnp.maximum(filled, 1)).astype(jnp.float32)
        present = jax.tree.map(lambda a, x: a + weight * (x - a), search.present, Window.of(best))

        overshot = verdict.gain < -TUNING.unusual_loss * search.usual_gain
        momentum = search.momentum.after(accepted, counted & ~overshot)
        usual = jnp.where(counted, jnp.abs(verdict.gain) - search.usual_gain, 0) / TUNING.window
        share = (TUNING.stage_shrinkage**search.stage).astype(new.objective.dtype)
        pace = share * momentum.step_size / TUNING.momentum_step_size
        enough = TUNING.sampled_tolerance * tolerance(state, control) * pace * filled
        rise = scales.of(present.parameters - search.previous.parameters).max()
        gain, loss = climb(search.previous, present), TUNING.window_loss * jnp.abs(best.objective)
        calm = (gain < enough) & (gain > -enough - loss) & (rise < TUNING.window_growth)
        closed = filled >= TUNING.window * (search.stage + 1)
        # Should the average itself be rejected, the last stage goes on.
        stage = jnp.minimum(search.stage, TUNING.stages - 1) + (
            closed & calm & (search.windows > 0)
        )

        trial, momentum = momentum.moved(best, share, TUNING.sampled_momentum, scales)
        previous = jax.tree.map(lambda a, b: jnp.where(closed, a, b), present, search.previous)
        counts = jnp.where(closed, 0, filled), search.windows + closed, stage
        trial = jnp.where(stage == TUNING.stages, present.parameters, trial)
        return trial, AveragingState(
            momentum, present, previous, *counts, search.usual_gain + usual
        )

    def stop(self, state: State, verdict: Verdict, search: AveragingState) -> dict[Status, Any]:
        averaged = (state.search.stage == TUNING.stages) & verdict.accepted
        return super().stop(state, verdict, search.momentum) | {Status.CONVERGED: averaged}

    def _compare(
        self, state: State, new: Point, objective: Any, control: Control
    ) -> tuple[Any, Array]:
        old = state.best.objective
        return objective > old - TUNING.slack * (1000 + jnp.abs(old)), climb(state.best, new)
