"""The variational method: damped Newton steps on the evidence lower bound."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lsrem_jax.engine.em.loop import chosen
from lsrem_jax.engine.em.model import Method, Model, Move, Point, Task
from lsrem_jax.engine.em.state import Scalar, State, Status
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.variational.newton import newton_step

#: The heaviest damping under which a small decrement counts as convergence.
_LIGHT = 2.0**-10


class Damping(NamedTuple):
    """The Levenberg–Marquardt damping, and the gain that the last step promised.

    After a rejection the best point is evaluated `again`, since keeping its curvature would double
    the memory of a large fit.
    """

    size: Scalar
    decrement: Scalar
    again: Any


class Variational(Method):
    """Maximise the evidence lower bound over posteriors in which nodes are independent.

    An iteration costs O(n) for each pair and each node, and the bound never falls. Σ must be
    diagonal.
    """

    name = "variational"

    def evaluate(self, model: Model, parameters: Parameters) -> Point:
        posteriors, predictor = model.predictor(parameters)
        sums = model.sweep(predictor, parameters.log_dispersion)
        summary = model.summary(parameters, posteriors, sums, sums.likelihood)
        return Point(summary, posteriors, predictor, sums)

    def search(self, task: Task, xp: ModuleType) -> Damping:
        one = xp.ones((), task.model.unit.dtype)
        return Damping(one, xp.inf * one, xp.ones((), bool))

    def move(self, task: Task, state: State, point: Point, gain: Array, tolerance: Array) -> Move:
        search, new = state.search, point.summary
        slopes = jax.tree.leaves((point.sums.on_mean, point.sums.on_variance))
        finite = jnp.isfinite(sum((x.sum() for x in slopes), new.objective))
        accepted = finite & (search.again | (gain >= -new.rounding))
        # Gradients are rounded too, and their noise alone promises about this much.
        tolerance += 100 * jnp.finfo(gain.dtype).eps * new.rounding
        # A small gain under heavy damping proves nothing, so then the damping becomes light.
        lighter = TUNING.damping_decay * search.size
        lighter = jnp.where(search.decrement < tolerance, jnp.minimum(lighter, _LIGHT), lighter)
        heavier = jnp.maximum(TUNING.damping_growth * search.size, TUNING.least_damping)
        size = jnp.where(accepted, jnp.where(search.again, search.size, lighter), heavier)
        learning = state.accepted >= task.control.warm_up
        step = newton_step(
            task.model, point, size, learning, tolerance, accepted * TUNING.solver_steps
        )
        stalled = size > 1e6
        endings = {
            Status.CONVERGED: accepted & (step.decrement < tolerance) & (size <= _LIGHT),
            Status.NOT_FINITE: ~finite & (stalled | search.again),
            Status.STALLED: stalled,
        }
        trial = chosen(accepted, step.parameters, state.best.parameters)
        return Move(accepted, trial, Damping(size, step.decrement, ~accepted), endings)
