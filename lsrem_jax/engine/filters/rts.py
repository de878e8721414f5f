"""The Rauch–Tung–Striebel smoother for a random walk, over the joint state of all nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.dynamics.walks import Steps


class Belief(NamedTuple):
    """A normal law of the stacked positions."""

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"]


class Smoothed(NamedTuple):
    """Smoothed laws in each interval and before the first, with Cov(x_{k−1}, x_k)."""

    path: Belief
    origin: Belief
    lag_cov: Float[Array, "interval state state"]
    steps: Steps


def times(sigma: Array, other: Array) -> Array:
    """Σ · other, where a one-dimensional Σ is a diagonal."""
    if sigma.ndim == 2:
        return sigma @ other
    return sigma * other if other.ndim == 1 else sigma[:, None] * other


def as_matrix(sigma: Array) -> Float[Array, "state state"]:
    return sigma if sigma.ndim == 2 else sigma[:, None] * jnp.eye(len(sigma), dtype=sigma.dtype)


def smooth_step(
    later: Belief, predicted_mean: Array, predicted_precision: Array, sigma: Array
) -> tuple[Belief, Array, Steps]:
    """From the smoothed law of x_k to that of x_{k−1}, their covariance, and the step's sums.

    The gain B = V_{k−1|k−1} V_{k|k−1}⁻¹ equals I − Σ V_{k|k−1}⁻¹, so the filter's precisions are
    all that must be stored, and a diagonal Σ leaves two matrix products.
    """
    pull = predicted_precision @ (later.mean - predicted_mean)
    weighted = predicted_precision @ later.cov
    gain = jnp.eye(len(pull), dtype=pull.dtype) - times(sigma, predicted_precision)
    lag_cov = later.cov - times(sigma, weighted)
    if sigma.ndim == 2:
        steps = Steps(jnp.outer(pull, pull), predicted_precision - weighted @ predicted_precision)
        cov = gain @ sigma + lag_cov @ gain.T
    else:
        steps = Steps(
            pull**2, jnp.diag(predicted_precision) - (weighted * predicted_precision).sum(1)
        )
        cov = gain * sigma[None] + lag_cov @ gain.T
    return Belief(later.mean - times(sigma, pull), cov), lag_cov, steps


def rts_smoother(
    last: Belief,
    predicted_means: Float[Array, "interval state"],
    predicted_precisions: Float[Array, "interval state state"],
    sigma: Array,
    lengths: Float[Array, " interval"],
) -> Smoothed:
    """Run `smooth_step` backward from the filter's last belief."""

    def step(carry: tuple[Belief, Steps], inputs: tuple[Array, Array, Array]) -> tuple:
        (later, totals), (mean, precision, length) = carry, inputs
        earlier, lag_cov, steps = smooth_step(later, mean, precision, length * sigma)
        totals = jax.tree.map(lambda total, part: total + length * part, totals, steps)
        return (earlier, totals), (later, lag_cov)

    nothing = Steps(jnp.zeros_like(sigma), jnp.zeros_like(sigma))
    inputs = predicted_means, predicted_precisions, lengths
    (origin, steps), (path, lag_cov) = jax.lax.scan(step, (last, nothing), inputs, reverse=True)
    return Smoothed(path, origin, lag_cov, steps)
