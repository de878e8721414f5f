"""How two positions lower the linear predictor. To add a distance, subclass `Distance`."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.model.moments import (
    MinusSquaredNorm,
    MinusSumOfSquares,
    Moments,
    Weighted,
    cubature_points,
)
from lsrem_jax.engine.numerics import matrices
from lsrem_jax.engine.numerics.matrices import dot

#: Norms are rounded off within this radius of zero, where they have no derivative.
_ROUNDING = 0.02


class Pair(NamedTuple):
    """The joint normal law of two positions, with the coordinates along the first axes.

    A covariance with as many axes as its mean is a diagonal, or one variance for all coordinates.
    `cross` is Cov(sender, receiver), or None for zero.
    """

    sender_mean: Float[Array, "dim ..."]
    sender_cov: Array
    receiver_mean: Float[Array, "dim ..."]
    receiver_cov: Array
    cross: Float[Array, "dim dim ..."] | None = None

    def swapped(self) -> "Pair":
        cross = None if self.cross is None else self.cross.swapaxes(0, 1)
        return Pair(self.receiver_mean, self.receiver_cov, self.sender_mean, self.sender_cov, cross)

    def gap(self) -> tuple[Array, Array]:
        """Mean and covariance of sender − receiver."""
        cov = self.sender_cov + self.receiver_cov
        if self.cross is not None:
            cov -= self.cross + self.cross.swapaxes(0, 1)
        return self.sender_mean - self.receiver_mean, cov

    def joint(self) -> tuple[Array, Array]:
        """Mean and covariance of the two positions, stacked."""
        means = jnp.broadcast_arrays(self.sender_mean, self.receiver_mean)
        covs = self.sender_cov, self.receiver_cov
        if self.sender_cov.ndim == self.sender_mean.ndim:
            return jnp.concatenate(means), jnp.concatenate(jnp.broadcast_arrays(*covs, *means)[:2])
        first, second, cross = jnp.broadcast_arrays(*covs, 0 if self.cross is None else self.cross)
        rows = jnp.hstack([first, cross]), jnp.hstack([cross.swapaxes(0, 1), second])
        return jnp.concatenate(means), jnp.concatenate(rows)


class Distance(eqx.Module):
    """A function of two positions that is subtracted from the linear predictor.

    A subclass writes `__call__`. It may set `symmetric`, `shift_invariant` and
    `rotation_invariant`, which are not checked: they save work, and say which changes of the map
    the data cannot identify. A distance is a pytree, so `smooth` can be differentiated in its array
    fields.
    """

    name: ClassVar[str] = "custom"
    symmetric: ClassVar[bool] = False
    shift_invariant: ClassVar[bool] = False
    rotation_invariant: ClassVar[bool] = False
    #: The distance grows like ‖x − y‖ to this power. Only the starting values use it.
    degree: ClassVar[int] = 2

    @abc.abstractmethod
    def __call__(
        self, sender: Float[Array, " dim"], receiver: Float[Array, " dim"]
    ) -> Float[Array, ""]: ...

    def points(self, pair: Pair) -> tuple[Array, Array, np.ndarray]:
        """Cubature over one dyad: senders and receivers, (dim, point, *cell), and weights."""
        if self.shift_invariant:
            gap, weights = cubature_points(*pair.gap())
            return gap, jnp.zeros_like(gap), weights
        both, weights = cubature_points(*pair.joint())
        dim = len(pair.sender_mean)
        return both[:dim], both[dim:], weights

    def moments(self, pair: Pair) -> Moments:
        """The moments of minus the distance."""
        senders, receivers, weights = self.points(pair)
        return Weighted(-over_coordinates(self, senders, receivers), weights)

    def gradient(self, pair: Pair) -> tuple[Array, Array]:
        """The mean and covariance of the gradient in both positions."""
        senders, receivers, weights = self.points(pair)
        values = jnp.concatenate(over_coordinates(jax.jacfwd(self, (0, 1)), senders, receivers))
        weights = weights.astype(values.dtype).reshape(1, -1, *[1] * (values.ndim - 2))
        mean = (values * weights).sum(1)
        centred = values - mean[:, None]
        return mean, matrices.product(centred * weights, centred.swapaxes(0, 1))


def over_coordinates(function: Callable[[Array, Array], Any], left: Array, right: Array) -> Any:
    """Map a function of two positions over arrays whose first axis is the coordinate."""
    for _ in range(left.ndim - 1):
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function(left, right)


class Squared(Distance):
    """‖x − y‖², the paper's choice. Its expectations have a closed form."""

    name = "squared"
    symmetric = shift_invariant = rotation_invariant = True

    def __call__(self, sender: Array, receiver: Array) -> Array:
        return dot(sender - receiver, sender - receiver)

    def moments(self, pair: Pair) -> Moments:
        mean, cov = pair.gap()
        return (MinusSumOfSquares if cov.ndim == mean.ndim else MinusSquaredNorm)(mean, cov)

    def gradient(self, pair: Pair) -> tuple[Array, Array]:
        mean, cov = pair.gap()
        row = jnp.hstack([4 * cov, -4 * cov])
        return jnp.concatenate([2 * mean, -2 * mean]), jnp.concatenate([row, -row])


class Euclidean(Distance):
    """‖x − y‖."""

    name = "euclidean"
    degree = 1
    symmetric = shift_invariant = rotation_invariant = True

    def __call__(self, sender: Array, receiver: Array) -> Array:
        return jnp.sqrt(dot(sender - receiver, sender - receiver) + _ROUNDING**2)


class Projection(Distance):
    """−⟨x, y⟩ / ‖x‖ for sender x: aligned nodes interact more. For directed networks."""

    name = "projection"
    rotation_invariant = True

    def __call__(self, sender: Array, receiver: Array) -> Array:
        return -dot(sender, receiver) * jax.lax.rsqrt(dot(sender, sender) + _ROUNDING**2)


DISTANCES: dict[str, type[Distance]] = {
    distance.name: distance for distance in (Squared, Euclidean, Projection)
}
