"""The dyad effect of a pair that never met, which a sampled fit solves for instead of storing."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.moments import Moments, PlusNormal
from lsrem_jax.engine.model.parameters import Effect
from lsrem_jax.engine.numerics import small

#: Newton steps for the first answer, and for the second.
_STEPS = 3, 6


def unmet_effect(
    family: Family,
    eta: Moments,
    trials: Any,
    seen: Any,
    log_dispersion: Array,
    log_variance: Array,
    shape: tuple[int, ...] | None = None,
) -> Effect:
    """The posterior, as (pair, 1) arrays, given the (pair, interval) predictor without it.

    A pair's score is taken to grow exponentially in its effect, which is exact for Poisson counts.
    That gives a first answer. The family's own score and its growth there give the second.
    If the cells are flat, `shape` gives their two axes.
    """
    zero = jnp.zeros_like(eta.mean)
    shape, tiny = shape or zero.shape, jnp.finfo(zero.dtype).tiny ** 0.5

    def by_pair(cells: Array) -> Array:
        return small.kept(cells).reshape(shape).sum(1, keepdims=True)

    def likelihood(mean: Array, variance: Array) -> Array:
        cells = family.expected(zero, trials, PlusNormal(eta, mean, variance), log_dispersion)
        return jnp.where(seen, cells, 0).sum()

    log_rate = eta.log_mgf(1) - (log_dispersion if family.scaled else 0)
    total = by_pair(jnp.where(seen, trials * jnp.exp(jnp.minimum(log_rate, 60)), 0))
    first = _solved(jnp.log(jnp.maximum(total, tiny)), 1.0, log_variance, _STEPS[0])
    there = [jnp.broadcast_to(x, shape).reshape(zero.shape) for x in (first.mean, first.variance)]
    loss, curvature = (-by_pair(x) for x in jax.grad(likelihood, (0, 1))(*small.kept(there)))
    loss = jnp.maximum(loss, tiny)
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
