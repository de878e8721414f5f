"""Each node's observed events: how many in each interval, and when the first and the last fell."""

from typing import NamedTuple

import numpy as np

from lsrem_jax.network.cells import Entries, is_count
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.timeline import interval_of


class NodeEvents(NamedTuple):
    """The events of each node.

    Attributes:
        unit: "event", or "tie" if the values are not counts, and so the non-zero cells are counted.
        counts: (role, interval, node). A directed one-mode network has the roles sender and
            receiver, and any other has one role.
        first, last: Each node's times on the axis of the edges, or NaN if it has no event. In a
            network without event times they are the starts of intervals.
    """

    unit: str
    counts: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @property
    def totals(self) -> np.ndarray:
        return self.counts.sum((0, 1))


def observed_cells(network: Network) -> Entries:
    """The non-zero cells, without those that were masked."""
    kept = np.broadcast_to(network._is_at_risk(*network.cells[:3]), network.cells.value.shape)
    return Entries(*(column[kept] for column in network.cells))


def node_events(network: Network) -> NodeEvents:
    interval, sender, receiver, value = observed_cells(network)
    (intervals, nodes, _), are_counts = network.shape, bool(is_count(value).all())
    weights, offsets = value if are_counts else None, interval.astype(np.int64) * nodes
    counts = np.array(
        [np.bincount(offsets + end, weights, intervals * nodes) for end in (sender, receiver)],
        float,
    ).reshape(2, intervals, nodes)
    if network.two_mode or not network.directed:
        counts = counts.sum(0, keepdims=True)
    time = network.edges[interval]
    if (log := network._log) is not None:
        cells = interval_of(log.time, network.edges), log.sender, log.receiver
        time, sender, receiver = log.take(network._is_at_risk(*cells) & (log.weights() != 0))[:3]
    first, last = np.full((2, nodes), np.nan)
    for end in (sender, receiver):
        np.fmin.at(first, end, time)
        np.fmax.at(last, end, time)
    return NodeEvents("event" if are_counts else "tie", counts, first, last)
