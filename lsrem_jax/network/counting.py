"""Counting and finding the cells at risk, with no array over all pairs."""

from collections.abc import Iterator, Sequence

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.network.bypair import ByPair, OverCells, is_large, varies_by_pair
from lsrem_jax.network.cells import Shape
from lsrem_jax.network.lazy import CHUNK_CELLS, at_cells
from lsrem_jax.network.risk import positive_at

#: Above this many cells, the share that a lazy mask or exposure keeps is estimated from a sample.
MOST_VISITED = 2**27


def sum_to(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum along the axes on which `shape` has length one."""
    axes = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return array.sum(axis=axes, keepdims=True, dtype=float)


def node_masks(factors: Sequence[OverCells], shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Masks (n, p) of the nodes that can send and receive, ignoring factors that vary by pair."""
    sends, receives = np.ones((2, *shape[:2]), bool)
    for factor in factors:
        if not isinstance(factor, ByPair) and not varies_by_pair(factor):
            side = sends if factor.shape[1] > 1 else receives
            side &= factor.reshape(len(factor), -1) > 0
    return sends, receives


def candidates(factors: Sequence[OverCells], shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that can ever send, and those that can ever receive."""
    sends, receives = node_masks(factors, shape)
    return np.flatnonzero(sends.any(axis=0)), np.flatnonzero(receives.any(axis=0))


def count(factors: Sequence[OverCells], shape: Shape, to: tuple[int, ...]) -> np.ndarray:
    """The number of off-diagonal cells whose factors (masks and exposures) are all positive.

    The result has the shape `to`: cells are summed along each axis on which `to` has length one. It
    is exact, except under a lazy factor of a large network with more than `MOST_VISITED` cells. The
    share of each interval that such a factor keeps is then estimated from random pairs.
    """
    senders, receivers = candidates(factors, shape)
    by_pair = [factor for factor in factors if varies_by_pair(factor)]
    is_lazy = is_large(shape[1]) and any(isinstance(factor, ByPair) for factor in by_pair)
    too_many = is_lazy and shape[0] * len(senders) * len(receivers) > MOST_VISITED
    if min(to[1:]) > 1 or (by_pair and not too_many):
        total = np.zeros(to)
        for rows, mask in _blocks(factors, shape):
            total[:, rows if to[1] > 1 else slice(None)] += sum_to(mask, to)
        return total
    sends, receives = node_masks(factors, shape)
    own, other = (receives, sends) if to[2] > 1 else (sends, receives)
    partners = own * (other.sum(axis=1, keepdims=True) - other)
    if by_pair:
        random, size = np.random.default_rng(0), max(CHUNK_CELLS // shape[0], 1000)
        t = np.arange(shape[0])[:, None]
        i, j = random.choice(senders, size), random.choice(receivers, size)
        possible = sends[t, i] & receives[t, j] & (i != j)
        lost = (possible & ~positive_at(by_pair, t, i, j)).sum(axis=1, keepdims=True)
        partners = partners * (1 - lost / np.maximum(possible.sum(axis=1, keepdims=True), 1))
    return sum_to(partners[:, None, :] if to[2] > 1 else partners[:, :, None], to)


def first_at_risk(
    flagged: OverCells, factors: Sequence[OverCells], shape: Shape
) -> tuple[int, int, int] | None:
    """The interval, sender and receiver of a flagged cell at risk, if there is one."""
    if not varies_by_pair(flagged) and not count([*factors, flagged], shape, (1, 1, 1)).any():
        return None
    for rows, mask in _blocks([*factors, flagged], shape):
        if mask.any():
            interval, row, receiver = np.unravel_index(mask.argmax(), mask.shape)
            return int(interval), int(rows[row]), int(receiver)
    return None


def _blocks(factors: Sequence[OverCells], shape: Shape) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a few senders at a time, with the mask of their cells at risk: (n, sender, p)."""
    n, p, _ = shape
    senders, _ = candidates(factors, shape)
    for chunk in slices(len(senders), max(CHUNK_CELLS // (n * p), 1)):
        rows = senders[chunk]
        mask = np.tile(rows[:, None] != np.arange(p), (n, 1, 1))
        for factor in factors:
            if isinstance(factor, ByPair):
                mask &= at_cells(factor, *np.ix_(np.arange(n), rows, np.arange(p))) > 0
            else:
                mask &= (factor[:, rows] if factor.shape[1] > 1 else factor) > 0
        yield rows, mask
