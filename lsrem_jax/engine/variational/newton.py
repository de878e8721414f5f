"""One damped step for everything: the sites, the priors' scales, the dispersion, and all means.

The sites take a natural-gradient step and the scales a scoring step. The means then solve

    (K⁻¹ + H + D) step = gradient

under the new prior K, for the curvature H of the likelihood and a diagonal damping D. The gradient
allows for the change in the posterior variances, which raises or lowers the rates too.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.chains.components import Component, Posterior
from lsrem_jax.engine.chains.scoring import scale_step
from lsrem_jax.engine.em.model import DYADS, Model, Point, moments_of
from lsrem_jax.engine.model.parameters import Parameters, Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.conjugate import Solution, conjugate_gradients
from lsrem_jax.engine.pairs.tiles import Shares
from lsrem_jax.engine.variational.curvature import Curvature


class NewtonStep(NamedTuple):
    """Where a step leads.

    Attributes:
        means, gradient: Of each component that is estimated: the new means, and the bound's
            gradient in the old ones.
        scores: The gradient in each component's scales, and then in the log dispersion.
        decrement: The gain that the quadratic model promises, half the squared Newton decrement.
    """

    parameters: Parameters
    means: dict[str, Array]
    gradient: dict[str, Array]
    scores: tuple[dict[str, Any], Array]
    decrement: Array


class _Slopes(NamedTuple):
    """What a sweep says of one component.

    Attributes:
        gradient: The bound's, in the means.
        wanted: The precision that the likelihood asks of the sites.
        weight: The summed curvature of each entry's cells in their linear predictor.
        lasting: The part of `weight` that the dyad effects leave to a lasting change.
    """

    gradient: Array
    wanted: Array
    weight: Array
    lasting: Array


def newton_step(
    model: Model,
    point: Point,
    damping: Any,
    learning: Any,
    tolerance: Array,
    most: Any = TUNING.solver_steps,
    solve: Callable = conjugate_gradients,
) -> NewtonStep:
    """The variances move only if `learning`. `solve` takes at `most` so many steps."""
    old, sums = point.summary.parameters, point.sums
    names = [name for name in old.sites if not model.components[name].held]
    slopes, share = _slopes(model, point), 1 / (1 + damping)
    sites, scores, decrement = {}, {}, 0.0
    for name in names:
        component, posterior = model.components[name], point.posteriors[name]
        change, slowness, gain = _site_step(
            component, old.sites[name], posterior, slopes[name], model.unit
        )
        precision, scales = old.sites[name].precision, old.sites[name].log_scales
        moved = precision + change / (slowness + damping)
        if scales is not None:
            ahead = precision + change / slowness
            ahead = Sites(ahead, posterior.pull + ahead * posterior.mean, scales)
            more = sums.dyad_variance if name == DYADS else (0, 0)
            step, scores[name], left = scale_step(component, ahead, more, 0.01 * tolerance)
            # The score is exact only where the sites have settled, so damping lets those lead.
            scales = jax.tree.map(lambda x, by: x + learning * share**2 * by, scales, step)
            moved, gain = _kept_definite(component, moved, ahead.log_scales, scales), gain + left
        sites[name], decrement = Sites(moved, None, scales), decrement + gain  # pyright: ignore[reportArgumentType]

    means, pulls, gain = _mean_step(model, point, slopes, sites, damping, most, solve)
    sites = {k: x._replace(shift=pulls[k] + x.precision * means[k]) for k, x in sites.items()}
    step, score = _dispersion_step(model, point)
    return NewtonStep(
        old._replace(sites=old.sites | sites, log_dispersion=old.log_dispersion + share * step),
        means,
        {name: slopes[name].gradient for name in names},
        (scores, score),
        decrement + gain / share + 0.5 * step * score,
    )


def _slopes(model: Model, point: Point) -> dict[str, _Slopes]:
    sums, (means, variances) = point.sums, moments_of(point.posteriors)
    on_means, on_variances = model.linearised(point.posteriors)
    (gradient,) = jax.linear_transpose(on_means, means)(sums.on_mean)

    def pulled_back(shares: Shares) -> dict[str, Array]:
        return jax.linear_transpose(on_variances, variances)(shares)[0]

    def by_entry(weights: Shares) -> dict[str, Array]:
        """A position has the cells of both of its node's roles."""
        assert weights.sender is not None and weights.receiver is not None
        both = (weights.sender + weights.receiver)[None]
        position = jax.tree.map(lambda x: jnp.broadcast_to(both, x.shape), weights.position)
        return pulled_back(weights._replace(position=position))

    precision = jax.tree.map(lambda x: -2 * x, sums.on_variance)
    weights = jax.tree.map(lambda x: jnp.maximum(x, 0), precision)
    wanted, weight = pulled_back(precision), by_entry(weights)
    lasting = weight
    if DYADS in means and not model.components[DYADS].held:
        lasting = by_entry(_left_by_dyads(model, weights, variances[DYADS]))
    slopes = {}
    for name, posterior in point.posteriors.items():
        component, copies = model.components[name], means[name].size // variances[name].size
        timing = component.timing(posterior.mean)
        net = gradient[name] - posterior.pull + (timing[1] if timing else 0)
        own = component.wanted(wanted[name] / copies + (jnp.diag(timing[2]) if timing else 0))
        slopes[name] = _Slopes(component.free(net), own, weight[name], lasting[name])
    return slopes


def _left_by_dyads(model: Model, weights: Shares, variance: Array) -> Shares:
    """The weights less what the listed pairs' own effects take of a lasting change."""
    assert weights.dyad is not None
    listed = model.data.pairs.listed()
    own = weights.dyad[: listed.size, 0]
    share = jnp.minimum(own * variance[: listed.size], 1)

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


def _site_step(
    component: Component, sites: Sites, posterior: Posterior, slopes: _Slopes, unit: Array
) -> tuple[Array, Array, Array]:
    """The natural gradient in the sites' precision, what to divide it by, and the gain it promises.

    The natural gradient ignores the likelihood's own curvature in the variances, and overshoots
    for vague but busy nodes. Nor may a step take more than half of the posterior's precision.
    """
    change, variance = component.free(slopes.wanted - sites.precision), posterior.variance
    forces = component.stiffness(slopes.weight, variance, unit), jnp.maximum(-change, 0), change
    stiffness, loss, response = jax.vmap(posterior.factor.solve)(jnp.stack(forces))
    slowness = jnp.maximum(1 + jnp.maximum(variance * stiffness, 0), 2 * loss)
    copies = posterior.mean.size // variance.size
    return change, slowness, copies / 4 * jnp.abs(change * variance * response / slowness).sum()


def _kept_definite(component: Component, precision: Array, old: Any, new: Any) -> Array:
    """A negative site shrinks as its prior widens, or it would come to outweigh that prior."""
    growth: Any = 0.0
    for before, after in zip(component.by_chain(old), component.by_chain(new), strict=True):
        growth = jnp.maximum(growth, after - before)
    return jnp.where(precision < 0, precision * jnp.exp(-growth), precision)


def _mean_step(
    model: Model,
    point: Point,
    slopes: dict[str, _Slopes],
    sites: dict[str, Sites],
    damping: Any,
    most: Any,
    solve: Callable,
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """The new means, K⁻¹ times them, and the gain. The dyad effects are eliminated."""
    curvature = Curvature.for_steps(model, point.predictor, point.sums.cells)
    posteriors = {name: point.posteriors[name] for name in sites if name != DYADS}
    parts, means = model.components, moments_of(posteriors)[0]
    to_shares = model.linearised(posteriors)[0]
    from_shares = jax.linear_transpose(to_shares, means)
    radii = {name: parts[name].radius(model.unit) for name in posteriors}

    ridges, variances, preconditioners, starts, pulls = {}, {}, {}, {}, {}
    for name in sites:
        component, own, posterior = parts[name], slopes[name], point.posteriors[name]
        radius = component.radius(model.unit)
        diagonal = component.diagonal(own.wanted, own.weight, model.unit)
        # The second term keeps an entry that is far from its optimum within the trust radius.
        ridges[name] = damping * diagonal + _norm(own.gradient, diagonal) / radius
        precision = lasting = diagonal + ridges[name]
        logs = component.by_chain(sites[name].log_scales)
        both = jax.vmap(component.factor, (None, 0))(
            logs, jnp.stack([sites[name].precision, precision])
        )
        own_factor, factor = (jax.tree.map(operator.itemgetter(k), both) for k in (0, 1))
        variances[name] = own_factor.variance()
        if name in posteriors:
            if own.lasting is not own.weight:
                left = own.lasting / jnp.maximum(own.weight, jnp.finfo(diagonal.dtype).tiny)
                lasting = ridges[name] + diagonal * jnp.clip(left, 1e-6, 1)
            preconditioners[name] = component.preconditioner(factor, precision, lasting)
            # The search starts where the new prior and the old evidence would put the means.
            shift = posterior.pull + precision * posterior.mean
            start = factor.solve(shift)
            starts[name], pulls[name] = start - posterior.mean, shift - precision * start

    inverse = gradient = prior = None
    if DYADS in sites:
        dyads, prior = point.posteriors[DYADS], jnp.exp(-sites[DYADS].log_scales)
        inverse = parts[DYADS].free(1 / (curvature.of_dyads()[:, 0] + ridges[DYADS] + prior))[
            :, None
        ]
        gradient = (slopes[DYADS].gradient + dyads.pull - prior * dyads.mean)[:, None]

    def product(step: dict, widening: Shares | None = None, force: Any = None) -> tuple[dict, Any]:
        fall = curvature.times(to_shares(step), widening, inverse, force)
        (pushed,) = from_shares(fall._replace(dyad=None))
        for name, x in step.items():
            timing = parts[name].timing(means[name])
            pushed[name] += ridges[name] * x + (timing[2] @ x if timing else 0)
        return pushed, fall.dyad

    def precondition(residual: dict) -> tuple[dict, dict]:
        found = {name: preconditioners[name](x) for name, x in residual.items()}
        return {name: x[0] for name, x in found.items()}, {name: x[1] for name, x in found.items()}

    moving = {name: point.posteriors[name] for name in sites}
    widening = model.linearised(moving)[1](
        {k: variances[k] - x.variance for k, x in moving.items()}
    )
    pushed, first = product(starts, widening, gradient)
    right = {k: slopes[k].gradient + x.pull - pulls[k] - pushed[k] for k, x in posteriors.items()}
    zero = jax.tree.map(jnp.zeros_like, first)
    found = Solution({}, {}, zero, {}, 0.0 * model.unit)
    if right:
        found = solve(product, precondition, right, TUNING.solver_tolerance, most, radii, zero)

    means = {name: means[name] + starts[name] + x for name, x in found.value.items()}
    pulls, gain = jax.tree.map(jnp.add, pulls, found.pull), found.gain
    if inverse is not None:
        means[DYADS] = point.posteriors[DYADS].mean + (first + found.response)[:, 0]
        pulls[DYADS] = prior * means[DYADS]
        gain += 0.5 * jnp.sum(inverse[:, 0] * slopes[DYADS].gradient ** 2)
    return means, pulls, gain


def _norm(gradient: Array, like: Array) -> Array:
    """Over the coordinates that share a variance."""
    if gradient.shape == like.shape:
        return jnp.abs(gradient)
    return jnp.sqrt((gradient**2).sum(0, keepdims=True))


def _dispersion_step(model: Model, point: Point) -> tuple[Array, Array]:
    """A Fisher scoring step in the log dispersion, and the score."""
    family, log_dispersion = model.family, point.summary.parameters.log_dispersion
    if not family.dispersed:
        return jnp.zeros_like(log_dispersion), jnp.zeros_like(log_dispersion)
    score, information = point.sums.dispersion
    score += jax.grad(family.normaliser, 1)(model.data.tally, log_dispersion)
    step = score / jnp.maximum(information, jnp.abs(score) / TUNING.log_variance_step + 1e-9)
    step = jnp.clip(log_dispersion + step, *family.log_dispersion_range) - log_dispersion
    return jnp.where(model.learns_dispersion, step, 0), score
