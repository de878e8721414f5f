"""Where a term is evaluated: on the grid of cells, or at a list of instants and dyads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lsrem_jax.effects.clock import EDGE_TOLERANCE, covered
from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.effects.formula.syntax import Term
from lsrem_jax.effects.history.statistics import at_interval_starts
from lsrem_jax.errors import InputError
from lsrem_jax.network.memory import require_memory
from lsrem_jax.network.network import Network

Shape = tuple[int, ...]
Weight = Callable[[np.ndarray], np.ndarray]

_CHUNK_CELLS = 2**22


def sum_to(array: np.ndarray, shape: Shape) -> np.ndarray:
    """Sum along the axes on which `shape` has length one."""
    axes = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return array.sum(axis=axes, keepdims=True, dtype=float)


@dataclass(eq=False)
class Points:
    """Instants and dyads, as arrays that broadcast together.

    Attributes:
        weight: How much each point counts; zero where it is not at risk.
        statistic: The unscaled values of a history term at these points.
    """

    network: Network
    interval: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    time: np.ndarray
    weight: np.ndarray
    statistic: Callable[[Term], np.ndarray]

    def risk(self, shape: Shape) -> np.ndarray:
        """The weight at risk behind each entry of an array of this shape."""
        return sum_to(self.weight, shape)

    def covariate(self, covariate: Covariate, keys: np.ndarray) -> np.ndarray:
        return covariate.at(keys, self.time)


class Grid:
    """The cells of a network from interval `start` on. Arrays keep their smallest shape."""

    def __init__(self, network: Network, start: int = 0) -> None:
        n, p, _ = network.shape
        self.network, self.start = network, start
        self.shape = (n - start, p, p)
        self.interval = np.arange(start, n).reshape(-1, 1, 1)
        self.sender = np.arange(p).reshape(1, p, 1)
        self.receiver = np.arange(p).reshape(1, 1, p)
        self._risks: dict[Shape, np.ndarray] = {}

    @cached_property
    def time(self) -> np.ndarray:
        starts, stops = covered(self.network)
        return (starts + EDGE_TOLERANCE * (stops - starts))[self.interval]

    def statistic(self, term: Term) -> np.ndarray:
        return at_interval_starts(term, self.network, self.start)

    def covariate(self, covariate: Covariate, keys: np.ndarray) -> np.ndarray:
        """The values at each interval's start, looked up once per state of the table."""
        times = self.time.ravel()
        states = np.searchsorted(covariate.steps.clock, times, "right")
        _, first, state = np.unique(states, return_index=True, return_inverse=True)
        require_memory(
            8 * keys.size * (8 + (3 * len(times) if len(first) > 1 else 0)),
            f"The covariate {covariate.name!r}",
            "Use fewer nodes or longer intervals, or drop the term.",
        )
        values = np.concatenate([covariate.at(keys, times[k : k + 1, None, None]) for k in first])
        constant = all(np.array_equal(values[0], later, equal_nan=True) for later in values[1:])
        return values[:1] if constant else values[state]

    def risk(self, shape: Shape) -> np.ndarray:
        """How many cells at risk lie behind each entry of an array of this shape."""
        if shape not in self._risks:
            self._risks[shape] = self._total(shape, self.network.at_risk)
        return self._risks[shape]

    def pilot(self, shape: Shape, weight: Weight | None) -> np.ndarray:
        """Rough working weights of the cells at risk, summed to this shape."""
        if weight is None:
            counts = not (self.network.cells.value < 0).any()
            weight = (lambda y: y + 0.1) if counts else np.ones_like

        def weights(first: int, stop: int) -> np.ndarray:
            risk = self.network.at_risk(first, stop)
            response = np.where(risk, self.network.dense(first, stop), 0.0)
            values = np.where(risk, weight(response), 0.0)
            if not (np.isfinite(values) & (values >= 0)).all():
                raise InputError("The pilot weights of a spline must be finite and not negative.")
            return values

        return self._total(shape, weights)

    def _total(self, shape: Shape, cells: Callable[[int, int], np.ndarray]) -> np.ndarray:
        n, p, _ = self.shape
        step = max(1, _CHUNK_CELLS // p**2)
        total = np.zeros(shape)
        for k in range(0, n, step):
            part = sum_to(cells(self.start + k, self.start + min(k + step, n)), shape)
            total[slice(k, k + step) if shape[0] > 1 else slice(None)] += part
        return total


Places = Grid | Points


def first_at_risk(places: Places, faulty: np.ndarray) -> str | None:
    """Words for the first place at risk where `faulty` holds, if there is one."""
    if not faulty.any():
        return None
    faulty = faulty & (places.risk(faulty.shape) > 0)
    if not faulty.any():
        return None
    where = np.unravel_index(faulty.argmax(), faulty.shape)

    def labels(index: np.ndarray, names: np.ndarray) -> list[str]:
        varies = np.broadcast_shapes(index.shape, faulty.shape) == faulty.shape
        return [str(names[np.broadcast_to(index, faulty.shape)[where]])] if varies else []

    nodes = np.array(list(places.network.nodes), dtype=object)
    ends = " → ".join(map(repr, labels(places.sender, nodes) + labels(places.receiver, nodes)))
    when = labels(places.interval, np.array(list(places.network.intervals), dtype=object))
    return " in ".join([ends] * bool(ends) + [f"interval {k}" for k in when]) or "every cell"


def moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean and standard deviation, at any magnitude; the latter is 0 if constant."""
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
