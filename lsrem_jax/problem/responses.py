"""A network's values, exposures and masks as the engine's `Data`, checked against the family."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from lsrem_jax.engine.model.families import Family, Tally
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.pairs.tiles import Data
from lsrem_jax.engine.static_map import Marginal
from lsrem_jax.errors import InputError
from lsrem_jax.network.bypair import OverCells, varies_by_pair
from lsrem_jax.network.cells import is_count
from lsrem_jax.network.lazy import at_cells, pieces_of
from lsrem_jax.network.network import Network
from lsrem_jax.problem.embedding import spectral
from lsrem_jax.problem.tabulation import LazyCells, PairIndex, mapped, table

#: Past this many cells, counts are stored as the shortest integers that hold them.
_MANY_CELLS = 2_000_000
#: Up to this count, a cell's log-likelihood is accurate to a thousandth in single precision.
_SINGLE_COUNTS = 1000


#: A node with fewer events than this cannot be placed.
FEW_EVENTS = 5


class Responses:
    """A network's data as the likelihood needs them. Arrays keep their least broadcast shape.

    Attributes:
        masks: A cell is observed where all of these are true.
        offsets: Their sum is added to the linear predictor: log exposures and offset terms.
        trials: The binomial family's trials, or None.
        where, value: The observed non-zero cells.
        count: The number of observed cells; an undirected pair counts once.
        earlier: In an update, the network of the earlier intervals. Its events count in `met`.
    """

    def __init__(
        self,
        network: Network,
        family: Family,
        offset: OverCells | None = None,
        earlier: Network | None = None,
    ) -> None:
        self.network, self.family, self.earlier = network, family, earlier
        self._embeddings: dict[int, np.ndarray] = {}
        coverage = network.coverage[:, None, None]
        factors = (*network.exposures, coverage)
        self.exposed = [mapped(_positive, x) for x in factors if not _everywhere(_positive, x)]
        self.masks = self.exposed + ([] if network.observed is None else [network.observed])
        self.offsets = [] if offset is None else [offset]
        self.trials = None
        if family.support == "trials":
            self.trials = mapped(_product, np.ones((1, 1, 1)), *network.exposures)
        elif family.link != "identity":
            varying = (x for x in factors if not _everywhere(_zero_or_one, x))
            self.offsets += [mapped(_log, factor) for factor in varying]

        *where, value = network.cells
        for mask in self.masks:
            keep = np.broadcast_to(at_cells(mask, *where), value.shape)
            where, value = [index[keep] for index in where], value[keep]
        self.where, self.value = tuple(where), value
        self.count = network.count_at_risk()

    def check(self) -> None:
        """Raise `InputError` unless the family can be fitted to these values."""
        family, value = self.family, self.value
        if family.support in ("count", "binary", "trials"):
            self.network.require_counts(family.name)
        if self.count == 0:
            raise InputError("No cell is observed, so there is nothing to fit.")
        if len(value) == 0:
            raise InputError("The network has no events in its observed cells: nothing to fit.")
        if family.support in ("nonnegative", "positive"):
            self._refuse(value < 0, "cannot fit negative values", "Use family='gaussian'.")
        if family.support == "positive" and len(value) < self.count:
            raise InputError(
                f"The {family.name} family needs positive values, but {self.count - len(value):,} "
                "observed cells are zero. Leave them out with with_observed(net.counts > 0), or "
                "use family='quasipoisson'."
            )
        if family.support == "binary":
            self._refuse(value > 1, "needs values of 0 or 1", "Use counts > 0, or family='negbin'.")
        if family.support == "trials" and self.trials is not None:
            if not is_count(self.trials_of_values()).all() or (
                isinstance(self.trials, np.ndarray) and not is_count(self.trials).all()
            ):
                raise InputError("A binomial network's exposure is its trials: whole numbers.")
            remedy = "Give the number of trials as the network's exposure."
            self._refuse(value > self.trials_of_values(), "has more successes than trials", remedy)
        no_zeros = len(value) == self.count
        if family.link == "logit" and no_zeros and (value == self.trials_of_values()).all():
            raise InputError("Every trial is a success, so the log-odds have no finite fit.")
        exposures = self.network.exposures
        if family.link == "identity" and not all(_everywhere(_zero_or_one, x) for x in exposures):
            raise InputError(
                f"An exposure multiplies a rate, which the {family.name} family does not have. "
                "Divide the values by it, or use an offset(...) term."
            )
        if family.scaled and no_zeros and np.ptp(value) == 0:
            raise InputError(
                f"All observed values are {value[0]:g}, so the {family.name} family's dispersion "
                "would be zero."
            )

    def trials_of_values(self) -> Any:
        return 1.0 if self.trials is None else at_cells(self.trials, *self.where)

    def data(self, cells: LazyCells, response: np.ndarray | None = None) -> Data:
        """The engine's data for these pairs, in NumPy. Pass `response` if it is known already."""
        pairs = cells.pairs
        if response is None:
            listed = pairs.listed()
            response = self.on_pairs(listed.sender, listed.receiver)
            response[~listed.counted] = 0
        masks = tuple(table(mask, cells) for mask in self.masks)
        offsets = tuple(table(offset, cells) for offset in self.offsets)
        trials = None if self.trials is None else table(self.trials, cells)
        shape = len(self.network.nodes), self.network.directed
        return Data(pairs, response, masks, offsets, trials, self.tally, *shape)

    def roles(self) -> np.ndarray:
        """(role, node): who can send and who can receive, or one row if undirected."""
        network = self.network
        if network.modes is not None:
            return network.modes == np.arange(2)[:, None]
        return np.ones((1 + network.directed, len(network.nodes)), bool)

    @cached_property
    def met(self) -> tuple[PairIndex, np.ndarray]:
        """The pairs with an observed non-zero cell, and the pair of each such cell."""
        ends = self.where[1:]
        if self.earlier is not None:
            ends = map(np.append, ends, self.earlier.cells[1:3])
        index, row = PairIndex.of_cells(*ends, network=self.network)
        return index, row[: len(self.value)]

    @cached_property
    def ties(self) -> np.ndarray:
        """(interval, node): the number of each node's observed non-zero cells."""
        (intervals, nodes, _), (interval, *ends) = self.network.shape, self.where
        places = np.concatenate([interval.astype(np.int64) * nodes + end for end in ends])
        return np.bincount(places, minlength=intervals * nodes).reshape(intervals, nodes)

    @cached_property
    def events(self) -> np.ndarray:
        """Each node's number of events, or of non-zero cells if the values are amounts."""
        counting = self.family.support in ("count", "binary", "trials")
        weight, nodes = self.value if counting else None, len(self.network.nodes)
        return np.add(*(np.bincount(end, weight, nodes) for end in self.where[1:]))

    @cached_property
    def marginal(self) -> Marginal:
        return Marginal.of(self.value, self.count)

    @property
    def unit(self) -> float:
        return float(self.marginal.unit(self.family.link))

    @cached_property
    def small_counts(self) -> bool:
        """Whether single precision is accurate enough for the cells with events."""
        counting = self.family.support in ("count", "binary", "trials")
        return counting and bool(self.value.max(initial=0) <= _SINGLE_COUNTS)

    @cached_property
    def high_value(self) -> float:
        """The 99th percentile of the non-zero values."""
        return float(np.quantile(self.value, 0.99, method="lower"))

    @cached_property
    def at_risk(self) -> np.ndarray:
        """(interval, node): whether the exposures by node leave it any role."""
        (intervals, nodes, _), roles = self.network.shape, self.roles()[[0, -1], None]
        places = np.arange(intervals)[:, None], np.arange(nodes), np.arange(nodes)
        found = roles.repeat(intervals, 1)
        for piece in (x for array in self.network.exposures for x in pieces_of(array, nodes)):
            if not varies_by_pair(piece.source):
                single = np.array(piece.source.shape[:0:-1]) == 1
                found[single | (not self.network.directed)] &= piece.at(*places) > 0
        return found[0] | found[1]

    def embedding(self, dim: int) -> np.ndarray:
        """(node, dim): a spectral embedding of the network. It is slow, so it is cached."""
        if dim not in self._embeddings:
            (met, row), least = self.met, self.value.min(initial=np.inf)
            totals = np.bincount(row, self.value, len(met)) / least
            self._embeddings[dim] = spectral(met, np.log1p(np.maximum(totals, 1)), dim)
        return self._embeddings[dim]

    def on_pairs(self, sender: AnyArray, receiver: AnyArray) -> np.ndarray:
        """(pair, interval) responses, zero where unobserved. Many counts take a short type."""
        (index, row), intervals = self.met, self.network.shape[0]
        short = len(sender) * intervals > _MANY_CELLS and is_count(self.value).all()
        dtype = np.min_scalar_type(int(self.value.max(initial=0))) if short else float
        rows = np.zeros(
            (len(index) + 1, intervals), dtype if np.dtype(dtype).itemsize < 8 else float
        )
        rows[row, self.where[0]] = self.value
        return rows[index.find(sender, receiver)]

    @cached_property
    def tally(self) -> Tally:
        constant = self.family.constant(self.value, self.trials_of_values()).sum()
        values, frequency = np.zeros(0), np.zeros(0)
        if self.family.dispersed and self.family.support == "count":
            values, frequency = np.unique(self.value, return_counts=True)
        # Padded to one of a few sizes, so that networks of one shape share one compiled program.
        size = 256
        while size <= len(values):
            size *= 16
        padded = np.zeros((2, size))
        padded[:, : len(values)] = values, frequency
        padded[1, -1] = self.count - frequency.sum()
        return Tally(padded[0], padded[1], np.asarray(constant))

    def _refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            first = int(np.argmax(bad))
            interval, sender, receiver = (index[first] for index in self.where)
            nodes = self.network.nodes
            raise InputError(
                f"The {self.family.name} family {problem}: the cell from {nodes[sender]!r} to "
                f"{nodes[receiver]!r} in interval {interval} is {self.value[first]:g}. {remedy}"
            )


def _everywhere(test: Callable[[np.ndarray], np.ndarray], array: OverCells) -> bool:
    """Whether the test is known to hold in every cell."""
    return isinstance(array, np.ndarray) and bool(test(array).all())


def _positive(factor: np.ndarray) -> np.ndarray:
    return factor > 0


def _zero_or_one(factor: np.ndarray) -> np.ndarray:
    return (factor == 0) | (factor == 1)


def _log(factor: np.ndarray) -> np.ndarray:
    return np.log(np.where(factor > 0, factor, 1))


def _product(*factors: np.ndarray) -> np.ndarray:
    return math.prod(factors, start=np.ones(()))
