"""Normal laws of the stacked positions in information form, and the walk's step between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.numerics import lapack

Square = Float[Array, "state state"]


class Informed(NamedTuple):
    """A mean and a precision, V⁻¹."""

    mean: Float[Array, " state"]
    precision: Square

    def solve(self, force: Float[Array, " state"]) -> Float[Array, " state"]:
        """V · force."""
        return lapack.solve(self.precision, force)


def inverse_root(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """An upper triangular W with W W' = matrix⁻¹, and half the log determinant of `matrix`."""
    factor = lapack.cholesky(matrix)
    root = lapack.divided(jnp.eye(len(matrix), dtype=matrix.dtype), factor)
    return root, jnp.log(jnp.diag(factor)).sum()


def invert(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """The inverse, and half the log determinant of `matrix`."""
    root, volume = inverse_root(matrix)
    return root @ root.T, volume


def covariance_factor(precision: Square) -> Square:
    """The lower Cholesky factor of V, from that of V⁻¹ with its axes reversed."""
    return jnp.flip(inverse_root(jnp.flip(precision))[0])


def step_root(sigma: Array) -> Array:
    """S with S S' = Σ, where a vector is a diagonal. The nudge allows a singular Σ."""
    info = jnp.finfo(sigma.dtype)
    if sigma.ndim == 1:
        return jnp.sqrt(sigma + info.tiny**0.5)
    nudge = jax.lax.stop_gradient(4 * info.eps * jnp.trace(sigma)) + info.tiny**0.5
    return lapack.cholesky(sigma + nudge * jnp.eye(len(sigma), dtype=sigma.dtype))


def predict(belief: Informed, root: Array) -> tuple[Informed, Float[Array, ""]]:
    """Add a step with covariance S S', and give half the log of how much the volume grew.

    By Woodbury's identity (V + S S')⁻¹ = V⁻¹ − V⁻¹ S (I + S' V⁻¹ S)⁻¹ S' V⁻¹, so V is never formed.
    """
    precision = belief.precision
    identity = jnp.eye(len(root), dtype=root.dtype)
    if root.ndim == 1:
        scaled = root[:, None] * precision
        inner = scaled * root[None]
    else:
        scaled = root.T @ precision
        inner = scaled @ root
    factor = lapack.cholesky(identity + inner)
    lost = lapack.divided(scaled.T, factor)
    return Informed(belief.mean, precision - lost @ lost.T), jnp.log(jnp.diag(factor)).sum()
