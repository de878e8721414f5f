"""Group problems that can share a compiled program, and choose how many to iterate at once.

`lanes.py` defines a lane: the slot of one member in a batched program.
"""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np

from lsrem_jax.engine import backend
from lsrem_jax.engine.em.model import Task
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import EngineResult, Outcome
from lsrem_jax.runtime import devices, driver, lanes, padding, solving
from lsrem_jax.runtime.solving import Attempt

Result = TypeVar("Result")


def solve_problems(problems: Sequence[Problem], on_finish: Callable[[], object]) -> list[Outcome]:
    """`attempt_problems`, but the first failure is raised."""
    return [solving.succeeded(attempt) for attempt in attempt_problems(problems, on_finish)]


def attempt_problems(
    problems: Sequence[Problem], on_finish: Callable[[], object], memory: float = math.inf
) -> list[Attempt]:
    """Solve problems that share their options, within `memory` bytes on each device."""

    def solve_all(stage: Sequence[Problem], last: bool) -> list[Attempt]:
        attempts = {}
        for place, attempt in _solve_stage(stage, memory):
            attempts[place] = attempt
            if last or isinstance(attempt, InputError):
                on_finish()
        return [attempts[place] for place in range(len(stage))]

    with driver.engine_context(problems[0].options.dtype):
        return solving.solve_in_stages(problems, solve_all)


def _solve_stage(problems: Sequence[Problem], memory: float) -> Iterator[tuple[int, Attempt]]:
    """Yield (index, attempt) for each problem. Tasks of the same shape are fitted together.

    A large sparse (`tiled`) problem has shapes that depend on its events, so it is fitted alone.
    """
    groups: dict[object, dict[int, Task]] = collections.defaultdict(dict)
    sizes, choices = padding.shared_sizes(problems), backend.current()
    # Only one thread at a time can prepare tasks in Python. So each thread fits a few tasks as soon
    # as they are ready, which keeps its core busy while another thread prepares.
    few = choices.lanes if choices.threads and jax.local_device_count() == 1 else len(problems)

    def solved(members: dict[int, Task]) -> Iterator[tuple[int, Attempt]]:
        each = max(
            problems[i].bytes_needed() * sizes[i].work / padding.Size.of(problems[i]).work
            for i in members
        )
        per_device = lane_count(members, min(memory, devices.free_memory()) / each)
        for place, found in _solve_group(members, per_device, problems[0].options.dtype):
            yield place, found if isinstance(found, InputError) else problems[place].outcome(found)

    for place, problem in enumerate(problems):
        if problem.tiled:
            made = _tried(solving.solve_alone, problem)
        else:
            made = _tried(driver.task_of, problem, sizes[place])
        if not isinstance(made, Task):
            yield place, made
            continue
        leaves, structure = jax.tree.flatten(made)
        group = groups[structure, tuple((np.shape(x), np.result_type(x)) for x in leaves)]
        group[place] = made
        if len(group) == few + 2:  # leave two, since a lone task would compile its own program
            yield from solved({i: group.pop(i) for i in list(group)[:few]})
    for members in groups.values():
        yield from solved(members)


def _tried(function: Callable[..., Result], *arguments: object) -> Result | InputError:
    """The function's result, or the `InputError` of a failure that concerns only this member."""
    try:
        return function(*arguments)
    except np.linalg.LinAlgError as error:
        return InputError(f"The starting values are not finite ({error}).")
    except InputError as error:
        # A copy, since the traceback would keep the fit's arrays on the device.
        return InputError(str(error))


def lane_count(members: dict[int, Task], room: float) -> int:
    """The number of lanes on each device, if a device has the memory for `room` fits.

    Zero means that the members are fitted one after another.
    """
    count = jax.local_device_count()
    most = most_lanes(*next(iter(members.values())).model.data.shape, room)
    if len(members) == 1 or not most:
        return 0
    # Powers of two, so that batches of similar size share a program.
    wanted = max(backend.current().fewest_lanes, 1 << (-(-len(members) // count) - 1).bit_length())
    return 1 if len(members) <= count else min(wanted, most)


def most_lanes(intervals: int, nodes: int, room: float) -> int:
    """The upper limit of `lane_count` for this shape. Lanes may use a quarter of the `room`."""
    choices = backend.current()
    if jax.local_device_count() == 1 and intervals * nodes**2 > choices.lane_cells:
        return 0
    return 1 << (max(int(min(room / 4, choices.lanes)), 1).bit_length() - 1)


def saved_chunk() -> int:
    """The most members in a chunk that is saved or sent to a worker."""
    return backend.current().saved_chunk * jax.local_device_count()


def affordable_chunk(problems: Sequence[Problem], memory: float) -> int:
    """The most members that a chunk may have, given `memory` bytes on the host.

    Only the members in lanes need working memory, and `most_lanes` allows for that. Here the
    working memory of one fit is set aside. The chunk's inputs and results may take a quarter of the
    rest, because they are copied several times.
    """
    spare = memory - max(problem.bytes_needed() for problem in problems)
    each = max(problem.bytes_held() for problem in problems)
    return int(np.clip(spare / (4 * each), 1, len(problems)))


def _solve_group(
    members: dict[int, Task], per_device: int, dtype: str
) -> Iterator[tuple[int, EngineResult | InputError]]:
    """Fit tasks of one shape. If memory runs out, restart unfinished ones in half the lanes."""
    left = dict(members)
    while per_device and left:
        try:
            for place, outcome in lanes.run(dict(left), per_device):
                del left[place]
                yield place, outcome
        except Exception as error:
            if not devices.out_of_memory(error):
                raise
            per_device //= 2
    for place, task in left.items():
        yield place, _tried(driver.solve, task, dtype)
