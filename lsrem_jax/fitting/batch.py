"""`fit_batch`: many networks, in chunks that can be saved, resumed and sent to other machines."""

import contextlib
import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from lsrem_jax.errors import ConvergenceWarning, InputError
from lsrem_jax.fitting import checkpoints
from lsrem_jax.fitting.dimension import solve_with_dimension
from lsrem_jax.fitting.progress import progress_bar
from lsrem_jax.fitting.single import start_of
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options, whole_number
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.results.advice import precision_warnings
from lsrem_jax.results.fit import Fit, Unfitted
from lsrem_jax.runtime import cluster
from lsrem_jax.runtime.solving import Attempt
from lsrem_jax.runtime.workers import solve_locally


def fit_batch(
    networks: Iterable[Network],
    *,
    effects: Any = DEFAULT_EFFECTS,
    covariates: Any = None,
    start: Fit | None = None,
    fixed: str | Iterable[str] = (),
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    progress: bool = False,
    **options: Any,
) -> list[Fit]:
    """Fit the same model to many networks, which share one compiled program where they can.

    Each network (a member of the batch) is iterated until it converges, so its result is that of
    `fit`, within the tolerance. docs/batches.md describes chunks, devices and clusters.

    Args:
        networks: The networks. They may differ in their numbers of nodes and intervals.
        effects: As in `fit`.
        covariates: As in `fit`, for all members; or a function that takes a member's index in
            `networks` and returns that member's covariates.
        start, fixed: As in `fit`. They apply to every member.
        chunk_size: The number of members that are prepared, saved or sent to a worker together. The
            default depends on the devices and the available memory.
        checkpoint: A folder in which each finished chunk is saved. If the call is repeated, only
            the members that are not saved there are fitted.
        client: A `dask.distributed.Client`, whose workers then fit the chunks.
        progress: Show a progress bar on standard error.
        options: `dim`, `method`, `family` and the other keywords of `fit`, except `starts`.

    Returns:
        One `Fit` for each network, in the order given. A member that fails does not affect the
            others: it has `converged=False` and a `message` that says why. If it could not be
            fitted at all, asking it for an estimate raises an error.

    Raises:
        InputError: If an option is invalid, or if the data of every member are refused.

    Warns:
        ConvergenceWarning: Once, with the number of members that failed or did not converge.
    """
    if isinstance(networks, Network):
        raise InputError("fit_batch takes a sequence of networks. For one, use fit.")
    chosen, earlier = options_of(options), start_of(start, fixed)
    fits: dict[int, Fit] = {}
    problems: dict[int, Problem] = {}
    for place, network in enumerate(networks):
        try:
            tables = covariates(place) if callable(covariates) else covariates
            problems[place] = Problem.of(
                network, effects, tables, chosen, earlier, check_memory=client is None
            )
        except InputError as error:
            fits[place] = Unfitted(network, str(error))
    if fits and not problems:
        raise InputError(fits[0].message)

    size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    folder = None if checkpoint is None else Path(checkpoint)

    def solve(stage: dict[int, Problem]) -> dict[int, Attempt]:
        with progress_bar(progress, "Fitting", len(stage)) as report:
            return _attempt_all(stage, size, folder, client, report)

    problems, attempts = solve_with_dimension(problems, solve)
    for place, attempt in attempts.items():
        try:
            if isinstance(attempt, InputError):
                raise attempt
            fits[place] = Fit._of(problems[place], attempt)
        except InputError as error:
            fits[place] = Unfitted(problems[place].network, str(error))

    result = [fits[place] for place in range(len(fits))]
    rounded = (
        precision_warnings(problems[i], x) for i, x in attempts.items() if isinstance(x, Outcome)
    )
    for sentence in next(filter(None, rounded), ()):
        warnings.warn(sentence, stacklevel=2)
    if failed := [place for place, fit in enumerate(result) if not fit.converged]:
        message = f"{len(failed)} of {len(result)} fits did not converge. Member {failed[0]}: "
        warnings.warn(message + result[failed[0]].message, ConvergenceWarning, stacklevel=2)
    return result


def options_of(keywords: dict[str, Any]) -> Options:
    """Check the keywords of `fit` as `Options.of` does. An unknown one is an `InputError`."""
    known = [field.name for field in dataclasses.fields(Options) if field.name != "chosen_dim"]
    if "starts" in keywords:
        raise InputError("fit_batch has no starts. Use fit(network, starts=...) on each network.")
    if unknown := [name for name in keywords if name not in known]:
        raise InputError(f"Unknown option {unknown[0]!r}. Choose from: {', '.join(known)}.")
    return Options.of(**keywords)


def _attempt_all(
    problems: dict[int, Problem],
    size: int | None,
    folder: Path | None,
    client: Any,
    report: Callable[[int], None],
) -> dict[int, Attempt]:
    """Load the results saved in `folder`, then fit and save the rest in chunks of `size`."""
    keys = {place: checkpoints.key_of(problems[place]) for place in problems if folder}
    saved = checkpoints.read(folder, set(keys.values())) if folder else {}
    attempts: dict[int, Attempt] = {i: saved[key] for i, key in keys.items() if key in saved}
    missing = sorted(problems.keys() - attempts, key=lambda i: (problems[i].network.shape, i))
    if not missing:
        return attempts
    members, finished = [problems[place] for place in missing], itertools.count(len(attempts) + 1)
    if client is None:
        results = solve_locally(members, size, folder is not None, lambda: report(next(finished)))
    else:
        results = cluster.solve_chunks(members, size, client)
    with contextlib.closing(results):
        for first, found in results:
            new = dict(zip(missing[first : first + len(found)], found, strict=True))
            attempts |= new
            if folder and (good := {keys[i]: x for i, x in new.items() if isinstance(x, Outcome)}):
                checkpoints.write(folder, good)
            if client is not None:
                report(len(attempts))
    return attempts
