"""The filters' iteration: EM steps, extrapolated to their fixed point by Anderson's method.

A filter's likelihood and its EM step are separate approximations, which need not peak at the same
point. So a step's gain is estimated as gradient · step, and the objective serves only to detect
divergence. The past steps, and the changes of the gradient along them, give the curvature in their
span. The next trial is a Newton step in that span, followed by the EM step from there.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lsrem_jax.engine.em.loop import chosen
from lsrem_jax.engine.em.state import Count, Scalar, State, Status
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics import lapack


class Iterate(NamedTuple):
    """The flattened parameters, the gradient there, and where the EM step leads."""

    place: Float[AnyArray, "*slot parameter"]
    gradient: Float[AnyArray, "*slot parameter"]
    target: Float[AnyArray, "*slot parameter"]


class FixedPoint(NamedTuple):
    """The state of the iteration.

    Attributes:
        changes: The latest differences between accepted iterates, the newest first.
        step_size: The fraction of the EM step that is taken.
        small_steps: The number of accepted steps in a row whose estimated and predicted gains were
            both below the tolerance.
        peak: The highest objective so far.
    """

    best: Iterate
    changes: Iterate
    step_size: Scalar
    small_steps: Count
    peak: Scalar

    @classmethod
    def start(cls, size: int, dtype: Any, xp: ModuleType) -> "FixedPoint":
        best, changes = (
            Iterate._make(xp.zeros(shape, dtype) for _ in range(3))
            for shape in (size, (TUNING.filter_memory, size))
        )
        return cls(
            best, changes, xp.ones((), dtype), xp.zeros((), xp.int32), xp.full((), -xp.inf, dtype)
        )

    def advanced(
        self,
        state: State,
        new: Iterate,
        objective: Array,
        tolerance: Array,
        learning: Any,
        settled: Any,
    ) -> tuple[Bool[Array, ""], "FixedPoint", Array, dict[Status, Any]]:
        """Whether `new` is accepted, the next state, what to add to its plain step, and statuses.

        `objective` is the new one, at the last point's dispersion if it is a quasi-likelihood.
        `settled` says that the M-step predicts a gain below the tolerance, and that Σ is not
        rising.
        """
        old, change = self.best, Iterate._make(a - b for a, b in zip(new, self.best, strict=True))
        gain = 0.5 * change.place @ (new.gradient + old.gradient)
        finite = jnp.isfinite(objective + new.target.sum() + new.gradient.sum())
        near_peak = objective > self.peak - TUNING.filter_slack * (1000 + jnp.abs(self.peak))
        extrapolated, first = self.changes.place.any(), state.accepted == 0
        accepted = finite & (first | near_peak & ((gain >= -tolerance) | ~extrapolated))

        # A filter's path can be discontinuous in the parameters, and then extrapolation fails.
        # Plain steps that shrink at each overshoot converge to where the update changes sign.
        plain = state.iterations - state.accepted >= TUNING.filter_patience
        overshot = jnp.where(accepted, plain & (change.place @ new.gradient < 0), ~extrapolated)
        factor = jnp.where(accepted & ~plain, 1 / TUNING.filter_shrinkage, 1)
        step_size = jnp.minimum(
            jnp.where(overshot, TUNING.filter_shrinkage, factor) * self.step_size, 1
        )
        changes = Iterate._make(
            jnp.where(accepted & learning & ~plain, jnp.concatenate([x[None], past[:-1]]), 0)
            for x, past in zip(change, self.changes, strict=True)
        )
        best = chosen(accepted, new, old)
        weights, predicted = _newton_in_span(changes, best.gradient)
        small_steps = learning & settled & (jnp.maximum(jnp.abs(gain), predicted) < tolerance)
        small_steps = jnp.where(
            accepted,
            (self.small_steps + 1) * (small_steps & (plain | (step_size > 0.1))),
            self.small_steps,
        )
        stalled = step_size < 0.005
        endings = {
            Status.CONVERGED: small_steps >= 3,
            Status.NOT_FINITE: ~finite & (stalled | first),
            Status.STALLED: stalled,
        }
        peak = jnp.where(accepted, jnp.maximum(self.peak, objective), self.peak)
        correction = weights @ (changes.place + step_size * (changes.target - changes.place))
        return (
            accepted,
            FixedPoint(best, changes, step_size, small_steps, peak),
            correction,
            endings,
        )

    def plain_step(self) -> Array:
        return self.best.place + self.step_size * (self.best.target - self.best.place)  # pyright: ignore[reportReturnType]


def _newton_in_span(changes: Iterate, gradient: AnyArray) -> tuple[Array, Array]:
    """Each past step's weight, and the gain. Negative curvature is flipped, to leave saddles."""
    curvature = -jnp.asarray(changes.place) @ changes.gradient.T
    own = jnp.abs(jnp.diag(curvature))
    scale = jnp.where(own > 0, 1 / jnp.sqrt(own + jnp.finfo(own.dtype).tiny), 0)
    values, vectors = lapack.eigh(0.5 * scale[:, None] * (curvature + curvature.T) * scale[None])
    slope = scale * (changes.place @ gradient)
    weights = vectors @ (vectors.T @ slope / (jnp.abs(values) + 0.01))
    return scale * weights, 0.5 * weights @ slope
