"""The EM driver: one loop for every method, for one fit or a batch.

An iteration is one E-step and one sweep at a trial point. If the trial is kept, its M-step and the
memory of earlier steps give the next trial; if not, a shorter step from the last good point does.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from lsrem_jax.engine.em import acceleration
from lsrem_jax.engine.em.mstep import effects_objective, update_dispersion, update_effects
from lsrem_jax.engine.model.model import Model, Parameters, Posterior, Previous
from lsrem_jax.engine.model.updates import Update
from lsrem_jax.engine.pairs.sweep import sweep

#: The most iterations that one call of `run` makes.
CHUNK = 64
#: Convergence needs this many accepted steps in a row that pass the test.
_CALM_STEPS = 3
#: A filter whose objective has lost this share of its peak is running away, and is stopped.
_FILTER_SLACK = 0.05
#: A filter's path can jump as the parameters change, and then no extrapolation holds. After this
#: many rejected trials EM takes plain steps, and shortens them whenever one overshoots.
_FILTER_PATIENCE = 25


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    OUT_OF_ITERATIONS = 2
    STALLED = 3
    NOT_FINITE = 4


class Control(NamedTuple):
    """When to stop.

    Attributes:
        tolerance: The gain in the objective, made or promised, below which a step counts as calm.
        max_iterations: The most E-steps.
        warm_up: The number of first steps that hold Σ at its start, which makes them a static fit.
        relative: The tolerance is at least this share of the objective. That matters where counts
            are far more variable than the family allows, which inflates every gain alike.
    """

    tolerance: Float[Array, ""]
    max_iterations: Int[Array, ""]
    warm_up: Int[Array, ""]
    relative: Float[Array, ""] | float = 0.0


class Point(NamedTuple):
    """A place that EM has been to. The four vectors are flattened pytrees."""

    parameters: Float[Array, " parameter"]
    target: Float[Array, " parameter"]
    coordinates: Float[Array, " coordinate"]
    gradient: Float[Array, " coordinate"]
    objective: Float[Array, ""]
    log_dispersion: Float[Array, ""]
    mean: Array
    cov: Array


class State(NamedTuple):
    best: Point
    trial: Float[Array, " parameter"]
    memory: acceleration.Memory
    peak: Float[Array, ""]
    reach: Float[Array, ""]
    pace: Float[Array, ""]
    caution: Float[Array, ""]
    misses: Int[Array, ""]
    calm: Int[Array, ""]
    accepted: Int[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


class Evaluation(NamedTuple):
    objective: Float[Array, ""]
    likelihood: Float[Array, ""]
    rounding: Float[Array, ""]
    posterior: Posterior
    update: Update


def evaluate(
    model: Model, parameters: Parameters, previous: Previous | None, boldness: Array
) -> Evaluation:
    """One E-step, the objective there, and the M-step that follows from it."""
    _, effects, walk, log_dispersion = parameters
    predictor = model.predictor(effects)
    posterior = model.method.infer(model, parameters, predictor, previous)
    sums = sweep(model, predictor, *posterior[:2], log_dispersion, model.method.needs_forces)
    normaliser = model.family.normaliser(model.cells.tally, log_dispersion)
    objective = model.method.objective(posterior, sums.likelihood) + normaliser
    latent_update, walk_update = model.method.advance(model, walk, posterior, sums.forces, boldness)
    parts = (
        latent_update,
        update_effects(model, effects, sums, boldness),
        walk_update,
        update_dispersion(model, log_dispersion, sums),
    )
    target, coordinates, gradient, growth = zip(*parts, strict=True)
    size = sums.magnitude + jnp.abs(normaliser) + jnp.abs(model.cells.tally.constant)
    return Evaluation(
        objective + effects_objective(model, effects),
        sums.likelihood,
        4 * jnp.finfo(objective.dtype).eps * size,
        posterior,
        Update(Parameters(*target), coordinates, gradient, jnp.max(jnp.array(growth))),
    )


#: Traced once for each shape of model, however many programs contain it.
_evaluate = jax.jit(evaluate)


def start(model: Model, parameters: Parameters) -> State:
    """The state before the first iteration. NumPy parameters give a NumPy state."""
    leaves = jax.tree.leaves(parameters)
    xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    flat = xp.concatenate([leaf.ravel() for leaf in leaves])
    shape = (*model.cells.shape, model.dim)
    joint = (shape[0], *[shape[1] * model.dim] * 2)
    mean, cov = (
        xp.zeros(x, flat.dtype)
        for x in (shape, joint if model.method.joint else (*shape, model.dim))
    )
    with jax.default_matmul_precision("highest"):
        shapes = _evaluate.eval_shape(model, parameters, Previous(parameters.latent, cov), flat[0])
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes.update.gradient))

    def full(value: Any, *shape: int, dtype: Any = flat.dtype) -> Any:
        return xp.full(shape, value, dtype)

    best = Point(
        flat,
        flat.copy(),
        full(0, size),
        full(0, size),
        full(-np.inf),
        parameters.log_dispersion.copy(),
        mean,
        cov,
    )
    memory = acceleration.empty(size, flat.size, xp)
    counts = (full(0, dtype=np.int32) for _ in range(5))
    return State(
        best,
        flat.copy(),
        memory,
        full(-np.inf),
        full(0),
        full(model.method.pace),
        full(0.1),
        *counts,
    )


def step(model: Model, like: Parameters, control: Control, state: State) -> State:
    """One iteration. A state that has stopped keeps its best point, counts and status."""
    unravel, old, method = ravel_pytree(like)[1], state.best, model.method
    warming, retreating = state.accepted < control.warm_up, state.misses >= 4
    boldness = jnp.where(warming | retreating, 0, 1).astype(state.pace.dtype)
    previous = Previous(unravel(old.parameters).latent, old.cov)
    parameters = unravel(state.trial)
    found = _evaluate(model, parameters, previous, boldness)
    parameters = parameters._replace(latent=found.posterior.state)
    here, target, coordinates, gradient = (
        ravel_pytree(part)[0] for part in (parameters, *found.update[:3])
    )
    mean, cov = found.posterior[:2]
    new = Point(
        here, target, coordinates, gradient, found.objective, parameters.log_dispersion, mean, cov
    )

    running, first = state.status == Status.RUNNING, state.accepted == 0
    extrapolated = state.reach > 0
    unearned = model.family.unearned(found.likelihood, new.log_dispersion, old.log_dispersion)
    gain = found.objective - old.objective - unearned
    move = new.coordinates - old.coordinates
    finite = jnp.isfinite(found.objective + new.target.sum() + new.gradient.sum())
    tolerance = jnp.maximum(control.tolerance, control.relative * jnp.abs(old.objective))
    settling = (state.iterations - state.accepted >= _FILTER_PATIENCE) & (not method.monotone)
    climbed = 0.5 * move @ (new.gradient + old.gradient)
    if method.monotone:
        better = gain >= -found.rounding
        # Huge counts or float32 round the objective too coarsely to show a small gain.
        gain = jnp.where(found.rounding > tolerance, climbed, gain)
    else:
        # A filter's likelihood and its EM step are separate approximations, and need not peak at
        # the same point. The gain is therefore read off the gradients at both ends of the step.
        gain = climbed
        lowest = state.peak - _FILTER_SLACK * (1000 + jnp.abs(state.peak))
        sane = found.objective - unearned > lowest
        better = sane & ((gain >= -tolerance) | ~extrapolated)
    accept = running & finite & (better | first | retreating)

    misses = jnp.where(accept, 0, state.misses + 1)
    pace = jnp.where(extrapolated, state.pace, 0.5 * state.pace)
    pace = jnp.where(accept & ~retreating, jnp.minimum(1.5 * state.pace, method.pace), pace)
    overshot = ~accept | (move @ new.gradient < 0)
    pace = jnp.where(settling, jnp.where(overshot, 0.7, 1) * state.pace, pace)
    caution = jnp.clip(state.caution * jnp.where(accept, 0.5, 10), 1e-4, 1)
    advance = move_ahead(new, pace) - move_ahead(old, pace)
    keep = accept & (state.accepted > control.warm_up) & ~retreating
    memory = acceleration.remember(state.memory, move, old.gradient - new.gradient, advance, keep)
    memory = acceleration.forget(memory, (misses >= 2) | settling)
    best = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)
    correction, promise = acceleration.extrapolate(memory, best.gradient, caution)
    moved = unravel(correction)
    logs = [moved.walk, moved.log_dispersion, [effect.log_variance for effect in moved.effects]]
    reach = jnp.where(accept, 1, 0.3) / jnp.maximum(jnp.abs(ravel_pytree(logs)[0]).max(), 1)
    reach = jnp.where(memory.filled.any(), reach, 0)

    calm = (jnp.abs(gain) < tolerance) & (promise < tolerance)
    calm &= (found.update.growth < 0.02) & ~warming & ~retreating
    calm &= settling | (pace > 0.1)
    calm = jnp.where(accept, jnp.where(calm, state.calm + 1, 0), state.calm)
    iterations = state.iterations + running
    endings = {
        Status.CONVERGED: calm >= _CALM_STEPS,
        Status.NOT_FINITE: ~finite & (first | (pace < 1e-6)),
        Status.STALLED: pace < jnp.where(settling, 0.005, 1e-6),
        Status.OUT_OF_ITERATIONS: iterations >= control.max_iterations,
    }
    status = jnp.select(list(endings.values()), [int(key) for key in endings], int(Status.RUNNING))
    return State(
        best,
        jnp.where(misses >= 4, best.parameters, move_ahead(best, pace) + reach * correction),
        memory,
        jnp.maximum(state.peak + jnp.where(accept, unearned, 0), best.objective),
        reach,
        pace,
        caution,
        misses,
        calm,
        state.accepted + accept,
        iterations,
        jnp.where(running, status.astype(jnp.int32), state.status),
    )


def move_ahead(point: Point, pace: Array) -> Array:
    return point.parameters + pace * (point.target - point.parameters)


def _step_in_turn(model: Model, like: Parameters, control: Control, state: State) -> State:
    def one(member: tuple) -> State:
        running = member[-1].status == Status.RUNNING
        return jax.lax.cond(running, lambda: step(*member), lambda: member[-1])

    return jax.lax.map(one, (model, like, control, state))


def run(
    model: Model,
    like: Parameters,
    control: Control,
    state: State,
    count: Any,
    in_turn: bool = False,
) -> tuple[State, Float[Array, "*batch chunk"]]:
    """Up to `count` iterations, at most `CHUNK`, and the objective after each.

    If the state has a batch axis then so has every argument but `count`, and the loop ends when
    all members have stopped. `like` gives the structure of the parameters. With `in_turn`, the
    members of a batch step one after another.
    """
    advance: Callable = jax.vmap(step) if state.status.ndim else step
    if in_turn:
        advance = _step_in_turn

    def unfinished(carry: tuple) -> Array:
        state, _, done = carry
        return jnp.any(state.status == Status.RUNNING) & (done < count)

    def iterate(carry: tuple) -> tuple:
        state, history, done = carry
        state = advance(model, like, control, state)
        return state, history.at[..., done].set(state.best.objective), done + 1

    history = jnp.zeros((*state.status.shape, CHUNK), state.trial.dtype)
    with jax.default_matmul_precision("highest"):
        state, history, _ = jax.lax.while_loop(unfinished, iterate, (state, history, 0))
    return state, history
