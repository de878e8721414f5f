"""Normal laws of the stacked positions in information form, and the walk's step between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

Square = Float[Array, "state state"]


class Informed(NamedTuple):
    """A mean and a precision, V⁻¹."""

    mean: Float[Array, " state"]
    precision: Square

    def solve(self, force: Float[Array, " state"]) -> Float[Array, " state"]:
        """V · force."""
        return cho_solve((cholesky(self.precision), True), force)


def cholesky(matrix: Square) -> Square:
    """The lower factor of a symmetric matrix. LAPACK reads the transpose without a copy."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def divided(matrix: Array, factor: Square) -> Array:
    """matrix · factor'⁻¹ for a lower factor. BLAS solves from the right in half the time."""
    return jax.lax.linalg.triangular_solve(factor, matrix, lower=True, transpose_a=True)


def half_log_determinant(factor: Square) -> Float[Array, ""]:
    return jnp.log(jnp.diag(factor)).sum()


def invert(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """The inverse, and half the log determinant of `matrix`."""
    factor = cholesky(matrix)
    root = divided(jnp.eye(len(matrix), dtype=matrix.dtype), factor)
    return root @ root.T, half_log_determinant(factor)


def covariance_factor(precision: Square) -> Square:
    """The lower Cholesky factor of V, from that of V⁻¹ with its axes reversed."""
    identity = jnp.eye(len(precision), dtype=precision.dtype)
    return jnp.flip(divided(identity, cholesky(jnp.flip(precision))))


def step_root(sigma: Array) -> Array:
    """S with S S' = Σ, where a vector is a diagonal. The nudge allows a singular Σ."""
    info = jnp.finfo(sigma.dtype)
    if sigma.ndim == 1:
        return jnp.sqrt(sigma + info.tiny**0.5)
    nudge = jax.lax.stop_gradient(4 * info.eps * jnp.trace(sigma)) + info.tiny**0.5
    return jnp.linalg.cholesky(sigma + nudge * jnp.eye(len(sigma), dtype=sigma.dtype))


def predict(belief: Informed, root: Array) -> tuple[Informed, Float[Array, ""]]:
    """Add a step with covariance S S', and give half the log of how much the volume grew.

    By Woodbury's identity (V + S S')⁻¹ = V⁻¹ − V⁻¹ S (I + S' V⁻¹ S)⁻¹ S' V⁻¹, so V is never formed.
    """
    precision = belief.precision
    if root.ndim == 1:
        scaled = root[:, None] * precision
        inner = scaled * root[None]
    else:
        scaled = root.T @ precision
        inner = scaled @ root
    factor = cholesky(jnp.eye(len(inner), dtype=inner.dtype) + inner)
    lost = divided(scaled.T, factor)
    return Informed(belief.mean, precision - lost @ lost.T), half_log_determinant(factor)
