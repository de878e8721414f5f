"""Recursions through time in about 2 log₂ n rounds, for devices on which a loop's step is dear."""

from collections.abc import Callable
from typing import TypeVar

import jax

Maps = TypeVar("Maps")


def composed(then: Callable[[Maps, Maps], Maps], maps: Maps, reverse: bool = False) -> Maps:
    """Each of the `maps` along the first axis, applied after all those before it.

    `then(first, second)` composes two stacks of maps. With `reverse`, the last map comes first.
    """

    @jax.jit  # The name marks the rounds in a jaxpr or a profile.
    def parallel_round(first: Maps, second: Maps) -> Maps:
        return then(first, second)

    def combine(first: Maps, second: Maps) -> Maps:
        return parallel_round(first, second) if len(jax.tree.leaves(first)[0]) else first

    return jax.lax.associative_scan(combine, maps, reverse)
