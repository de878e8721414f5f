"""The data as the engine reads it: a list of weighted pairs, each with all its intervals.

The log-likelihood is the weighted sum over the list. For an exact fit it holds every pair once.
For a sampled fit it holds the pairs that ever met, then a draw of the others, whose weights make
the sum unbiased. Either way it is visited in tiles that fit the processor's last cache.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from lsrem_jax.engine import backend
from lsrem_jax.engine.model.families import Tally
from lsrem_jax.engine.model.indexing import AnyArray, Cells, Table

_STRIPE = 4096


class Pairs(eqx.Module):
    """Pairs in whole tiles. Those that only fill a tile have weight zero.

    Attributes:
        size: The rows of a tile, in each direction.
        directions: With 2, a tile's rows are followed by their reverses, which share a distance.
        drawn: How many of the last rows are a sample of the pairs that never met.
    """

    sender: Int[AnyArray, " pair"]
    receiver: Int[AnyArray, " pair"]
    weight: Float[AnyArray, " pair"]
    size: int = eqx.field(static=True)
    directions: int = eqx.field(static=True, default=1)
    drawn: int = eqx.field(static=True, default=0)

    @classmethod
    def of(
        cls, sender: np.ndarray, receiver: np.ndarray, intervals: int, directions: int = 1
    ) -> "Pairs":
        """These pairs with weight one, in NumPy. With two directions their reverses are added."""
        tiles = -(-len(sender) * intervals // backend.current().tile_cells)
        size = -(-len(sender) // min(tiles, len(sender)))
        filled = -(-len(sender) // size) * size

        def tiled(*ways: np.ndarray) -> np.ndarray:
            padded = [np.resize(way, filled).reshape(-1, size) for way in ways[:directions]]
            return np.concatenate(padded, axis=1).ravel()

        ends = sender.astype(np.int32), receiver.astype(np.int32)
        weight = (np.arange(filled) < len(sender)).astype(float)
        return cls(tiled(*ends), tiled(*ends[::-1]), tiled(weight, weight), size, directions)

    @classmethod
    def among(cls, nodes: int, intervals: int, directed: bool) -> "Pairs":
        """All pairs."""
        return cls.of(*np.triu_indices(nodes, 1), intervals, 1 + directed)

    def striped(self) -> "Pairs":
        """The listed and the drawn pairs of one direction, each sorted into stripes of receivers.

        A stripe's rows of the node tables stay in the cache, while the senders are read in order.
        """
        stripe = (np.asarray(self.receiver) // _STRIPE).astype(np.uint16)
        stripe[self.listed :] += stripe.max() + 1
        order = np.argsort(stripe, kind="stable")
        return jax.tree.map(lambda x: x[order], self)

    @property
    def cells(self) -> Cells:
        return Cells(self.sender, self.receiver)

    @property
    def listed(self) -> int:
        """The rows before the drawn ones."""
        return len(self.sender) - self.drawn

    def rows(self, array: AnyArray, tile: Int[Array, ""], direction: int = 0) -> Array:
        """One tile's part of an array whose first axis is the pair."""
        start = (tile * self.directions + direction) * self.size
        return jax.lax.dynamic_slice_in_dim(
            jnp.asarray(array), start, self.size, allow_negative_indices=False
        )

    def tile(self, tile: Int[Array, ""], direction: int = 0) -> Cells:
        return Cells(*(self.rows(end, tile, direction) for end in (self.sender, self.receiver)))

    def read(self, table: Table, tile: Int[Array, ""], direction: int) -> AnyArray:
        if table.by == "pair":
            return self.rows(table.values, tile, direction)
        return table.at(self.tile(tile, direction))

    def gather(self, by_node: Array, tile: Int[Array, ""], end: int) -> Array:
        """The rows of a tile's senders (`end` 0) or receivers (1)."""
        nodes = self.rows((self.sender, self.receiver)[end], tile)
        return by_node.at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def scatter(self, total: Array, rows: Array, tile: Int[Array, ""], end: int) -> Array:
        """The transpose of `gather`, added to `total`."""
        nodes = self.rows((self.sender, self.receiver)[end], tile)
        return total.at[nodes].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


class Data(eqx.Module):
    """The responses of the listed pairs, zero where unobserved, and what is known beforehand.

    A cell is observed where every one of `masks` is true. `offsets` are summed into its linear
    predictor. Both stay factored, so that a per-node exposure takes no room per pair.
    """

    pairs: Pairs
    response: Shaped[AnyArray, "listed interval"]
    masks: tuple[Table, ...]
    offsets: tuple[Table, ...]
    trials: Table | None
    tally: Tally
    nodes: int = eqx.field(static=True)
    #: If not, the pair (i, j) with i < j stands for both orders.
    directed: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        """(intervals, nodes)."""
        return self.response.shape[1], self.nodes
