"""The Newton step for all means at once, after the variances and the priors have moved. It solves

    (K⁻¹ + H + D) step = gradient

under the new prior K, for the curvature H of the likelihood and a diagonal damping D. The gradient
is corrected, to first order, for the changes in the posterior variances, the dispersion and the
presence, since these change the rates too. The pairs' own effects are eliminated, and conjugate
gradients solve for the rest.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.chains.components import Coefficients, Factored, Preconditioner
from lsrem_jax.engine.em.model import DYADS, INTERCEPT, Model, Point, moments_of
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.conjugate import Solution
from lsrem_jax.engine.pairs.leverage import subsampled
from lsrem_jax.engine.pairs.tiles import PredictorParts
from lsrem_jax.engine.variational.curvature import Curvature, DriftSites
from lsrem_jax.engine.variational.dyads import Elimination, elimination
from lsrem_jax.engine.variational.gradients import ComponentGradient, ridge


def mean_step(
    model: Model,
    point: Point,
    gradients: dict[str, ComponentGradient],
    sites: dict[str, Sites],
    dispersion_step: Array,
    presence_change: Array | None,
    dampings: dict[str, Any],
    radius_share: Any,
    solve: Callable,
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """The new means, K⁻¹ times them, and the predicted gain.

    `sites` has the new precisions and scales, and `dispersion_step` is the step of log φ.
    `presence_change` is the relative change of the probabilities of presence, which acts on the
    rates like a change of the nodes' effects.
    """
    parts: dict[str, Any] = model.components
    sampled = not model.data.pairs.groups[-1].stored
    noisy_gradient = model.data.pairs.groups[-1].weight is not None
    posteriors = {name: point.posteriors[name] for name in sites if name != DYADS}
    means = moments_of(posteriors)[0]

    radii = {name: radius_share * parts[name].radius(model.unit) for name in posteriors}
    ridges, variance_steps, preconditioners, starts, duals = {}, {}, {}, {}, {}
    for name, posterior in posteriors.items():
        component, own = parts[name], gradients[name]
        diagonal = component.diagonal(own.target_precision, own.weight, model.unit)
        # Where the likelihood is not concave, a sample could make a flat direction look convex.
        least = TUNING.least_damping * (sampled and component.signed)
        ridges[name] = ridge(own.gradient, diagonal, dampings[name] + least, radii[name])
        precision = persistent = diagonal + ridges[name]
        both = jax.vmap(component.factor, (None, 0, None))(
            component.by_chain(sites[name].log_scales),
            jnp.stack([sites[name].precision, precision]),
            sites[name].jumps,
        )
        own_factor, factor = (jax.tree.map(operator.itemgetter(k), both) for k in (0, 1))
        variance_steps[name] = own_factor.variance() - posterior.variance
        if own.persistent is not own.weight:
            left = own.persistent / jnp.maximum(own.weight, jnp.finfo(diagonal.dtype).tiny)
            persistent = ridges[name] + diagonal * jnp.clip(left, 1e-6, 1)
        # The solve starts from the posterior mean under the new prior and the old likelihood.
        shift = posterior.dual + precision * posterior.mean
        start, preconditioners[name] = component.preconditioner(
            factor, precision, persistent, shift
        )
        starts[name], duals[name] = start - posterior.mean, shift - precision * start

    curvature = Curvature(model, point.predictor, point.sums.cells)
    if sampled:  # drawn only now, so that it is not in memory beside the chains' work
        leverage, variance_steps = jax.lax.optimization_barrier(
            (curvature.cells[-1], variance_steps)
        )
        model, predictor = subsampled(model, point.predictor, leverage)
        cells = model.sweep(predictor, point.summary.parameters.log_dispersion).cells[-1]
        curvature = Curvature(model, predictor, (curvature.cells[0], cells))
    to_shares, to_variances = model.linearised(posteriors)
    from_shares = jax.linear_transpose(to_shares, means)
    pairs = Elimination()
    if DYADS in sites:
        pairs = elimination(curvature, point, gradients[DYADS], sites[DYADS], dampings[DYADS])

    def product(step: dict, first: bool = False) -> tuple[dict, Any]:
        """The `first` product adds the pairs' own gradient, and the steps already decided."""
        direction, drifting = to_shares(step), pairs.drifting
        if first:
            direction = direction.plus(PredictorParts(None, presence_change, presence_change))
            variance_change = to_variances(variance_steps).plus(pairs.variance_change)
            changes = variance_change, pairs.inverse, pairs.gradient, dispersion_step
        else:
            changes, drifting = (
                (None, pairs.inverse, None, None),
                drifting and DriftSites(drifting[0]),
            )
        decrease = curvature.times(direction, *changes, drifting)
        (pushed,) = from_shares(decrease._replace(dyad=None, drift=None))
        for name, x in step.items():
            timing = parts[name].timing(means[name])
            pushed[name] += ridges[name] * x + (timing[2] @ x if timing else 0)
        return pushed, pairs.response(decrease)

    pushed, first = product(starts, True)
    right = {
        k: gradients[k].gradient + x.dual - duals[k] - pushed[k] for k, x in posteriors.items()
    }
    zero = jax.tree.map(jnp.zeros_like, first)
    found = Solution({}, {}, zero, {}, 0.0 * model.unit)
    if right:
        precondition = _joined(model, preconditioners, ridges)
        found = solve(product, precondition, right, radius=radii, response=zero)

    means = {name: means[name] + starts[name] + x for name, x in found.value.items()}
    duals, gain = jax.tree.map(jnp.add, duals, found.dual), found.gain
    if DYADS in sites:
        means[DYADS], duals[DYADS], own = pairs.solution(first + found.response)
        gain += own
    if noisy_gradient:
        means, duals = _centred(model, sites, means, duals)
    return means, duals, gain


def _centred(
    model: Model, sites: dict[str, Sites], means: dict[str, Array], duals: dict[str, Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Move the mean of each random term's levels into the intercept.

    This changes no rate, and is the exact maximum of the prior in that direction. The Newton step
    gets there only as D vanishes with the gradient, which a sampled gradient never does.
    """
    parts: dict[str, Any] = model.components
    means, duals = dict(means), dict(duals)
    for name in means if INTERCEPT in means else ():
        part = parts[name]
        if isinstance(part, Coefficients) and (constant := part.constant(model)):
            # Unless the term is held fixed, the only levels that cannot move are padding.
            movable = part.movable & part.learns & parts[INTERCEPT].movable[0]
            shift = jnp.sum(movable * means[name]) / jnp.maximum(movable.sum(), 1)
            means[name] -= movable * shift
            duals[name] -= movable * shift * jnp.exp(-sites[name].log_scales)
            means[INTERCEPT] += constant * shift
    return means, duals


def _joined(model: Model, parts: dict[str, Preconditioner], ridges: dict[str, Array]) -> Callable:
    """The components' preconditioners, plus a step along each direction that changes no rate.

    A constant can be added to a term's levels or to a role's activity and taken from the intercept,
    and the whole map can shift. Only the priors have curvature in these directions, so conjugate
    gradients would need many steps to find them.
    """
    flat = {}
    # The filters' solver needs a diagonal preconditioner.
    for name, part in parts.items() if model.method.factorised else ():
        component = model.components[name]
        assert isinstance(component, Factored)
        constant, (rise, dual) = component.constant(model), part.rise
        if constant == 0 or (constant and INTERCEPT in parts):
            curvature = _by_row(dual + ridges[name] * rise**2)
            curvature += constant**2 * ridges[INTERCEPT][0] if constant else 0
            flat[name] = constant, jnp.where(curvature > 0, 1 / curvature, 0)

    def precondition(residual: dict) -> tuple[dict, dict]:
        found = {name: parts[name].apply(x) for name, x in residual.items()}
        steps, duals = ({name: x[k] for name, x in found.items()} for k in (0, 1))
        for name, (constant, inverse) in flat.items():
            rise, dual = parts[name].rise
            against = constant * residual[INTERCEPT][0] if constant else 0
            length = inverse * (_by_row(rise * residual[name]) - against)
            steps[name] += length * rise
            duals[name] += length * dual
            if constant:
                steps[INTERCEPT] -= constant * length.sum()
        return steps, duals

    return precondition


def _by_row(values: Array) -> Array:
    """The sum over a term's coefficients, or over the intervals and nodes of each row of chains."""
    return values.sum(tuple(range(values.ndim))[-2:], keepdims=True)
