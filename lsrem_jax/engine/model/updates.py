"""The form in which every part of the model proposes its next value to the EM driver."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

#: Variances stay above exp(this), so that zero never absorbs one.
LOG_VARIANCE_FLOOR = -35.0


class Update(NamedTuple):
    """One EM step for some parameters, with what the driver needs to extrapolate several.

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
    growth: Any = 0.0

    def damped(self, present: Array, share: Array) -> "Update":
        """With only this share of the step from `present`."""
        return self._replace(target=present + share * (self.target - present))


def variance_update(log_variance: Array, signal: Array, freedom: Array) -> Update:
    """Fellner–Schall step for normal terms with posterior means m and variances v.

    `signal` is Σ m² / σ² and `freedom` is Σ (1 − v / σ²). EM multiplies σ² by
    (signal − freedom + N) / N, which crawls when N is large; signal / freedom has the same fixed
    point. The step is limited to a factor e, so that no variance collapses on early evidence.
    """
    tiny = jnp.finfo(signal.dtype).tiny ** 0.5
    step = jnp.log(jnp.maximum(signal, tiny)) - jnp.log(jnp.maximum(freedom, tiny))
    target = jnp.maximum(log_variance + jnp.clip(step, -1, 1), LOG_VARIANCE_FLOOR)
    return Update(target, log_variance, 0.5 * (signal - freedom), jnp.max(target - log_variance))
