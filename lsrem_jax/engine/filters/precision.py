"""Normal laws of the stacked state, in information form and in covariance form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.numerics import lapack

Square = Float[Array, "state state"]


class Belief(NamedTuple):
    """A mean and a covariance."""

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"]


class Informed(NamedTuple):
    """A mean and a precision, V⁻¹."""

    mean: Float[Array, "*time state"]
    precision: Float[Array, "*time state state"]

    def solve(self, force: Float[Array, " state"]) -> Float[Array, " state"]:
        """V · force."""
        return lapack.solve(self.precision, force)

    def marginal(self, size: int) -> tuple["Informed", Callable[["Informed"], "Informed"]]:
        """The law of the first entries, and the map from a new law of those to one of the whole."""
        if size == len(self.mean):
            return self, lambda updated: updated
        factor = lapack.cholesky(self.precision[size:, size:])
        link = lapack.divided(self.precision[:size, size:], factor)
        through_rest = link @ link.T

        def whole(updated: Informed) -> Informed:
            move = (updated.mean - self.mean[:size]) @ link
            rest = self.mean[size:] - lapack.divided(move[None], factor, transpose=False)[0]
            precision = self.precision.at[:size, :size].set(updated.precision + through_rest)
            return Informed(jnp.concatenate([updated.mean, rest]), precision)

        return Informed(self.mean[:size], self.precision[:size, :size] - through_rest), whole


def half_log_determinant(factor: Square) -> Float[Array, ""]:
    return jnp.log(jnp.diag(factor)).sum()


def invert(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """The inverse, and half the log determinant of `matrix`."""
    factor = lapack.cholesky(matrix)
    root = lapack.divided(jnp.eye(len(matrix), dtype=matrix.dtype), factor)
    return root @ root.T, half_log_determinant(factor)


def covariance_factor(precision: Square) -> Square:
    """The lower Cholesky factor of V, from that of V⁻¹ with its axes reversed."""
    identity = jnp.eye(len(precision), dtype=precision.dtype)
    return jnp.flip(lapack.divided(identity, lapack.cholesky(jnp.flip(precision))))
