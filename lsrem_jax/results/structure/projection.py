"""A smooth projection from the latent space to a plane, which keeps neighbours together.

In more than two dimensions, any two coordinates can put distinct groups on top of each other. This
projection is linear plus a normalised Gaussian kernel at each of some points. Its weights minimise
the criterion of t-SNE (van der Maaten and Hinton, 2008). One projection serves all intervals, so a
node that does not move keeps its place in the plane.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from lsrem_jax.common.chunks import slices

_MOST_POINTS, _KERNELS = 600, 60
#: A point's neighbourhood holds this share of all points.
_NEAR = 1 / 15
#: The penalty on the kernels' squared weights. It keeps groups from shrinking to points.
_RIDGE = 2e-4


class PlaneMap(NamedTuple):
    """`weights` has a row for each coordinate, and then one for each kernel."""

    centres: np.ndarray
    width: float
    weights: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray) -> "PlaneMap":
        """Fit the projection to (interval, node, dim) positions on their principal axes."""
        rng, (intervals, _, dim) = np.random.default_rng(0), positions.shape
        points = np.concatenate(positions[np.unique([0, intervals - 1])])
        points = rng.permutation(points)[:_MOST_POINTS]
        gaps, spread = _squared_gaps(points, points), np.sqrt(points.var(0).sum()) + 1e-100
        np.fill_diagonal(gaps, np.inf)
        near = max(int(_NEAR * len(points)), min(4, len(points) - 2))
        reach = np.sort(gaps, 1)[:, near] + 1e-6 * spread**2
        affinity = special.softmax(-1.5 * gaps / reach[:, None], 1)
        affinity = (affinity + affinity.T) / (2 * len(points))
        first = cls(points[:_KERNELS], 2 * float(np.median(reach)), np.zeros(0))
        features = first._features(points)
        features[:, :dim] /= spread
        ridge = _RIDGE / len(first.centres) * (np.arange(features.shape[1]) >= dim)[:, None]

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            weights = flat.reshape(-1, 2)
            value, slope = _divergence(affinity, features @ weights)
            return value + np.sum(ridge * weights**2), np.ravel(
                features.T @ slope + 2 * ridge * weights
            )

        start, options = 3 * np.eye(features.shape[1], 2).ravel(), {"maxiter": 200}
        found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        weights = found.x.reshape(-1, 2)
        weights *= spread / (np.sqrt((features @ weights).var(0).sum()) + 1e-100)
        weights[:dim] /= spread
        return first._replace(weights=weights)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        points = positions.reshape(-1, positions.shape[-1])
        parts = (self._features(points[rows]) @ self.weights for rows in slices(len(points), 2**16))
        return np.concatenate([*parts]).reshape(*positions.shape[:-1], 2)

    def cov(self, positions: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """The covariances in the plane, by central differences along each principal axis."""
        values, axes = np.linalg.eigh(cov)
        reach = (axes * np.sqrt(values.clip(0))[..., None, :]).swapaxes(-1, -2)
        slopes = (self(positions[..., None, :] + reach) - self(positions[..., None, :] - reach)) / 2
        return slopes.swapaxes(-1, -2) @ slopes

    def _features(self, points: np.ndarray) -> np.ndarray:
        return np.hstack(
            [points, special.softmax(-_squared_gaps(points, self.centres) / self.width, 1)]
        )


def _divergence(affinity: np.ndarray, points: np.ndarray) -> tuple[float, np.ndarray]:
    """t-SNE's Kullback–Leibler divergence, up to a constant, and its gradient in the points."""
    kernel = 1 / (1 + _squared_gaps(points, points))
    total = kernel.sum() - len(points)
    pair_weights = (affinity - kernel / total) * kernel
    slope = 4 * (pair_weights.sum(1)[:, None] * points - pair_weights @ points)
    return np.log(total) - np.vdot(affinity, np.log(kernel)), slope


def _squared_gaps(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return scipy.spatial.distance.cdist(points, others, "sqeuclidean")
