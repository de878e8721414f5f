"""The score and the information of a prior's scales, from a Kalman filter's prediction errors."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.model.parameters import Sites


def from_prediction_errors(predictions: Callable, logs: list, sites: Sites) -> tuple[list, list]:
    """`Component.scoring`, from each value's mean and variance given the earlier sites."""
    precision, shift = sites.precision, sites.shift

    def moved(by: Array) -> tuple[Array, Array]:
        return predictions([x + step for x, step in zip(logs, by, strict=True)])

    axes = jnp.eye(len(logs), dtype=shift.dtype)
    along = functools.partial(jax.jvp, moved, (0 * axes[0],))
    # All directions at once would be the peak of a large fit's memory.
    found = jax.lax.map(along, (axes,)) if shift.size > 2**17 else jax.vmap(along)((axes,))
    (mean, variance), (by_mean, by_variance) = (x[0] for x in found[0]), found[1]
    share = 1 / (1 + precision * variance)
    gain, error = precision * share, (shift - precision * mean) * share
    time = (-2,) if shift.ndim > 1 else ()

    score = error[None] * by_mean + (0.5 * (error**2 - gain))[None] * by_variance
    # After sites of negative precision the filter is nearly singular. Its huge terms cancel in the
    # score, but not in the information, so they are left out of that.
    regular = (jnp.abs(share - 1) <= 1) & jnp.all(jnp.abs(by_variance) <= 2 * variance[None], 0)
    gain = jnp.where(regular, jnp.abs(gain), 0)[None, None]
    # The mean of the expected and the observed information: the former alone is far too small
    # where a few rare events carry the evidence.
    of_variance = 0.25 * gain * (gain + error[None, None] ** 2)
    fisher = gain * by_mean[None] * by_mean[:, None]
    fisher += of_variance * by_variance[None] * by_variance[:, None]
    score, fisher = (x.sum(time, keepdims=True) for x in (score, fisher))
    return list(score), [*map(list, fisher)]
