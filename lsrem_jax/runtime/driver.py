"""Running the compiled EM loop from Python, a chunk of iterations at a time."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from lsrem_jax.common.memory import release_freed_memory
from lsrem_jax.engine.em import loop as em
from lsrem_jax.engine.em.evaluation import Estimates, Task, resumed
from lsrem_jax.engine.likelihood.model import Model
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.search.state import State, Status
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.runtime import padding
from lsrem_jax.runtime.devices import refusing_when_full, sharing_tiles
from lsrem_jax.runtime.plugins import warn_if_cuda_is_unused

#: Progress is drawn, and Ctrl-C is heard, about this often.
_SECONDS_PER_CALL = 0.5
#: From this many cells on, a fit runs for longer than it compiles.
_HEAVY_CELLS = 500_000
#: Up to this many, a fit with activity would compile for ten times as long as it runs.
_TINY_CELLS = 8_000
#: How hard the compiler works: from the quickest start to the quickest run.
Effort = Literal["least", "some", "most"]


@contextlib.contextmanager
def engine_context(dtype: str = "float64") -> Iterator[None]:
    """The precision asked for, and one BLAS thread: more only fight over small matrices."""
    warn_if_cuda_is_unused()
    with jax.enable_x64(dtype == "float64"), _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX's LAPACK is SciPy's, which must be loaded to be found)

    return ThreadpoolController()


def cast(tree: Any, dtype: str) -> Any:
    """NumPy leaves in the given float type; integers become int32."""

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
    """Settings of XLA's CPU compiler."""
    if jax.default_backend() != "cpu":
        return {}
    wanted: dict[str, Any] = {
        # Older releases drop `small.kept` before it can take effect.
        "xla_disable_hlo_passes": "cse_barrier_expander",
        # The kernel library is quick at matrix products, but slow at sums over short axes.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    }
    if effort == "most":
        # Working in order keeps a round's arrays in the cache.
        wanted |= {"xla_cpu_enable_concurrency_optimized_scheduler": False}
        wanted |= {"xla_cpu_prefer_vector_width": 512}
    else:
        wanted |= {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
    if effort == "least":
        wanted |= {"xla_backend_optimization_level": 0}
        wanted["xla_disable_hlo_passes"] += ",tree_reduction_rewriter"
    return {name: value for name, value in wanted.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    """XLA's settings come and go between releases."""
    try:
        jax.jit(small.kept, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def effort_for(task: Task) -> Effort:
    """For a fit by itself. It depends on the shape alone, so that a fit can be repeated exactly."""
    model = task.model
    cells = len(model.data.pairs.sender) * model.data.shape[0]
    if cells <= _TINY_CELLS and model.activity is not None and model.method.factorised:
        return "least"
    return "most" if cells > _HEAVY_CELLS else "some"


def iterate(task: Task, state: State, count: Any) -> tuple[State, jax.Array]:
    """The fitting program: up to `count` iterations of one fit or of a batch."""
    return em.run(task, state, count)


@functools.cache
def compiled(function: Callable, donate: int | None = None, effort: Effort = "some") -> Callable:
    return jax.jit(function, donate_argnums=donate, compiler_options=compiler_options(effort))


def first_state(task: Task) -> State:
    """`em.start` as NumPy arrays, so that nothing but the loop itself has to be compiled."""
    return em.start(task)


Progress = Callable[[int, float], None] | None
#: How a fit ended, or why there is none.
Attempt = Outcome | InputError


@refusing_when_full()
def task_of(problem: Problem, size: padding.Size | None = None) -> Task:
    """The engine's input, padded. An earlier fit as the start takes a sweep to resume from."""
    grown = padding.padded(problem, *problem.task(), size or padding.size_alone(problem))
    task, positions = cast(grown, problem.options.dtype)
    if positions is None:
        return task
    with engine_context(problem.options.dtype):
        return task._replace(parameters=jax.device_get(compiled(resumed)(task, *positions)))


def solve_in_stages(
    problems: Sequence[Problem], solve_all: Callable[[Sequence[Problem], bool], list[Attempt]]
) -> list[Attempt]:
    """Solve any pilots, then the problems from those. `solve_all` is told if a stage is last."""
    pilots = {i: pilot for i, problem in enumerate(problems) if (pilot := problem.pilot())}
    found = dict(zip(pilots, solve_all([*pilots.values()], False) if pilots else [], strict=True))
    starts = {i: first for i, first in found.items() if isinstance(first, Outcome)}
    staged = {i: problems[i].after(first) for i, first in starts.items()}
    staged |= {i: problem for i, problem in enumerate(problems) if i not in pilots}
    for i, last in zip(staged, solve_all([*staged.values()], True), strict=True):
        found[i] = last.following(starts[i]) if i in starts and isinstance(last, Outcome) else last
    return [found[i] for i in range(len(problems))]


def solve_problem(problem: Problem, on_progress: Progress = None) -> Outcome:
    def solve_all(stage: Sequence[Problem], _: bool) -> list[Attempt]:
        return [solve_alone(stage[0], on_progress)]

    return succeeded(solve_in_stages([problem], solve_all)[0])


def succeeded(attempt: Attempt) -> Outcome:
    if isinstance(attempt, InputError):
        raise attempt
    return attempt


def solve_alone(problem: Problem, on_progress: Progress = None) -> Outcome:
    """One stage of one fit."""
    task = task_of(problem)
    found = solve(task, problem.options.dtype, on_progress, draws=problem.draws(task))
    return padding.cropped(found, problem)


@refusing_when_full()
def solve(
    task: Task,
    dtype: str,
    on_progress: Progress = None,
    resume: tuple[State, list[float]] | None = None,
    draws: Iterator[Model] | None = None,
) -> Outcome:
    """Run EM until it stops. `on_progress` gets the iteration count and the objective.

    A sampled fit takes the next of `draws` after each iteration, while the device still works.
    """
    task = cast(task, dtype)
    with engine_context(dtype), sharing_tiles(effort_for(task) == "most") as where:
        state, history = resume or (first_state(task), [])
        # The loop reads only the shapes of the first parameters, so they can stay on the host.
        placed, state = jax.device_put((task._replace(parameters=None), state), where)
        placed = placed._replace(parameters=task.parameters)
        program = compiled(iterate, 1, effort_for(task))
        count = em.CHUNK if np.prod(task.model.data.shape) < 2000 and draws is None else 1
        while int(state.status) == Status.RUNNING:
            began = time.perf_counter()
            state, objectives = program(placed, state, np.int32(count))
            if not history and effort_for(task) == "most":
                release_freed_memory()
            if draws is not None:
                placed = placed._replace(model=jax.device_put(cast(next(draws), dtype), where))
            history += np.asarray(objectives)[: int(state.iterations) - len(history)].tolist()
            if draws is None:
                seconds = (time.perf_counter() - began) / count
                count = int(np.clip(_SECONDS_PER_CALL / seconds, 1, em.CHUNK))
            if on_progress:
                on_progress(len(history), history[-1])
    return outcome(task, jax.device_get(kept(state)), history, int(state.status))


def kept(state: State) -> tuple[Any, Estimates]:
    """All of a finished state that `outcome` needs."""
    return state.best.parameters, state.best.estimates


def outcome(task: Task, best: tuple[Any, Estimates], history: list[float], status: int) -> Outcome:
    flat, estimates = jax.tree.map(lambda part: np.array(part, float), best)
    leaves, structure = jax.tree.flatten(task.parameters)
    pieces = np.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = [piece.reshape(np.shape(leaf)) for piece, leaf in zip(pieces, leaves, strict=True)]
    parameters = jax.tree.unflatten(structure, shaped)
    return Outcome.of(task.model, parameters, estimates, np.array(history, float), Status(status))
