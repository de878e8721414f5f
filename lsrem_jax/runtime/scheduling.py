"""Many problems on this machine: which share a program, and in how many lanes."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from lsrem_jax.engine import backend
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Outcome, Problem, Task
from lsrem_jax.runtime import devices, driver, lanes

#: How a member's fit ended, or why there is none.
Attempt = Outcome | InputError


def solve_problems(problems: Sequence[Problem], on_finish: Callable[[], object]) -> list[Outcome]:
    """`attempt_problems`, but the first failure is raised."""
    outcomes = []
    for attempt in attempt_problems(problems, on_finish):
        if isinstance(attempt, InputError):
            raise attempt
        outcomes.append(attempt)
    return outcomes


def attempt_problems(
    problems: Sequence[Problem], on_finish: Callable[[], object], memory: float = math.inf
) -> list[Attempt]:
    """Solve problems that share their options, within `memory` bytes on each device."""
    dtype, size = problems[0].options.dtype, max(problem.bytes_needed() for problem in problems)
    pilots = [pilot for problem in problems if (pilot := problem.pilot()) is not None]
    firsts = attempt_problems(pilots, lambda: None, memory) if pilots else [None] * len(problems)
    attempts: dict[int, Attempt] = {}
    groups: dict[object, dict[int, Task]] = collections.defaultdict(dict)
    for place, (problem, first) in enumerate(zip(problems, firsts, strict=True)):
        task = first if isinstance(first, InputError) else _task(problem, first)
        if isinstance(task, InputError):
            attempts[place] = task
            on_finish()
        else:
            leaves, structure = jax.tree.flatten(task)
            groups[structure, tuple(np.shape(leaf) for leaf in leaves)][place] = task
    with driver.engine_context(dtype):
        for members in groups.values():
            room = min(memory, devices.free_memory())
            for place, found in _solve_group(members, lane_count(members, room / size), dtype):
                if isinstance(first := firsts[place], Outcome) and isinstance(found, Outcome):
                    found = problems[place].joined(first, found)
                attempts[place] = found
                on_finish()
    return [attempts[place] for place in range(len(problems))]


def _task(problem: Problem, pilot: Outcome | None) -> Task | InputError:
    """Starting values are found outside the engine, where a failure is an exception."""
    try:
        task = problem.task() if pilot is None else problem.task_after(pilot)
    except np.linalg.LinAlgError as error:
        return InputError(f"The starting values are not finite ({error}).")
    return driver.cast(task, problem.options.dtype)


def lane_count(members: dict[int, Task], room: float) -> int:
    """Lanes on each device, which has `room` for so many fits. Zero means one fit after another."""
    choices, count = backend.current(), jax.local_device_count()
    intervals, nodes = next(iter(members.values())).model.cells.shape
    if len(members) == 1 or (count == 1 and intervals * nodes**2 > choices.lane_cells):
        return 0
    # Powers of two, so that batches of similar size share a program.
    wanted = max(choices.fewest_lanes, 1 << (-(-len(members) // count) - 1).bit_length())
    affordable = 1 << (max(int(min(room / 4, choices.lanes)), 1).bit_length() - 1)
    return 1 if len(members) <= count else min(wanted, affordable)


def _solve_group(members: dict[int, Task], depth: int, dtype: str) -> Iterator[tuple[int, Attempt]]:
    """When memory runs out, those that have not finished start again in half as many lanes."""
    left = dict(members)
    while depth and left:
        try:
            for place, outcome in lanes.run(dict(left), depth, dtype):
                del left[place]
                yield place, outcome
        except Exception as error:
            if not devices.out_of_memory(error):
                raise
            depth //= 2
    for place, task in left.items():
        try:
            yield place, driver.solve(task, dtype)
        except InputError as error:
            # A copy, since the traceback would keep the fit's arrays on the device.
            yield place, InputError(str(error))
