"""The variational method: damped Newton steps on the evidence lower bound."""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.chains.scoring import Secant
from lsrem_jax.engine.em.model import POSITIONS, Decision, Method, Model, Point, Task
from lsrem_jax.engine.em.state import Best, Count, Scalar, State, Status
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.conjugate import conjugate_gradients
from lsrem_jax.engine.variational.newton import StepLimits, newton_step

#: A small predicted gain counts as convergence only if the damping is at most this.
_LIGHT = 2.0**-10
#: A trial is a whole step, or a shortened one if that was rejected. If that is rejected too, the
#: best point is evaluated again, since storing its curvature would double a large fit's memory.
WHOLE, SHORTENED, AGAIN = range(3)


class SolverState(NamedTuple):
    """The solver's state between two steps.

    Attributes:
        damping: The Levenberg–Marquardt damping.
        radius_share: The fraction of the trust radius that a step may use.
        threshold: For each node, the gain that a change of its jumps needs. The second row is for
            removing a jump near the maximum. Each doubles whenever such a change is tried, so that
            the jumps cannot cycle.
        decrement: The predicted gain of the trial.
        kind: `WHOLE`, `SHORTENED` or `AGAIN`.
    """

    damping: Scalar
    radius_share: Scalar
    threshold: Float[AnyArray, "2 node"]
    decrement: Scalar
    kind: Count
    secant: Secant


class Variational(Method):
    """Maximise the evidence lower bound (ELBO) over posteriors in which nodes are independent.

    An iteration costs O(n) for each pair and each node. A step that lowers the ELBO by more than
    its rounding error is rejected. If pairs are sampled, the ELBO is an estimate that changes with
    each sample, and so it can fall. Σ must be diagonal.
    """

    name = "variational"

    def evaluate(self, model: Model, parameters: Parameters) -> Point:
        posteriors, predictor = model.predictor(parameters)
        sums = model.sweep(predictor, parameters.log_dispersion)
        summary = model.summary(parameters, posteriors, sums, sums.likelihood)
        if not model.data.pairs.groups[-1].stored:  # made later, it would keep the chains stored
            summary, sums = jax.lax.optimization_barrier((summary, sums))
        return Point(summary, posteriors, predictor, sums)

    def search(self, task: Task, xp: ModuleType) -> SolverState:
        one, parts = xp.ones((), task.model.unit.dtype), task.model.components
        scales = [x.log_scales for k, x in task.parameters.sites.items() if not parts[k].held]
        size = 1 + sum(x.size for x in jax.tree.leaves(scales))
        secant = Secant._make(xp.zeros(size, one.dtype) for _ in Secant._fields)
        threshold = xp.full((2, task.model.data.nodes), TUNING.jump_threshold, one.dtype)
        return SolverState(
            one, 1 * one, threshold, xp.inf * one, xp.full((), AGAIN, xp.int32), secant
        )

    def move(
        self, task: Task, state: State, point: Point, gain: Array, tolerance: Array
    ) -> Decision:
        (damping, radius_share, threshold, predicted, kind, secant), new = (
            state.search,
            point.summary,
        )
        gradients = jax.tree.leaves((point.sums.on_mean[:3], point.sums.on_variance[:3]))
        finite = jnp.isfinite(sum((x.sum() for x in gradients), new.objective))
        accepted = finite & ((kind == AGAIN) | (gain >= -new.rounding))
        # Rounding errors in the gradient alone give a predicted gain of about this much.
        tolerance += 100 * jnp.finfo(gain.dtype).eps * new.rounding
        damping, radius_share = _adapted(state.search, accepted, predicted < tolerance)
        if (jumps := _jumps(new)) is not None:
            before: Any = _jumps(state.best)
            changed = (jumps != before).any(0, keepdims=True)
            fewer = jumps.sum(0) < jnp.sum(before, 0)
            threshold = jnp.where(
                changed & jnp.stack([changed[0], fewer]), 2 * threshold, threshold
            )
            jump_rejected = changed.any() & ~accepted
            damping, radius_share = (
                jnp.where(jump_rejected, *x)
                for x in zip(state.search, (damping, radius_share), strict=False)
            )
            # A change of jumps cannot be shortened, so the next trial is the best point.
            kind = jnp.where(jump_rejected, SHORTENED, kind)
        most = accepted * TUNING.solver_steps
        # Where a sweep costs as much as tens of products with the curvature, all solves use the
        # tighter tolerance.
        tiles = task.model.data.pairs.groups[-1]
        small = tolerance if tiles.stored or tiles.weight is not None else jnp.inf
        solve = functools.partial(
            conjugate_gradients, tolerance=TUNING.solver_tolerance, most=most, small=small
        )
        learns, jumps, walks = (state.accepted >= x * task.control.warm_up for x in TUNING.stages)
        jumps &= damping < TUNING.jump_damping
        # Until the other parameters have adapted to a new jump, its gain is underestimated.
        needed = jnp.where(predicted < TUNING.jump_threshold, threshold, threshold[:1])
        limits = StepLimits(damping, radius_share, needed, learns, jumps, walks)
        step = newton_step(task.model, point, limits, tolerance, solve, secant)
        endings = {
            Status.CONVERGED: accepted & (step.decrement < tolerance) & (damping <= _LIGHT),
            Status.NOT_FINITE: ~finite & ((damping > 1e6) | (kind == AGAIN)),
            Status.STALLED: damping > 1e6,
        }

        # Along a rejected step, the ELBO is about a parabola that starts with slope 2 · predicted.
        peak = jnp.where(finite, predicted / (2 * predicted - gain), 1)
        share = jnp.clip(peak, TUNING.shrinkage**2, TUNING.shrinkage)
        best = state.best.parameters

        def chosen(onward: Array, shorter: Array, best: Array) -> Array:
            return jnp.where(accepted, onward, jnp.where(kind == WHOLE, shorter, best))

        trial = jax.tree.map(chosen, step.parameters, best.toward(state.trial, share), best)
        search = SolverState(
            damping,
            radius_share,
            threshold,
            jnp.where(accepted, step.decrement, predicted),
            jnp.where(accepted, WHOLE, jnp.minimum(kind + 1, AGAIN)),
            step.secant._replace(factor=jnp.where(accepted, step.secant.factor, 0)),
        )
        return Decision(accepted, trial, search, endings)


def _jumps(best: Best) -> Array | None:
    sites = best.parameters.sites
    return sites[POSITIONS].jumps if POSITIONS in sites else None


def _adapted(search: SolverState, accepted: Array, small: Array) -> tuple[Array, Array]:
    """The next step's damping and trust radius. `small` says that the predicted gain was small.

    A rejected step has mostly gone too far in a direction of little curvature. A smaller radius
    corrects that without slowing the other directions. Only if that fails is the damping raised.
    """
    damping, radius_share, whole, by = (
        search.damping,
        search.radius_share,
        search.kind == WHOLE,
        TUNING.shrinkage,
    )
    # A small gain under heavy damping does not show convergence, so the damping is then lowered.
    lighter = jnp.minimum(by * damping, jnp.where(small, _LIGHT, damping))
    heavier = jnp.maximum(damping / by**2, TUNING.least_damping)
    shorter = ~accepted & whole & (radius_share > by**2)
    return (
        jnp.select([accepted & whole, accepted | shorter], [lighter, damping], heavier),
        jnp.select(
            [accepted & whole, shorter],
            [jnp.minimum(radius_share / by**0.25, 1), by * radius_share],
            radius_share,
        ),
    )
