"""Nesterov's momentum, for models in which many directions are slow.

With activity, each node has its own ridge between its level and its position. A few past steps
cannot span them all, and momentum speeds up every one alike.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.search.rules import Ascent, Flag, Scales, Verdict, restarting
from lsrem_jax.engine.search.state import Control, Count, Point, Scalar, State


class MomentumState(NamedTuple):
    """What momentum carries between iterations.

    Attributes:
        stepped: Where the last plain step led.
        age: The steps since momentum was last dropped.
        longest: The step size, unless plain steps have been rejected.
        rejections, calm: The latest rejected trials in a row, and the latest calm steps.
    """

    stepped: Float[AnyArray, " parameter"]
    age: Count
    step_size: Scalar
    longest: Scalar
    rejections: Count
    calm: Count

    @classmethod
    def start(cls, like: Point, xp: ModuleType) -> "MomentumState":
        sizes = (xp.full((), TUNING.momentum_step_size, like.objective.dtype) for _ in range(2))
        age, rejections, calm = (xp.zeros((), xp.int32) for _ in range(3))
        return cls(like.parameters.copy(), age, next(sizes), next(sizes), rejections, calm)

    def after(self, accepted: Flag, gained: Any) -> "MomentumState":
        """With the counts and step sizes that follow from a trial. Only a gain keeps momentum."""
        plain = self.age < 2
        oscillated = ~gained & ~plain & (self.age < TUNING.oscillation_steps)
        longest = jnp.where(oscillated, TUNING.oscillation_shrinkage, 1) * self.longest
        longest = jnp.maximum(longest, TUNING.least_momentum_step_size)
        shrinkage = jnp.where(plain, TUNING.step_shrinkage, 1)
        factor = jnp.where(accepted & ~restarting(self), TUNING.step_growth, shrinkage)
        return self._replace(
            age=jnp.where(gained, self.age + 1, 0),
            step_size=jnp.minimum(factor * self.step_size, longest),
            longest=longest,
            rejections=jnp.where(accepted, 0, self.rejections + 1),
        )

    def moved(
        self, best: Point, share: Any, most: Any, scales: Scales
    ) -> tuple[Array, "MomentumState"]:
        """The next trial: this share of a plain step, and at `most` this share of the last move."""
        stepped = scales.between(best.parameters, best.target, share * self.step_size)
        kept = jnp.clip((self.age - 1) / (self.age + 2), 0, most).astype(stepped.dtype)
        onward = scales.clipped(kept * (stepped - self.stepped), TUNING.log_variance_step / 2)
        trial = jnp.where(restarting(self), best.parameters, stepped + onward)
        return trial, self._replace(stepped=stepped)


@dataclass(frozen=True)
class Momentum(Ascent):
    """A rejection drops the momentum. If a plain step is rejected too, it is halved."""

    def start(self, like: Point, xp: ModuleType) -> MomentumState:
        return MomentumState.start(like, xp)

    def propose(
        self, state: State, new: Point, verdict: Verdict, control: Control, scales: Scales
    ) -> tuple[Array, MomentumState]:
        accepted, warm = verdict.accepted, state.accepted > control.warm_up
        search: MomentumState = state.search.after(accepted, accepted & warm)
        promise = TUNING.momentum_horizon * verdict.gain
        long_enough = search.step_size > TUNING.least_calm_step_size
        search = search._replace(
            calm=self._calm(state, new, verdict, control, promise, long_enough)
        )
        return search.moved(state.best.replaced_if(accepted, new), 1, TUNING.momentum, scales)
