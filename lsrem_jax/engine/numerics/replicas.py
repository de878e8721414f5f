"""Keeping the copies of a fit equal, when several devices share its tiles.

Each device repeats all other work, and a GPU rounds some sums differently each time. Devices that
then disagreed about the end of a loop would wait for each other for ever. So whatever a loop with
shared work carries, its stopping rule included, is copied from the first device after each step.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from lsrem_jax.engine import backend

Tree = TypeVar("Tree")


def synchronised(tree: Tree) -> Tree:
    """The first device's copy of these arrays, on every device of the backend's mesh."""
    if (mesh := backend.current().mesh) is None:
        return tree
    (axis,) = mesh.axis_names

    def copied(tree: Any) -> Any:
        first = jax.lax.axis_index(axis) == 0
        # Adding zeros is exact in any order.
        sums = jax.lax.psum(jax.tree.map(lambda x: jnp.where(first, x, 0), tree), axis)
        return jax.tree.map(lambda total, x: total.astype(x.dtype), sums, tree)

    specs: Any = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    arrays = jax.tree.map(jnp.asarray, tree)
    return jax.shard_map(copied, mesh=mesh, check_vma=False, **specs)(arrays)
