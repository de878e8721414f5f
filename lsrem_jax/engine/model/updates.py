"""The form in which every part of the model proposes its next value to the EM loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lsrem_jax.engine.model.terms import Slopes
from lsrem_jax.engine.model.tuning import TUNING

#: The part of each node's score that its activity would answer if no position moved. Moving away
#: from its partners lowers a node's rates much as a lower level does. If both made up for the same
#: shortfall they would overshoot, so the positions step knowing this.
Relief = Float[Array, "interval role node"] | None


class Shift(NamedTuple):
    """A constant added to each node's whole path, which joins the coefficients' Newton step.

    A chain steps as if the effects stood still. But node and dyad effects can make up for a lasting
    move, so alone it would crawl. This is the coarse correction of a two-level method.

    Attributes:
        term: The shift's effect on the linear predictor.
        taken: The part of the chains' own step that is such a shift already.
        gradient: The objective's, with the prior's part taken after that step.
        ridge: The curvature that `term` leaves out: the prior's, and that of change over time.
        free: Which shifts are allowed.
        apply: From the shift that is found to the target of the chains.
        information: The data's own curvature, where a sampled fit knows it from earlier draws.
        taken_in_time: What the chains' step adds to all cells of an interval alike.
        taken_in_level: What it adds to a node's rates on average, as activity would.
    """

    term: Slopes
    taken: Float[Array, "node width"]
    gradient: Float[Array, "node width"]
    ridge: Float[Array, "node width"]
    free: ArrayLike
    apply: Callable[[Array], Any]
    information: Float[Array, "node width"] | float = 0.0
    taken_in_time: Float[Array, "1 interval"] | None = None
    taken_in_level: Float[Array, "interval role node"] | None = None


class Update(NamedTuple):
    """One EM step for some parameters, with what the loop needs to extrapolate several.

    Attributes:
        target: The parameters after a full step.
        coordinates: The present state, in any coordinates.
        gradient: The objective's gradient in those coordinates.
        growth: The largest rise of a log variance. A variance near zero has no gradient to speak
            of even when it ought to grow, so convergence is tested on this too.
    """

    target: Any
    coordinates: Any
    gradient: Any
    growth: ArrayLike = 0.0

    def only_if(self, free: ArrayLike, present: ArrayLike) -> "Update":
        """This step, or none."""
        target, growth = jnp.where(free, self.target, present), jnp.where(free, self.growth, 0)
        return self._replace(target=target, growth=growth)


def variance_update(log_variance: ArrayLike, signal: Array, freedom: Array) -> Update:
    """Fellner–Schall step for normal terms with posterior means m and variances v.

    `signal` is Σ m² / σ² and `freedom` is Σ (1 − v / σ²). EM multiplies σ² by
    (signal − freedom + N) / N, which crawls when N is large; signal / freedom has the same fixed
    point.
    """
    tiny, limit = jnp.finfo(signal.dtype).tiny ** 0.5, TUNING.log_variance_step
    step = jnp.log(jnp.maximum(signal, tiny)) - jnp.log(jnp.maximum(freedom, tiny))
    target = jnp.maximum(jnp.clip(step, -limit, limit) + log_variance, TUNING.log_variance_floor)
    return Update(target, log_variance, 0.5 * (signal - freedom), jnp.max(target - log_variance))


def trusted(curvature: Array, gradient: Array) -> Array:
    """The curvature of some levels, raised so that their Newton steps stay in the trust region."""
    return jnp.maximum(curvature, jnp.abs(gradient) / TUNING.level_trust_radius)
