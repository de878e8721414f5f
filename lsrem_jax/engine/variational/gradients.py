"""Each component's gradient and diagonal curvatures, from the results of a sweep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.chains.drift import Drift
from lsrem_jax.engine.em.model import DYADS, Model, Point, moments_of
from lsrem_jax.engine.pairs.tiles import PredictorParts


class ComponentGradient(NamedTuple):
    """The derivatives for one component.

    Attributes:
        gradient: The ELBO's gradient in the means.
        target_precision: Minus twice the likelihood's gradient in the variances. At the maximum
            this is the sites' precision.
        weight: The summed curvature of each entry's cells in their linear predictor.
        persistent: `weight` for a change that is constant over time, which the pairs' own effects
            absorb in part.
    """

    gradient: Array
    target_precision: Array
    weight: Array
    persistent: Array


def component_gradients(model: Model, point: Point) -> dict[str, ComponentGradient]:
    sums, (means, variances) = point.sums, moments_of(point.posteriors)
    on_means, on_variances = model.linearised(point.posteriors)
    (gradient,) = jax.linear_transpose(on_means, means)(sums.on_mean)

    def pulled_back(shares: PredictorParts) -> dict[str, Array]:
        return jax.linear_transpose(on_variances, variances)(shares)[0]

    def by_entry(weights: PredictorParts) -> dict[str, Array]:
        """A position has the cells of both of its node's roles."""
        assert weights.sender is not None and weights.receiver is not None
        both = (weights.sender + weights.receiver)[None]
        position = jax.tree.map(lambda x: jnp.broadcast_to(both, x.shape), weights.position)
        return pulled_back(weights._replace(position=position))

    precision = jax.tree.map(lambda x: -2 * x, sums.on_variance)
    weights = jax.tree.map(lambda x: jnp.maximum(x, 0), precision)
    target, weight = pulled_back(precision), by_entry(weights)
    persistent = weight
    if DYADS in means and not model.components[DYADS].held:
        persistent = by_entry(_less(model, weights, *_taken_by_pairs(model, point, weights)))
    gradients = {}
    for name, posterior in point.posteriors.items():
        component, copies = model.components[name], means[name].size // variances[name].size
        timing = component.timing(posterior.mean)
        net = gradient[name] - posterior.dual + (timing[1] if timing else 0)
        own = component.valid_precision(
            target[name] / copies + (jnp.diag(timing[2]) if timing else 0)
        )
        gradients[name] = ComponentGradient(
            component.free(net), own, weight[name], persistent[name]
        )
    return gradients


def _taken_by_pairs(model: Model, point: Point, weights: PredictorParts) -> tuple[Any, Any]:
    """Each listed pair's weight, and the fraction of a constant change that its effect absorbs."""
    component, size = model.components[DYADS], model.data.pairs.listed().size
    if not isinstance(component, Drift):
        assert weights.dyad is not None
        own = weights.dyad[:size, 0]
        return own, jnp.minimum(own * point.posteriors[DYADS].variance[:size], 1)
    assert weights.drift is not None
    variance = component.mean_variance(point.summary.parameters.sites[DYADS].log_scales)
    own = weights.drift.sum(2)
    both = jnp.broadcast_to(own.sum(1, keepdims=True), own.shape).ravel()
    return own.ravel(), both * variance / (1 + both * variance)


def _less(model: Model, weights: PredictorParts, own: Array, share: Array) -> PredictorParts:
    """The weights, less this share of the listed pairs' `own`."""
    listed = model.data.pairs.listed()

    def left(levels: Any, nodes: Any) -> Array:
        taken = jax.ops.segment_sum(own * share, nodes, model.data.nodes)
        total = jnp.maximum(levels.sum(0), jnp.finfo(taken.dtype).tiny)
        return levels * jnp.clip(1 - taken / total, 0, 1)[None]

    kept = jnp.pad(1 - share, (0, model.data.pairs.size - listed.size), constant_values=1)
    return weights._replace(
        sender=left(weights.sender, listed.sender),
        receiver=left(weights.receiver, listed.receiver),
        pair=None if weights.pair is None else weights.pair * kept[:, None],
    )


def ridge(gradient: Array, diagonal: Array, damping: Any, radius: Array) -> Array:
    """The damping of a Newton step, as a diagonal to add to the curvature.

    Its second term keeps an entry that is far from its optimum within the trust radius.
    """
    if gradient.shape != diagonal.shape:
        gradient = jnp.sqrt((gradient**2).sum(0, keepdims=True))
    return damping * diagonal + jnp.abs(gradient) / radius
