"""One damped step for all parameters: the sites, the priors' scales, the dispersion and the means.

The sites' precisions take a natural-gradient step, and the scales a Fisher scoring step. The means
then take a Newton step that allows for both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.chains.components import Component, Posterior
from lsrem_jax.engine.chains.presence import Presence
from lsrem_jax.engine.chains.scoring import ScaleScore, Secant, scale_score, scale_step
from lsrem_jax.engine.em.model import DYADS, POSITIONS, PRESENCE, Model, Point
from lsrem_jax.engine.model.parameters import Parameters, Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.pairs.sweep import SweepResult
from lsrem_jax.engine.variational.gradients import ComponentGradient, component_gradients
from lsrem_jax.engine.variational.means import mean_step

DISPERSION = "dispersion"


class NewtonStep(NamedTuple):
    """The result of a step.

    Attributes:
        means, gradient: For each component that is estimated: the new means, and the ELBO's
            gradient at the old ones.
        scores: The gradient in each component's scales, and in the log dispersion.
        decrement: The gain that the quadratic model predicts: half the squared Newton decrement.
    """

    parameters: Parameters
    means: dict[str, Array]
    gradient: dict[str, Array]
    scores: dict[str, Any]
    secant: Secant
    decrement: Array


class StepLimits(NamedTuple):
    """The limits on a step.

    Attributes:
        damping: The Levenberg–Marquardt damping.
        radius_share: The fraction of the trust radius that the step may use.
        threshold: The predicted gain that a change of each node's jumps must exceed.
        learns: Whether the prior variances and the presence may change yet.
        jumps: Whether the jumps may change.
        walks: Whether the variance of the steps between jumps may rise.
    """

    damping: Any
    radius_share: Any = 1.0
    threshold: Any = jnp.inf
    learns: Any = True
    jumps: Any = False
    walks: Any = True


def newton_step(
    model: Model,
    point: Point,
    limits: StepLimits,
    tolerance: Array,
    solve: Callable,
    secant: Secant | None = None,
) -> NewtonStep:
    """`solve` finds the step of the means."""
    old, sums = point.summary.parameters, point.sums
    names = [name for name in old.sites if not model.components[name].held]
    gradients, share = component_gradients(model, point), 1 / (1 + limits.damping)
    by_sites, gains, presence_step = {}, [], None
    scales: dict[str, Any] = {DISPERSION: old.log_dispersion}
    found = {DISPERSION: _on_dispersion(model, point)}
    for name in names:
        component, posterior, own = model.components[name], point.posteriors[name], old.sites[name]
        if isinstance(component, Presence):
            presence_step, gain = component.step(own, posterior, gradients[name].gradient)
            ahead = own._replace(shift=own.shift + presence_step)
        else:
            by_sites[name] = _site_step(component, own, posterior, gradients[name], model.unit)
            precision, gain = own.precision + by_sites[name].change, by_sites[name].gain
            shift = posterior.dual + precision * posterior.mean
            ahead = own._replace(precision=precision, shift=shift)
        gains.append(gain)
        if own.log_scales is not None:
            more = _from_unmet(component, own.log_scales, sums) if name == DYADS else (0, 0)
            scales[name], found[name] = own.log_scales, scale_score(component, ahead, more)

    steps, secant, gain = scale_step(scales, found, secant, 0.01 * tolerance)
    gains.append(gain)
    if jumping := POSITIONS in names and old.sites[POSITIONS].jumps is not None:
        walk = jnp.minimum(steps[POSITIONS].walk, jnp.where(limits.walks, jnp.inf, 0))
        steps[POSITIONS] = steps[POSITIONS]._replace(walk=walk)
    scales = jax.tree.map(lambda x, by: x + limits.learns * share * by, scales, steps)
    sites, dampings = {}, dict.fromkeys(by_sites, limits.damping)
    for name, (change, response, _) in by_sites.items():
        component, own = model.components[name], old.sites[name]
        precision, moved = own.precision + share * change, scales.get(name)
        if component.signed:
            moves = map(jnp.subtract, *map(component.by_chain, (moved, own.log_scales)))
            for slope, move in zip(point.posteriors[name].variance_change, moves, strict=True):
                precision += response * slope * move
        sites[name] = own._replace(precision=component.valid_precision(precision), log_scales=moved)
    if jumping:
        sites[POSITIONS], opened, gain = _jump_step(model, point, gradients, sites, limits)
        dampings[POSITIONS] += TUNING.jump_damping * opened
        gains.append(gain)

    others, presence_change = {}, None
    if presence_step is not None:
        shift = old.sites[PRESENCE].shift + limits.learns * share * presence_step
        others[PRESENCE] = old.sites[PRESENCE]._replace(shift=shift, log_scales=scales[PRESENCE])
        presence = model.components[PRESENCE].posterior(others[PRESENCE]).mean
        presence_change = jnp.minimum(
            presence / point.posteriors[PRESENCE].mean - 1, TUNING.trust_radius
        )

    dispersion_step = share * steps[DISPERSION]
    decided = sites, dispersion_step, presence_change
    means, duals, gain = mean_step(
        model, point, gradients, *decided, dampings, limits.radius_share, solve
    )
    sites = {k: x._replace(shift=duals[k] + x.precision * means[k]) for k, x in sites.items()}
    return NewtonStep(
        old._replace(
            sites=old.sites | sites | others, log_dispersion=old.log_dispersion + dispersion_step
        ),
        means,
        {name: gradients[name].gradient for name in names},
        {name: x.score for name, x in found.items()},
        secant,
        sum(gains) + gain / share,
    )


def _jump_step(
    model: Model,
    point: Point,
    gradients: dict[str, ComponentGradient],
    sites: dict[str, Sites],
    limits: StepLimits,
) -> tuple[Sites, Array, Array]:
    """The positions' sites with revised jumps, the nodes that get a new one, and the gain."""
    old, own = point.summary.parameters.sites[POSITIONS], gradients[POSITIONS]
    curvature = model.positions.diagonal(own.target_precision, own.weight, model.unit)
    jumps, gain = model.positions.jumped(
        old, point.posteriors[POSITIONS], curvature, limits.threshold
    )
    jumps = jnp.where(limits.jumps, jumps, old.jumps)
    opened, precision = (jumps & ~old.jumps).any(0)[None, None], sites[POSITIONS].precision
    # With weak or negative sites, the path's variance would be far too large after a jump.
    precision = jnp.where(opened, jnp.maximum(precision, curvature), precision)
    return sites[POSITIONS]._replace(precision=precision, jumps=jumps), opened, gain


def _from_unmet(component: Component, scales: Any, sums: SweepResult) -> tuple[Any, Any]:
    """The score and the information that the pairs which are not stored add to these scales."""
    (constant, drift), pull_back = jax.vjp(component.of_unmet, scales)

    def pulled(on_constant: Array, on_drift: Array) -> Any:
        given = zip((constant, drift), (on_constant, on_drift), strict=True)
        return pull_back(tuple(x if x is None else on for x, on in given))[0]

    score, information = sums.dyad_variance
    return pulled(score, sums.drift_variance), pulled(information, 0 * information)


class SiteStep(NamedTuple):
    """A step for the sites' precision.

    Attributes:
        change: The step under the present prior.
        response: What to add to it for each unit by which a new prior raises the posterior
            variance.
    """

    change: Array
    response: Array
    gain: Array


def _site_step(
    component: Component,
    sites: Sites,
    posterior: Posterior,
    gradients: ComponentGradient,
    unit: Array,
) -> SiteStep:
    """The natural-gradient step, corrected for the likelihood's own curvature in the variances.

    Two terms are added to that curvature, to keep the posterior proper. With them a step removes at
    most half of the posterior precision, and a negative site shrinks as fast as its prior widens.
    """
    change, variance = (
        component.free(gradients.target_precision - sites.precision),
        posterior.variance,
    )
    guards = 2 * (jnp.maximum(-change, 0) + jnp.maximum(-sites.precision, 0))
    variance_curvature = component.variance_curvature(gradients.weight, variance, unit)
    variance_curvature += guards / jnp.where(variance > 0, variance, jnp.inf)
    weighted, moved = jax.vmap(posterior.factor.solve)(jnp.stack([variance_curvature, change]))
    divisor = 1 + jnp.maximum(variance * weighted, 0)
    copies = posterior.mean.size // variance.size
    gain = copies / 4 * jnp.abs(change * variance * moved / divisor).sum()
    return SiteStep(change / divisor, component.free(variance_curvature) / divisor, gain)


def _on_dispersion(model: Model, point: Point) -> ScaleScore:
    family, (score, information) = model.family, point.sums.dispersion
    score += jax.grad(family.normaliser, 1)(
        model.data.tally, point.summary.parameters.log_dispersion
    )
    learns = model.learns_dispersion & family.dispersed
    return ScaleScore(score, information, *family.log_dispersion_range, learns)
