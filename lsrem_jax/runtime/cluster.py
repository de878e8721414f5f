"""Fit the chunks of a batch on a Dask cluster. Each worker checks its own memory."""

import collections
import dataclasses
import functools
import importlib
import math
import pickle
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax

from lsrem_jax.common.memory import available_memory, format_bytes
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime import devices, scheduling
from lsrem_jax.runtime.solving import Attempt

#: The seconds between checks for new workers.
_LOOK_EVERY = 0.5
_KILLED = (
    "The workers that took its chunk died, perhaps for lack of memory. See their logs; a "
    "smaller chunk_size needs less memory, and helps to find the member that causes it."
)


class Capacity(NamedTuple):
    """What one thread of a worker can take.

    Attributes:
        lanes: The number of members that it can iterate at once, over all its devices.
        members: The largest chunk to send to it.
        memory: Its share of the host's memory, in bytes.
    """

    lanes: int
    members: int
    memory: float


def solve_chunks(
    problems: Sequence[Problem], size: int | None, client: Any
) -> Generator[tuple[int, list[Attempt]]]:
    """Yield each chunk as it finishes: the index of its first member, and its attempts.

    If a chunk repeatedly kills its worker, its members fail and the other chunks are unaffected.
    """
    length = (lambda _: size) if size else _chunk_length(problems, client)
    given_up = yield from _Dispatcher(problems, client).run(range(len(problems)), length)
    for chunk in given_up:
        # A worker that dies loses the chunks of all its threads. So each chunk that was given up is
        # run again by itself, to find which of them caused that.
        if len(given_up) == 1 or (yield from _Dispatcher(problems, client).run(chunk)):
            yield chunk.start, [InputError(_KILLED)] * len(chunk)


def _chunk_length(problems: Sequence[Problem], client: Any) -> Callable[[int], int]:
    """A function from the cluster's current number of threads to the size of the next chunk."""
    typical = sorted(problems, key=Problem.bytes_needed)[len(problems) // 2]
    facts = *typical.network.shape[:2], typical.bytes_needed()
    capacity = client.submit(_worker_capacity, *facts, pure=False).result()
    if typical.tiled or not capacity.lanes:  # fitted one by one, so a longer chunk gains nothing
        return lambda _: 1
    most = min(capacity.members, scheduling.affordable_chunk(problems, capacity.memory))

    def length(threads: int) -> int:
        """Half of a thread's share, to leave work for late workers, but enough to fill lanes."""
        share = -(-len(problems) // threads)
        return min(most, share, max(-(-share // 2), capacity.lanes))

    return length


class _Sent(NamedTuple):
    """A chunk on the cluster. Dask keeps the scattered `payload` while a reference to it exists."""

    chunk: range
    worker: str
    payload: Any


class _Dispatcher:
    """Forms a chunk whenever a worker has a free thread, and scatters it to that worker.

    Dask cannot repeat a task whose scattered data were lost with a worker. So this class counts the
    deaths of workers for each chunk, and sends the chunk again.
    """

    def __init__(self, problems: Sequence[Problem], client: Any) -> None:
        self.problems, self.client = problems, client
        self.running: dict[Any, _Sent] = {}
        self.to_resend: list[range] = []
        self.given_up: list[range] = []
        self.deaths: collections.Counter[range] = collections.Counter()
        self.chunk_done = threading.Event()

    def run(
        self, unassigned: range, length: Callable[[int], int] | None = None
    ) -> Generator[tuple[int, list[Attempt]], None, list[range]]:
        """Fit these members, by default as one chunk. Returns the chunks that were given up."""
        placeholders = []
        try:
            while unassigned or self.to_resend or self.running:
                threads = collections.Counter(self.client.nthreads())
                busy = collections.Counter(sent.worker for sent in self.running.values())
                for worker in (threads - busy).elements():
                    if self.to_resend:
                        self._send(self.to_resend.pop(), worker)
                    elif unassigned:
                        count = length(threads.total()) if length else len(unassigned)
                        self._send(unassigned[:count], worker)
                        unassigned = unassigned[count:]
                # An adaptive cluster adds workers only if tasks are waiting, so submit dummy ones.
                if (unassigned or self.to_resend) and all(task.done() for task in placeholders):
                    placeholders = self.client.map(int, range(8), pure=False)
                self.chunk_done.wait(_LOOK_EVERY)
                self.chunk_done.clear()
                yield from self._finished()
        finally:
            self.client.cancel(
                [*placeholders, *self.running, *(x.payload for x in self.running.values())]
            )
        return self.given_up

    def _send(self, chunk: range, worker: str) -> None:
        packed, client = _pack([self.problems[place] for place in chunk]), self.client
        try:
            payload = client.scatter(packed, workers=[worker], hash=False, timeout=_LOOK_EVERY)
            future = client.submit(
                _fit_chunk, payload, workers=[worker], allow_other_workers=True, pure=False
            )
        except (KeyError, TimeoutError):  # the worker has just left, or is paused
            self.to_resend.append(chunk)
        except (OSError, CancelledError):
            self._lost(chunk)
        else:
            self.running[future] = _Sent(chunk, worker, payload)
            future.add_done_callback(lambda _: self.chunk_done.set())

    def _finished(self) -> Generator[tuple[int, list[Attempt]]]:
        for future in [future for future in self.running if future.done()]:
            sent = self.running.pop(future)
            try:
                attempts = future.result()
            except (importlib.import_module("distributed").KilledWorker, CancelledError):
                self._lost(sent.chunk)
            else:
                yield sent.chunk.start, attempts

    def _lost(self, chunk: range) -> None:
        self.deaths[chunk] += 1
        allowed = importlib.import_module("dask").config.get(
            "distributed.scheduler.allowed-failures"
        )
        (self.to_resend if self.deaths[chunk] <= allowed else self.given_up).append(chunk)


def _pack(chunk: Sequence[Problem]) -> bytes:
    """Pickle a chunk. Dask passes bytes on without inspecting them, and knows their size."""
    dumps = importlib.import_module("cloudpickle").dumps
    choices = [{name: dumps(x) for name, x in vars(p.options).items()} for p in chunk]
    return dumps(([dataclasses.replace(problem, options=None) for problem in chunk], choices))


def _unpack(payload: bytes) -> list[Problem]:
    return [
        dataclasses.replace(problem, options=Options(**{k: _unpickled(x) for k, x in own.items()}))
        for problem, own in zip(*pickle.loads(payload), strict=True)
    ]


def _fit_chunk(payload: bytes) -> list[Attempt]:
    problems, memory = _unpack(payload), _thread_memory()
    refusals = [_refusal(problem, memory) for problem in problems]
    taken = [p for p, refusal in zip(problems, refusals, strict=True) if refusal is None]
    share = _device_share(memory)
    attempts = iter(scheduling.attempt_problems(taken, lambda: None, share) if taken else [])
    return [refusal or next(attempts) for refusal in refusals]


@functools.lru_cache(maxsize=256)
def _unpickled(choice: bytes) -> Any:
    """Cached, since a function that is unpickled again is a new object, which JAX recompiles."""
    return pickle.loads(choice)


def _worker_capacity(intervals: int, nodes: int, bytes_each: float) -> Capacity:
    memory = _thread_memory()
    room = min(_device_share(memory), devices.free_memory()) / bytes_each
    lanes = scheduling.most_lanes(intervals, nodes, room) * jax.local_device_count()
    return Capacity(lanes, scheduling.saved_chunk(), memory)


def _thread_memory() -> float:
    worker = importlib.import_module("distributed").get_worker()
    limit = worker.memory_manager.memory_limit or math.inf
    return min(available_memory(), limit) / worker.state.nthreads


def _device_share(memory: float) -> float:
    """The bytes allowed on each device. A worker's memory limit applies only to CPU devices."""
    return memory / jax.local_device_count() if jax.default_backend() == "cpu" else math.inf


def _refusal(problem: Problem, memory: float) -> InputError | None:
    if problem.bytes_needed() <= memory:
        return None
    return InputError(
        f"This fit would need about {format_bytes(problem.bytes_needed())} of memory, and its "
        f"worker has {format_bytes(memory)} for each thread. Start workers with a higher "
        "--memory-limit or fewer threads, use longer intervals, or keep fewer nodes."
    )
