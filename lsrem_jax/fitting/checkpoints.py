"""Save and load the finished chunks of a batch. The files are valid for one package version.

A member's key is a hash of its data and options. So a member that has changed is never given an old
result, and a batch can resume with another chunk size or on another machine.
"""

import hashlib
import json
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import jax
import numpy as np

from lsrem_jax import __version__
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.results.storage import archive
from lsrem_jax.results.storage.fitfile import problem_to_arrays
from lsrem_jax.results.storage.outcomes import outcome_from_arrays, outcome_to_arrays


def key_of(problem: Problem) -> str:
    """A hash of all that determines the result: data, options, start and package version."""
    header, arrays = problem_to_arrays(problem)
    options, start = problem.options, problem.start
    facts = [__version__, header, options.pairs, options.seed]
    numbers = jax.tree.leaves((options.method, options.family, options.distance, options.walk))
    if start is not None:
        facts += [key_of(Problem(start.network, start.design, start.options)), sorted(start.fixed)]
        numbers += [start.outcome.mean, start.outcome.history]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for name, array in [*sorted(arrays.items()), *enumerate(numbers)]:
        digest.update(f"{name}{np.shape(array)}".encode())
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:24]


def write(folder: Path, outcomes: Mapping[str, Outcome]) -> None:
    headers, arrays = {}, {}
    for key, outcome in outcomes.items():
        headers[key], own = outcome_to_arrays(outcome)
        arrays |= archive.prefixed(key, own)
    name = hashlib.sha256("".join(outcomes).encode()).hexdigest()[:24]
    archive.write(folder / f"chunk-{name}.npz", {"outcomes": headers}, arrays)


def read(folder: Path, keys: Collection[str]) -> dict[str, Outcome]:
    """The saved outcomes that have one of these keys. The folder is created if it is missing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {folder} for checkpoints: {error.strerror}.") from error
    found = {}
    for path in sorted(folder.glob("chunk-" + "[0-9a-f]" * 24 + ".npz")):
        try:
            header, arrays = archive.read(path)
            for key, own in header.get("outcomes", {}).items():
                if key in keys:
                    found[key] = outcome_from_arrays(own, archive.under(key, arrays))
        except (InputError, LookupError, TypeError, AttributeError):
            warnings.warn(f"{path} cannot be read, so its members are fitted again.", stacklevel=3)
    return found
