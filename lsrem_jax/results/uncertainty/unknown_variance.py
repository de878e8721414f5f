"""The errors of a random term's levels when their variance is not known.

With all else in the model integrated out, the data give each level an estimate y that is normal
about zero with variance (1 + κ) s + τ, for the term's variance s. Here τ is noise, and κ s is what
the intercept leaves unknown of the levels' mean. That is a likelihood for s. With a prior it gives
a posterior, over which the levels' errors are averaged.

The prior's density is (1 + s / unit²)^(-3/2), which is flat in s near zero. One that is flat in √s
covers too seldom when s is underestimated. The tail makes it proper for any number of levels.
"""

from functools import cached_property

import numpy as np
from scipy import special

#: A variance is known well enough from this many levels.
_MOST_LEVELS = 20_000
_GRID = 24


class UnknownVariance:
    """
    Args:
        mean, variance: The posterior of the levels, given the `fitted` variance of their prior.
        information: Roughly 1 / τ. It serves where the prior is so tight that `variance` hides τ.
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
        """Values of s and their probabilities. The grid closes in on those that matter."""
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
