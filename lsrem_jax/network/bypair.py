"""Arrays with a value for each cell, and reading them at a list of pairs.

Such an array has the axes (..., interval, sender, receiver), any of which may have length one. If
it varies with both nodes, it would need p² entries. It may then be a `ByPair` instead: a "lazy"
array, which computes the values of the requested pairs on demand.
"""

import abc
import math

import numpy as np

#: A network with more nodes than this is "large": arrays that vary by pair are lazy in it.
LAZY_ABOVE = 500


class ByPair(abc.ABC):
    """An array of shape (..., n or 1, p, p) whose entries are computed on demand, not stored."""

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
    """The values of these pairs: (..., n or 1, pair), or (..., n or 1, 1) if no node matters."""
    if isinstance(array, ByPair):
        return array.on_pairs(sender, receiver)
    senders, receivers = array.shape[-2:]
    return array[..., sender if senders > 1 else [0], receiver if receivers > 1 else [0]]


def is_large(nodes: int) -> bool:
    """Whether a network of this many nodes uses a `ByPair` for arrays that vary by pair."""
    return nodes > LAZY_ABOVE


def stays_lazy(shape: tuple[int, ...]) -> bool:
    """Whether a lazy mask or exposure of this shape is too large to turn into a plain array."""
    return is_large(shape[1]) or math.prod(shape) > 64 * LAZY_ABOVE**2
