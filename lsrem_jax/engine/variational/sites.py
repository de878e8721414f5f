"""The step for the sites: the precisions that the data add to each node's positions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.dynamics.chains import Chains
from lsrem_jax.engine.likelihood.model import Forces
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics import small

_MAX_BACKTRACKS = 8


def wanted(forces: Forces) -> small.Matrix:
    """The sites after a full natural-gradient step. An entry below the diagonal stands for two."""
    return [[-(1 + (a == b)) * x for b, x in enumerate(row)] for a, row in enumerate(forces.cov)]


def rate(
    cov: small.Matrix, weight: Array, step_variance: Array, lengths: AnyArray
) -> Float[Array, "1 node"]:
    """The share of its natural-gradient step that each node's covariance can take.

    A wide posterior lowers a node's expected rates, so the likelihood itself is curved in the
    variance. The natural gradient ignores that, and overshoots for vague but busy nodes.
    """
    variance, full = _mean_variance(cov), small.mirror(cov)
    curvature = small.trace_of_product(full, full) / (1 + 2 * variance) ** 2
    curvature *= jnp.maximum(weight, 0) * _correlation_time(variance, step_variance, lengths)
    return 1 / (1 + curvature.max(0, keepdims=True))


def restrained(
    sites: small.Matrix,
    old_sites: small.Matrix,
    old_cov: small.Matrix,
    factorise: Callable[[small.Matrix], Chains],
    step_variance: Array,
    lengths: AnyArray,
    present: AnyArray,
) -> tuple[small.Matrix, Chains]:
    """Factorise, backtracking for each node whose chain is indefinite or widens too fast.

    Without this, one such node among thousands would have the step of all the others rejected.
    """
    before = _mean_variance(old_cov)
    before = jnp.where(before > 0, before, jnp.inf)
    ridge = 0.01 * (lengths > 0)[:, None] / before
    ridge /= _correlation_time(before, step_variance, lengths)

    def attempt(carry: tuple) -> tuple:
        failures, *_ = carry
        kept = jnp.power(0.25, failures)[None]
        tried = jax.tree.map(lambda new, old: old + kept * (new - old), sites, old_sites)
        for row in tried:
            row[-1] += ridge * (1 / kept - 1)
        factored = factorise(tried)
        sound = _mean_variance(factored.cov[: len(sites)]) < TUNING.variance_growth * before
        failed = ~(sound.all(0) & jnp.isfinite(factored.log_determinant)) & present
        return failures + failed, failed.any(), tried, factored

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factorise, sites))
    *_, tried, factored = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[0].max() < _MAX_BACKTRACKS),
        attempt,
        (jnp.zeros_like(before[0]), jnp.array(True), sites, blank),
    )
    return tried, factored


def _mean_variance(cov: small.Matrix) -> Array:
    return small.total(row[a] for a, row in enumerate(cov)) / len(cov)


def _correlation_time(variance: Array, step_variance: Array, lengths: AnyArray) -> Array:
    """About how many intervals a node's position stays correlated."""
    intervals = jnp.count_nonzero(lengths).astype(variance.dtype)
    return jnp.minimum(1 + 2 * variance / jnp.maximum(step_variance, 1e-20), intervals)
