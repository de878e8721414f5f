"""A linear Gaussian random walk in NumPy: solves, marginal covariances and draws.

Arrays are (interval, group, size, size). There is one group of all pd coordinates, or one for each
node where the joint matrices would be too large.
"""

import numpy as np


class LinearWalk:
    """The posterior of a random walk that is observed with `information` in each interval."""

    def __init__(
        self, information: np.ndarray, step_cov: np.ndarray, lengths: np.ndarray, spread: float
    ) -> None:
        identity = np.eye(information.shape[-1])
        self.gain, self.conditional = np.zeros_like(information), np.zeros_like(information)
        precision = np.linalg.inv(spread * identity + lengths[0] * step_cov) + information[0]
        for k in range(len(information) - 1):
            step = lengths[k + 1] * step_cov
            self.gain[k] = np.linalg.inv(identity + step @ precision)
            self.conditional[k] = _symmetric(self.gain[k] @ step)
            precision = _symmetric(precision @ self.gain[k]) + information[k + 1]
        self.conditional[-1] = _symmetric(np.linalg.inv(precision))

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """The covariance times (interval, group, size, column) forces."""
        carried = forces.copy()
        for k in range(1, len(forces)):
            carried[k] += self.gain[k - 1].swapaxes(-1, -2) @ carried[k - 1]
        return self._backward(self.conditional @ carried)

    def marginals(self) -> np.ndarray:
        cov = self.conditional.copy()
        for k in reversed(range(len(cov) - 1)):
            cov[k] += self.gain[k] @ cov[k + 1] @ self.gain[k].swapaxes(-1, -2)
        return cov

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Whole paths with mean zero, along a new last axis."""
        values, vectors = np.linalg.eigh(self.conditional)
        noise = rng.normal(size=(*values.shape, count))
        return self._backward(vectors @ (np.sqrt(np.maximum(values, 0))[..., None] * noise))

    def _backward(self, own: np.ndarray) -> np.ndarray:
        for k in reversed(range(len(own) - 1)):
            own[k] += self.gain[k] @ own[k + 1]
        return own


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return 0.5 * (matrix + matrix.swapaxes(-1, -2))
