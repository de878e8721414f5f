"""What a likelihood needs to know about an uncertain linear predictor.

Moments are computed on first use, so a family pays only for those it asks for.
"""

import abc
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.numerics.logarithms import log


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


class PlusNormal(Moments):
    """The latent term plus the effects, which are normal and independent of it."""

    def __init__(self, latent: Moments, mean: Any, variance: Any) -> None:
        self._latent, self._mean, self._variance = latent, mean, variance
        self.mean = small.kept(latent.mean + mean)
        self._log_mean_exp = small.kept(self._log_mgf(1))

    @property
    def variance(self) -> Any:
        return self._latent.variance + self._variance

    def log_mgf(self, t: int) -> Any:
        return self._log_mean_exp if t == 1 else self._log_mgf(t)

    def _log_mgf(self, t: int) -> Any:
        return self._latent.log_mgf(t) + (t * self._mean + 0.5 * t * t * self._variance)


class MinusSquaredNorm(Moments):
    """−‖δ‖² for δ ~ N(m, S), in closed form."""

    def __init__(self, mean: small.Vector, cov: small.Matrix) -> None:
        mean, cov = small.kept(mean), small.mirror(small.kept(small.lower(cov)))
        self._gap, self._cov = mean, cov
        squares = small.dot(mean, mean) + small.total(cov[a][a] for a in range(len(mean)))
        inflated = small.symmetric(
            len(mean), lambda a, b: 2 * cov[a][b] + 1 if a == b else 2 * cov[a][b]
        )
        form, determinant = small.eliminate(inflated, mean)
        self.mean, self._log_mean_exp = small.kept((-squares, -form - 0.5 * log(determinant)))

    @property
    def variance(self) -> Any:
        along = small.dot(self._gap, small.apply(self._cov, self._gap))
        return 4 * along + 2 * small.trace_of_product(self._cov, self._cov)

    @property
    def third_cumulant(self) -> Any:
        pulled = small.apply(self._cov, self._gap)
        cube = small.sandwich(self._cov, self._cov)
        trace = small.total(cube[a][a] for a in range(len(cube)))
        return -24 * small.dot(pulled, pulled) - 8 * trace

    def log_mgf(self, t: int) -> Any:
        # E exp(+‖δ‖²) is infinite once a variance reaches ½, so t = −1 takes two cumulants.
        return self._log_mean_exp if t == 1 else t * self.mean + 0.5 * t * t * self.variance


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


def cubature_points(mean: small.Vector, cov: small.Matrix) -> tuple[small.Vector, np.ndarray]:
    """Coordinates of the points of N(mean, cov), each with a new first axis, and their weights."""
    unit, weights = cubature(len(mean))
    unit = jnp.asarray(unit, mean[0].dtype).T.reshape(len(mean), -1, *[1] * mean[0].ndim)
    points = [
        centre[None] + small.total(entry[None] * unit[b] for b, entry in enumerate(row))
        for centre, row in zip(mean, small.cholesky(cov), strict=True)
    ]
    return points, weights
