"""The engine's compiled programs, timed on their own. No other benchmark reaches this deep."""

import functools
from typing import Any

import jax
import numpy as np

import lsrem_jax as ls
from benchmarks.harness import best_time, timed
from lsrem_jax.engine.em import loop as em
from lsrem_jax.engine.pairs.sweep import sweep
from lsrem_jax.problem.assembly import Problem, Task
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options
from lsrem_jax.runtime import driver


def pass_seconds(networks: list[ls.Network], **model: Any) -> tuple[float, float]:
    """Seconds to compile one E-step over all the networks, and to run it at the starting values.

    For a filter that is the guarded forward pass and the smoother. For the variational method it
    is the smoother of every node and the sweep over all cells.
    """
    tasks = [_task(network, **model) for network in networks]
    if len(tasks) == 1:
        function, task = _one_pass, tasks[0]
    else:
        in_turn = tasks[0].model.method.joint and jax.default_backend() == "cpu"
        function = functools.partial(jax.lax.map, _one_pass) if in_turn else jax.vmap(_one_pass)
        task = jax.tree.map(lambda *parts: np.stack(parts), *tasks)
    options = driver.compiler_options(driver.is_heavy(tasks[0]))
    with driver.engine_context(), jax.default_matmul_precision("highest"):
        task = jax.device_put(task)
        jitted = jax.jit(function, compiler_options=options)
        compiling, program = timed(lambda: jitted.lower(task).compile())
        return compiling, best_time(lambda: program(task))[0]


def iteration_seconds(network: ls.Network, iterations: int = 10, **model: Any) -> float:
    """The median time of a whole EM iteration, in the program that `fit` runs."""
    task, seconds = _task(network, tolerance=0, **model), []
    with driver.engine_context():
        program = driver.compiled(driver.iterate, 1, driver.is_heavy(task))
        task, state = jax.device_put((task, driver.first_state(task)))
        while len(seconds) <= iterations and int(state.status) == em.Status.RUNNING:
            elapsed, (state, _) = timed(program, task, state, np.int32(1))
            seconds.append(elapsed)
    return float(np.median(seconds[1:]))


def _task(network: ls.Network, effects: str = DEFAULT_EFFECTS, **options: Any) -> Task:
    return driver.cast(Problem.of(network, effects, None, Options.of(**options)).task(), "float64")


def _one_pass(task: Task) -> Any:
    model, parameters, _ = task
    predictor = model.predictor(parameters.effects)
    posterior = model.method.infer(model, parameters, predictor, None)
    moments = posterior.mean, posterior.cov
    if model.method.joint:
        return moments, posterior.log_weight
    return moments, sweep(model, predictor, *moments, parameters.log_dispersion, with_forces=True)
