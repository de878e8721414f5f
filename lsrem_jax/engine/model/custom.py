"""A user's own distance, as a pytree whose only leaves are its arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array

from lsrem_jax.engine.model.distances import Distance


class _Partitioned(Distance):
    """Holds any callable pytree. Its arrays are traced, and its other leaves are static."""

    arrays: list[Any]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Callable) -> None:
        leaves, self.structure = jax.tree.flatten(function)
        self.arrays, others = eqx.partition(leaves, eqx.is_array)
        self.others = tuple(others)

    @property
    def function(self) -> Any:
        return self.structure.unflatten(eqx.combine(self.arrays, list(self.others)))

    def __call__(self, sender: Array, receiver: Array) -> Array:
        return jnp.asarray(self.function(sender, receiver), sender.dtype)


class Custom(_Partitioned):
    """Any JAX function of two positions.

    `symmetries` says whether it is symmetric, invariant to shifts, and invariant to rotations.
    """

    symmetries: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, function: Callable, symmetries: tuple[bool, ...] = (False,) * 3) -> None:
        super().__init__(function)
        self.symmetries = symmetries

    symmetric = property(lambda self: self.symmetries[0])  # pyright: ignore[reportAssignmentType]
    shift_invariant = property(lambda self: self.symmetries[1])  # pyright: ignore[reportAssignmentType]
    rotation_invariant = property(lambda self: self.symmetries[2])  # pyright: ignore[reportAssignmentType]


def _passed_on(name: str) -> Any:
    return property(lambda self: getattr(self.function, name))


class Wrapped(_Partitioned):
    """Wraps a `Distance` that has leaves which are not arrays, such as an activation function."""

    def __init__(self, distance: Distance) -> None:
        super().__init__(distance)

    name, degree = _passed_on("name"), _passed_on("degree")
    symmetric, shift_invariant = _passed_on("symmetric"), _passed_on("shift_invariant")
    rotation_invariant = _passed_on("rotation_invariant")
    points, moments, gradient = _passed_on("points"), _passed_on("moments"), _passed_on("gradient")


def closure_converted(distance: Distance, dim: int, dtype: Any) -> Distance:
    """The same distance, with any traced values that it closes over made into pytree leaves."""
    if distance.name != "custom":
        return distance
    point = jnp.zeros(dim, dtype)
    hidden = jax.make_jaxpr(lambda own, x: own(x, x))(distance, point).consts
    if not any(isinstance(x, Tracer) for x in hidden):
        return distance
    symmetries = distance.symmetric, distance.shift_invariant, distance.rotation_invariant
    return Custom(eqx.filter_closure_convert(lambda x, y: distance(x, y), point, point), symmetries)
