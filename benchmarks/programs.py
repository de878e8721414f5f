"""The engine's compiled programs, timed and counted. No other benchmark reaches this deep."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

import lsrem_jax as ls
from benchmarks.harness import best_time, timed
from lsrem_jax.engine.em.model import Task
from lsrem_jax.engine.em.state import State, Status
from lsrem_jax.engine.filters.filtering import Filter
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options
from lsrem_jax.runtime import driver, lanes


def pass_seconds(networks: list[ls.Network], **model: Any) -> tuple[float, float]:
    """Seconds to compile one E-step over all the networks, and to run it at the starting values.

    For a filter that is the guarded forward pass and the smoother. For the variational method it
    is the smoother of every node and the sweep over all cells.
    """
    tasks = [_task(network, **model) for network in networks]
    if len(tasks) == 1:
        function, task = _one_pass, tasks[0]
    else:
        function, task = jax.vmap(_one_pass), jax.tree.map(lambda *parts: np.stack(parts), *tasks)
    options = driver.compiler_options(driver.effort_for(tasks[0]))
    with driver.engine_context(), jax.default_matmul_precision("highest"):
        task = jax.device_put(task)
        jitted = jax.jit(function, compiler_options=options)
        compiling, program = timed(lambda: jitted.lower(task).compile())
        return compiling, best_time(lambda: program(task))[0]


def iteration_seconds(network: ls.Network, iterations: int = 10, **model: Any) -> float:
    """The median time of a whole EM iteration, in the program that `fit` runs."""
    task, seconds = _task(network, tolerance=0, **model), []
    with driver.engine_context():
        program = driver.compiled(driver.iterate, 1, driver.effort_for(task))
        task, state = jax.device_put((task, driver.first_state(task)))
        while len(seconds) <= iterations and int(state.status) == Status.RUNNING:
            elapsed, (state, _) = timed(program, task, state, np.int32(1))
            seconds.append(elapsed)
    return float(np.median(seconds[1:]))


def sequential_steps(network: ls.Network, **model: Any) -> int:
    """The loop trips and rounds of parallel scans in one EM iteration, but for unused ones.

    A loop whose length depends on the data, as the guard's does, counts as one trip.
    """
    task = _task(network, **model)
    with driver.engine_context():
        traced = jax.make_jaxpr(driver.iterate)(task, driver.first_state(task), 1).jaxpr
    return _steps(dce_jaxpr(traced, [True] * len(traced.outvars))[0])


def _steps(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        inner = max(map(_steps, jaxprs_in_params(parameters)), default=0)
        if name in ("scan", "while"):
            inner = parameters.get("length", 1) * max(inner, 1)
        total += inner
    return total


@contextlib.contextmanager
def counting() -> Iterator[dict[str, int]]:
    """Count the launches, the bytes moved and the iterations that follow one another."""
    counts = dict.fromkeys(("serial_iterations", "launches", "bytes_up", "bytes_down"), 0)

    def moving(function: Callable, key: str) -> Callable:
        def move(tree: Any, *arguments: Any) -> Any:
            counts[key] += sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(tree))
            return function(tree, *arguments)

        return move

    def launching(make: Callable) -> Callable:
        def launch(program: Callable, *arguments: Any) -> Any:
            counts["launches"] += 1
            if len(arguments) < 2 or not isinstance(arguments[1], State):
                return program(*arguments)
            before = np.array(arguments[1].iterations)
            if before.ndim:
                before[np.asarray(arguments[2])] = 0  # lanes that start afresh
            state, objectives = program(*arguments)
            counts["serial_iterations"] += int((np.array(state.iterations) - before).max())
            return state, objectives

        return lambda *key, **more: functools.partial(launch, make(*key, **more))

    with (
        mock.patch.object(jax, "device_put", moving(jax.device_put, "bytes_up")),
        mock.patch.object(jax, "device_get", moving(jax.device_get, "bytes_down")),
        mock.patch.object(lanes, "sharded", launching(lanes.sharded)),
        mock.patch.object(driver, "compiled", launching(driver.compiled)),
    ):
        yield counts


def _task(network: ls.Network, effects: str = DEFAULT_EFFECTS, **options: Any) -> Task:
    return driver.task_of(Problem.of(network, effects, None, Options.of(**options)))


def _one_pass(task: Task) -> Any:
    model, parameters = task.model, task.parameters
    if isinstance(model.method, Filter):
        cells = Observation.of(model, model.predictor(parameters)[1], parameters.log_dispersion)
        return model.method.infer(model.positions, parameters.path_prior, cells)[:2]
    point = model.method.evaluate(model, parameters)
    return point.summary.estimates, point.sums
