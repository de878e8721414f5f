"""Derivatives of the variational posterior of the positions, by the implicit function theorem.

At the maximum, the ELBO's gradient g in the posterior means and variances μ is zero. So a change of
the model moves them by A⁻¹ dg, where A is minus the ELBO's Hessian in μ. That is P⁻¹ + H, for the
curvature H of the likelihood. P is the prior covariance K for the means, and 2 V ∘ V / c for the
variances, if V is the posterior covariance and c coordinates share it. As in the Newton step, only
P is applied and never its inverse.

The rule is a `lax.custom_linear_solve`, so it serves forward and reverse mode, and any order.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array
from optax import tree_utils as trees

from lsrem_jax.engine.em.model import POSITIONS, Model, Point
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.numerics.conjugate import conjugate_gradients, inner
from lsrem_jax.engine.numerics.opaque import with_jvp
from lsrem_jax.engine.pairs.tiles import PredictorParts
from lsrem_jax.engine.variational.curvature import Curvature
from lsrem_jax.engine.variational.gradients import component_gradients

_MAX_STEPS = 2000
#: One array like the means of the positions, and one like their variances.
Both = tuple[Any, Any]


def differentiable(model: Model, found: Parameters) -> Parameters:
    """The sites that maximise the ELBO, as a differentiable function of a model of positions.

    `found` holds those sites, with no derivative, and the model's own scales and dispersion.
    """
    mean = jax.lax.stop_gradient(model.positions.posterior(found.sites[POSITIONS]).mean)
    return _moved(found, mean, _change(model, found, mean))


def _moved(found: Parameters, mean: Array, change: Both) -> Parameters:
    """New sites, whose moments differ by (P⁻¹ + Λ)⁻¹ change to first order. Λ acts on the means."""
    sites = found.sites[POSITIONS]
    tighter = -2 * change[1] / (mean.size // sites.precision.size)
    shift = sites.shift + change[0] + tighter * mean
    new = sites._replace(precision=sites.precision + tighter, shift=shift)
    return found._replace(sites={POSITIONS: new})


def _gradient(model: Model, found: Parameters, mean: Array, change: Both) -> Both:
    parameters, copies = _moved(found, mean, change), model.positions.dim // model.positions.rows
    gradients = component_gradients(model, model.method.evaluate(model, parameters))[POSITIONS]
    return gradients.gradient, copies / 2 * (
        parameters.sites[POSITIONS].precision - gradients.target_precision
    )


@jax.default_matmul_precision("highest")
def _change_jvp(primals: tuple, tangents: tuple) -> tuple[Both, Both]:
    change, (model, found) = _change(*primals), jax.lax.stop_gradient(primals[:2])
    pushed = jax.jvp(functools.partial(_gradient, change=change), primals, tangents)[1]
    jacobian = jax.linearize(functools.partial(_gradient, *primals), change)[1]
    solvers = _solvers(model, model.method.evaluate(model, found))
    return change, jax.lax.custom_linear_solve(jacobian, trees.tree_scale(-1, pushed), *solvers)


@with_jvp(_change_jvp)
def _change(model: Model, found: Parameters, mean: Array) -> Both:
    """The root of `_gradient`. At the maximum its value is zero, but its derivative is not."""
    return jnp.zeros_like(mean), jnp.zeros_like(found.sites[POSITIONS].precision)


def _solvers(model: Model, point: Point) -> tuple[Callable, Callable]:
    """Solvers for the Jacobian of the gradient, −A (P⁻¹ + Λ)⁻¹, and for its transpose."""
    positions, sites = model.positions, point.summary.parameters.sites[POSITIONS]
    logs, gradients = (
        positions.by_chain(sites.log_scales),
        component_gradients(model, point)[POSITIONS],
    )
    diagonal = positions.diagonal(gradients.target_precision, gradients.weight, model.unit)
    factor = positions.factor(logs, diagonal)
    variance_change = jax.linearize(
        lambda x: positions.factor(logs, x).variance(), sites.precision
    )[1]
    curvature = Curvature(model, point.predictor, point.sums.cells)
    copies, zero = positions.dim // positions.rows, jnp.zeros(model.data.shape, diagonal.dtype)

    def product(step: Both) -> tuple[Any, None]:
        decreases = curvature.times_both(*(PredictorParts(x, zero, zero) for x in step))
        return tuple(x.position for x in decreases), None

    def precondition(residual: Both) -> tuple[Both, Both]:
        means, variances = factor.solve(residual[0]), variance_change(-2 / copies * residual[1])
        return (means, variances), (residual[0] - diagonal * means, residual[1])

    def sites_times(step: Both) -> Both:
        return sites.precision * step[0], 0 * step[1]

    def solved(right: Both) -> tuple[Both, Both]:
        """A⁻¹ times this, and P⁻¹ times that. NaN unless it is solved, as at a saddle point."""
        tolerance = float(jnp.finfo(zero.dtype).eps) ** 0.65
        found = conjugate_gradients(product, precondition, right, tolerance, _MAX_STEPS)
        left, first = (inner(x, precondition(x)[0]) for x in (found.residual, right))
        failed = jnp.where(left > 1e4 * tolerance**2 * first, jnp.nan, 0)
        return jax.tree.map(lambda x: x + failed, (found.value, found.dual))

    def solve(_: Callable, right: Both) -> Both:
        value, dual = solved(trees.tree_scale(-1, right))
        return trees.tree_add(dual, sites_times(value))

    def transposed(transpose: Callable, right: Both) -> Both:
        """A⁻¹ (P⁻¹ + Λ) is I − A⁻¹ (H − Λ)."""
        value, _ = solved(trees.tree_sub(product(right)[0], sites_times(right)))
        return trees.tree_sub(value, right)

    return solve, transposed
