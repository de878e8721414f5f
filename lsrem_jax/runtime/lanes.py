"""Run many fits of one shape in one compiled program, sharded over the local devices.

The program's arrays have a leading batch axis of fixed length. Each index along it is a lane, as in
SIMD, and holds one member of the batch. Between calls, a member that has stopped is replaced by one
that is waiting, so the batch is not held up by its slowest member. Inputs and states stay on the
devices, and only the lanes whose member changes are copied.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lsrem_jax.engine import backend
from lsrem_jax.engine.em.model import Task
from lsrem_jax.engine.em.state import State, Status
from lsrem_jax.problem.outcome import EngineResult
from lsrem_jax.runtime import driver

_BY_LANE = PartitionSpec("lane")


def run(members: dict[int, Task], per_device: int) -> Iterator[tuple[int, EngineResult]]:
    """Yield (member, ending) as each member stops, using `per_device` lanes on each device."""
    choices, waiting = backend.current(), collections.deque(members)
    # Consecutive lanes in this order are on different devices, so that the devices fill evenly.
    order = (
        np.arange(jax.local_device_count() * per_device).reshape(-1, per_device).T.ravel().tolist()
    )
    member_in = {lane: waiting.popleft() for lane in order[: len(waiting)]}
    spare = next(iter(members))
    lanes = Lanes([members[member_in.get(lane, spare)] for lane in range(len(order))])
    histories: dict[int, list[float]] = {member: [] for member in members}
    while member_in:
        status, iterations, objectives = lanes.iterate(list(member_in), choices.iterations_per_call)
        for lane, member in member_in.items():
            history = histories[member]
            history += objectives[lane, : iterations[lane] - len(history)].tolist()
        stopped = [lane for lane in member_in if status[lane] != Status.RUNNING]
        for lane, best in lanes.read(driver.best_estimates(lanes.state), stopped):
            member = member_in.pop(lane)
            yield member, driver.outcome(members[member], best, histories[member], status[lane])
        incoming = {lane: waiting.popleft() for lane in stopped[: len(waiting)]}
        lanes.load({lane: members[member] for lane, member in incoming.items()})
        member_in |= incoming


class Lanes:
    """The task and the state in each lane. Each device holds `per_device` consecutive lanes."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.devices = tuple(jax.local_devices())
        self.per_device = len(tasks) // len(self.devices)
        self.effort: driver.Effort = driver.effort_for(tasks[0], in_lanes=True)
        self.tasks = self._upload(_stacked(tasks))
        self.state: State = sharded(_blank, self.devices)(self.tasks)
        self.fresh = np.ones(len(tasks), bool)

    def iterate(self, occupied: list[int], count: int) -> tuple[np.ndarray, ...]:
        """Run up to `count` iterations. Returns statuses, iteration counts and new objectives."""
        flags = self._upload((self.fresh, np.isin(np.arange(len(self.fresh)), occupied)))
        program = sharded(_iterating(count), self.devices, 1, self.effort)
        self.state, objectives = program(self.tasks, self.state, *flags)
        self.fresh = np.zeros_like(self.fresh)
        return jax.device_get((self.state.status, self.state.iterations, objectives))

    def load(self, tasks: dict[int, Task]) -> None:
        """Put new tasks in these lanes. They start in the next call."""
        for lanes, rows in self._transfers(list(tasks)):
            spare = next(iter(tasks.values()))
            payload = self._upload(_stacked([tasks.get(lane, spare) for lane in lanes]))
            self.tasks = sharded(_put, self.devices, donate=0)(self.tasks, rows, payload)
        self.fresh[list(tasks)] = True

    def read(self, tree: Any, wanted: list[int]) -> Iterator[tuple[int, Any]]:
        """Yield (lane, that lane's slice of `tree` as NumPy arrays) for the lanes wanted."""
        for lanes, rows in self._transfers(wanted):
            leaves, structure = jax.tree.flatten(sharded(_take, self.devices)(tree, rows))
            leaves = jax.device_get(leaves)
            for place, lane in enumerate(lanes):
                if lane >= 0:
                    yield lane, structure.unflatten([leaf[place] for leaf in leaves])

    def _transfers(self, lanes: list[int]) -> Iterator[tuple[list[int], jax.Array]]:
        """Split `lanes` into groups of a fixed size, so that copying a group compiles only once.

        A group has equally many lanes from each device, padded with −1. It is yielded with each
        lane's row on its device.
        """
        size = max(1, int(self.per_device * backend.current().transfer_share))
        own = [[x for x in lanes if x // self.per_device == k] for k in range(len(self.devices))]
        rounds = list(itertools.zip_longest(*own, fillvalue=-1))
        rounds += [(-1,) * len(own)] * (-len(rounds) % size)
        for first in range(0, len(rounds), size):
            group = np.array(rounds[first : first + size], np.int32).T.ravel()
            yield (
                group.tolist(),
                self._upload(np.where(group < 0, self.per_device, group % self.per_device)),
            )

    def _upload(self, tree: Any) -> Any:
        return jax.device_put(tree, NamedSharding(_mesh(self.devices), _BY_LANE))


def iterate_lanes(
    tasks: Task, state: State, fresh: jax.Array, occupied: jax.Array, count: int
) -> tuple[State, jax.Array]:
    """The batch program: restart the `fresh` lanes, then iterate those that are occupied."""

    def restart(task: Task, old: State, fresh: jax.Array) -> State:
        return jax.tree.map(lambda a, b: jnp.where(fresh, a, b), driver.first_state(task), old)

    state = jax.vmap(restart)(tasks, state, fresh)
    state = state._replace(status=jnp.where(occupied, state.status, int(Status.CONVERGED)))
    if backend.current().vectorised:
        state, objectives = driver.iterate(tasks, state, count)
    else:
        state, objectives = jax.lax.map(lambda x: driver.iterate(x[0], x[1], count), (tasks, state))
    return state, objectives[:, :count]


def _blank(tasks: Task) -> State:
    """States of the right shapes, filled with zeros."""
    shapes = jax.eval_shape(jax.vmap(driver.first_state), tasks)
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def _put(tasks: Task, rows: jax.Array, payload: Task) -> Task:
    return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), tasks, payload)


def _take(tree: Any, rows: jax.Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="clip"), tree)


def _stacked(tasks: Sequence[Task]) -> Task:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *tasks)


@functools.cache
def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("lane",))


@functools.cache
def _iterating(count: int) -> Callable:
    return functools.partial(iterate_lanes, count=count)


@functools.cache
def sharded(
    function: Callable,
    devices: tuple[Any, ...],
    donate: int | None = None,
    effort: driver.Effort = "some",
) -> Callable:
    """`function`, compiled so that each device runs it on its own lanes, with no communication."""
    mesh = _mesh(devices)
    if len(devices) > 1:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=_BY_LANE, out_specs=_BY_LANE, check_vma=False
        )
    return jax.jit(
        function,
        donate_argnums=donate,
        out_shardings=NamedSharding(mesh, _BY_LANE),
        compiler_options=driver.compiler_options(effort),
    )
