"""The errors of a random term's levels when their variance is not known.

With all else in the model integrated out, the data give each level an estimate y that is normal
with mean zero and variance (1 + κ) s + τ, for the term's variance s. Here τ is the sampling
variance, and κ s arises because the levels' mean is confounded with the intercept. This is a
likelihood for s. With a prior it gives a posterior, over which the levels' errors are averaged.

The prior's density is (1 + s / unit²)^(-3/2), which is flat in s near zero. With a prior that is
flat in √s, intervals cover too seldom when s is underestimated. The tail makes the posterior proper
for any number of levels.
"""

from functools import cached_property

import numpy as np
from scipy import special

#: The likelihood of s uses at most this many levels, which are enough to determine it.
_MOST_LEVELS = 20_000
_GRID = 24


class UnknownVariance:
    """The posterior of one term's variance s, and the errors of its levels under that posterior.

    Args:
        mean, variance: The posterior of the levels, given that s equals `fitted`.
        information: Roughly 1 / τ. It is used where s is so small that τ cannot be recovered from
            `variance`.
        unit: The scale of the predictor.
    """

    def __init__(
        self,
        mean: np.ndarray,
        variance: np.ndarray,
        fitted: float,
        information: np.ndarray,
        unit: float,
    ) -> None:
        self.mean, self.unit, shrinkage = mean, unit, 1 - variance / fitted
        rough = fitted + 1 / np.maximum(information, 1e-12 / unit**2)
        total = np.where(shrinkage > 0.02, fitted / np.maximum(shrinkage, 0.02), rough)
        self._estimate = mean / fitted * total
        self._slope = min(1 + 1 / max(len(mean) - 1, 1), total.min() / fitted)
        self._noise = np.maximum(total - self._slope * fitted, 1e-12 * total)

    @cached_property
    def posterior(self) -> tuple[np.ndarray, np.ndarray]:
        """A grid of values of s, narrowed three times to the likely ones, and its probabilities."""
        some = slice(None, None, -(-len(self.mean) // _MOST_LEVELS))
        squares, noise = self._estimate[some] ** 2, self._noise[some]
        widest = 1e3 * (self.unit**2 + np.median(squares))

        def log_density(logs: np.ndarray) -> np.ndarray:
            total = self._slope * np.exp(logs)[:, None] + noise
            likelihood = -(squares / total + np.log(total)).sum(1) / (2 * self._slope)
            return likelihood + logs - 1.5 * np.log1p(np.exp(logs) / self.unit**2)

        logs = np.linspace(np.log(1e-12 * widest), np.log(widest), _GRID)
        for _ in range(3):
            density = log_density(logs)
            likely = np.flatnonzero(density > density.max() - 8)
            logs = np.linspace(
                logs[max(likely[0] - 1, 0)], logs[min(likely[-1] + 1, _GRID - 1)], _GRID
            )
        return np.exp(logs), special.softmax(log_density(logs))

    @property
    def expected(self) -> float:
        """The posterior mean of s."""
        return float(np.dot(*self.posterior))

    @property
    def squared_errors(self) -> np.ndarray:
        """The posterior mean of each level's squared distance from its fitted `mean`."""
        found = np.zeros(len(self.mean))
        for variance, chance in zip(*self.posterior, strict=True):
            kept = variance / (self._slope * variance + self._noise)
            found += chance * (variance * (1 - kept) + (kept * self._estimate - self.mean) ** 2)
        return found
