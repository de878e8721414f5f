"""The elimination of the pairs' own effects from a Newton step.

Given all other parameters they are independent from pair to pair, so their block of the system is
solved exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.chains.drift import Drift, solved
from lsrem_jax.engine.em.model import DYADS, Model, Point
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.pairs.tiles import PredictorParts, over_steps
from lsrem_jax.engine.variational.curvature import Curvature, DriftSites
from lsrem_jax.engine.variational.gradients import ComponentGradient, ridge


class Elimination(NamedTuple):
    """The arguments of `Curvature.times` that eliminate them, and the back-substitution.

    Attributes:
        variance_change: The change in the effects' posterior variances.
        response: Picks from a result of `Curvature.times` the part that is to be summed.
        solution: Maps that sum to the new means, K⁻¹ times them, and the predicted gain.
    """

    inverse: Any = None
    gradient: Any = None
    drifting: DriftSites | None = None
    variance_change: PredictorParts = PredictorParts()
    response: Callable[[PredictorParts], Any] = lambda _: None
    solution: Any = None


def elimination(
    curvature: Curvature, point: Point, gradients: ComponentGradient, sites: Sites, damping: Any
) -> Elimination:
    """`sites` has the new precisions and scales."""
    model = curvature.likelihood
    assert isinstance(model, Model)
    component, count = model.components[DYADS], model.data.pairs.listed().size
    if isinstance(component, Drift):
        damping = jnp.minimum(damping, TUNING.most_drift_damping)
    damped = ridge(
        gradients.gradient, gradients.target_precision, damping, component.radius(model.unit)
    )
    step = _drifting if isinstance(component, Drift) else _constant
    found = step(component, curvature, point, gradients, sites, damped)
    if len(model.data.pairs.groups) == 1:
        return found

    def extended(stored: Any, others: Array) -> Array:
        return jnp.concatenate(
            [jnp.zeros((count, 1)) if stored is None else stored, others[:, None]]
        )

    stored = found.inverse, found.gradient, found.variance_change.dyad
    unmet = _unmet(curvature, count, point.predictor[3:], component.of_unmet(sites.log_scales))
    inverse, gradient, variance_step = (
        extended(a, b).astype(b.dtype) for a, b in zip(stored, unmet, strict=True)
    )
    variance_change = found.variance_change._replace(dyad=variance_step)
    return found._replace(inverse=inverse, gradient=gradient, variance_change=variance_change)


def _constant(
    component: Any,
    curvature: Curvature,
    point: Point,
    gradients: ComponentGradient,
    sites: Sites,
    damped: Array,
) -> Elimination:
    old, prior = point.posteriors[DYADS], jnp.exp(-sites.log_scales)
    own = jnp.maximum(-curvature.by_pair().mm[: len(damped)], 0)
    inverse = component.free(1 / (own + prior + damped))

    def solution(move: Array) -> tuple[Array, Array, Array]:
        return old.mean + move, prior * (old.mean + move), 0.5 * inverse @ gradients.gradient**2

    return Elimination(
        inverse[:, None],
        (gradients.gradient + old.dual - prior * old.mean)[:, None],
        None,
        PredictorParts(dyad=(1 / (sites.precision + prior) - old.variance)[:, None]),
        lambda decrease: decrease.dyad[: len(damped), 0],  # pyright: ignore[reportOptionalSubscript]
        solution,
    )


def _drifting(
    component: Any,
    curvature: Curvature,
    point: Point,
    gradients: ComponentGradient,
    sites: Sites,
    damped: Array,
) -> Elimination:
    old = point.posteriors[DYADS]
    precision = jnp.maximum(-curvature.cells[0].mm.reshape(damped.shape), 0) + damped
    shift = gradients.gradient + old.dual + precision * old.mean
    drifting = DriftSites(component.filtered(sites.log_scales, precision), shift, old.mean)

    def solution(pushed: Array) -> tuple[Array, Array, Array]:
        def solve(_: None, now: tuple) -> tuple:
            found, rhs, gradient = now
            return *solved(found, rhs), jnp.vdot(gradient, solved(found, gradient)[0])

        steps = drifting.filtered, shift - pushed, gradients.gradient
        mean, dual, gain = over_steps(solve, None, steps)
        return mean, dual, 0.5 * gain.sum()

    variance_change = PredictorParts(drift=component.variance(sites) - old.variance)

    def response(decrease: Any) -> Array:
        return decrease.drift.astype(shift.dtype)

    return Elimination(None, None, drifting, variance_change, response, solution)


def _unmet(curvature: Curvature, first: int, old: tuple, new: tuple) -> tuple[Array, Array, Array]:
    """One over the curvature, the gradient, and the change of variance of effects not stored.

    These are the constant effects of pairs without events. Each was at its optimum under the `old`
    prior.
    """
    sums = jax.tree.map(lambda x: x[first:], curvature.by_pair())
    variance_step = jnp.zeros_like(sums.m) + (0 if new[1] is None else new[1] - old[1])
    if new[0] is None:
        return 0 * variance_step, 0 * variance_step, variance_step
    before, prior, information = jnp.exp(-old[0]), jnp.exp(-new[0]), jnp.maximum(-2 * sums.v, 0)
    return (
        1 / (jnp.maximum(-sums.mm, 0) + prior),
        sums.m * (1 - prior / before),
        variance_step + 1 / (information + prior) - 1 / (information + before),
    )
