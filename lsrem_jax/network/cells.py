"""The sparse forms of a network: its non-zero cells and the events behind them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.common.chunks import BLOCK, by_block, in_threads, joined, slices
from lsrem_jax.errors import InputError

Shape = tuple[int, int, int]


class Entries(NamedTuple):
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
    """Events in the order in which they were read.

    `weight` is None if all weights are 1. `row` is each event's row in its source. It is kept only
    if some weight is not a count, since only that error message needs it. If the events are spells,
    `end` has their end times; an open start or end is infinite.
    """

    time: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    weight: np.ndarray | None = None
    row: np.ndarray | None = None
    end: np.ndarray | None = None

    def take(self, which: np.ndarray) -> "EventLog":
        """The events picked by a mask or by positions."""
        if which.dtype == bool and which.all():
            return self

        def picked(part: np.ndarray | None) -> Any:
            return None if part is None else part[which]

        is_long = len(which) > BLOCK
        return EventLog(*(in_threads(picked, self) if is_long else map(picked, self)))

    def renumbered(self, position: np.ndarray) -> "EventLog":
        """With node k moved to `position[k]`; events of nodes at -1 are left out."""
        moved = self._replace(sender=position[self.sender], receiver=position[self.receiver])
        return moved.take((moved.sender >= 0) & (moved.receiver >= 0))

    def weights(self) -> np.ndarray:
        """The weights as an array, which is all ones if `weight` is None."""
        return np.ones(len(self.time)) if self.weight is None else self.weight


def is_count(values: np.ndarray) -> np.ndarray:
    """Which values are whole and not negative."""
    return (values >= 0) & (values == np.floor(values))


def copies(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each item m `counts[m]` times. Returns each copy's item and its number from 0."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def union(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """The sorted distinct integers in all pieces. On millions, far faster than `np.unique`."""
    codes = np.concatenate(pieces)
    codes.sort()
    return codes[np.append(True, codes[1:] != codes[:-1])[: len(codes)]]


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view of the array."""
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


def sum_by_key(keys: np.ndarray, values: np.ndarray | None, shape: Shape) -> Entries:
    """Add up `values` (ones if None) that share a key. `keys` may be reordered in place."""
    n, p, _ = shape
    if values is None:
        keys, totals = _tally(keys, n * p * p)
    elif n * p * p <= len(keys):
        totals = np.bincount(keys, values)
        keys = np.arange(len(totals))
    else:
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.diff(keys, prepend=keys.dtype.type(-1)) != 0)
        with np.errstate(over="ignore", invalid="ignore"):
            totals = np.add.reduceat(values[order], firsts) if len(keys) else values
        keys = keys[firsts]
    if values is not None and not totals.all():
        keys, totals = keys[totals != 0], totals[totals != 0]
    interval = by_block(lambda x: (x // (p * p)).astype(np.int32), keys)
    sender = by_block(lambda x: (x // p - x // (p * p) * p).astype(np.int32), keys)
    receiver = by_block(lambda x: (x - x // p * p).astype(np.int32), keys)
    return Entries(interval, sender, receiver, totals.astype(np.float64, copy=False))


def _tally(keys: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, all below `bound`, and how often each occurs."""
    if len(keys) <= BLOCK:
        return np.unique(keys, return_counts=True)
    is_dense = bound <= 8 * len(keys) and max(bound, len(keys)) < 2**27
    parts = _tally_by_table(keys, bound) if is_dense else _tally_by_sorting(keys)
    distinct, counts = zip(*parts, strict=True)
    sizes = [len(part) for part in distinct]
    return joined(distinct, sizes, keys.dtype, np.asarray), joined(counts, sizes, float, np.asarray)


def _tally_by_table(keys: np.ndarray, bound: int) -> list[tuple[np.ndarray, np.ndarray]]:
    table = np.zeros(bound, np.int32)
    for piece in slices(len(keys)):
        np.add.at(table, keys[piece].astype(np.intp), np.int32(1))

    def filled(piece: slice) -> tuple[np.ndarray, np.ndarray]:
        places = np.flatnonzero(table[piece] != 0)
        return (places + piece.start).astype(keys.dtype), table[piece].take(places)

    return in_threads(filled, slices(bound, 4 * BLOCK))


def _tally_by_sorting(keys: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    middle = len(keys) // 2
    keys.partition(middle)
    in_threads(np.ndarray.sort, [keys[:middle], keys[middle:]])
    cuts = np.unique(np.searchsorted(keys, keys[::BLOCK]))[1:]

    def runs(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bounds = np.flatnonzero(np.concatenate([[True], block[1:] != block[:-1], [True]]))
        return block.take(bounds[:-1]), np.diff(bounds).astype(np.uint32)

    return in_threads(runs, np.split(keys, cuts))


def renumbered_cells(cells: Entries, position: np.ndarray, shape: Shape, directed: bool) -> Entries:
    """With node k moved to `position[k]`; cells of nodes at -1 are left out."""
    sender, receiver = position[cells.sender], position[cells.receiver]
    kept = (sender >= 0) & (receiver >= 0)
    keys = cell_keys(cells.interval[kept], sender[kept], receiver[kept], shape, directed)
    return sum_by_key(keys, cells.value[kept], shape)


def cells_between(cells: Entries, start: int, stop: int) -> Entries:
    """The cells of intervals `start` to `stop`, with intervals counted from `start`."""
    first, last = np.searchsorted(cells.interval, np.array([start, stop], np.int32))
    interval, sender, receiver, value = (part[first:last] for part in cells)
    return Entries(interval - np.int32(start), sender, receiver, value)
