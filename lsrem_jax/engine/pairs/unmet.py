"""The dyad effect of a pair without events ("unmet"), which a large fit solves for in each sweep.

With the score −s from its cells and the prior variance σ², the posterior has the mean −σ² s. Each
round takes log s to be linear in mean + variance / 2, and solves for s. Under Poisson that is
exact, with slope one, and every family is close to Poisson at low rates. So one round is often
enough.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.moments import Normal
from lsrem_jax.engine.model.parameters import Effect
from lsrem_jax.engine.numerics.logarithms import log
from lsrem_jax.engine.numerics.matrices import summed_to

_ROUNDS = 12


def unmet_effect(
    family: Family,
    eta: Normal,
    trials: Any,
    log_dispersion: Array,
    log_variance: Array,
    evaluate: Callable[[Normal], tuple[Any, Any, Any]],
    weight: Any = 1,
) -> tuple[Effect, Any, Array]:
    """The effect's posterior, the last result of `evaluate`, and a bound on the gain that is left.

    `eta` is the predictor without the effect. The intervals lie along the second axis, and
    unobserved cells have no `trials`. `evaluate` gives each cell's derivatives in the predictor's
    mean and variance, times its pair's `weight`, and a third result that is passed on.
    """
    info, prior = jnp.finfo(eta.mean.dtype), jnp.exp(log_variance)

    def over_time(x: Array) -> Array:
        return materialise(summed_to(materialise(x), (len(x), 1, *x.shape[2:])))

    def one_round(carry: tuple) -> tuple:
        (log_score, level, slope), *_, rounds = carry
        score = materialise(jnp.exp(_newton(log_score, level, slope, prior)))
        effect = Effect(-prior * score, slope * score, log_variance)
        variance = materialise(effect.variance)
        on_mean, on_variance, found = evaluate(
            Normal(eta.mean + effect.mean, eta.variance + variance)
        )
        actual = jnp.maximum(-over_time(on_mean) / weight, info.tiny**0.5)
        information = -2 * over_time(on_variance) / weight
        gain = variance * (
            (actual - score) ** 2 + variance * (information - slope * score) ** 2 / 2
        )
        settled = gain.sum() <= 16 * info.eps * (actual.sum() + eta.mean.size / 1000)
        slope = jnp.clip(information / actual, 0.01, 1)
        log_score = log(actual)
        level = log_score - slope * (effect.mean + variance / 2)
        return (log(score), level, slope), effect, found, gain.sum(), settled, rounds + 1

    log_rate = eta.log_mgf(1) - (log_dispersion if family.scaled else 0)
    total = over_time(jnp.where(trials > 0, trials * jnp.exp(jnp.minimum(log_rate, 60)), 0))
    level = materialise(log(jnp.maximum(total, info.tiny**0.5)))
    line = jnp.minimum(level + prior / 2, jnp.log1p(1 / prior)), level, jnp.ones_like(level)
    shapes = jax.eval_shape(one_round, (line, 0))[1:5]
    first: Any = line, *jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), 0
    return jax.lax.while_loop(lambda x: ~x[4] & (x[5] < _ROUNDS), one_round, first)[1:4]


def _newton(log_score: Array, level: Array, slope: Array, prior: Array) -> Array:
    """Three steps toward log s = `level` + `slope` · (mean + variance / 2)."""
    for _ in range(3):
        scaled = materialise(prior * jnp.exp(log_score))
        shrunk = 1 / (1 + slope * scaled)
        excess = log_score - level - slope * (prior * shrunk / 2 - scaled)
        log_score -= excess / (1 + slope * scaled * (1 + slope * prior * shrunk**2 / 2))
    return log_score
