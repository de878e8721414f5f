"""How the public functions run under a caller's `vmap` and mesh."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec

from lsrem_jax.engine import backend


def member_by_member(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, whose batches run as `fit_batch` runs them.

    Each device takes its own members, and never waits for another. A GPU vectorises them. A CPU
    takes one after another, since under `vmap` all would wait for the longest loop of any.
    """
    single = custom_vmap(function)

    @single.def_vmap
    def over_members(members: int, batched: list, arrays: Any) -> tuple[Any, Any]:
        (leaves, structure), flags = jax.tree.flatten(arrays), jax.tree.leaves(batched)
        own = {k: x for k, x in enumerate(leaves) if flags[k]}
        shared = {k: x for k, x in enumerate(leaves) if not flags[k]}

        def on_device(own: dict, shared: dict) -> Any:
            def whole(own: dict) -> Any:
                return structure.unflatten(jax.tree.leaves(own | shared))

            if backend.current().vectorised:
                return jax.vmap(lambda x: function(whole(x)))(own)
            return jax.lax.map(lambda x: single(whole(x)), own)

        found = _over_mesh(on_device, members, own)(own, shared)
        return found, jax.tree.map(lambda _: True, found)

    return single


def _over_mesh(function: Callable, members: int, own: dict) -> Callable:
    """`function`, sharded over the devices of these arrays if their number divides `members`."""
    mesh = _mesh_of(own)
    axes = tuple(x for x in mesh.axis_names if x not in mesh.manual_axes)
    devices = math.prod(mesh.shape[x] for x in axes)
    if not axes or members % devices:
        return function
    split = PartitionSpec(axes)
    specs: Any = {"in_specs": (split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(function, mesh=mesh, axis_names=set(axes), check_vma=False, **specs)


def on_any_mesh(function: Callable) -> Callable:
    """`function` compiled, with any explicit axes of a mesh left to the compiler while it runs."""

    @eqx.filter_jit
    def called(*arguments: Any) -> Any:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        if not (mesh := _mesh_of(arrays)).explicit_axes:
            return function(*arguments)
        whole = NamedSharding(mesh, PartitionSpec())
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(
                lambda arrays: function(*eqx.combine(arrays, static)),
                axes=mesh.explicit_axes,
                out_sharding=whole,
            )(arrays)

    return called


def _mesh_of(arrays: Any) -> Any:
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)]
    return max([jax.sharding.get_abstract_mesh(), *meshes], key=lambda mesh: len(mesh.axis_names))
