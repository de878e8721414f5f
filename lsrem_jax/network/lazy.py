"""Lazy masks and exposures for large networks, computed only for the requested cells."""

import abc
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.common.memory import require_memory
from lsrem_jax.network.bypair import ByPair, OverCells
from lsrem_jax.network.cells import Shape, copies

#: How many cells are worked on at once.
CHUNK_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class ByCell(ByPair):
    """A `ByPair` that can also be evaluated at single cells. Saving it stores only its fields."""

    size: Shape

    @property
    def shape(self) -> Shape:
        return self.size

    @abc.abstractmethod
    def at(self, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        """The values of these cells; the arguments broadcast."""

    def on_pairs(self, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        interval = np.arange(self.size[0])[:, None]
        chunks = slices(max(len(sender), 1), max(CHUNK_CELLS // len(interval), 1))
        return np.hstack([self.at(interval, sender[chunk], receiver[chunk]) for chunk in chunks])


def at_cells(
    array: OverCells, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray
) -> np.ndarray:
    """The entries of a mask or an exposure at the given cells; the indices broadcast."""
    places = zip((interval, sender, receiver), array.shape, strict=True)
    t, i, j = (index if length > 1 else np.zeros((), int) for index, length in places)
    if isinstance(array, ByCell):
        entries = array.at(t, i, j)
    elif isinstance(array, ByPair):
        i, j = np.broadcast_arrays(i, j)
        entries = array.on_pairs(i.ravel(), j.ravel())[t, np.arange(i.size).reshape(i.shape)]
    else:
        entries = array[t, i, j]
    return np.broadcast_to(entries, np.broadcast(interval, sender, receiver).shape)


def whole(array: OverCells) -> np.ndarray:
    """A mask or an exposure as a plain array."""
    if not isinstance(array, ByPair):
        return array
    n, p, _ = array.shape
    require_memory(24.0 * n * p * p, "a mask or exposure of all cells", "Take fewer intervals")
    return np.array(at_cells(array, *np.ix_(*map(np.arange, array.shape))))


@dataclass(frozen=True, eq=False)
class HeldOut(ByCell):
    """A mask that is False in fold `fold` of `folds` or, with `invert`, True only there.

    A hash of the seed and the cell's position assigns each cell to a fold.
    """

    folds: int
    fold: int
    seed: int
    symmetric: bool
    invert: bool

    def at(self, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        if self.symmetric:
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
        salt = _mixed(np.array([self.seed], np.uint64) + np.uint64(1))
        pair = _mixed(
            (sender.astype(np.uint64) << np.uint64(32) | receiver.astype(np.uint64)) + salt
        )
        # Only this last round of the hash runs once per cell, so it is short and uses 32 bits.
        code = pair.astype(np.uint32) ^ _mixed(interval.astype(np.uint64) - salt).astype(np.uint32)
        code *= np.uint32(0x9E3779B1)
        code ^= code >> np.uint32(15)
        code *= np.uint32(0x85EBCA6B)
        return (code // np.uint32(-(-(2**32) // self.folds)) == self.fold) == self.invert


def _mixed(codes: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64: each bit of the input flips about half of the output."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        codes = (codes ^ codes >> np.uint64(shift)) * np.uint64(factor)
    return codes ^ codes >> np.uint64(31)


@dataclass(frozen=True, eq=False)
class Listed(ByCell):
    """Values for a list of pairs, whose sorted `keys` are sender * p + receiver.

    `values` has the shape (n or 1, pairs + 1). Its last column applies to all unlisted pairs.
    """

    keys: np.ndarray
    values: np.ndarray

    def at(self, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        return self.values[interval, find_pairs(self.keys, sender, receiver, self.size[1])]


def find_pairs(keys: np.ndarray, sender: np.ndarray, receiver: np.ndarray, p: int) -> np.ndarray:
    """The position of each pair in the sorted `keys`, or `len(keys)` if it is not there."""
    wanted = sender.astype(np.int64) * p + receiver
    place = np.zeros(wanted.shape, np.intp)
    if not len(keys):
        return place
    order = np.argsort(wanted, axis=None)  # a search in order stays in the processor's cache
    place.flat[order] = np.searchsorted(keys, wanted.ravel()[order])
    return np.where(keys.take(place, mode="clip") == wanted, place, len(keys))


@dataclass(frozen=True, eq=False)
class SharedTime(ByCell):
    """The factor that turns the product of two nodes' presence into their joint presence.

    If nodes i and j are present for the fractions f_i and f_j of an interval, and together for
    f_ij, the value is f_ij / (f_i f_j). It is 1 unless both are present for only part of the
    interval. A "slot" is a node and an interval with such partial presence.

    Attributes:
        slots: (n, p): the number of each slot, and -1 where there is none.
        slot, begin, end: One entry for each stay within a slot: the slot's number, and the stay's
            bounds as fractions of the interval. The stays are disjoint and sorted.
    """

    slots: np.ndarray
    slot: np.ndarray
    begin: np.ndarray
    end: np.ndarray

    @cached_property
    def _cumulative_time(self) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative time present, as knots and values. Slot k occupies [2k, 2k + 1]."""
        knots = (2 * self.slot[:, None] + np.column_stack([self.begin, self.end])).ravel()
        return knots, np.repeat(np.cumsum(np.append(0, self.end - self.begin)), 2)[1:-1]

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each slot: the index of its first stay, its number of stays, their total length."""
        counts = np.bincount(self.slot)
        return np.cumsum(counts) - counts, counts, np.bincount(self.slot, self.end - self.begin)

    def at(self, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        one, other = np.broadcast_arrays(
            self.slots[interval, sender], self.slots[interval, receiver]
        )
        both = (one >= 0) & (other >= 0)
        one, other = np.minimum(one[both], other[both]), np.maximum(one[both], other[both])
        firsts, counts, lengths = self._totals
        shared = np.zeros(len(one))
        for chunk in slices(len(one), max(CHUNK_CELLS // int(counts.max()), 1)):
            cell, number = copies(counts[one[chunk]])
            stay, origin = firsts[one[chunk]][cell] + number, 2 * other[chunk][cell]
            begin, end = (
                np.interp(origin + x[stay], *self._cumulative_time) for x in (self.begin, self.end)
            )
            shared[chunk] = np.bincount(cell, end - begin)
        ratio = np.ones(both.shape)
        ratio[both] = shared / (lengths[one] * lengths[other])
        return ratio


class Piece(NamedTuple):
    """The array `source`, reindexed along each axis. The value is 1 where an index is -1."""

    source: OverCells
    intervals: np.ndarray
    senders: np.ndarray
    receivers: np.ndarray

    def at(self, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        t = self.intervals.take(interval, mode="clip")
        i, j = self.senders[sender], self.receivers[receiver]
        values = at_cells(self.source, *(np.maximum(index, 0) for index in (t, i, j)))
        outside = [index < 0 for index in (t, i, j) if index.min(initial=0) < 0]
        for gap in outside:
            values = np.where(gap, values.dtype.type(1), values)
        return values


@dataclass(frozen=True, eq=False)
class Product(ByCell):
    """A product of pieces. It results from slicing, joining or renumbering lazy arrays."""

    pieces: tuple[Piece, ...]

    def at(self, interval: np.ndarray, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        values = np.ones(np.broadcast(interval, sender, receiver).shape, bool)
        for piece in self.pieces:
            values = values * piece.at(interval, sender, receiver)
        return values


def pieces_of(array: OverCells, p: int) -> tuple[Piece, ...]:
    if isinstance(array, Product):
        return array.pieces
    return (Piece(array, np.arange(array.shape[0]), np.arange(p), np.arange(p)),)


def at_intervals(array: OverCells, intervals: np.ndarray, p: int) -> tuple[Piece, ...]:
    """The pieces of an array whose interval `intervals[k]` is moved to k."""
    moved = (
        piece._replace(
            intervals=np.where(intervals < 0, -1, piece.intervals.take(intervals, mode="clip"))
        )
        for piece in pieces_of(array, p)
    )
    return tuple(piece for piece in moved if (piece.intervals >= 0).any())
