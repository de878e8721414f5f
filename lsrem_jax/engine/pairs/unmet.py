"""The dyad effect of a pair that never met, which a large fit solves for instead of storing."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.moments import Moments, Normal
from lsrem_jax.engine.model.parameters import Effect

#: Newton steps for the first answer, and for the second.
_STEPS = 3, 6


def light_effect(
    family: Family, eta: Moments, trials: Any, seen: Any, log_dispersion: Array, log_variance: Array
) -> Effect:
    """The posterior, given the predictor without it. The intervals lie along the second axis.

    The counts are taken to be Poisson, as those of every family are at low rates.
    """
    log_rate = eta.log_mgf(1) - (log_dispersion if family.scaled else 0)
    total = jnp.where(seen, trials * jnp.exp(jnp.minimum(log_rate, 60)), 0).sum(1, keepdims=True)
    tiny = jnp.finfo(total.dtype).tiny ** 0.5
    return _solved(jnp.log(jnp.maximum(total, tiny)), 1.0, log_variance, _STEPS[0])


def unmet_effect(
    family: Family, eta: Moments, trials: Any, seen: Any, log_dispersion: Array, log_variance: Array
) -> Effect:
    """`light_effect`, corrected by the family's own score and the growth of that score there."""
    zero = jnp.zeros_like(eta.mean)

    def likelihood(mean: Array, variance: Array) -> Array:
        whole = Normal(eta.mean + mean, eta.variance + variance)
        return jnp.where(seen, family.expected(zero, trials, whole, log_dispersion), 0).sum()

    first = light_effect(family, eta, trials, seen, log_dispersion, log_variance)
    loss, curvature = (-x for x in jax.grad(likelihood, (0, 1))(first.mean, first.variance))
    loss = jnp.maximum(loss, jnp.finfo(zero.dtype).tiny ** 0.5)
    growth = jnp.clip(2 * curvature / loss, 0.01, 1)
    log_loss = jnp.log(loss) - growth * (first.mean + first.variance / 2)
    return _solved(log_loss, growth, log_variance, _STEPS[1])


def _solved(log_loss: Array, growth: Array | float, log_variance: Array, steps: int) -> Effect:
    """Where the score is −s, for log s = `log_loss` + `growth` · (mean + variance / 2)."""
    prior = jnp.exp(log_variance)

    def newton(_: Array, log_score: Array) -> Array:
        """On log s. The mean is −σ² s, and the information is growth · s."""
        scaled = prior * jnp.exp(log_score)
        shrunk = 1 / (1 + growth * scaled)
        excess = log_score - log_loss - growth * (prior * shrunk / 2 - scaled)
        return log_score - excess / (1 + growth * scaled * (1 + growth * prior * shrunk**2 / 2))

    first = jnp.minimum(log_loss + growth * prior / 2, jnp.log((1 + prior) / prior))
    score = jnp.exp(jax.lax.fori_loop(0, steps, newton, first, unroll=True))
    return Effect(-prior * score, growth * score, log_variance)
