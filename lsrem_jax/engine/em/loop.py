"""The loop that drives every method, for one fit or a batch: evaluate, accept, propose, stop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.em.model import Model, Point, Task
from lsrem_jax.engine.em.state import State, Status
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.numerics.matrices import namespace
from lsrem_jax.engine.numerics.replicas import synchronised

#: The most iterations that one call of `run` makes.
CHUNK = 64


@jax.jit
def evaluate(model: Model, parameters: Parameters) -> Point:
    """The objective and its derivatives. `jit` lets all programs share one trace of a model."""
    return model.method.evaluate(model, parameters)


def start(task: Task) -> State:
    """The state before the first iteration. NumPy parameters give a NumPy state."""
    first = task.parameters
    xp = namespace(*jax.tree.leaves(first))
    with jax.default_matmul_precision("highest"):
        shapes = evaluate.eval_shape(task.model, first).summary
    best = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), shapes)._replace(
        parameters=jax.tree.map(xp.copy, first),
        objective=xp.full((), -np.inf, shapes.objective.dtype),
    )
    counts = (xp.zeros((), np.int32) for _ in range(3))
    return State(best, jax.tree.map(xp.copy, first), task.model.method.search(task, xp), *counts)


@jax.jit
def step(task: Task, state: State) -> State:
    """One iteration."""
    return advance(task, state, evaluate(task.model, state.trial))


def advance(task: Task, state: State, point: Point) -> State:
    """Accept or reject the trial, whose evaluation is `point`, and propose the next.

    A state that has stopped keeps its best point and its status.
    """
    control, old, running = task.control, state.best, state.status == Status.RUNNING
    new = point.summary
    # A quasi-likelihood is compared at the old dispersion, which only rescales it.
    change = new.parameters.log_dispersion - old.parameters.log_dispersion
    gain = jnp.expm1(change) * new.quasi_likelihood + new.objective - old.objective
    tolerance = jnp.maximum(control.tolerance, control.relative * jnp.abs(new.objective))
    move = task.model.method.move(task, state, point, *synchronised((gain, tolerance)))

    accepted, iterations = synchronised(move.accepted & running), state.iterations + running
    endings = move.endings | {Status.OUT_OF_ITERATIONS: iterations >= control.max_iterations}
    status = jnp.select(list(endings.values()), [int(key) for key in endings], int(Status.RUNNING))
    state = State(
        chosen(accepted, new, old),
        move.trial,
        move.search,
        state.accepted + accepted,
        iterations,
        jnp.where(running, status.astype(jnp.int32), state.status),
    )
    return synchronised(state)


def chosen(flag: Any, one: Any, other: Any) -> Any:
    return jax.lax.cond(flag, lambda: one, lambda: other)


def finish(task: Task) -> State:
    """Iterate from the start until the fit stops."""
    with jax.default_matmul_precision("highest"):
        return jax.lax.while_loop(
            lambda state: state.status == Status.RUNNING, lambda x: step(task, x), start(task)
        )


def run(task: Task, state: State, count: Any) -> tuple[State, Float[Array, "*batch chunk"]]:
    """Up to `count` iterations, at most `CHUNK`, and the objective after each.

    If the state has a batch axis then so has the task, and the loop ends when all members have
    stopped.
    """
    once: Callable = jax.vmap(step) if state.status.ndim else step

    def unfinished(carry: tuple) -> Array:
        state, _, done = carry
        return jnp.any(state.status == Status.RUNNING) & (done < count)

    def iterate(carry: tuple) -> tuple:
        state, history, done = carry
        state = once(task, state)
        return state, history.at[..., done].set(state.best.objective), done + 1

    history = jnp.zeros((*state.status.shape, CHUNK), state.best.objective.dtype)
    with jax.default_matmul_precision("highest"):
        state, history, _ = jax.lax.while_loop(unfinished, iterate, (state, history, 0))
    return state, history
