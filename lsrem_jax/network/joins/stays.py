"""Nodes that enter and leave, perhaps several times. A pair is at risk while both are present."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted, listed, quoted
from lsrem_jax.errors import InputError
from lsrem_jax.network import risk
from lsrem_jax.network.base import AnyNetwork, NetworkBase
from lsrem_jax.network.bypair import OverCells
from lsrem_jax.network.cells import copies
from lsrem_jax.network.joins.keys import key_column, nodes_of
from lsrem_jax.network.lazy import SharedTime
from lsrem_jax.network.time.timeline import interval_of, slack
from lsrem_jax.tabular.roles import find_role
from lsrem_jax.tabular.table import open_table


class Stays(NamedTuple):
    """Disjoint stays, sorted by node and time. Every node has at least one."""

    node: np.ndarray
    enter: np.ndarray
    leave: np.ndarray


def with_presence(network: AnyNetwork, source: Any) -> AnyNetwork:
    """The network with the stays in the table `source` turned into exposures."""
    stays, notes = _read(network, source)
    exposed = network._exposed(*_factors(network, stays))
    notes = exposed.notes + notes + _check_events(network, stays)
    return replace(exposed, notes=notes, _presence_stated=True)


def _read(network: NetworkBase, source: Any) -> tuple[Stays, tuple[str, ...]]:
    """The table's stays, and a note of any rows that are not for a node of the network.

    Overlapping stays are merged, and a node that is not listed gets an unbounded one.
    """
    table = open_table(source).whole()
    names = list(table.frame.columns)
    node, enter, leave = (find_role(names, role) for role in ("node", "enter", "leave"))
    if node is None and network.two_mode:
        free = [name for name in names if name not in (enter, leave)]
        node = key_column(network, free, "sender") or key_column(network, free, "receiver")
    if node is None or (enter is None and leave is None):
        raise InputError(
            f"A table of presence needs the columns node, enter and leave, but {table.name} has "
            f"{listed(names)}."
        )

    def bounds(name: str | None, default: float) -> np.ndarray:
        if name is None:
            return np.full(len(table.frame), default)
        times = network.to_time(table.column(name))
        return np.where(np.isnan(times), default, times)

    nodes = nodes_of(network, table, node)
    enters, leaves = bounds(enter, -np.inf), bounds(leave, np.inf)
    if (leaves < enters).any():
        row = int((leaves < enters).argmax())
        label = quoted(table.column(node).iloc[row])
        raise InputError(f"The node {label} leaves before it enters, in {table.locate(row)}.")

    notes = ()
    if len(unknown := table.column(node).to_numpy()[nodes < 0]):
        notes = (
            f"Left out {counted(len(unknown), 'row')} of the table of presence, for labels that "
            f"are not nodes of the network: {listed(pd.unique(unknown), 3)}. A node with no row is "
            "always present.",
        )

    always = np.setdiff1d(np.arange(len(network.nodes)), nodes)
    forever = np.full(len(always), np.inf)
    nodes, enters, leaves = map(np.append, (nodes, enters, leaves), (always, -forever, forever))
    order = np.lexsort((enters, nodes))[np.count_nonzero(nodes < 0) :]
    nodes, enters = nodes[order], enters[order]
    until = pd.Series(leaves[order]).groupby(nodes).cummax().to_numpy()
    begins = np.append(True, (nodes[1:] != nodes[:-1]) | (enters[1:] > until[:-1]))
    return Stays(nodes[begins], enters[begins], until[np.roll(begins, -1)]), notes


def _factors(network: NetworkBase, stays: Stays) -> list[OverCells]:
    """Exposures whose product is the fraction of each interval that a pair is present together.

    They are the sender's own fraction, the receiver's and, if two nodes are each present for only
    part of the same interval, the correction `SharedTime`.
    """
    n, p, _ = network.shape
    edges = np.clip(network.edges, *network.span)
    first, last = (np.clip(np.searchsorted(edges, x, "right") - 1, 0, n - 1) for x in stays[1:])
    stay, number = copies(last - first + 1)
    interval = first[stay] + number
    width = np.maximum(np.diff(edges), np.finfo(float).tiny)[interval]
    left, right = edges[interval], edges[interval + 1]
    begin, end = ((np.clip(x[stay], left, right) - left) / width for x in stays[1:])
    place = interval * p + stays.node[stay]
    present = np.minimum(np.bincount(place, end - begin, n * p), 1).reshape(n, p)
    factors: list[OverCells] = [present[:, :, None], present[:, None, :]]

    partial = (present > 0) & (present < 1)
    partial &= partial.sum(axis=1, keepdims=True) > 1
    if partial.any():
        slots = np.where(partial, np.cumsum(partial).reshape(n, p) - 1, -1)
        slot = slots.ravel()[place]
        order = np.lexsort((begin, slot))
        order = order[(slot[order] >= 0) & (end > begin)[order]]
        overlap = SharedTime(network.shape, slots, slot[order], begin[order], end[order])
        factors.append(risk.plain_if_small(overlap))
    return factors


def _check_events(network: NetworkBase, stays: Stays) -> tuple[str, ...]:
    """Raise `InputError` for an observed event outside a stay.

    Events at the exact time of leaving are kept, and the note that is returned counts them.
    """
    log = network._log
    if log is None:
        return ()
    cells = (interval_of(log.time, network.edges), log.sender, log.receiver)
    log = log.take(network._is_at_risk(*cells) & (log.weights() != 0))
    time, node = np.tile(log.time, 2), np.append(log.sender, log.receiver).astype(np.int64)
    tolerance = slack(network.edges)
    clock, rank = np.unique(stays.enter, return_inverse=True)
    entered = node * (len(clock) + 1) + np.searchsorted(clock, time + tolerance, "right")
    stay = np.searchsorted(stays.node * (len(clock) + 1) + rank, entered) - 1
    outside = (stay < 0) | (stays.node[stay] != node) | (time > stays.leave[stay] + tolerance)
    if outside.any():
        k = int(np.flatnonzero(outside)[time[outside].argmin()])
        events = counted(int(outside.reshape(2, -1).any(axis=0).sum()), "event")
        raise InputError(
            f"The times of presence leave {events} outside a node's stay; the first is of "
            f"{network.nodes[node[k]]!r} at {network._timeline.axis.plain(float(time[k]))}. "
            "Correct the times of presence, or leave those events out."
        )
    leaving = int((time >= stays.leave[stay]).reshape(2, -1).any(axis=0).sum())
    return (f"Kept {counted(leaving, 'event')} at the very time that a node leaves.",) * bool(
        leaving
    )
