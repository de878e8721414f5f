"""The sparse forms of a network: its non-zero cells and the events behind them."""

from typing import NamedTuple

import numpy as np

from lsrem_jax.errors import InputError

Shape = tuple[int, int, int]


class Cells(NamedTuple):
    """Non-zero cells off the diagonal, sorted by interval, sender and receiver.

    An undirected network lists each pair once, with sender < receiver.
    """

    interval: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    value: np.ndarray


class EventTimes(NamedTuple):
    """Events sorted by time. `sender` and `receiver` are positions in the network's nodes."""

    time: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    weight: np.ndarray


class EventLog(NamedTuple):
    """Events in the order read.

    `weight` is None if all are 1. `row` is each event's place in its source, kept only if some
    weight is not a count, since only then can a message need it.
    """

    time: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    weight: np.ndarray | None = None
    row: np.ndarray | None = None

    def take(self, which: np.ndarray) -> "EventLog":
        """The events picked by a mask or by positions."""
        if which.dtype == bool and which.all():
            return self
        time, sender, receiver = self.time[which], self.sender[which], self.receiver[which]
        weight, row = (None if part is None else part[which] for part in (self.weight, self.row))
        return EventLog(time, sender, receiver, weight, row)

    def renumbered(self, position: np.ndarray) -> "EventLog":
        """With node k moved to `position[k]`; events of nodes at -1 are left out."""
        moved = self._replace(sender=position[self.sender], receiver=position[self.receiver])
        return moved.take((moved.sender >= 0) & (moved.receiver >= 0))

    def weights(self) -> np.ndarray:
        """The weights, with ones spelled out."""
        return np.ones(len(self.time)) if self.weight is None else self.weight


def is_count(values: np.ndarray) -> np.ndarray:
    """Which values are whole and not negative."""
    return (values >= 0) & (values == np.floor(values))


def frozen(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def cell_keys(
    interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray, shape: Shape, directed: bool
) -> np.ndarray:
    """One integer per entry, which sorts like (interval, sender, receiver)."""
    n, p, _ = shape
    if n * p * p >= 2**63:
        raise InputError(f"{n:,} intervals of {p:,} nodes are too many cells. Keep fewer of them.")
    if not directed:
        sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
    keys = interval.astype(np.int32 if n * p * p < 2**31 else np.int64)
    keys *= p
    keys += sender
    keys *= p
    keys += receiver
    return keys


def sum_by_key(keys: np.ndarray, values: np.ndarray | None, shape: Shape) -> Cells:
    """Add up `values` (ones if None) that share a key. `keys` may be reordered in place."""
    n, p, _ = shape
    if n * p * p <= len(keys):
        totals = np.bincount(keys, values)
        keys = np.flatnonzero(totals)
        totals = totals[keys]
    else:
        if values is None:
            keys.sort()
        else:
            order = np.argsort(keys, kind="stable")
            keys, values = keys[order], values[order]
            del order
        is_first = np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
        firsts = np.flatnonzero(is_first)
        if values is None:
            totals = np.diff(firsts, append=len(keys))
        else:
            totals = np.add.reduceat(values, firsts) if len(keys) else values
        keys = keys[firsts]
        del firsts
        if not totals.all():
            keys, totals = keys[totals != 0], totals[totals != 0]
    totals = totals.astype(np.float64, copy=False)
    keys, receiver = np.divmod(keys, p)
    receiver = receiver.astype(np.int32, copy=False)
    interval, sender = (part.astype(np.int32, copy=False) for part in np.divmod(keys, p))
    return Cells(interval, sender, receiver, totals)


def renumbered_cells(cells: Cells, position: np.ndarray, shape: Shape, directed: bool) -> Cells:
    """With node k moved to `position[k]`; cells of nodes at -1 are left out."""
    sender, receiver = position[cells.sender], position[cells.receiver]
    kept = (sender >= 0) & (receiver >= 0)
    keys = cell_keys(cells.interval[kept], sender[kept], receiver[kept], shape, directed)
    return sum_by_key(keys, cells.value[kept], shape)


def cells_between(cells: Cells, start: int, stop: int) -> Cells:
    """The cells of intervals `start` to `stop`, with intervals counted from `start`."""
    first, last = np.searchsorted(cells.interval, np.array([start, stop], np.int32))
    interval, sender, receiver, value = (part[first:last] for part in cells)
    return Cells(interval - np.int32(start), sender, receiver, value)
