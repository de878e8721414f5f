"""Arrays over cells as the engine's tables for a list of pairs, and the search for a pair."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lsrem_jax.effects.blocks import Block, SpellBlock
from lsrem_jax.engine.model import terms
from lsrem_jax.engine.model.indexing import AnyArray, Cells, Table
from lsrem_jax.engine.pairs.tiles import Pairs
from lsrem_jax.network.bypair import ByPair, OverCells, on_pairs, varies_by_pair
from lsrem_jax.network.network import Network


@dataclass(frozen=True)
class PairIndex:
    """A set of pairs, sorted by sender and receiver. If undirected, either order finds a pair."""

    keys: np.ndarray
    nodes: int
    directed: bool

    @classmethod
    def of_cells(
        cls, sender: Any, receiver: Any, network: Network
    ) -> tuple["PairIndex", np.ndarray]:
        """The distinct pairs among these, and the place of each."""
        empty = cls(np.zeros(0, np.int64), len(network.nodes), network.directed)
        keys, place = np.unique(empty.keys_of(sender, receiver), return_inverse=True)
        return cls(keys, empty.nodes, empty.directed), place

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        sender, receiver = np.divmod(self.keys, self.nodes)
        return sender.astype(np.int32), receiver.astype(np.int32)

    def keys_of(self, sender: AnyArray, receiver: AnyArray) -> np.ndarray:
        if not self.directed:
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)
        return np.asarray(sender, np.int64) * self.nodes + np.asarray(receiver)

    def find(self, sender: AnyArray, receiver: AnyArray) -> np.ndarray:
        """The place of each pair, or −1."""
        keys = self.keys_of(sender, receiver)
        if len(self) == 0:
            return np.full(keys.shape, -1)
        place = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        return np.where(self.keys[place] == keys, place, -1)


@dataclass(frozen=True)
class LazyCells:
    """The `Cells` of some tiles, which are listed only if an array varies by pair.

    An undirected pair has its lower node first.
    """

    pairs: Pairs
    directed: bool

    @cached_property
    def _ends(self) -> tuple[Any, Any]:
        ends = self.pairs.sender, self.pairs.receiver
        return ends if self.directed else (np.minimum(*ends), np.maximum(*ends))

    sender = property(lambda self: self._ends[0])
    receiver = property(lambda self: self._ends[1])


@dataclass(frozen=True)
class _Mapped(ByPair):
    function: Callable[..., np.ndarray]
    arrays: tuple[OverCells, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(array.shape for array in self.arrays))

    def on_pairs(self, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        return self.function(*(on_pairs(array, sender, receiver) for array in self.arrays))


def mapped(function: Callable[..., np.ndarray], *arrays: OverCells) -> OverCells:
    """An elementwise function of arrays over cells. It is lazy if the result would be larger."""
    lazy = _Mapped(function, arrays)
    plain = all(isinstance(array, np.ndarray) for array in arrays)
    grows = varies_by_pair(lazy) and lazy.shape not in [array.shape for array in arrays]
    return function(*arrays) if plain and not grows else lazy


def table(array: OverCells, cells: Cells | LazyCells) -> Table:
    """An array over cells in its shortest form. One that varies by pair serves only `cells`."""
    if isinstance(array, ByPair) or varies_by_pair(array):
        values, by = on_pairs(array, np.asarray(cells.sender), np.asarray(cells.receiver)), "pair"
    else:
        senders, receivers = array.shape[-2:]
        values = array.reshape(*array.shape[:-2], -1)
        by = "sender" if senders > 1 else "receiver" if receivers > 1 else None
    return Table(np.ascontiguousarray(values.swapaxes(-1, -2)), by)


def is_dyad(block: Block) -> bool:
    return block.kind == "random" and block.columns is None and block.index is None


def term_of(block: Block, cells: Cells | LazyCells) -> terms.ModelTerm:
    """The term of a block, for these pairs."""
    penalised = block.kind != "fixed"
    factor = None if block.factor is None else table(block.factor, cells)
    if block.columns is not None:
        return terms.Columns(penalised, table(block.columns, cells), factor)
    if block.index is None:
        return terms.Dyads(penalised)
    index = table(block.index, cells)
    index = Table(index.values, "node") if block.both_ends else index
    return terms.Levels(penalised, index, factor)


def spell_term(
    spells: SpellBlock, network: Network, cells: Cells | LazyCells, counts: np.ndarray
) -> terms.SpellColumns:
    """The spells of these pairs, whose (pair, interval) responses are `counts`."""
    intervals, nodes, _ = network.shape
    keys = PairIndex(np.zeros(0), nodes, network.directed).keys_of(cells.sender, cells.receiver)
    flat = (keys[:, None] + nodes**2 * np.arange(intervals)).ravel()
    first, stop = (np.searchsorted(spells.cell, flat, side) for side in ("left", "right"))
    cell = np.repeat(np.arange(len(flat)), stop - first)
    rows = np.arange(len(cell)) + (stop - np.cumsum(stop - first))[cell]
    values = np.ascontiguousarray(spells.values[rows].T)
    return terms.SpellColumns(
        False, cell, spells.share[rows], values, spells.at_events, counts.astype(float)
    )
