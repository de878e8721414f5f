"""How two positions lower the linear predictor. To add a distance, subclass `Distance`."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.model.moments import MinusSquaredNorm, Moments, Weighted, cubature_points
from lsrem_jax.engine.numerics import small

#: Norms are rounded off within this radius of zero, where they have no derivative.
_ROUNDING = 0.02


class Pair(NamedTuple):
    """The joint normal law of two positions. `cross` is Cov(sender, receiver), or None for zero."""

    sender_mean: small.Vector
    sender_cov: small.Matrix
    receiver_mean: small.Vector
    receiver_cov: small.Matrix
    cross: small.Matrix | None = None

    def swapped(self) -> "Pair":
        cross = None if self.cross is None else small.transpose(self.cross)
        return Pair(self.receiver_mean, self.receiver_cov, self.sender_mean, self.sender_cov, cross)

    def gap(self) -> tuple[small.Vector, small.Matrix]:
        """Mean and covariance of sender − receiver."""

        def entry(a: int, b: int) -> Array:
            own = self.sender_cov[a][b] + self.receiver_cov[a][b]
            return own if self.cross is None else own - self.cross[a][b] - self.cross[b][a]

        mean = [a - b for a, b in zip(self.sender_mean, self.receiver_mean, strict=True)]
        return mean, small.symmetric(len(mean), entry)

    def joint(self) -> tuple[small.Vector, small.Matrix]:
        """Mean and covariance of the two positions, stacked."""
        dim, zero = len(self.sender_mean), jnp.zeros_like(self.sender_mean[0])
        cross = self.cross or [[zero] * dim] * dim
        below = zip(small.transpose(cross), small.lower(self.receiver_cov), strict=True)
        triangle = [*small.lower(self.sender_cov), *(left + right for left, right in below)]
        return self.sender_mean + self.receiver_mean, small.mirror(triangle)


class Distance(eqx.Module):
    """A function of two positions that is subtracted from the linear predictor.

    The three flags are promises. They save work, and say what the data cannot identify.
    """

    name: ClassVar[str] = "custom"
    symmetric: ClassVar[bool] = False
    shift_invariant: ClassVar[bool] = False
    rotation_invariant: ClassVar[bool] = False
    #: The power of the gap that it grows like. Only the starting values use this.
    degree: ClassVar[int] = 2

    @abc.abstractmethod
    def __call__(
        self, sender: Float[Array, " dim"], receiver: Float[Array, " dim"]
    ) -> Float[Array, ""]: ...

    def points(self, pair: Pair) -> tuple[Array, Array, np.ndarray]:
        """Cubature over one dyad: senders and receivers, (dim, point, *cell), and weights."""
        if self.shift_invariant:
            gap, weights = cubature_points(*pair.gap())
            return jnp.stack(gap), jnp.zeros_like(jnp.stack(gap)), weights
        both, weights = cubature_points(*pair.joint())
        dim = len(pair.sender_mean)
        return jnp.stack(both[:dim]), jnp.stack(both[dim:]), weights

    def moments(self, pair: Pair) -> Moments:
        """The moments of minus the distance."""
        senders, receivers, weights = self.points(pair)
        return Weighted(-over_coordinates(self, senders, receivers), weights)

    def gradient(self, pair: Pair) -> tuple[small.Vector, small.Matrix]:
        """The mean and covariance of the gradient in both positions, over a list of cells."""
        senders, receivers, weights = self.points(pair)
        values = jnp.concatenate(over_coordinates(jax.jacfwd(self, (0, 1)), senders, receivers))
        mean = (values * weights[None, :, None]).sum(1)
        centred = values - mean[:, None]
        cov = ((centred * weights[None, :, None])[:, None] * centred[None]).sum(2)
        return list(mean), [list(row) for row in cov]


def over_coordinates(function: Callable[[Array, Array], Any], left: Array, right: Array) -> Any:
    """Map a function of two positions over arrays whose first axis is the coordinate."""
    for _ in range(left.ndim - 1):
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function(left, right)


def _inner(left: Array, right: Array) -> Array:
    """A dot product that stays elementwise under `vmap`."""
    return small.dot(small.split_vector(left), small.split_vector(right))


class Squared(Distance):
    """‖x − y‖², the paper's choice. Its expectations have a closed form."""

    name = "squared"
    symmetric = shift_invariant = rotation_invariant = True

    def __call__(self, sender: Array, receiver: Array) -> Array:
        return _inner(sender - receiver, sender - receiver)

    def moments(self, pair: Pair) -> Moments:
        return MinusSquaredNorm(*pair.gap())

    def gradient(self, pair: Pair) -> tuple[small.Vector, small.Matrix]:
        mean, cov = pair.gap()
        entries = [(factor, a) for factor in (2, -2) for a in range(len(mean))]
        spread = [[f * g * cov[a][b] for g, b in entries] for f, a in entries]
        return [f * mean[a] for f, a in entries], spread


class Euclidean(Distance):
    """‖x − y‖."""

    name = "euclidean"
    degree = 1
    symmetric = shift_invariant = rotation_invariant = True

    def __call__(self, sender: Array, receiver: Array) -> Array:
        return jnp.sqrt(_inner(sender - receiver, sender - receiver) + _ROUNDING**2)


class Projection(Distance):
    """−⟨x, y⟩ / ‖x‖ for sender x: aligned nodes interact more. For directed networks."""

    name = "projection"
    rotation_invariant = True

    def __call__(self, sender: Array, receiver: Array) -> Array:
        return -_inner(sender, receiver) * jax.lax.rsqrt(_inner(sender, sender) + _ROUNDING**2)


class Custom(Distance):
    """Any JAX function of two positions, with the three promises that it keeps."""

    function: Callable[[Array, Array], Array] = eqx.field(static=True)
    promises: tuple[bool, bool, bool] = eqx.field(static=True, default=(False, False, False))

    symmetric = property(lambda self: self.promises[0])  # pyright: ignore[reportAssignmentType]
    shift_invariant = property(lambda self: self.promises[1])  # pyright: ignore[reportAssignmentType]
    rotation_invariant = property(lambda self: self.promises[2])  # pyright: ignore[reportAssignmentType]

    def __call__(self, sender: Array, receiver: Array) -> Array:
        return self.function(sender, receiver)


DISTANCES: dict[str, type[Distance]] = {
    distance.name: distance for distance in (Squared, Euclidean, Projection)
}
