"""Arrays over cells, read for a list of pairs.

An array over cells has the axes (..., interval, sender, receiver), any of which may have length
one. One that varies with both nodes would fill p² entries, so it may be a `ByPair` instead, which
works its values out for the pairs that are asked for.
"""

import abc
import math

import numpy as np

#: Networks of more nodes than this hold no array over all pairs.
LAZY_ABOVE = 500


class ByPair(abc.ABC):
    """An array over cells, of shape (..., n or 1, p, p), that is never held whole."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def on_pairs(self, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        """The values of these pairs: (..., n or 1, pair)."""


OverCells = np.ndarray | ByPair


def varies_by_pair(array: OverCells) -> bool:
    return min(array.shape[-2:]) > 1


def on_pairs(array: OverCells, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """The values of these pairs: (..., n or 1, pair), or (..., n or 1, 1) if all are alike."""
    if isinstance(array, ByPair):
        return array.on_pairs(sender, receiver)
    senders, receivers = array.shape[-2:]
    return array[..., sender if senders > 1 else [0], receiver if receivers > 1 else [0]]


def is_large(nodes: int) -> bool:
    """Whether what varies by pair is to be a `ByPair`, among this many nodes."""
    return nodes > LAZY_ABOVE


def stays_lazy(shape: tuple[int, ...]) -> bool:
    """Whether a mask or an exposure that is made lazily is too large to be held whole."""
    return is_large(shape[1]) or math.prod(shape) > 64 * LAZY_ABOVE**2
