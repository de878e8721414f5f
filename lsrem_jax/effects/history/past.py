"""The weight of earlier events at the start of each interval, from sparse counts."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.network.lazy import find_pairs
from lsrem_jax.network.network import Network

_MOST_LEGS = 2**22  # the number of ties that the search for two-paths handles at once


class HistoryMemory(NamedTuple):
    """The window and half-life of a statistic, in the network's time unit; infinite if not set."""

    window: float
    half_life: float


class Past:
    """The weight of earlier events for each pair, at the start of each of the intervals `start:`.

    The events of a cell are taken as spread evenly over its interval. A tie is an ordered pair with
    at least one event. Events before the network's start are binned too, so that they count as they
    would in a network that began earlier.
    """

    def __init__(self, network: Network, memory: HistoryMemory, start: int) -> None:
        self.memory, self.nodes = memory, len(network.nodes)
        seen = network._is_at_risk(*network.cells[:3])
        period, sender, receiver, value = (part[seen] for part in network.cells)
        self.left, self.right = network.edges[:-1], network.edges[1:]
        if (log := network._history) is not None and len(log.time):
            left, right, earlier = network._timeline.before(log.time)
            self.left, self.right = np.append(left, self.left), np.append(right, self.right)
            period, value = np.append(earlier, period + len(left)), np.append(log.weights(), value)
            sender, receiver = np.append(log.sender, sender), np.append(log.receiver, receiver)
        if not network.directed:
            sender, receiver = np.append(sender, receiver), np.append(receiver, sender)
            period, value = np.tile(period, 2), np.tile(value, 2)
        self.first = len(self.left) - network.shape[0] + start
        self.is_signed = bool((value < 0).any())
        self.keys, tie = np.unique(
            sender.astype(np.int64) * self.nodes + receiver, return_inverse=True
        )
        # The last row is empty. It stands for all pairs without events.
        self._counts = _sparse(value, tie, period, (len(self.keys) + 1, len(self.left)))

    def of_all_pairs(self) -> Iterator[np.ndarray]:
        """The (p, p) matrix of each interval."""
        for weights in self._weighted(self._counts):
            matrix = np.zeros((self.nodes, self.nodes))
            matrix.flat[self.keys] = weights[:-1]
            yield matrix

    def of_pairs(self, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        """The weights of these pairs, with the axes (interval, pair)."""
        ties = find_pairs(self.keys, sender, receiver, self.nodes)
        return np.array(list(self._weighted(self._counts[ties])))

    @cached_property
    def degrees(self) -> tuple[np.ndarray, np.ndarray]:
        """What each node has sent, and what it has received: (interval, node)."""
        counts = self._counts.tocoo()
        shape = (self.nodes, len(self.left))
        sent, received = (
            np.array(
                list(self._weighted(_sparse(counts.data, node[counts.row], counts.col, shape)))
            )
            for node in np.divmod(self.keys, self.nodes)
        )
        return sent, received

    def two_paths(
        self, sender: np.ndarray, receiver: np.ndarray, inward: tuple[bool, bool]
    ) -> np.ndarray:
        """Σ_h min(weight between sender and h, weight between receiver and h): (interval, pair).

        `inward` says, for the sender and for the receiver, whether to use the tie from h to that
        node rather than the tie from that node to h.
        """
        first, second = (self._partners[way] for way in inward)
        legs = np.cumsum(np.diff(first.indptr)[sender] + np.diff(second.indptr)[receiver])
        cuts = np.flatnonzero(np.diff(legs // _MOST_LEGS)) + 1
        sums = []
        for i, j in zip(np.split(sender, cuts), np.split(receiver, cuts), strict=True):
            pair, third = first[i].multiply(second[j]).nonzero()
            ties = [
                find_pairs(self.keys, *((third, end) if way else (end, third)), self.nodes)
                for end, way in zip((i[pair], j[pair]), inward, strict=True)
            ]
            used, places = np.unique(np.concatenate(ties), return_inverse=True)
            weaker = (
                x[places].reshape(2, -1).min(axis=0) for x in self._weighted(self._counts[used])
            )
            sums.append(np.array([np.bincount(pair, x, len(i)) for x in weaker], float))
        return np.hstack(sums)

    @cached_property
    def _partners(self) -> tuple[Any, Any]:
        """Sparse adjacency matrices: row i has the nodes that i sends to, or receives from."""
        sender, receiver = np.divmod(self.keys, self.nodes)
        tied, shape = np.ones(len(sender), bool), (self.nodes, self.nodes)
        return _sparse(tied, sender, receiver, shape), _sparse(tied, receiver, sender, shape)

    def _weighted(self, counts: Any) -> Iterator[np.ndarray]:
        """The weight of each row of a sparse (row, period) array, at the start of each interval."""
        counts, (window, half_life) = counts.tocsc(), self.memory
        lengths = self.right - self.left

        def total(first: int, shares: np.ndarray) -> np.ndarray:
            bounds = counts.indptr[first : first + len(shares) + 1]
            span = slice(bounds[0], bounds[-1])
            weights = counts.data[span] * np.repeat(shares, np.diff(bounds))
            return np.bincount(counts.indices[span], weights, counts.shape[0]).astype(float)

        if window < math.inf:
            for k in range(self.first, len(lengths)):
                first = min(int(np.searchsorted(self.right, self.left[k] - window)), k)
                inside = window - (self.left[k] - self.right[first:k])
                yield total(first, np.clip(inside / lengths[first:k], 0.0, 1.0))
            return
        decay = math.log(2) * lengths / half_life
        shares = np.divide(-np.expm1(-decay), decay, out=np.ones(len(decay)), where=decay > 0)
        ages = self.left[self.first] - self.right[: self.first]
        weights = total(0, shares[: self.first] * np.exp2(-ages / half_life))
        for k in range(self.first, len(lengths)):
            yield weights
            weights = weights * math.exp(-decay[k]) + total(k, shares[k : k + 1])


def _sparse(values: np.ndarray, row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    return csr_array((values, (row, column)), shape=shape)
