"""The Fisher scoring step for a prior's scales, on the marginal likelihood of the sites.

The sites are normal pseudo-observations, so the prediction errors of a Kalman filter give both the
score and the information. Scales that can stand in for each other, as a chain's variances and its
memory can, step together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.chains.components import Component
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.conjugate import conjugate_gradients, inner
from lsrem_jax.engine.numerics.matrices import summed_to


class ScaleStep(NamedTuple):
    """`step` and `score` are shaped like the scales. `decrement` is the gain that is left."""

    step: Any
    score: Any
    decrement: Array


def scale_step(component: Component, sites: Sites, more: Any, negligible: Array) -> ScaleStep:
    """`more` is a score and an information to add to those of the sites.

    A variance stops shrinking once its vanishing would gain a `negligible` amount, so that it can
    still return.
    """
    scales = sites.log_scales
    logs, expand = jax.linearize(component.by_chain, scales)
    collect = jax.linear_transpose(expand, scales)
    by_chain, fisher = _score_and_information(component, logs, sites)
    prior, bend = jax.jvp(
        jax.grad(lambda x: jnp.asarray(component.log_hyperprior(x), negligible.dtype)),
        (scales,),
        (jax.tree.map(jnp.ones_like, scales),),
    )

    def collected(parts: list) -> Any:
        return collect([summed_to(x, like.shape) for x, like in zip(parts, logs, strict=True)])[0]

    score = jax.tree.map(lambda a, b: a + b + more[0], collected(by_chain), prior)
    own = jax.tree.map(lambda x: more[1] - x, bend)
    diagonal = jax.tree.map(jnp.add, collected([row[a] for a, row in enumerate(fisher)]), own)
    least, most = component.limits(scales)

    def ridge_of(x: Array, slope: Array, own: Any, low: Any, high: Any, info: Array) -> Array:
        """It keeps a step within its limits, and holds a scale that the data cannot see.

        The true curvature scatters about the expected information by about the root of that, so
        under weak evidence a plain step would overshoot. The likelihood is nearly linear in a
        variance, which needs less of this allowance than a memory, and none while it falls.
        """
        scatter = jnp.sqrt(jnp.abs(info))
        own += jnp.where(high < jnp.inf, scatter, (slope > 0) * jnp.minimum(scatter, 2 * info))
        room = jnp.clip(jnp.where(slope > 0, high - x, x - low), 1e-9, TUNING.log_variance_step)
        tiny = jnp.finfo(x.dtype).tiny ** 0.5
        return own + jnp.abs(slope) / room + jnp.where(slope > 0, tiny, negligible + tiny)

    ridge = jax.tree.map(ridge_of, scales, score, own, least, most, diagonal)

    def product(step: Any) -> tuple[Any, None]:
        moves = expand(step)
        pushed = collected([sum(map(jnp.multiply, row, moves)) for row in fisher])
        return jax.tree.map(lambda a, b, x: a + b * x, pushed, ridge, step), None

    def precondition(residual: Any) -> tuple[Any, Any]:
        step = jax.tree.map(lambda r, a, b: r / (a + b), residual, diagonal, ridge)
        return step, jax.tree.map(jnp.zeros_like, step)

    step = precondition(score)[0]
    if len(logs) > 1:
        step = conjugate_gradients(product, precondition, score, 1e-3, TUNING.solver_steps).value

    def limited(x: Array, step: Array, low: Any, high: Any) -> Array:
        reach = TUNING.log_variance_step * component.learns
        return jnp.clip(step, jnp.clip(low - x, -reach, 0), jnp.clip(high - x, 0, reach))

    def rising(slope: Array, information: Array, high: Any) -> Array:
        """A variance near zero gains next to nothing by one step, even if it ought to be large."""
        gain = 0.5 * slope**2 / (information + jnp.finfo(slope.dtype).tiny ** 0.5)
        return jnp.where((slope > 0) & (high == jnp.inf) & component.learns, gain, 0).sum()

    step = jax.tree.map(limited, scales, step, least, most)
    growth = sum(jax.tree.leaves(jax.tree.map(rising, score, diagonal, most)))
    return ScaleStep(step, score, jnp.maximum(0.5 * inner(step, score), growth))


def _score_and_information(component: Component, logs: list, sites: Sites) -> tuple[list, list]:
    """For each of `logs`, and each two of them, summed over time but not over chains."""
    precision, shift = sites.precision, sites.shift

    def predictions(by: Array) -> tuple[Array, Array]:
        moved = [x + step for x, step in zip(logs, by, strict=True)]
        return component.factor(moved, precision).predictions(shift)

    axes = jnp.eye(len(logs), dtype=shift.dtype)
    (mean, variance), (by_mean, by_variance) = jax.vmap(
        lambda axis: jax.jvp(predictions, (0 * axes[0],), (axis,)), out_axes=(None, 0)
    )(axes)
    share = 1 / (1 + precision * variance)
    gain, error = precision * share, (shift - precision * mean) * share
    time = (-2,) if shift.ndim > 1 else ()

    score = error[None] * by_mean + (0.5 * (error**2 - gain))[None] * by_variance
    # After negative sites the filter is nearly singular, and its huge terms cancel in the score.
    regular = (jnp.abs(share - 1) <= 1) & jnp.all(jnp.abs(by_variance) <= 2 * variance[None], 0)
    gain = jnp.where(regular, jnp.abs(gain), 0)[None, None]
    # The mean of the expected and the observed information: the former alone is far too small
    # where a few rare events carry the evidence.
    of_variance = 0.25 * gain * (gain + error[None, None] ** 2)
    fisher = gain * by_mean[None] * by_mean[:, None]
    fisher += of_variance * by_variance[None] * by_variance[:, None]
    return list(score.sum(time, keepdims=True)), [*map(list, fisher.sum(time, keepdims=True))]
