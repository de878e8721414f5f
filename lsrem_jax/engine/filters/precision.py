"""Normal laws of the stacked state, in information form and in covariance form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.numerics.inverses import invert
from lsrem_jax.engine.numerics.lapack import Square


class InformationForm(NamedTuple):
    """A mean and a precision, V⁻¹."""

    mean: Float[Array, "*time state"]
    precision: Float[Array, "*time state state"]

    def solve(self, vector: Float[Array, " state"]) -> Float[Array, " state"]:
        """V times this vector."""
        return invert(self.precision)[0] @ vector

    def updated(self) -> "Updated":
        cov, half_log = invert(self.precision)
        return Updated(self.mean, cov, -half_log)


class Updated(NamedTuple):
    """A mean and a covariance V, with ½ log det V. It has the methods of an `InformationForm`."""

    mean: Float[Array, " state"]
    cov: Square
    log_volume: Float[Array, ""]

    @property
    def precision(self) -> Square:
        return invert(self.cov)[0]

    def solve(self, vector: Float[Array, " state"]) -> Float[Array, " state"]:
        return self.cov @ vector

    def updated(self) -> "Updated":
        return self


class Belief(NamedTuple):
    """A mean and a covariance."""

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"]

    def marginal(self, size: int) -> tuple[InformationForm, Array, Callable[[Updated], "Belief"]]:
        """The law of the first entries, half the log determinant of its covariance, and the map
        from a new law of those to one of the whole.
        """
        precision, log_volume = invert(self.cov[:size, :size])

        def whole(new: Updated) -> Belief:
            if size == len(self.mean):
                return Belief(new.mean, new.cov)
            slope = self.cov[size:, :size] @ precision
            cross, rest = slope @ new.cov, self.mean[size:] + slope @ (new.mean - self.mean[:size])
            own = self.cov[size:, size:] + (cross - self.cov[size:, :size]) @ slope.T
            cov = jnp.block([[new.cov, cross.T], [cross, 0.5 * (own + own.T)]])
            return Belief(jnp.concatenate([new.mean, rest]), cov)

        return InformationForm(self.mean[:size], precision), log_volume, whole
