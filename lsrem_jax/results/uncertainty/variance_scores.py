"""The score and the average information of the working model's variances. See `restricted`."""

from typing import NamedTuple

import numpy as np

from lsrem_jax.results.uncertainty.covariances import Covariances, Vectors
from lsrem_jax.results.uncertainty.information import columns_at_once
from lsrem_jax.results.uncertainty.working_model import DISPERSION, MEMORIES, WorkingModel


class Scores(NamedTuple):
    """The REML score and the average information of some parameters.

    `squares` holds z' P V_j P z for each. The score is set to zero if there were no simulations.
    """

    score: np.ndarray
    information: np.ndarray
    squares: np.ndarray


def scores_at(
    model: WorkingModel, values: dict[str, float], names: list[str], simulations: int
) -> Scores:
    here = Covariances(model, values)
    slopes = [_Dispersion(here) if x == DISPERSION else _OfPrior(here, values, x) for x in names]
    traces, rng = np.zeros(len(names)), np.random.default_rng(0)
    size = columns_at_once(model.variance.size)
    for first in range(0, simulations, size):
        found = here.weighted_residuals(here.simulated(min(size, simulations - first), rng))
        base = here.times(found)
        traces += [here.dot(x.times(found, base), found).sum() / simulations for x in slopes]

    residuals = here.observed_residuals()
    base = here.times(residuals)
    variates = [slope.variate(residuals, base) for slope in slopes]
    squares = np.concatenate([here.dot(x, residuals) for x in variates])
    score = [x.score(residuals, *y) for x, *y in zip(slopes, squares, traces, strict=True)]
    answers = here.weighted_residuals(Vectors.joined(variates))
    information = np.array([here.dot(x, answers) for x in variates])
    return Scores(np.array(score) * bool(simulations), (information + information.T) / 4, squares)


class _OfPrior:
    """V_j, the derivative of V in a parameter of a prior, by a finite difference.

    V is linear in a variance, so for a variance a long difference is exact.
    """

    def __init__(self, here: Covariances, values: dict[str, float], name: str) -> None:
        value, unit = values[name], here.fitted.problem.responses.unit
        self._change = 1e-5 * value if name in MEMORIES else value + 1e-3 * unit**2
        self._other = Covariances(here.model, values | {name: value + self._change})

    def times(self, vectors: Vectors, base: Vectors) -> Vectors:
        """V_j times the vectors. `base` is the covariance at the present values times them."""
        parts = zip(self._other.times(vectors), base, strict=True)
        return Vectors._make((other - own) / self._change for other, own in parts)

    def variate(self, residuals: Vectors, base: Vectors) -> Vectors:
        """V_j P z."""
        return self.times(residuals, base)

    def score(self, residuals: Vectors, square: float, trace: float) -> float:
        return (square - trace) / 2


class _Dispersion:
    """The counterpart of `_OfPrior` for φ.

    It uses the family's own score, since squared residuals have too heavy tails. That score is
    corrected for the change in the cells' posterior means and variances, from those of the fit to
    those of the working model. For the Gaussian family the result is exact.
    """

    def __init__(self, here: Covariances) -> None:
        model, self._now, self._variance = here.model, here.linear, here.model.variance
        change = 1e-3 * here.dispersion + 100 * model.least(DISPERSION)
        then, weight = model.linearised(here.dispersion + change), self._now.weight
        # The derivatives in φ of each cell's 1 / weight, and of its score over its weight.
        self._on_noise = np.log(weight / then.weight) / (change * weight)
        self._on_response = (self._now.score - then.score) / (change * weight)
        own = (self._now.dispersion_score - then.dispersion_score) / change
        unabsorbed = np.maximum(1 - weight * model.variance, 0.05)
        normal = np.sum(model.copies * weight * self._on_response**2 / unabsorbed) / 2
        self._scale = np.sqrt(max(own / normal, 0.1))

    def times(self, vectors: Vectors, base: Vectors) -> Vectors:
        return Vectors(0 * base.effects, 0 * base.states, self._on_noise[..., None] * vectors.cells)

    def variate(self, residuals: Vectors, base: Vectors) -> Vectors:
        """The counterpart of V_j P z, scaled to give the family's own information on φ."""
        cells = self._scale * self._on_response[..., None]
        return Vectors(0 * base.effects, 0 * base.states, cells)

    def score(self, residuals: Vectors, square: float, trace: float) -> float:
        weight, change = self._now.weight, residuals.cells[..., 0] - self._now.score
        of_means = np.vdot(self._on_response + self._on_noise * change / 2, change)
        of_variances = np.vdot(self._on_noise * weight, 1 - weight * self._variance) - trace
        return float(self._now.dispersion_score + of_means + of_variances / 2)
