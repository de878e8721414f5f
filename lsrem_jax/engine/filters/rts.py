"""The Rauch–Tung–Striebel smoother, over the joint state of all nodes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine import backend
from lsrem_jax.engine.chains.walks import Steps, Walk
from lsrem_jax.engine.filters.precision import Belief, InformationForm
from lsrem_jax.engine.filters.transition import Transition, kronecker_times, mapped
from lsrem_jax.engine.numerics import matrices, scans
from lsrem_jax.engine.numerics.products import times


class Smoothed(NamedTuple):
    """The smoothed positions in each interval and before the first, with Cov(x_{k−1}, x_k)."""

    path: Belief
    origin: Belief
    lag_cov: Float[Array, "interval state state"]
    steps: Steps


class _Backward(NamedTuple):
    """The law of s_{k−1}, its regression on s_k, its covariance with s_k, and the step's sums."""

    earlier: Belief
    gain: Array
    lag_cov: Array
    steps: Steps


def rts_smoother(
    last: Belief,
    predictions: InformationForm,
    walk: Walk,
    sigma: Array,
    lengths: Float[Array, " interval"],
    weights: Float[Array, "order order interval"],
) -> Smoothed:
    """Go backward from the filter's last belief. `weights` are those of each step's sums."""
    back, size = functools.partial(_smooth_step, walk, sigma), len(sigma)
    inputs = predictions, lengths, weights.reshape(-1, len(lengths)).T

    def positions(belief: Belief) -> Belief:
        return Belief(belief.mean[..., :size], belief.cov[..., :size, :size])

    if backend.current().parallel_in_time:
        # Given s_k = 0, a step back gives the constants of the map from s_k to s_{k−1}.
        maps = jax.vmap(back, (None, 0))(jax.tree.map(jnp.zeros_like, last), inputs)
        maps = jax.tree.map(
            lambda steps, end: jnp.concatenate([steps[1:], end[None]]),
            (maps.gain, maps.earlier),
            (0 * last.cov, last),
        )
        _, path = scans.composed(jax.vmap(_then), maps, reverse=True)
        found = jax.vmap(back)(path, inputs)
        origin = jax.tree.map(lambda x: x[0], found.earlier)
        steps = jax.tree.map(lambda x: x.sum(0), found.steps)
        return Smoothed(positions(path), positions(origin), found.lag_cov[:, :size, :size], steps)

    def step(carry: tuple[Belief, Steps], now: tuple) -> tuple:
        later, totals = carry
        found = back(later, now)
        totals = jax.tree.map(jnp.add, totals, found.steps)
        return (found.earlier, totals), (positions(later), found.lag_cov[:size, :size])

    nothing = Steps(jnp.zeros_like(sigma), jnp.zeros_like(sigma))
    (origin, steps), (path, lag_cov) = jax.lax.scan(step, (last, nothing), inputs, reverse=True)
    return Smoothed(path, positions(origin), lag_cov, steps)


def _smooth_step(
    walk: Walk, sigma: Array, later: Belief, inputs: tuple[InformationForm, Array, Array]
) -> _Backward:
    """From the smoothed law of s_k to that of s_{k−1}.

    The gain V_{k−1|k−1} F' V_{k|k−1}⁻¹ equals F⁻¹ (I − Q V_{k|k−1}⁻¹) for noise Q, so the filter's
    precisions are all that must be stored, and a diagonal Σ leaves two matrix products.
    """
    (mean, precision), length, weights = inputs
    step = Transition.of(walk, sigma, length)
    dual, weighted = times(later.mean - mean, precision), times(precision, later.cov)
    eye = jnp.eye(len(dual), dtype=dual.dtype)
    # The second is the first's transpose, which is quicker to work out than to copy.
    gain, turned = (eye - step.noise_times(precision, axis) for axis in (0, 1))
    lag_cov = later.cov - step.noise_times(weighted)
    cov = step.noise_times(gain, axis=1) + times(lag_cov, turned)
    earlier = mapped(step.inverse, Belief(later.mean - step.noise_times(dual), cov))

    def block(a: int, b: int) -> Steps:
        rows, columns = (slice(x * len(sigma), (x + 1) * len(sigma)) for x in (a, b))
        own, left, right = precision[rows, columns], weighted[rows], precision[columns]
        if sigma.ndim == 2:
            return Steps(jnp.outer(dual[rows], dual[columns]), own - left @ right.T)
        return Steps(dual[rows] * dual[columns], jnp.diag(own) - (left * right).sum(1))

    blocks = [block(a, b) for a in range(walk.order) for b in range(walk.order)]
    steps = jax.tree.map(lambda *x: matrices.dot(weights, x), *blocks)
    gain, lag_cov = (kronecker_times(step.inverse, x) for x in (gain, lag_cov))
    return _Backward(earlier, gain, lag_cov, steps)


def _then(first: tuple[Array, Belief], second: tuple[Array, Belief]) -> tuple[Array, Belief]:
    """Compose two backward steps. Each is a matrix, and the law of the noise that is added."""
    (slope, before), (gain, added) = first, second
    mean, cov = gain @ before.mean, gain @ before.cov @ gain.T
    return gain @ slope, Belief(mean + added.mean, cov + added.cov)
