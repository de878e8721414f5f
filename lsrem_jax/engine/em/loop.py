"""The EM loop: one for every method, for one fit or a batch.

An iteration evaluates a trial point, by one E-step and one sweep. The method's rule then accepts or
rejects it, proposes the next trial, and says whether to stop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from lsrem_jax.engine.em.evaluation import Task, evaluate
from lsrem_jax.engine.likelihood.model import Previous
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.search.rules import Scales
from lsrem_jax.engine.search.state import Point, State, Status

#: The most iterations that one call of `run` makes.
CHUNK = 64


@jax.jit
def _visit(task: Task, trial: Array, before: Any, learns_variances: Any) -> Point:
    """`evaluate` on flat vectors. It is traced once for a model, however many programs hold it."""
    unravel = ravel_pytree(task.parameters)[1]
    parameters, free = unravel(trial), task.free.variances_only_if(learns_variances)
    found = evaluate(task.model, parameters, free, Previous(unravel(before[0]).latent, before[1]))
    pieces = [found.parameters, *found.update[:3]]
    if not task.rule.needs_gradient:
        pieces[2:] = [trial[:0]] * 2
    # Fused with its neighbours, a concatenation would be worked out anew for each of its readers.
    parts = small.kept([jax.tree.map(jnp.ravel, x) for x in pieces])
    kept, target, coordinates, gradient = small.kept([ravel_pytree(part)[0] for part in parts])
    return Point(
        kept,
        target,
        coordinates,
        gradient,
        found.objective,
        found.rounding,
        jnp.asarray(found.update.growth),
        task.model.family.quasi_likelihood(found.likelihood),
        parameters.log_dispersion,
        found.estimates,
        found.noise,
    )


def start(task: Task) -> State:
    """The state before the first iteration. NumPy parameters give a NumPy state."""
    model, leaves = task.model, jax.tree.leaves(task.parameters)
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    flat = xp.concatenate([leaf.ravel() for leaf in leaves])
    own = np.zeros((*model.data.shape, model.dim, model.dim), flat.dtype)
    with jax.default_matmul_precision("highest"):
        shapes = _visit.eval_shape(task, flat, (flat, model.method.covariance(own)), np.True_)
    best = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), shapes)._replace(
        parameters=flat.copy(),
        target=flat.copy(),
        objective=xp.full((), -np.inf, flat.dtype),
        log_dispersion=task.parameters.log_dispersion.copy(),
    )
    counts = (xp.zeros((), np.int32) for _ in range(3))
    return State(best, flat, task.rule.start(best, xp), *counts)


def step(task: Task, state: State) -> State:
    """One iteration. A state that has stopped keeps its best point, counts and status."""
    rule, control, old = task.rule, task.control, state.best
    running = state.status == Status.RUNNING
    before = old.parameters, old.estimates.cov
    new = _visit(task, state.trial, before, rule.learns_variances(state, control))
    verdict = rule.accept(state, new, control)
    verdict = verdict._replace(accepted=verdict.accepted & running)
    trial, search = rule.propose(state, new, verdict, control, _scales(task.parameters))
    endings = rule.stop(state, verdict, search)

    iterations = state.iterations + running
    endings[Status.OUT_OF_ITERATIONS] = iterations >= control.max_iterations
    status = jnp.select(list(endings.values()), [int(key) for key in endings], int(Status.RUNNING))
    return State(
        old.replaced_if(verdict.accepted, new),
        trial,
        search,
        state.accepted + verdict.accepted,
        iterations,
        jnp.where(running, status.astype(jnp.int32), state.status),
    )


def _scales(parameters: Parameters) -> Scales:
    leaves, structure = jax.tree.flatten(parameters)
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)])
    # Views without strides mark where each leaf starts, and take no memory.
    marks = [np.broadcast_to(at, x.shape) for at, x in zip(starts, leaves, strict=False)]
    scales = structure.unflatten(marks).log_scales()
    return Scales(np.concatenate([x.ravel() + np.arange(x.size) for x in scales]))


def run(task: Task, state: State, count: Any) -> tuple[State, Float[Array, "*batch chunk"]]:
    """Up to `count` iterations, at most `CHUNK`, and the objective after each.

    If the state has a batch axis then so has the task, and the loop ends when all members have
    stopped.
    """
    advance: Callable = jax.vmap(step) if state.status.ndim else step

    def unfinished(carry: tuple) -> Array:
        state, _, done = carry
        return jnp.any(state.status == Status.RUNNING) & (done < count)

    def iterate(carry: tuple) -> tuple:
        state, history, done = carry
        state = advance(task, state)
        return state, history.at[..., done].set(state.best.objective), done + 1

    history = jnp.zeros((*state.status.shape, CHUNK), state.trial.dtype)
    with jax.default_matmul_precision("highest"):
        state, history, _ = jax.lax.while_loop(unfinished, iterate, (state, history, 0))
    return state, history
