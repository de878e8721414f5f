"""Many fits in one vectorised program, sharded over the local devices.

The program has a fixed number of lanes. Between calls, a member that has stopped leaves its lane
to one that is waiting, so nobody pays for the slowest; the last stragglers finish one by one.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lsrem_jax.engine.em import loop as em
from lsrem_jax.network.memory import available_memory
from lsrem_jax.problem.assembly import Outcome, Problem, Task
from lsrem_jax.runtime import driver

_ITERATIONS_PER_CALL = 4
#: Idle lanes are put up with for this many calls, since going on alone needs another program.
_PATIENCE = 16
#: Lanes per device. A CPU is fastest while their arrays fit in its cache.
_CPU_LANES, _ACCELERATOR_LANES = 8, 512
_CPU_LANE_CELLS = 50_000


def solve_problems(problems: Sequence[Problem], on_finish: Callable[[], Any]) -> list[Outcome]:
    """Solve problems that share their options; those of one shape share a program."""
    dtype, size = problems[0].options.dtype, max(problem.bytes_needed() for problem in problems)
    pilots = [pilot for problem in problems if (pilot := problem.pilot()) is not None]
    if not pilots:
        return _solve_tasks([problem.task() for problem in problems], dtype, size, on_finish)
    pairs = list(zip(problems, solve_problems(pilots, lambda: None), strict=True))
    tasks = [problem.task_after(first) for problem, first in pairs]
    outcomes = _solve_tasks(tasks, dtype, size, on_finish)
    return [problem.joined(first, o) for (problem, first), o in zip(pairs, outcomes, strict=True)]


def lane_count(members: int, bytes_each: float) -> int:
    devices = jax.local_devices()
    most = _CPU_LANES if devices[0].platform == "cpu" else _ACCELERATOR_LANES
    room = (devices[0].memory_stats() or {}).get("bytes_limit", available_memory() / len(devices))
    needed = 1 << (-(-members // len(devices)) - 1).bit_length()
    wanted = most if devices[0].platform == "cpu" and members > len(devices) else min(most, needed)
    return len(devices) * int(np.clip(room / (4 * bytes_each), 1, wanted))


def _solve_tasks(
    tasks: list[Task], dtype: str, size: float, on_finish: Callable[[], Any]
) -> list[Outcome]:
    tasks = [driver.cast(task, dtype) for task in tasks]
    groups = collections.defaultdict(list)
    for place, task in enumerate(tasks):
        leaves, structure = jax.tree.flatten(task)
        groups[structure, tuple(np.shape(leaf) for leaf in leaves)].append(place)
    outcomes: dict[int, Outcome] = {}
    with driver.engine_context(dtype):
        for places in groups.values():
            members = {place: tasks[place] for place in places}
            if len(places) == 1 or _fills_the_device(tasks[places[0]]):
                finished = ((place, driver.solve(tasks[place], dtype)) for place in places)
            else:
                finished = _run_lanes(members, lane_count(len(places), size), dtype)
            for place, outcome in finished:
                outcomes[place] = outcome
                on_finish()
    return [outcomes[place] for place in range(len(tasks))]


def _fills_the_device(task: Task) -> bool:
    """A single CPU gains nothing from vectorising over networks that are large by themselves."""
    intervals, nodes = task.model.cells.shape
    alone = jax.default_backend() == "cpu" and jax.local_device_count() == 1
    return alone and intervals * nodes**2 > _CPU_LANE_CELLS


def _run_lanes(members: dict[int, Task], width: int, dtype: str) -> Any:
    """Yield (member, outcome) as each one stops."""
    waiting = collections.deque(members)
    any_task = members[waiting[0]]
    leaves, structure = jax.tree.flatten(any_task)
    lanes = [np.repeat(np.asarray(leaf)[None], width, 0) for leaf in leaves]
    sharding, program = _program(tuple(jax.local_devices()))
    idle = driver.first_state(any_task)._replace(status=np.int32(em.Status.CONVERGED))
    state = jax.device_put(
        jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], width, 0), idle), sharding
    )
    seated: dict[int, int] = {}
    histories: dict[int, list[float]] = {member: [] for member in members}
    placed, thin_calls = None, 0
    seating = np.arange(width).reshape(jax.local_device_count(), -1).T.ravel().tolist()
    while waiting or (seated and thin_calls < _PATIENCE):
        fresh = np.zeros(width, bool)
        for lane in seating:
            if waiting and lane not in seated:
                seated[lane], fresh[lane] = waiting.popleft(), True
                for stack, leaf in zip(lanes, jax.tree.leaves(members[seated[lane]]), strict=True):
                    stack[lane] = leaf
        if fresh.any():
            placed = jax.device_put(structure.unflatten([x.copy() for x in lanes]), sharding)
        state, objectives = program(placed, state, fresh, np.int32(_ITERATIONS_PER_CALL))
        status, iterations, objectives = jax.device_get(
            (state.status, state.iterations, objectives)
        )
        for lane, member in list(seated.items()):
            history = histories[member]
            history += objectives[lane, : iterations[lane] - len(history)].tolist()
            if status[lane] != em.Status.RUNNING:
                del seated[lane]
                best = state.best
                ends = [np.asarray(x)[lane] for x in (best.parameters, best.mean, best.cov)]
                yield member, driver.outcome(members[member], ends, history, int(status[lane]))
        thin_calls += not waiting and 2 * len(seated) < width
    for lane, member in seated.items():
        alone = jax.tree.map(lambda x, lane=lane: np.asarray(x)[lane], state)
        yield member, driver.solve(members[member], dtype, resume=(alone, histories[member]))


def iterate_lanes(
    tasks: Task, state: em.State, fresh: jax.Array, count: Any, on_cpu: bool = False
) -> tuple[em.State, jax.Array]:
    """The batch program: restart the `fresh` lanes, then iterate all.

    On a CPU the filters take turns. Batched LAPACK calls are no faster there, and each blocks a
    thread of XLA's pool until others have done its work: two at once can deadlock two cores.
    """

    def restart(task: Task, old: em.State, fresh: jax.Array) -> em.State:
        new = em.start(task.model, task.parameters)
        return jax.tree.map(lambda a, b: jnp.where(fresh, a, b), new, old)

    state = jax.vmap(restart)(tasks, state, fresh)
    return em.run(*tasks, state, count, on_cpu and tasks.model.method.joint)


@functools.cache
def _program(devices: tuple[Any, ...]) -> tuple[NamedSharding, Callable]:
    """Each device loops on its own lanes, and never waits for another."""
    mesh, split = Mesh(np.array(devices), ("lane",)), PartitionSpec("lane")
    program: Callable = functools.partial(iterate_lanes, on_cpu=devices[0].platform == "cpu")
    if len(devices) > 1:
        specs = split, split, split, PartitionSpec()
        program = jax.shard_map(
            program, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    return NamedSharding(mesh, split), driver.compiled(program, 1)
