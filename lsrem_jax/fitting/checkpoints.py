"""The finished chunks of a batch, as files. They serve one version of the package only."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lsrem_jax import __version__
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Outcome, Problem
from lsrem_jax.results import archive, storage


def path_of(folder: Path, chunk: Sequence[Problem]) -> Path:
    """Named by a digest of data and options, so that a changed batch never meets stale results."""
    digest = hashlib.sha256(__version__.encode())
    for problem in chunk:
        header, arrays = storage.problem_to_arrays(problem)
        digest.update(json.dumps(header, sort_keys=True).encode())
        options = problem.options
        numbers = jax.tree.leaves((options.method, options.family, options.distance, options.walk))
        for name, array in [*sorted(arrays.items()), *enumerate(numbers)]:
            digest.update(f"{name}{np.shape(array)}".encode())
            digest.update(np.ascontiguousarray(array).tobytes())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {folder} for checkpoints: {error.strerror}.") from error
    return folder / f"chunk-{digest.hexdigest()[:24]}.npz"


def write(path: Path, outcomes: Sequence[Outcome]) -> None:
    headers, arrays = [], {}
    for place, outcome in enumerate(outcomes):
        header, own = storage.outcome_to_arrays(outcome)
        headers.append(header | {"terms": len(outcome.parameters.effects)})
        own["walk"] = np.asarray(outcome.parameters.walk)
        arrays |= archive.prefixed(str(place), own)
    archive.write(path, {"members": headers}, arrays)


def read(path: Path) -> list[Outcome] | None:
    """None if the chunk is still to be fitted."""
    if not path.exists():
        return None
    try:
        header, arrays = archive.read(path)
        return [_member(h, archive.under(str(i), arrays)) for i, h in enumerate(header["members"])]
    except (InputError, LookupError, TypeError):
        warnings.warn(f"{path} is damaged, so that chunk is fitted again.", stacklevel=2)
        return None


def _member(header: dict[str, Any], arrays: Any) -> Outcome:
    outcome = storage.outcome_from_arrays(header, arrays, range(header["terms"]))
    return outcome._replace(parameters=outcome.parameters._replace(walk=arrays["walk"]))
