"""Recursions through time: step by step, or in log₂ n rounds where a loop's step is costly."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.numerics.matrices import namespace

Maps = TypeVar("Maps")
#: XLA makes one kernel of so small a loop by itself, and perhaps of the loop around it.
_TINY_BYTES = 1024


def as_one_kernel(function: Callable) -> Callable:
    """Have a CPU run this, loops and all, as one piece of machine code.

    It may hold no matrix product or sum over an axis, which would call a library, and no barrier.
    It must use all its arguments, or XLA aborts. So they pass a barrier: XLA would move a constant
    into the kernel, and leave its argument unused.
    """
    request = functools.partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")

    def called(*arguments: Any) -> Any:
        if sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arguments)) <= _TINY_BYTES:
            return jax.jit(function)(*arguments)
        # The request goes on the call that `jit` puts around it.
        return request(jax.jit(function)(*materialise(arguments)))

    return called


def stepped(step: Callable, first: Any, inputs: tuple, axis: int, reverse: bool = False) -> Any:
    """The state that each `step(state, *inputs)` along an axis begins from, in NumPy or JAX.

    Inputs and states are pytrees, whose leaves keep that axis with length one.
    """
    xp = namespace(*jax.tree.leaves((first, inputs)))
    rows = jax.tree.map(lambda x: xp.expand_dims(xp.moveaxis(x, axis, 0), axis), inputs)
    if xp is np:
        (leaves, tree), order, states = jax.tree.flatten(rows), -1 if reverse else 1, [first]
        for now in [*zip(*leaves, strict=True)][::order][:-1]:
            states.append(step(states[-1], *tree.unflatten(now)))
        return jax.tree.map(lambda *x: np.concatenate(x, axis), *states[::order])

    def onward(state: Any, now: tuple) -> tuple:
        return step(state, *now), state

    def loop(first: Any, rows: tuple) -> Any:
        return jax.lax.scan(onward, first, rows, reverse=reverse)[1]

    small = all(len(x) <= 2 and x.size <= 1024 for x in jax.tree.leaves(first))
    small &= len(jax.tree.leaves(rows)[0]) > 1  # or else no input is used
    stacked = (as_one_kernel if small else jax.jit)(loop)(first, rows)
    return jax.tree.map(lambda x: jnp.moveaxis(x.squeeze(axis), 0, axis), stacked)


def composed(
    then: Callable[[Maps, Maps], Maps], maps: Maps, axis: int = 0, reverse: bool = False
) -> Maps:
    """Each of the `maps` along an axis, applied after all those before it (Hillis and Steele).

    `then(first, second)` composes two stacks of maps. With `reverse`, the last map comes first.
    """
    length = jax.tree.leaves(maps)[0].shape[axis]

    def doubled(maps: Maps, reach: jax.Array) -> tuple[Maps, None]:
        def merged(new: jax.Array, old: jax.Array) -> jax.Array:
            place = jax.lax.broadcasted_iota(reach.dtype, old.shape, axis % old.ndim)
            return jnp.where(place < length - reach if reverse else place >= reach, new, old)

        earlier = jax.tree.map(lambda x: jnp.roll(x, -reach if reverse else reach, axis), maps)
        return jax.tree.map(merged, then(earlier, maps), maps), None

    return jax.lax.scan(doubled, maps, 2 ** jnp.arange((length - 1).bit_length()))[0]
