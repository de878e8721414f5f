"""One step of the walk for all nodes together.

The stacked state holds all positions, node by node, and then any velocities. A step's matrix is
F ⊗ I and its noise U ⊗ Σ, with the small F and U of the walk. Neither product is ever formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.chains.walks import Walk
from lsrem_jax.engine.filters.precision import Belief
from lsrem_jax.engine.numerics import matrices

Small = Float[Array, "order order"]


class Transition(NamedTuple):
    """F, its inverse, U and Σ. A one-dimensional Σ is a diagonal."""

    matrix: Small
    inverse: Small
    unit_noise: Small
    sigma: Array

    @classmethod
    def of(cls, walk: Walk, sigma: Array, length: Float[Array, ""]) -> "Transition":
        matrix, noise = walk.dynamics(length)
        return cls(matrix, matrices.inverse(matrix), noise, sigma)

    def noise_times(self, array: Array, axis: int = 0) -> Array:
        return kronecker_times(self.unit_noise, array, axis, self.sigma)

    def ahead(self, belief: Belief) -> Belief:
        """The prediction."""
        noise = self.noise_times(jnp.eye(len(belief.mean), dtype=belief.mean.dtype))
        moved = mapped(self.matrix, belief)
        return Belief(moved.mean, moved.cov + noise)


def kronecker_times(outer: Small, array: Array, axis: int = 0, inner: Array | None = None) -> Array:
    """(outer ⊗ inner) times a vector, or times a matrix along this axis. `inner` defaults to I."""
    blocks = jnp.split(array, len(outer), axis) if len(outer) > 1 else [array]
    if inner is not None and inner.ndim == 2:
        blocks = [block @ inner.T if axis else inner @ block for block in blocks]
    elif inner is not None:
        diagonal = inner if array.ndim == 1 else jnp.expand_dims(inner, 1 - axis)
        blocks = [block * diagonal for block in blocks]
    return jnp.concatenate([matrices.dot(row, blocks) for row in outer], axis)


def mapped(outer: Small, belief: Belief) -> Belief:
    """The law of (outer ⊗ I) times the state."""
    return Belief(kronecker_times(outer, belief.mean), _sandwich(outer, belief.cov))


def _sandwich(outer: Small, matrix: Array) -> Array:
    return kronecker_times(outer, kronecker_times(outer, matrix), 1)


def as_matrix(sigma: Array) -> Float[Array, "state state"]:
    return sigma if sigma.ndim == 2 else sigma[:, None] * jnp.eye(len(sigma), dtype=sigma.dtype)
