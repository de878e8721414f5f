"""Three ways to read the values of a tile's nodes, and to add its gradient back to theirs."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lsrem_jax.engine.backend import materialise


@dataclass(frozen=True)
class NodeTable:
    """The values of the rows' or the columns' nodes of some tiles, as (..., interval, node) arrays.

    They are packed with one contiguous row for each node, which is quick to gather and scatter.
    """

    leaves: list[Array]
    structure: Any
    #: The shape that a tile's nodes have among its cells.
    shape: tuple[int, int]

    def packed(self) -> Any:
        return self._stacked().transpose(2, 0, 1)

    def _stacked(self) -> Float[Array, "entry interval node"]:
        return materialise(jnp.concatenate([x.reshape(-1, *x.shape[-2:]) for x in self.leaves]))

    def unpacked(self, table: Any, *nodes: int) -> Any:
        return self._split(materialise(table.transpose(1, 2, 0)), nodes)

    def _split(self, table: Float[Array, "entry interval node"], nodes: tuple[int, ...]) -> Any:
        edges = np.cumsum([np.prod(x.shape[:-2], dtype=int) for x in self.leaves])[:-1]
        parts = jnp.split(table, edges)
        shapes = (x.shape[:-1] + (nodes or x.shape[-1:]) for x in self.leaves)
        return self.structure.unflatten(map(jnp.reshape, parts, shapes))

    def gathered(self, table: Any, nodes: Int[Array, "tile node"]) -> Any:
        rows = table.at[nodes.ravel()].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return self.unpacked(materialise(rows), len(nodes), *self.shape)

    def scattered(self, total: Any, nodes: Int[Array, "tile node"], parts: Any) -> Any:
        flat = [x.reshape(-1, total.shape[2], nodes.size) for x in jax.tree.leaves(parts)]
        rows = materialise(jnp.concatenate([x.transpose(2, 0, 1) for x in materialise(flat)], 1))
        return total.at[nodes.ravel()].add(
            rows, mode="promise_in_bounds", wrap_negative_indices=False
        )


class SmallTable(NodeTable):
    """For few nodes. A product with the incidence matrix is then quicker than gathering rows."""

    def packed(self) -> Any:
        return self._stacked()

    def unpacked(self, table: Any, *nodes: int) -> Any:
        return self._split(table, nodes)

    def gathered(self, table: Any, nodes: Int[Array, "tile node"]) -> Any:
        incidence = jax.nn.one_hot(nodes.ravel(), table.shape[2], dtype=table.dtype, axis=0)
        return self.unpacked(
            jnp.dot(table, incidence, precision="highest"), len(nodes), *self.shape
        )

    def scattered(self, total: Any, nodes: Int[Array, "tile node"], parts: Any) -> Any:
        incidence = jax.nn.one_hot(nodes.ravel(), total.shape[2], dtype=total.dtype)
        flat = [x.reshape(-1, total.shape[1], nodes.size) for x in jax.tree.leaves(parts)]
        return total + jnp.concatenate([jnp.dot(x, incidence, precision="highest") for x in flat])


class SlicedTable(NodeTable):
    """For consecutive nodes. The first nodes are repeated after the last, so no slice wraps."""

    def packed(self) -> Any:
        table = self._stacked()
        return jnp.concatenate([table, table[..., : max(self.shape)]], -1)

    def unpacked(self, table: Any, *nodes: int) -> Any:
        if not nodes:
            table, repeated = table[..., : -max(self.shape)], table[..., -max(self.shape) :]
            table += jnp.pad(repeated, ((0, 0), (0, 0), (0, table.shape[2] - repeated.shape[2])))
        return self._split(table, nodes)

    def gathered(self, table: Any, nodes: Int[Array, "1 node"]) -> Any:
        return self.unpacked(materialise(self._window(table, nodes)), 1, *self.shape)

    def scattered(self, total: Any, nodes: Int[Array, "1 node"], parts: Any) -> Any:
        flat = [x.reshape(-1, total.shape[1], nodes.size) for x in jax.tree.leaves(parts)]
        window = self._window(total, nodes) + jnp.concatenate(materialise(flat))
        return jax.lax.dynamic_update_slice_in_dim(
            total, window, nodes[0, 0], 2, allow_negative_indices=False
        )

    def _window(self, table: Array, nodes: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(
            table, nodes[0, 0], nodes.size, 2, allow_negative_indices=False
        )
