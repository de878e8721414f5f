"""Fit a batch on this machine, in chunks that are sized for its cores and its memory."""

import contextlib
import os
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, as_completed

import jax

from lsrem_jax.common.memory import available_memory
from lsrem_jax.engine import backend
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.runtime.driver import engine_context
from lsrem_jax.runtime.scheduling import affordable_chunk, attempt_problems, saved_chunk
from lsrem_jax.runtime.solving import Attempt

#: The most members in a chunk that is neither saved nor sent to a worker. The inputs of a whole
#: chunk may be in memory at once.
_LONGEST_CHUNK = 2048


def solve_locally(
    members: list[Problem],
    size: int | None = None,
    saved: bool = False,
    tick: Callable[[], None] = lambda: None,
) -> Generator[tuple[int, list[Attempt]]]:
    """Yield each chunk as it finishes: the index of its first member, and its attempts.

    Args:
        size: The number of members in a chunk. The default depends on the memory and the cores.
        saved: Whether the chunks are checkpointed, which makes the default size smaller.
        tick: Called whenever a member finishes.
    """
    if not members:
        return
    threads = _thread_count(len(members), max(member.bytes_needed() for member in members))
    size = size or min(
        saved_chunk() if saved else max(saved_chunk(), _LONGEST_CHUNK),
        affordable_chunk(members, available_memory() / threads),
        -(-len(members) // threads),
    )
    chunks = [members[first : first + size] for first in range(0, len(members), size)]
    with contextlib.closing(_locally(chunks, threads, tick)) as results:
        yield from ((chunk * size, found) for chunk, found in results)


def _thread_count(members: int, bytes_each: float) -> int:
    """The number of threads that fit chunks side by side.

    One CPU device runs a small program on one core, so threads are needed to use the other cores.
    There is one more thread than cores, to keep a core busy while a thread waits for Python's lock.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if not backend.current().threads or jax.local_device_count() > 1 or (cores or 1) == 1:
        return 1
    affordable = int(available_memory() / (64 * bytes_each))
    return max(1, min(1 + (cores or 1), members // 16, affordable))


def _locally(
    chunks: list[list[Problem]], threads: int, tick: Callable[[], None]
) -> Generator[tuple[int, list[Attempt]]]:
    if threads == 1:
        yield from enumerate(attempt_problems(chunk, tick) for chunk in chunks)
        return
    abandoned = threading.Event()

    def on_finish() -> None:
        if abandoned.is_set():
            raise InterruptedError
        tick()

    # The limit on BLAS threads is global. Setting it here keeps it in force for all threads, even
    # after the first of them has left its own `engine_context`.
    with engine_context(), ThreadPoolExecutor(threads) as pool:
        futures = {pool.submit(attempt_problems, c, on_finish): i for i, c in enumerate(chunks)}
        try:
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
