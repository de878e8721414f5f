"""The dyad effect of a pair that never met, which a sampled fit solves for instead of storing."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.moments import Moments, PlusNormal
from lsrem_jax.engine.model.parameters import Effect
from lsrem_jax.engine.numerics import small

_NEWTON_STEPS = 6


def unmet_effect(
    family: Family,
    eta: Moments,
    trials: Any,
    seen: Any,
    log_dispersion: Array,
    log_variance: Array,
    shape: tuple[int, int] | None = None,
) -> Effect:
    """The posterior, as (pair, 1) arrays, given the (pair, interval) predictor without it.

    The cells are visited once. A pair's score is then taken to grow exponentially in its effect,
    at the rate seen there. That is exact for Poisson counts, and close wherever zeros are likely.
    If the cells are flat, `shape` gives their two axes.
    """
    zero, prior = jnp.zeros_like(eta.mean), jnp.exp(log_variance)

    def likelihood(mean: Array, variance: Array) -> Array:
        cells = family.expected(zero, trials, PlusNormal(eta, mean, variance), log_dispersion)
        return jnp.where(seen, cells, 0).sum()

    slopes = jax.grad(likelihood, (0, 1))(zero - prior / 2, zero + prior)
    slopes = small.kept(jax.lax.stop_gradient(slopes))
    loss, curvature = (-x.reshape(shape or x.shape).sum(1) for x in slopes)
    tiny = jnp.finfo(zero.dtype).tiny ** 0.5
    log_loss = jnp.log(jnp.maximum(loss, tiny))
    rate = jnp.clip(2 * curvature / jnp.maximum(loss, tiny), 0.01, 1)

    def newton(_: Array, log_score: Array) -> Array:
        """On log s, where the mean is −σ² s and the information is rate · s."""
        scaled = prior * jnp.exp(log_score)
        shrunk = 1 / (1 + rate * scaled)
        excess = log_score - log_loss - rate * (prior * shrunk / 2 - scaled)
        return log_score - excess / (1 + rate * scaled * (1 + rate * prior * shrunk**2 / 2))

    first = jnp.minimum(log_loss + rate * prior / 2, jnp.log((1 + prior) / prior))
    score = jnp.exp(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, first))[:, None]
    return Effect(-prior * score, rate[:, None] * score, log_variance)
