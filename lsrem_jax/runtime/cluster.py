"""Chunks of a batch on the workers of a Dask cluster, which judge their own memory."""

import dataclasses
import functools
import importlib
import math
import pickle
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from lsrem_jax.common.memory import available_memory, format_bytes
from lsrem_jax.engine import backend
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime.driver import Attempt
from lsrem_jax.runtime.scheduling import attempt_problems


class Capacity(NamedTuple):
    """What one thread can take on: the members that keep its devices full, and its host bytes."""

    members: int
    memory: float

    @classmethod
    def here(cls) -> "Capacity":
        return cls(backend.current().saved_chunk * jax.local_device_count(), available_memory())


def capacity(client: Any) -> tuple[Capacity, int]:
    """That of a worker, once there is one, and the number of threads in the cluster."""
    found = client.submit(_worker_capacity, pure=False).result()
    return found, max(1, sum(client.nthreads().values()))


def solve_chunks(
    chunks: Sequence[Sequence[Problem]], client: Any
) -> Generator[tuple[int, list[Attempt]]]:
    """Yield (chunk, attempts) as they come. A chunk that keeps killing workers fails alone."""
    killed = []
    for place, attempts in _submit(dict(enumerate(chunks)), client):
        if attempts is None:
            killed.append(place)
        else:
            yield place, attempts
    failure = InputError(
        "The workers that took its chunk died, perhaps for lack of memory. See their logs; a "
        "smaller chunk_size needs less, and narrows down the member at fault."
    )
    for place in killed:
        # Dask blames every task that a dying worker held, so each suspect gets a run of its own.
        attempts = dict(_submit({place: chunks[place]}, client))[place] if killed[1:] else None
        yield place, attempts or [failure] * len(chunks[place])


def _submit(
    chunks: dict[int, Sequence[Problem]], client: Any
) -> Iterator[tuple[int, list[Attempt] | None]]:
    """Chunks travel inside their tasks, so that Dask can redo those of a worker that dies."""
    distributed = importlib.import_module("distributed")
    futures = {client.submit(_Parcel(chunk), pure=False): i for i, chunk in chunks.items()}
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except distributed.KilledWorker:
                yield futures[future], None
    finally:
        client.cancel(list(futures))


class _Parcel:
    """A chunk as a call without arguments, which Dask passes on unopened."""

    __name__ = "fit_chunk"

    def __init__(self, chunk: Sequence[Problem]) -> None:
        dumps = importlib.import_module("cloudpickle").dumps
        self.choices = [{k: dumps(x) for k, x in vars(p.options).items()} for p in chunk]
        self.problems = [dataclasses.replace(problem, options=None) for problem in chunk]

    def __call__(self) -> list[Attempt]:
        memory, problems = _worker_capacity().memory, []
        for problem, choices in zip(self.problems, self.choices, strict=True):
            options = Options(**{name: _unpickled(choice) for name, choice in choices.items()})
            problems.append(dataclasses.replace(problem, options=options))
        refusals = [_refusal(problem, memory) for problem in problems]
        taken = [p for p, refusal in zip(problems, refusals, strict=True) if refusal is None]
        # The worker's limit is on the host's memory, which only CPU devices draw on.
        share = memory / jax.local_device_count() if jax.default_backend() == "cpu" else math.inf
        attempts = iter(attempt_problems(taken, lambda: None, share) if taken else [])
        return [refusal or next(attempts) for refusal in refusals]


@functools.lru_cache(maxsize=256)
def _unpickled(choice: bytes) -> Any:
    """Each unpickling makes a script's function a new object, which would compile anew."""
    return pickle.loads(choice)


def _worker_capacity() -> Capacity:
    worker, here = importlib.import_module("distributed").get_worker(), Capacity.here()
    limit = worker.memory_manager.memory_limit or math.inf
    return here._replace(memory=min(here.memory, limit) / worker.state.nthreads)


def _refusal(problem: Problem, memory: float) -> InputError | None:
    if problem.bytes_needed() <= memory:
        return None
    return InputError(
        f"This fit would need about {format_bytes(problem.bytes_needed())} of memory, and its "
        f"worker has {format_bytes(memory)} for each thread. Start workers with more memory or "
        "fewer threads, use longer intervals, or keep fewer nodes."
    )
