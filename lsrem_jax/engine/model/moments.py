"""What a likelihood needs to know about an uncertain linear predictor."""

import abc
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.backend import materialise
from lsrem_jax.engine.numerics import matrices
from lsrem_jax.engine.numerics.logarithms import log
from lsrem_jax.engine.numerics.matrices import total


class Moments(abc.ABC):
    """Mean, variance and log E exp(t η) of an array of random variables η."""

    certain: bool = False
    mean: Any

    @property
    @abc.abstractmethod
    def variance(self) -> Any: ...

    @abc.abstractmethod
    def log_mgf(self, t: int) -> Any: ...

    @property
    def jensen_gap(self) -> Any:
        """log E exp(η) − E η."""
        return self.log_mgf(1) - self.mean

    @property
    def third_cumulant(self) -> Any:
        return jnp.zeros_like(self.mean)


class Known(Moments):
    """A value without uncertainty."""

    certain = True

    def __init__(self, value: Any) -> None:
        self.mean = value

    @property
    def variance(self) -> Any:
        return 0.0

    def log_mgf(self, t: int) -> Any:
        return t * self.mean


class Normal(Moments):
    def __init__(self, mean: Any, variance: Any) -> None:
        self.mean, self._variance = mean, variance

    @property
    def variance(self) -> Any:
        return self._variance

    @property
    def jensen_gap(self) -> Any:
        return 0.5 * self._variance

    def log_mgf(self, t: int) -> Any:
        return t * self.mean + 0.5 * t * t * self._variance


class MinusSquaredNorm(Moments):
    """−‖δ‖² for δ ~ N(m, S), in closed form. The coordinates lie along the first axes."""

    def __init__(self, mean: Float[Array, "dim *cell"], cov: Float[Array, "dim dim *cell"]) -> None:
        self._gap, self._cov = mean, cov
        self.mean = -total(mean**2) - matrices.trace(cov)

    @property
    def variance(self) -> Any:
        return 4 * total(self._gap * self._pulled()) + 2 * total(total(self._cov**2))

    @property
    def third_cumulant(self) -> Any:
        cube = (matrices.product(self._cov, self._cov) * self._cov).sum((0, 1))
        return -24 * (self._pulled() ** 2).sum(0) - 8 * cube

    def log_mgf(self, t: int) -> Any:
        # E exp(+‖δ‖²) is infinite once a variance reaches ½, so use a normal approximation.
        if t != 1:
            return t * self.mean + 0.5 * t * t * self.variance
        inflated = matrices.identity(self._cov) + 2 * self._cov
        form, determinant = matrices.inverse_form(inflated, self._gap)
        return -form - 0.5 * log(determinant)

    def _pulled(self) -> Array:
        return matrices.product(self._cov, self._gap[:, None])[:, 0]


class MinusSumOfSquares(Moments):
    """`MinusSquaredNorm` for independent coordinates, with a variance each or one for all."""

    def __init__(self, mean: Float[Array, "dim *cell"], variances: Array) -> None:
        self._variances, self._copies = materialise(variances), len(mean) // len(variances)
        self._squares = materialise(total(mean**2)[None] if self._copies > 1 else mean**2)
        self.mean = -total(self._squares + self._copies * self._variances)

    @property
    def variance(self) -> Any:
        return total(self._variances * (4 * self._squares + 2 * self._copies * self._variances))

    @property
    def jensen_gap(self) -> Any:
        twice = 2 * self._variances
        of_spread = materialise(0.5 * self._copies * (twice - log(1 + twice)))
        return total(self._squares * materialise(twice / (1 + twice)) + of_spread)

    def log_mgf(self, t: int) -> Any:
        return t * self.mean + (self.jensen_gap if t == 1 else 0.5 * t * t * self.variance)


class Weighted(Moments):
    """The moments of values at cubature points, which lie along the first axis."""

    def __init__(self, values: Float[Array, "point *cell"], weights: np.ndarray) -> None:
        self._weights = jnp.asarray(weights, values.dtype).reshape(-1, *[1] * (values.ndim - 1))
        self._values = values
        self.mean = (self._weights * values).sum(0)

    @property
    def variance(self) -> Any:
        return (self._weights * (self._values - self.mean[None]) ** 2).sum(0)

    @property
    def third_cumulant(self) -> Any:
        return (self._weights * (self._values - self.mean[None]) ** 3).sum(0)

    def log_mgf(self, t: int) -> Any:
        peak = jax.lax.stop_gradient((t * self._values).max(0))
        return peak + jnp.log((self._weights * jnp.exp(t * self._values - peak[None])).sum(0))


@functools.cache
def cubature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and positive weights for a standard normal vector.

    Exact for polynomials of degree five in up to four dimensions, and of degree three beyond,
    where the former rule would need negative weights.
    """
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    if size > 4:
        return np.sqrt(size) * axes, np.full(2 * size, 0.5 / size)
    corners = [a + b for a, b in itertools.combinations(axes, 2) if a @ b == 0]
    points = np.sqrt(3) * np.array([np.zeros(size), *axes, *corners])
    weights = np.array(
        [1 + (size**2 - 7 * size) / 18, *[(4 - size) / 18] * len(axes), *[1 / 36] * len(corners)]
    )
    return points[weights > 0], weights[weights > 0]


def cubature_points(mean: Float[Array, "dim *cell"], cov: Array) -> tuple[Array, np.ndarray]:
    """The (dim, point, *cell) points of N(mean, cov) and their weights. `cov` may be a diagonal."""
    unit, weights = cubature(len(mean))
    unit = jnp.asarray(unit, mean.dtype).T.reshape(len(mean), -1, *[1] * (mean.ndim - 1))
    if cov.ndim == mean.ndim:
        return mean[:, None] + jnp.sqrt(jnp.maximum(cov, 1e-16))[:, None] * unit, weights
    return mean[:, None] + matrices.product(matrices.cholesky(cov), unit), weights
