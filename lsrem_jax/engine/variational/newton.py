"""One damped step for everything: the sites, the priors' scales, the dispersion, and all means.

The sites take a natural-gradient step and the scales a scoring step. The means follow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.chains.components import Component, Posterior
from lsrem_jax.engine.chains.scoring import Evidence, Secant, evidence, scale_step
from lsrem_jax.engine.em.model import DYADS, Model, Point, moments_of
from lsrem_jax.engine.model.parameters import Parameters, Sites
from lsrem_jax.engine.pairs.tiles import Shares
from lsrem_jax.engine.variational.means import Slopes, mean_step

DISPERSION = "dispersion"


class NewtonStep(NamedTuple):
    """Where a step leads.

    Attributes:
        means, gradient: Of each component that is estimated: the new means, and the bound's
            gradient in the old ones.
        scores: The gradient in each component's scales, and in the log dispersion.
        decrement: The gain that the quadratic model promises, half the squared Newton decrement.
    """

    parameters: Parameters
    means: dict[str, Array]
    gradient: dict[str, Array]
    scores: dict[str, Any]
    secant: Secant
    decrement: Array


def newton_step(
    model: Model,
    point: Point,
    damping: Any,
    learning: Any,
    tolerance: Array,
    solve: Callable,
    secant: Secant | None = None,
    reach: Any = 1.0,
) -> NewtonStep:
    """The variances move only if `learning`. `solve` finds the step of the means."""
    old, sums = point.summary.parameters, point.sums
    names = [name for name in old.sites if not model.components[name].held]
    slopes, share = _slopes(model, point), 1 / (1 + damping)
    by_sites = {}
    scales: dict[str, Any] = {DISPERSION: old.log_dispersion}
    found = {DISPERSION: _on_dispersion(model, point)}
    for name in names:
        component, posterior, own = model.components[name], point.posteriors[name], old.sites[name]
        by_sites[name] = _site_step(component, own, posterior, slopes[name], model.unit)
        if own.log_scales is not None:
            ahead = own.precision + by_sites[name].change
            ahead = Sites(ahead, posterior.pull + ahead * posterior.mean, own.log_scales)
            more = sums.dyad_variance if name == DYADS else (0, 0)
            scales[name], found[name] = own.log_scales, evidence(component, ahead, more)

    steps, secant, left = scale_step(scales, found, secant, 0.01 * tolerance)
    sites = {}
    for name, (change, response, _) in by_sites.items():
        component, own = model.components[name], old.sites[name]
        precision, moved = own.precision + share * change, None
        if name in scales:
            moved = jax.tree.map(lambda x, by: x + learning * share * by, scales[name], steps[name])
            moves = map(jnp.subtract, *map(component.by_chain, (moved, scales[name])))
            for slope, move in zip(point.posteriors[name].widening, moves, strict=False):
                precision += response * slope * move
        sites[name] = own._replace(precision=component.wanted(precision), log_scales=moved)

    dispersing = share * steps[DISPERSION]
    means, pulls, gain = mean_step(model, point, slopes, sites, dispersing, damping, reach, solve)
    sites = {k: x._replace(shift=pulls[k] + x.precision * means[k]) for k, x in sites.items()}
    return NewtonStep(
        old._replace(sites=old.sites | sites, log_dispersion=old.log_dispersion + dispersing),
        means,
        {name: slopes[name].gradient for name in names},
        {name: x.score for name, x in found.items()},
        secant,
        sum(x.gain for x in by_sites.values()) + left + gain / share,
    )


def _slopes(model: Model, point: Point) -> dict[str, Slopes]:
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
        slopes[name] = Slopes(component.free(net), own, weight[name], lasting[name])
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


class SiteStep(NamedTuple):
    """For the sites' precision.

    Attributes:
        change: Under the present prior.
        response: To add for each unit by which a new prior widens the posterior variance.
    """

    change: Array
    response: Array
    gain: Array


def _site_step(
    component: Component, sites: Sites, posterior: Posterior, slopes: Slopes, unit: Array
) -> SiteStep:
    """The natural gradient, corrected for the likelihood's own curvature in the variances.

    Two terms are added to that curvature, to keep the posterior proper: a step takes at most half
    of its precision, and a negative site shrinks as fast as its prior widens.
    """
    change, variance = component.free(slopes.wanted - sites.precision), posterior.variance
    guards = 2 * (jnp.maximum(-change, 0) + jnp.maximum(-sites.precision, 0))
    stiffness = component.stiffness(slopes.weight, variance, unit)
    stiffness += guards / jnp.where(variance > 0, variance, jnp.inf)
    felt, moved = jax.vmap(posterior.factor.solve)(jnp.stack([stiffness, change]))
    slowness = 1 + jnp.maximum(variance * felt, 0)
    copies = posterior.mean.size // variance.size
    gain = copies / 4 * jnp.abs(change * variance * moved / slowness).sum()
    return SiteStep(change / slowness, component.free(stiffness) / slowness, gain)


def _on_dispersion(model: Model, point: Point) -> Evidence:
    family, (score, information) = model.family, point.sums.dispersion
    score += jax.grad(family.normaliser, 1)(
        model.data.tally, point.summary.parameters.log_dispersion
    )
    learns = model.learns_dispersion & family.dispersed
    return Evidence(score, information, *family.log_dispersion_range, learns)
