"""The rule for sampled pairs, whose objective and gradient are noisy.

Noisy steps scatter the means, and EM would count that scatter as variance. So steps and momentum
are cut to suit the noise that the draws show, and the points are averaged over windows. When one
window's objective is no better than the last one's, a new stage begins, with shorter steps and
longer windows. The average of the last two windows is the estimate.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.search.momentum import MomentumState
from lsrem_jax.engine.search.rules import Ascent, Scales, Verdict, tolerance
from lsrem_jax.engine.search.state import Control, Count, Point, Scalar, State, Status


class Window(NamedTuple):
    """Averages over some accepted points.

    Attributes:
        parameters: In single precision, which is far finer than their noise.
        height, jump: The sum of all gains so far, and the size of one gain.
    """

    parameters: Float[AnyArray, " parameter"]
    height: Scalar
    jump: Scalar

    def toward(self, latest: "Window", weight: Array) -> "Window":
        return jax.tree.map(lambda a, x: (a + weight * (x - a)).astype(a.dtype), self, latest)

    def level_with(
        self, earlier: "Window", points: Count, enough: Array, scales: Scales
    ) -> AnyArray:
        """Whether it gained under `enough` a point, lost no more than noise, and no scale grew."""
        error = jnp.minimum(self.jump, earlier.jump) * jnp.sqrt(2 / jnp.maximum(points, 1))
        climbed, limit = self.height - earlier.height, points * enough
        rise = scales.of(self.parameters - earlier.parameters).max()
        return (
            (climbed < limit + error)
            & (climbed > -limit - 3 * error)
            & (rise < TUNING.window_growth)
        )


class AveragingState(NamedTuple):
    """`filled` points are in the `present` window, and `windows` have been closed before it.

    `log_noise` is a running mean of the logarithm of `Point.noise`.
    """

    momentum: MomentumState
    present: Window
    previous: Window
    height: Scalar
    log_noise: Scalar
    filled: Count
    windows: Count
    stage: Count

    @property
    def rejections(self) -> Count:
        return self.momentum.rejections


@dataclass(frozen=True)
class Averaging(Ascent):
    """Every trial is kept that is finite and has not run away."""

    needs_gradient: ClassVar[bool] = False

    def start(self, like: Point, xp: ModuleType) -> AveragingState:
        def zeros(count: int, dtype: Any = like.objective.dtype) -> list[Any]:
            return [xp.zeros((), dtype) for _ in range(count)]

        windows = (Window(like.parameters.astype("float32"), *zeros(2)) for _ in range(2))
        parts = MomentumState.start(like, xp), *windows, *zeros(2), *zeros(3, xp.int32)
        return AveragingState._make(parts)

    def propose(
        self, state: State, new: Point, verdict: Verdict, control: Control, scales: Scales
    ) -> tuple[Array, AveragingState]:
        search: AveragingState = state.search
        accepted, previous = verdict.accepted, search.previous
        best = state.best.replaced_if(accepted, new)
        counted, compared = accepted & (state.accepted > control.warm_up), search.windows > 0
        gain, filled = jnp.where(counted, verdict.gain, 0), search.filled + counted
        height, weight = search.height + gain, counted / jnp.maximum(filled, 1)
        present = search.present.toward(Window(best.parameters, height, jnp.abs(gain)), weight)

        lost = jnp.maximum(previous.height, search.height) - height
        overshot = compared & (lost > TUNING.unusual_loss * previous.jump)
        momentum = search.momentum.after(accepted, counted & ~overshot)
        pace = _first_pace(search.log_noise)

        # The limit shrinks with the steps, so that short ones cannot pass it by standing still.
        size = jnp.sqrt(pace) * momentum.step_size / TUNING.momentum_step_size
        enough = TUNING.sampled_tolerance * tolerance(state, control) * size
        enough *= TUNING.fading_gain**search.stage
        calm = compared & present.level_with(previous, filled, enough, scales)
        closed = filled >= TUNING.window + search.stage * TUNING.window // 2
        # Should the average itself be rejected, the last stage goes on.
        stage = jnp.minimum(search.stage, TUNING.stages - 1) + (closed & calm)

        pace *= TUNING.stage_shrinkage ** search.stage.astype(pace.dtype)
        trial, momentum = momentum.moved(best, *_shares(pace, counted), scales)
        average = (present.parameters + previous.parameters) / 2
        noise = jnp.where(accepted, jnp.log(new.noise + 1e-3) - search.log_noise, 0)
        return jnp.where(stage == TUNING.stages, average, trial), AveragingState(
            momentum,
            present,
            jax.tree.map(lambda a, b: jnp.where(closed, a, b), present, previous),
            height,
            search.log_noise + noise / 4,
            jnp.where(closed, 0, filled),
            search.windows + closed,
            stage,
        )

    def stop(self, state: State, verdict: Verdict, search: AveragingState) -> dict[Status, Any]:
        averaged = (state.search.stage == TUNING.stages) & verdict.accepted
        return super().stop(state, verdict, search.momentum) | {Status.CONVERGED: averaged}

    def _compare(
        self, state: State, new: Point, objective: Any, control: Control
    ) -> tuple[Any, Array]:
        old = state.best.objective
        return objective > old - TUNING.slack * (1000 + jnp.abs(old)), objective - old


def _first_pace(log_noise: Scalar) -> Array:
    """The share of the full steps and momentum that the first stage can take at this noise."""
    full = TUNING.momentum_step_size / (1 - TUNING.sampled_momentum)
    return jnp.clip(TUNING.scatter / (full * jnp.exp(log_noise) / 2), TUNING.least_pace, 1)


def _shares(pace: Array, with_momentum: Array) -> tuple[Array, Array]:
    """The share of a step to take, and of the last move to keep. The two share the cut in pace.

    Slow directions see only the step size over one less the momentum.
    """
    least = 1 - TUNING.sampled_momentum
    fading = jnp.minimum(least / jnp.sqrt(pace), 1)
    return jnp.minimum(pace * jnp.where(with_momentum, fading, 1) / least, 1), 1 - fading
