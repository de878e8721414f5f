"""The points at which a term is evaluated: all cells, those of some pairs, or given instants."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.effects.formula.syntax import TRIADS, Term
from lsrem_jax.effects.history.statistics import at_interval_starts, memory_of, of_pairs, past_of
from lsrem_jax.effects.interval_times import EDGE_TOLERANCE, covered
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import Entries
from lsrem_jax.network.counting import count, sum_to
from lsrem_jax.network.lazy import find_pairs
from lsrem_jax.network.network import Network
from lsrem_jax.network.risk import during

Shape = tuple[int, ...]
Weight = Callable[[np.ndarray], np.ndarray]


@dataclass(eq=False)
class Instants:
    """Points in continuous time, each for one dyad. The arrays broadcast together.

    Attributes:
        weight: How much each point counts; zero where it is not at risk.
        statistic: A function from a history term to its unscaled values at these points.
    """

    network: Network
    interval: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    time: np.ndarray
    weight: np.ndarray
    statistic: Callable[[Term], np.ndarray]

    def risk(self, shape: Shape) -> np.ndarray:
        """The weights of the points, summed over the axes on which `shape` has length one."""
        return sum_to(self.weight, shape)

    def covariate(self, covariate: Covariate, keys: np.ndarray) -> np.ndarray:
        return covariate.at(keys, self.time)


class Grid:
    """The cells of a network from interval `start` on.

    An array over these cells has length one along any axis on which it does not vary.
    """

    def __init__(self, network: Network, start: int = 0) -> None:
        n, p, _ = network.shape
        self.network, self.start = network, start
        self.shape = (n - start, p, p)
        self.interval = np.arange(start, n).reshape(-1, 1, 1)
        self.sender = np.arange(p).reshape(1, p, 1)
        self.receiver = np.arange(p).reshape(1, 1, p)
        self.factors = [during(factor, start, n) for factor in network._factors]
        self._risks: dict[Shape, np.ndarray] = {}
        #: A cache of intermediate results for the `PairGrid`s of this grid.
        self.shared: dict[tuple[Any, ...], Any] = {}

    @cached_property
    def time(self) -> np.ndarray:
        starts, stops = covered(self.network)
        return (starts + EDGE_TOLERANCE * (stops - starts))[self.interval]

    def statistic(self, term: Term) -> np.ndarray:
        return at_interval_starts(term, self.network, self.start)

    def covariate(self, covariate: Covariate, keys: np.ndarray) -> np.ndarray:
        """The values at each interval's start. They are looked up again only after a change."""
        times = self.time.ravel()
        states = np.searchsorted(covariate.steps.distinct_times, times, "right")
        _, first, state = np.unique(states, return_index=True, return_inverse=True)
        require_memory(
            8 * keys.size * (8 + (3 * len(times) if len(first) > 1 else 0)),
            f"The covariate {covariate.name!r}",
            "Use fewer nodes or longer intervals, or drop the term.",
        )
        values = np.concatenate([covariate.at(keys, times[k : k + 1, None, None]) for k in first])
        return values[:1] if self._is_constant(values) else values[state]

    def _is_constant(self, states: np.ndarray) -> bool:
        return all(np.array_equal(states[0], later, equal_nan=True) for later in states[1:])

    def risk(self, shape: Shape) -> np.ndarray:
        """The number of cells at risk, summed over the axes on which `shape` has length one."""
        if shape not in self._risks:
            self._risks[shape] = count(self.factors, self.shape, shape)
        return self._risks[shape]

    def tally(self, cells: Entries, values: np.ndarray, shape: Shape) -> np.ndarray:
        """Sum the `values` of `cells` to `shape`. Undirected pairs count twice, as in `risk`."""
        interval, sender, receiver = cells[:3]
        if not self.network.directed:
            sender, receiver = np.append(sender, receiver), np.append(receiver, sender)
            interval, values = np.tile(interval, 2), np.tile(values, 2)
        return self._summed(interval - self.start, sender, receiver, values, shape)

    def _summed(
        self, t: np.ndarray, i: np.ndarray, j: np.ndarray, values: np.ndarray, shape: Shape
    ) -> np.ndarray:
        entry = np.ravel_multi_index((t, i, j), shape, mode="clip")
        return np.bincount(entry, values, math.prod(shape)).reshape(shape)

    def working_weights(self, shape: Shape, weight: Weight | None) -> np.ndarray:
        """Approximate GLM working weights of the cells at risk, summed to `shape`."""
        cells = self.network.cells
        if weight is None:
            weight = np.ones_like if (cells.value < 0).any() else (lambda y: y + 0.1)
        seen = self.network._is_at_risk(*cells[:3]) & (cells.interval >= self.start)
        cells = Entries(*(part[seen] for part in cells))
        zeros = self.risk(shape) - self.tally(cells, np.ones(len(cells.value)), shape)
        has_zeros = zeros > 0.5
        weights = np.asarray(weight(np.append(cells.value, [0.0] * bool(has_zeros.any()))), float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("The working weights of a spline must be finite and not negative.")
        of_zeros = np.where(has_zeros, zeros * weights[-1:].sum(), 0.0)
        return self.tally(cells, weights[: len(cells.value)], shape) + of_zeros


class PairGrid(Grid):
    """Some pairs of a grid, in all its intervals. Arrays have the axes (interval, pair, 1).

    In a sample, a pair stands for `weight` pairs.
    """

    def __init__(
        self, grid: Grid, sender: np.ndarray, receiver: np.ndarray, weight: np.ndarray | None = None
    ) -> None:
        self.grid, self.network, self.start = grid, grid.network, grid.start
        self.shape, self.interval = (grid.shape[0], len(sender), 1), grid.interval
        self.sender, self.receiver = (x.astype(np.int64)[None, :, None] for x in (sender, receiver))
        self.weight = (np.ones(len(sender)) if weight is None else weight)[None, :, None]

    def statistic(self, term: Term) -> np.ndarray:
        key = ("past", memory_of(term, self.network), term.name in TRIADS)
        if key not in self.grid.shared:
            self.grid.shared[key] = past_of(term, self.network, self.start)
        pairs = self.sender.ravel(), self.receiver.ravel()
        return of_pairs(term.name, self.grid.shared[key], self.network.directed, *pairs)[..., None]

    def _is_constant(self, states: np.ndarray) -> bool:
        """The shape of a lazy array must not depend on which pairs are asked for."""
        return len(states) == 1

    @cached_property
    def _at_risk(self) -> np.ndarray:
        return self.network._is_at_risk(self.interval, self.sender, self.receiver)

    def risk(self, shape: Shape) -> np.ndarray:
        return sum_to(self._at_risk * self.weight, shape)

    def _summed(
        self, t: np.ndarray, i: np.ndarray, j: np.ndarray, values: np.ndarray, shape: Shape
    ) -> np.ndarray:
        p = len(self.network.nodes)
        keys, pair = np.unique((self.sender * p + self.receiver).ravel(), return_inverse=True)
        size = (self.shape[0], len(keys) + 1, 1)
        total = super()._summed(t, find_pairs(keys, i, j, p), 0 * t, values, size)
        return sum_to(total[:, pair] * self.weight, shape)


EvaluationPoints = Grid | Instants


def first_at_risk(points: EvaluationPoints, faulty: np.ndarray) -> str | None:
    """The nodes and interval of the first point at risk where `faulty` is true, for a message.

    It is None if there is no such point.
    """
    if not faulty.any():
        return None
    faulty = faulty & (points.risk(faulty.shape) > 0)
    if not faulty.any():
        return None
    where = np.unravel_index(faulty.argmax(), faulty.shape)

    def labels(index: np.ndarray, names: np.ndarray) -> list[str]:
        varies = np.broadcast_shapes(index.shape, faulty.shape) == faulty.shape
        return [str(names[np.broadcast_to(index, faulty.shape)[where]])] if varies else []

    nodes = np.array(list(points.network.nodes), dtype=object)
    ends = " → ".join(map(repr, labels(points.sender, nodes) + labels(points.receiver, nodes)))
    when = labels(points.interval, np.array(list(points.network.intervals), dtype=object))
    return " in ".join([ends] * bool(ends) + [f"interval {k}" for k in when]) or "every cell"


def moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean and standard deviation, without overflow. The latter is 0 if constant."""
    used = weights > 0
    values, weights = values[used], weights[used]
    size = float(np.abs(values).max(initial=0.0))
    if size == 0:
        return 0.0, 0.0
    values = values / size
    mean = float(np.average(values, weights=weights))
    if np.ptp(values) < 1e-13:
        return mean * size, 0.0
    return mean * size, float(np.sqrt(np.average((values - mean) ** 2, weights=weights))) * size
