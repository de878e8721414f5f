"""Compile the EM loop and call it from Python, a few iterations at a time."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from lsrem_jax.common.memory import release_freed_memory
from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.em import loop as em
from lsrem_jax.engine.em.model import ACTIVITY, Model, Point, Task
from lsrem_jax.engine.em.state import Control, State, Status
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.variational.variational import AGAIN
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import EngineResult
from lsrem_jax.runtime import padding
from lsrem_jax.runtime.devices import on_every_device, refusing_when_full, sharing_tiles
from lsrem_jax.runtime.mappings import MAPPINGS
from lsrem_jax.runtime.plugins import warn_if_cuda_is_unused

#: The target duration of one call. Progress is drawn, and Ctrl-C handled, only between calls.
_SECONDS_PER_CALL = 0.5
#: From this many cells on, a fit runs for longer than it compiles.
_HEAVY_CELLS = 500_000
#: Up to this many cells, a fit with activity would take ten times as long to compile as to run.
_TINY_CELLS = 8_000
#: Up to this many cells, XLA may fuse a loop over them into one kernel, where `materialise` fails.
_FEWEST_CELLS = 64
#: The level of optimisation, from the quickest to compile to the quickest to run.
Effort = Literal["least", "some", "more", "even more", "most"]


@contextlib.contextmanager
def engine_context(dtype: str = "float64") -> Iterator[None]:
    """Set JAX's precision, and limit BLAS to one thread, which is quicker for small matrices."""
    warn_if_cuda_is_unused()
    MAPPINGS.make_room()
    with jax.enable_x64(dtype == "float64"), _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX's LAPACK is SciPy's, which must be loaded to be found)

    return ThreadpoolController()


def cast(tree: Any, dtype: str) -> Any:
    """`tree` with its numbers as NumPy arrays: floats in `dtype`, and integers in int32."""

    def one(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic | float | jax.Array):
            return leaf
        array = np.asarray(leaf)
        return array.astype(
            {"f": dtype, "i": np.int32}.get(array.dtype.kind, array.dtype), copy=False
        )

    return jax.tree.map(one, tree)


@functools.cache
def compiler_options(effort: Effort = "some") -> dict[str, Any]:
    """The settings of XLA's CPU compiler for this effort. Other devices use their defaults."""
    if jax.default_backend() != "cpu":
        return {}
    # Older releases drop `materialise` before it can take effect. A step's loops are too short to
    # share between threads.
    skipped = ["cse_barrier_expander"] + ["cpu-parallel-task-assigner"] * (effort != "some")
    skipped += ["small-while-loop-hoisting"] * (effort == "least")
    # The kernel library is quick at matrix products, but slow at sums over short axes.
    wanted: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    }
    if effort != "most":  # the older code generator takes half the time, but scatters slowly
        wanted |= {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
    if effort not in ("least", "some"):
        # Working in order keeps a step's arrays in the cache, and fewer of them in memory.
        wanted |= {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
        wanted |= {"xla_cpu_enable_concurrency_optimized_scheduler": False}
        wanted |= {"xla_cpu_prefer_vector_width": 512}
    if effort in ("least", "more"):  # the first level vectorises loops, which suits long ones
        wanted |= {"xla_backend_optimization_level": int(effort == "more")}
    skipped += ["tree_reduction_rewriter"] * (effort not in ("some", "most"))
    wanted["xla_disable_hlo_passes"] = ",".join(skipped)
    return {name: value for name, value in wanted.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    """Whether the installed XLA knows these settings, which change between releases."""
    try:
        jax.jit(materialise, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def effort_for(task: Task, in_lanes: bool = False) -> Effort:
    """The effort with which to compile a task, alone or in a batch.

    It depends only on shapes and options, never on timings, so that a CPU repeats a fit exactly.
    """
    model = task.model
    cells = model.data.pairs.size * model.data.shape[0]
    if in_lanes:
        quick = cells > _FEWEST_CELLS
    elif cells <= _TINY_CELLS and ACTIVITY in model.components and model.method.factorised:
        return "least"
    else:
        quick = cells > _HEAVY_CELLS and model.data.pairs.groups[0].consecutive
    # The two efforts below turn off pairwise summation, which long sums in single precision need.
    if not quick or model.unit.itemsize < 8:
        return effort_at(cells)
    # A filter's many short loops gain from the higher levels of optimisation.
    return "even more" if in_lanes and not model.method.factorised else "more"


def effort_at(cells: int) -> Effort:
    return "most" if cells > _HEAVY_CELLS else "some" if cells > _FEWEST_CELLS else "least"


def iterate(task: Task, state: State, count: Any) -> tuple[State, jax.Array]:
    """The fitting program: up to `count` iterations of one fit or of a batch."""
    return on_every_device(em.run(task, state, count))


@functools.cache
def compiled(function: Callable, donate: int | None = None, effort: Effort = "some") -> Any:
    return jax.jit(function, donate_argnums=donate, compiler_options=compiler_options(effort))


def _in_two_programs(task: Task, state: State, effort: Effort) -> Callable:
    """A replacement for `iterate` that takes one iteration, as two programs.

    The two (`evaluate` and `advance`) are compiled at the same time, on one core each.
    """
    with jax.default_matmul_precision("highest"), ThreadPoolExecutor(1) as pool:
        first = compiled(_evaluate, None, effort).trace(task.model, state.trial)
        whole = state.status.sharding  # pyright: ignore[reportAttributeAccessIssue]
        point = jax.tree.map(lambda x: x.update(sharding=whole), first.out_info)
        second = pool.submit(compiled(_advance, 1, effort).lower(task, state, point).compile)
        evaluate, advance = first.lower().compile(), second.result()

    def once(task: Task, state: State, _: Any) -> tuple[State, list[float]]:
        state = advance(task, state, evaluate(task.model, state.trial))
        return state, [float(state.best.objective)]

    return once


def _evaluate(model: Model, parameters: Parameters) -> Point:
    return on_every_device(em.evaluate(model, parameters))


def _advance(task: Task, state: State, point: Point) -> State:
    return on_every_device(em.advance(task, state, point))


def first_state(task: Task) -> State:
    """`em.start`. On a NumPy task it gives NumPy arrays, so that only the loop is compiled."""
    return em.start(task)


Progress = Callable[[int, float], None] | None


@refusing_when_full()
def task_of(problem: Problem, size: padding.Size | None = None) -> Task:
    """The engine's input, padded."""
    with engine_context():
        task = padding.padded_task(problem, size or padding.size_alone(problem))
    return cast(task, problem.options.dtype)


@refusing_when_full()
def solve(task: Task, dtype: str, on_progress: Progress = None) -> EngineResult:
    """Iterate until the fit stops. `on_progress` gets the iteration count and the objective."""
    with running(cast(task, dtype), dtype, on_progress) as run:
        run.iterate()
        return run.ending()


class Run:
    """The task and the state of one fit on the device, and the history of its objective."""

    def __init__(self, task: Task, where: Any, on_progress: Progress) -> None:
        self.task, self.where, self.on_progress = task, where, on_progress
        self.state: State = jax.device_put(first_state(task), where)
        self.history: list[float] = []

    def iterate(self, most: float = np.inf) -> None:
        # The loop reads only the shapes of the first parameters, so they can stay on the host.
        placed = jax.device_put(self.task._replace(parameters=None), self.where)
        placed = placed._replace(parameters=self.task.parameters)
        program = self._program(placed)
        count = em.CHUNK if np.prod(self.task.model.data.shape) < 2000 else 1
        history, stop = self.history, len(self.history) + most
        while int(self.state.status) == Status.RUNNING and len(history) < stop:
            began, count = time.perf_counter(), int(min(count, stop - len(history)))
            self.state, objectives = program(placed, self.state, np.int32(count))
            history += np.asarray(objectives)[: int(self.state.iterations) - len(history)].tolist()
            seconds = (time.perf_counter() - began) / count
            count = int(np.clip(_SECONDS_PER_CALL / seconds, 1, em.CHUNK))
            if self.on_progress:
                self.on_progress(len(history), history[-1])

    def _program(self, placed: Task) -> Callable:
        """The function that iterates. A large one is compiled at once, to free compiler memory."""
        if (effort := effort_for(self.task)) in ("least", "some"):
            return compiled(iterate, 1, effort)
        # All arrays that pass between the two programs are in memory at once, on every device. That
        # takes too much memory in a sampled fit, and where several devices share stored tiles.
        tiles = placed.model.data.pairs.groups[-1]
        if tiles.weight is None and (self.where is None or not tiles.stored):
            program = _in_two_programs(placed, self.state, effort)
        else:
            program = compiled(iterate, 1, effort)
            if not self.history:
                self.state = program(placed, self.state, np.int32(0))[0]
        release_freed_memory()
        return program

    def restart(self, model: Model, control: Control, share: float | None = None) -> None:
        """Continue with another model and control, from the best point.

        With a `share`, steps are being averaged. The start is then best + share · (trial − best),
        and the discrete choice of jumps is frozen.
        """
        self.task = cast(self.task._replace(model=model, control=control), model.unit.dtype.name)
        best, trial = jax.device_get((self.state.best.parameters, self.state.trial))
        trial = jax.tree.map(np.array, best.toward(trial, share or 0.0))
        search, status = self.state.search._replace(kind=np.int32(AGAIN)), np.int32(Status.RUNNING)
        if share is not None:
            search = search._replace(
                threshold=np.full(search.threshold.shape, np.inf, search.threshold.dtype)
            )
        state = self.state._replace(trial=trial, search=search, status=status)
        self.state = jax.device_put(state, self.where)

    def ending(self, status: Status | None = None) -> EngineResult:
        best = jax.device_get(best_estimates(self.state))
        return outcome(self.task, best, self.history, status or int(self.state.status))


@contextlib.contextmanager
def running(task: Task, dtype: str, on_progress: Progress) -> Iterator[Run]:
    # A filter's time goes into its passes through the intervals, which devices cannot share.
    shared = task.model.method.factorised and effort_for(task) in ("more", "most")
    with engine_context(dtype), sharing_tiles(shared) as where:
        yield Run(task, where, on_progress)


def best_estimates(state: State) -> tuple[Any, ...]:
    """The parts of a finished state that `outcome` needs, and that are copied to the host."""
    return state.best.estimates, state.best.parameters.log_dispersion, state.best.quasi_likelihood


def outcome(task: Task, best: tuple[Any, ...], history: list[float], status: int) -> EngineResult:
    estimates, log_dispersion, quasi = jax.tree.map(lambda part: np.array(part, float), best)
    ended = np.array(history, float), Status(status), float(quasi)
    return EngineResult(estimates, float(log_dispersion), task.model.data.pairs, *ended)
