"""One step of the walk for all nodes together.

The stacked state holds all positions, node by node, and then any velocities. A step's matrix is
F ⊗ I and its noise U ⊗ Σ, with the small F and U of the walk. Neither product is ever formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.chains.walks import Walk
from lsrem_jax.engine.filters.precision import Belief, Informed, half_log_determinant
from lsrem_jax.engine.numerics import lapack, matrices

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
        """The prediction in covariance form."""
        noise = self.noise_times(jnp.eye(len(belief.mean), dtype=belief.mean.dtype))
        moved = mapped(self.matrix, belief)
        return Belief(moved.mean, moved.cov + noise)

    def predict(self, belief: Informed, root: Array) -> tuple[Informed, Float[Array, ""]]:
        """The prediction, and half the log of how much the volume grew. `root` is `step_root`'s.

        By Woodbury's identity (V + S S')⁻¹ = V⁻¹ − V⁻¹ S (I + S' V⁻¹ S)⁻¹ S' V⁻¹, so V is never
        formed.
        """
        order, precision, growth = len(self.matrix), belief.precision, 0.0
        if order > 1:
            precision = _sandwich(self.inverse.T, precision)
            precision = 0.5 * (precision + precision.T)  # F⁻¹ would magnify any asymmetry
            growth = len(root) * jnp.log(jnp.diag(self.matrix)).sum()
        unit = matrices.cholesky(self.unit_noise).T
        scaled = kronecker_times(unit, precision, 0, root.T)
        inner = kronecker_times(unit, scaled, 1, root.T)
        factor = lapack.cholesky(jnp.eye(len(inner), dtype=inner.dtype) + inner)
        lost = lapack.divided(scaled.T, factor)
        predicted = Informed(kronecker_times(self.matrix, belief.mean), precision - lost @ lost.T)
        return predicted, growth + half_log_determinant(factor)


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


def step_root(sigma: Array) -> Array:
    """S with S S' = Σ, where a vector is a diagonal. The nudge allows a singular Σ."""
    info = jnp.finfo(sigma.dtype)
    if sigma.ndim == 1:
        return jnp.sqrt(sigma + info.tiny**0.5)
    nudge = jax.lax.stop_gradient(4 * info.eps * jnp.trace(sigma)) + info.tiny**0.5
    return lapack.cholesky(sigma + nudge * jnp.eye(len(sigma), dtype=sigma.dtype))
