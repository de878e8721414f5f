"""Chunks of a batch on the workers of a Dask cluster, which judge their own memory."""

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
from lsrem_jax.runtime.driver import Attempt

#: New workers are looked for this often, in seconds.
_LOOK_EVERY = 0.5
_KILLED = (
    "The workers that took its chunk died, perhaps for lack of memory. See their logs; a "
    "smaller chunk_size needs less, and narrows down the member at fault."
)


class Capacity(NamedTuple):
    """Of one thread of a worker: its lanes on all devices, its longest chunk, its host bytes."""

    lanes: int
    members: int
    memory: float


def solve_chunks(
    problems: Sequence[Problem], size: int | None, client: Any
) -> Generator[tuple[int, list[Attempt]]]:
    """Yield each chunk as it finishes: the place of its first member, and its attempts.

    A chunk that keeps killing workers fails alone.
    """
    length = (lambda _: size) if size else _chunk_length(problems, client)
    suspects = yield from _Dispatcher(problems, client).run(range(len(problems)), length)
    for chunk in suspects:
        # A dying worker takes all its threads' chunks along, so each suspect gets a run of its own.
        if len(suspects) == 1 or (yield from _Dispatcher(problems, client).run(chunk)):
            yield chunk.start, [InputError(_KILLED)] * len(chunk)


def _chunk_length(problems: Sequence[Problem], client: Any) -> Callable[[int], int]:
    """The members in the next chunk, from the number of threads that the cluster has by then."""
    typical = sorted(problems, key=Problem.bytes_needed)[len(problems) // 2]
    facts = *typical.network.shape[:2], typical.bytes_needed()
    capacity = client.submit(_worker_capacity, *facts, pure=False).result()
    if typical.tiled or not capacity.lanes:  # fitted one by one, so a longer chunk gains nothing
        return lambda _: 1
    most = min(capacity.members, scheduling.affordable_chunk(problems, capacity.memory))

    def length(threads: int) -> int:
        """Half of a thread's share, which leaves work for late workers, but no lanes empty."""
        share = -(-len(problems) // threads)
        return min(most, share, max(-(-share // 2), capacity.lanes))

    return length


class _Sent(NamedTuple):
    """A chunk on the cluster. Dask keeps the scattered `parcel` while it is referred to."""

    chunk: range
    worker: str
    parcel: Any


class _Dispatcher:
    """Cuts a chunk whenever a worker has a free thread, and scatters it to that worker.

    Dask cannot redo a task whose scattered data died with a worker, so deaths are counted here.
    """

    def __init__(self, problems: Sequence[Problem], client: Any) -> None:
        self.problems, self.client = problems, client
        self.running: dict[Any, _Sent] = {}
        self.again: list[range] = []
        self.suspects: list[range] = []
        self.deaths: collections.Counter[range] = collections.Counter()
        self.news = threading.Event()

    def run(
        self, uncut: range, length: Callable[[int], int] | None = None
    ) -> Generator[tuple[int, list[Attempt]], None, list[range]]:
        """Fit these members, by default as one chunk. Returns the chunks that were given up."""
        demand = []
        try:
            while uncut or self.again or self.running:
                threads = collections.Counter(self.client.nthreads())
                busy = collections.Counter(sent.worker for sent in self.running.values())
                for worker in (threads - busy).elements():
                    if self.again:
                        self._send(self.again.pop(), worker)
                    elif uncut:
                        count = length(threads.total()) if length else len(uncut)
                        self._send(uncut[:count], worker)
                        uncut = uncut[count:]
                # An adaptive cluster grows only for tasks that it sees waiting, so it gets a few.
                if (uncut or self.again) and all(task.done() for task in demand):
                    demand = self.client.map(int, range(8), pure=False)
                self.news.wait(_LOOK_EVERY)
                self.news.clear()
                yield from self._finished()
        finally:
            self.client.cancel([*demand, *self.running, *(x.parcel for x in self.running.values())])
        return self.suspects

    def _send(self, chunk: range, worker: str) -> None:
        packed, client = _pack([self.problems[place] for place in chunk]), self.client
        try:
            parcel = client.scatter(packed, workers=[worker], hash=False, timeout=_LOOK_EVERY)
            future = client.submit(
                _fit_chunk, parcel, workers=[worker], allow_other_workers=True, pure=False
            )
        except (KeyError, TimeoutError):  # the worker has just left, or is paused
            self.again.append(chunk)
        except (OSError, CancelledError):
            self._lost(chunk)
        else:
            self.running[future] = _Sent(chunk, worker, parcel)
            future.add_done_callback(lambda _: self.news.set())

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
        (self.again if self.deaths[chunk] <= allowed else self.suspects).append(chunk)


def _pack(chunk: Sequence[Problem]) -> bytes:
    """As bytes, which Dask passes on unopened and whose size it knows."""
    dumps = importlib.import_module("cloudpickle").dumps
    choices = [{name: dumps(x) for name, x in vars(p.options).items()} for p in chunk]
    return dumps(([dataclasses.replace(problem, options=None) for problem in chunk], choices))


def _unpack(parcel: bytes) -> list[Problem]:
    return [
        dataclasses.replace(problem, options=Options(**{k: _unpickled(x) for k, x in own.items()}))
        for problem, own in zip(*pickle.loads(parcel), strict=True)
    ]


def _fit_chunk(parcel: bytes) -> list[Attempt]:
    problems, memory = _unpack(parcel), _thread_memory()
    refusals = [_refusal(problem, memory) for problem in problems]
    taken = [p for p, refusal in zip(problems, refusals, strict=True) if refusal is None]
    share = _device_share(memory)
    attempts = iter(scheduling.attempt_problems(taken, lambda: None, share) if taken else [])
    return [refusal or next(attempts) for refusal in refusals]


@functools.lru_cache(maxsize=256)
def _unpickled(choice: bytes) -> Any:
    """Each unpickling makes a script's function a new object, which would compile anew."""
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
    """The worker's limit is on the host's memory, which only CPU devices draw on."""
    return memory / jax.local_device_count() if jax.default_backend() == "cpu" else math.inf


def _refusal(problem: Problem, memory: float) -> InputError | None:
    if problem.bytes_needed() <= memory:
        return None
    return InputError(
        f"This fit would need about {format_bytes(problem.bytes_needed())} of memory, and its "
        f"worker has {format_bytes(memory)} for each thread. Start workers with a higher "
        "--memory-limit or fewer threads, use longer intervals, or keep fewer nodes."
    )
