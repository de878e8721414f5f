"""`fit_batch`: many networks, in chunks that can be saved, resumed and sent to other machines."""

import dataclasses
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lsrem_jax.engine.em.loop import Status
from lsrem_jax.engine.model.model import Parameters
from lsrem_jax.errors import ConvergenceWarning, InputError
from lsrem_jax.fitting import checkpoints
from lsrem_jax.fitting.progress import progress_bar
from lsrem_jax.network.memory import available_memory
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Outcome, Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options, whole_number
from lsrem_jax.results.fit import Fit, Unfitted
from lsrem_jax.runtime.driver import engine_context
from lsrem_jax.runtime.lanes import solve_problems

Chunk = list[Problem]


def fit_batch(
    networks: Iterable[Network],
    *,
    effects: Any = DEFAULT_EFFECTS,
    covariates: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    progress: bool = False,
    **options: Any,
) -> list[Fit]:
    """Fit one model to many networks in a vectorised program. Each converges on its own.

    A member that fails has `converged=False` and a `message`, and leaves the others untouched.

    Args:
        networks: They may differ in shape.
        covariates: As in `fit`, or a function from a member's position to its own tables.
        chunk_size: Members per unit of work. The default depends on the memory available.
        checkpoint: A folder for finished chunks. A repeated call fits only what is missing.
        client: A `dask.distributed.Client`, whose workers then take the chunks.
        options: `dim`, `method`, `family` and the other keywords of `fit`, but for `starts`.
    """
    if isinstance(networks, Network):
        raise InputError("fit_batch takes a sequence of networks. For one, use fit.")
    chosen = options_of(options)
    fits: dict[int, Fit] = {}
    problems: dict[int, Problem] = {}
    for place, network in enumerate(networks):
        try:
            tables = covariates(place) if callable(covariates) else covariates
            problems[place] = Problem.of(network, effects, tables, chosen)
        except InputError as error:
            fits[place] = Unfitted(network, str(error))
    if fits and not problems:
        raise InputError(fits[0].message)

    places = sorted(problems, key=lambda place: problems[place].network.shape)
    largest = max((problem.bytes_needed() for problem in problems.values()), default=1.0)
    threads = _thread_count(len(places), largest)
    if chunk_size is None:
        # Saved chunks must be cut alike on every run, and a cluster needs several to share out.
        steady = checkpoint is not None or client is not None
        fitting = int(np.clip(available_memory() / (8 * threads * largest), 1, 2048))
        chunk_size = min(64 if steady else -(-len(places) // threads), fitting) or 1
    size = whole_number("chunk_size", chunk_size, 1)
    chunks = [
        [problems[place] for place in places[i : i + size]] for i in range(0, len(places), size)
    ]
    with progress_bar(progress, "Fitting", len(places)) as report:
        solved = _solve_chunks(chunks, checkpoint, client, threads, report)
    for place, outcome in zip(places, (o for chunk in solved for o in chunk), strict=True):
        try:
            fits[place] = Fit._of(problems[place], outcome)
        except InputError as error:
            fits[place] = Unfitted(problems[place].network, str(error))

    result = [fits[place] for place in range(len(fits))]
    if failed := [place for place, fit in enumerate(result) if not fit.converged]:
        message = f"{len(failed)} of {len(result)} fits did not converge. Member {failed[0]}: "
        warnings.warn(message + result[failed[0]].message, ConvergenceWarning, stacklevel=2)
    return result


def options_of(keywords: dict[str, Any]) -> Options:
    """`Options.of`, with an `InputError` for a keyword that it does not have."""
    known = [field.name for field in dataclasses.fields(Options)]
    if "starts" in keywords:
        raise InputError("fit_batch has no starts. Use fit(network, starts=...) on each network.")
    if unknown := [name for name in keywords if name not in known]:
        raise InputError(f"Unknown option {unknown[0]!r}. Choose from: {', '.join(known)}.")
    return Options.of(**keywords)


def _thread_count(members: int, bytes_each: float) -> int:
    """One CPU device runs a small program on one core, so chunks share out the others."""
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, members // 16, int(available_memory() / (64 * bytes_each))))


def _solve_chunks(
    chunks: list[Chunk], checkpoint: Any, client: Any, threads: int, report: Callable[[int], None]
) -> list[list[Outcome]]:
    paths = [] if checkpoint is None else [checkpoints.path_of(Path(checkpoint), c) for c in chunks]
    solved = {i: found for i, path in enumerate(paths) if (found := checkpoints.read(path))}
    done = [None] * sum(map(len, solved.values()))

    def tick(count: int = 1) -> None:
        done.extend([None] * count)
        report(len(done))

    missing = {i: chunk for i, chunk in enumerate(chunks) if i not in solved}
    results = (
        _locally(missing, threads, tick) if client is None else _on_cluster(missing, client, tick)
    )
    for i, outcomes in results:
        solved[i] = outcomes
        if paths:
            checkpoints.write(paths[i], outcomes)
    return [solved[i] for i in range(len(chunks))]


def _solve(chunk: Chunk, on_finish: Callable[[], Any]) -> list[Outcome]:
    """Starting values are found outside the engine, where a failure is an exception."""
    try:
        return solve_problems(chunk, on_finish)
    except np.linalg.LinAlgError:
        if len(chunk) > 1:
            half = len(chunk) // 2
            return _solve(chunk[:half], on_finish) + _solve(chunk[half:], on_finish)
    on_finish()
    nothing: Any = np.zeros(0)
    parameters = Parameters(None, (), nothing, nothing)
    return [Outcome(parameters, nothing, nothing, np.array([-np.inf]), Status.NOT_FINITE)]


def _locally(
    chunks: dict[int, Chunk], threads: int, tick: Callable
) -> Iterator[tuple[int, list[Outcome]]]:
    if threads == 1:
        yield from ((i, _solve(chunk, tick)) for i, chunk in chunks.items())
        return
    abandoned = threading.Event()

    def on_finish() -> None:
        if abandoned.is_set():
            raise InterruptedError
        tick()

    # The limit on BLAS threads is global: held here, it outlasts the workers' own.
    with engine_context(), ThreadPoolExecutor(threads) as pool:
        futures = {pool.submit(_solve, chunk, on_finish): i for i, chunk in chunks.items()}
        try:
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def _on_cluster(
    chunks: dict[int, Chunk], client: Any, tick: Callable
) -> Iterator[tuple[int, list[Outcome]]]:
    """Chunks travel inside their tasks, so that Dask can redo those of a worker that dies."""
    import distributed

    futures = {client.submit(_Parcel(chunk), pure=False): i for i, chunk in chunks.items()}
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            outcomes = future.result()  # pyright: ignore[reportAttributeAccessIssue]
            tick(len(outcomes))
            yield futures[future], outcomes
    finally:
        client.cancel(list(futures))


class _Parcel:
    """A chunk as a call without arguments, which Dask passes on unopened."""

    __name__ = "fit_chunk"

    def __init__(self, chunk: Chunk) -> None:
        self.chunk = chunk

    def __call__(self) -> list[Outcome]:
        return _solve(self.chunk, lambda: None)
