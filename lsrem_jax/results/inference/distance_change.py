"""The change in the mean distance between two sets of nodes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.chunks import slices
from lsrem_jax.common.labels import quoted
from lsrem_jax.errors import InputError
from lsrem_jax.network.time.naming import interval_slice
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.fitted_values import CELLS_PER_TILE
from lsrem_jax.results.uncertainty.intervals import critical_value


def distance_change(
    analysis: Analysis, a: Any, b: Any, start: Any, stop: Any, level: float
) -> pd.Series:
    """The estimate, with a delta-method interval that allows for all effects and states."""
    network, path, z = analysis.problem.network, analysis.outcome.path, critical_value(level)
    if analysis.problem.options.dim == 0:
        raise InputError("This fit has dim=0, so there are no distances.")
    run = interval_slice(network, start, stop)
    if run.stop - run.start < 2:
        raise InputError(
            f"A change needs two intervals, but start={quoted(start)} and stop={quoted(stop)} "
            f"leave {run.stop - run.start}. As in a slice, stop is not included."
        )
    sets, gradient = (_members(analysis, a, "a"), _members(analysis, b, "b")), 0 * path
    first, falling = _mean_distance(path[run.start], *sets)
    last, rising = _mean_distance(path[run.stop - 1], *sets)
    gradient[run.start], gradient[run.stop - 1] = -falling, rising
    half_width = z * np.sqrt(analysis.uncertainty.variance_along(gradient))
    change = last - first
    result = pd.Series(
        {"estimate": change, "lower": change - half_width, "upper": change + half_width}
    )
    result.attrs["first"], result.attrs["last"] = first, last
    return result.rename("distance change")


def _members(analysis: Analysis, given: Any, name: str) -> np.ndarray:
    """A boolean mask of the nodes that `given` names."""
    nodes = analysis.problem.network.nodes
    if given is None:
        return np.ones(len(nodes), bool)
    labels = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not labels:
        raise InputError(f"{name} has no node.")
    if any(isinstance(x, bool | np.bool_) for x in labels):
        raise InputError(f"{name} takes the labels of nodes, not a mask.")
    return np.isin(np.arange(len(nodes)), analysis.places(labels))


def _mean_distance(points: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean distance over the distinct pairs of a node from each set, and its gradient."""
    members, gradient, total, count = np.flatnonzero(a | b), 0 * points, 0.0, 0
    for piece in slices(len(members), max(CELLS_PER_TILE // len(members), 1)):
        rows = members[piece, None]
        paired = (a[rows] & b[members] | b[rows] & a[members]) & (rows != members)
        gaps = (points[rows] - points[members]) * paired[..., None]
        lengths = np.linalg.norm(gaps, axis=-1)
        gradient[rows[:, 0]] = 2 * (gaps / np.maximum(lengths, 1e-300)[..., None]).sum(1)
        total, count = total + lengths.sum(), count + paired.sum()
    if not count:
        raise InputError("a and b are the same single node, so there is no pair.")
    return float(total / count), gradient / count
