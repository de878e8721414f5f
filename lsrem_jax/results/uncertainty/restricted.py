"""The errors of the variances, by restricted maximum likelihood (REML) in the working model.

The working response z has the covariance V = Σ θ_j V_j, for the variances θ. Let P be the inverse
of V with the fixed effects projected out. The score of θ_j is ½ (z' P V_j P z − tr P V_j), and the
average information on θ_j and θ_k is ½ z' P V_j P V_k P z. The trace is the mean of the first term
over simulated responses, as in Monte Carlo REML.

In a small network the REML estimate can lie several standard errors from EM's, since the
variational posterior keeps the parts of the model independent. The intervals are centred on the
REML estimate. The variance of the first positions is held fixed, since a map of another size would
need another linearisation.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

from lsrem_jax.errors import ConvergenceWarning
from lsrem_jax.results.fitted_values import FittedValues
from lsrem_jax.results.totals import Totals
from lsrem_jax.results.uncertainty.variance_scores import Scores, scores_at
from lsrem_jax.results.uncertainty.working_model import DISPERSION, MEMORIES, OPPOSED, WorkingModel

#: For networks of up to so many cells, the number of simulations behind the traces. In larger ones
#: the intervals are centred on EM's estimates.
_SIMULATIONS = {50_000: 31, 500_000: 7}
_MOST_STEPS = 6
#: The search has converged when each parameter's step is under this many standard errors.
_CONVERGED = 0.4


class VarianceError(NamedTuple):
    """The error of a variance. The estimate plus the noise variance is treated as a scaled χ².

    Attributes:
        centre: The REML estimate, or None if it was not computed.
        freedom: The degrees of freedom of that χ², by Satterthwaite's rule.
    """

    centre: float | None
    std_error: float
    freedom: float

    def bounds(self, estimate: float, level: float) -> np.ndarray:
        """The interval about `centre`, widened to contain one half as wide about `estimate`."""
        quantiles = special.chdtri(self.freedom, 0.5 + level / 2 * np.array([-1, 1]))
        margins = self.std_error * np.sqrt(self.freedom / 2) * (self.freedom / quantiles - 1)
        centre = estimate if self.centre is None else self.centre
        ends = np.concatenate([centre + margins, estimate + margins / 2, [estimate]])
        return np.maximum([ends.min(), ends.max()], 0)


class _Step(NamedTuple):
    """The scores at some values, the Newton step from there, and the inverse information."""

    scores: Scores
    change: np.ndarray
    cov: np.ndarray

    def is_within(self, errors: float) -> bool:
        return bool((self.change**2 < errors**2 * np.diag(self.cov)).all())


def variance_errors(
    fitted: FittedValues, totals: Totals, em_values: dict[str, float]
) -> dict[str, VarianceError]:
    """The errors of any dispersion, and of those variances in `em_values` that are estimated."""
    if not (estimated := _estimated(fitted, em_values)):
        return {}
    model = WorkingModel(fitted, totals, em_values)
    others = [*MEMORIES, *(OPPOSED[name] for name in estimated if name in OPPOSED)]
    names = estimated + [name for name in others if name in model.em_values]
    counts = (count for cells, count in _SIMULATIONS.items() if model.variance.size <= cells)
    simulations = 0 if totals.sample.thinned else next(counts, 0)
    values, last = _search(model, names, simulations)

    found = {}
    for name in estimated:
        parts = np.isin(names, [name, OPPOSED.get(name, name)])
        error, freedom = _error_of_sum(last, parts)
        error *= np.sqrt(1 + 1 / simulations) if simulations else 1
        error *= _for_skewed_amounts(model) if name == DISPERSION else 1
        centre = float(parts @ values) if simulations else None
        found[name] = VarianceError(centre, error, freedom)
    return found


def _estimated(fitted: FittedValues, em_values: dict[str, float]) -> list[str]:
    problem, start = fitted.problem, fitted.problem.start
    held = set(start.fixed if start else ()) | (set() if problem.walk.estimated else {"walk"})
    parts = {"step": "walk", "excursion": "walk", "drift (passing)": "drift"}
    parts |= {name: "activity" for name in em_values if name.startswith("activity (")}
    names = [*em_values] + [DISPERSION] * problem.options.family.dispersed
    return [name for name in names if parts.get(name, name) not in held]


def _search(model: WorkingModel, names: list[str], simulations: int) -> tuple[np.ndarray, _Step]:
    """The values of these parameters at the maximum, and the step that led there."""
    values, steps = {name: max(x, model.least(name)) for name, x in model.em_values.items()}, []
    while len(steps) < _MOST_STEPS and not (steps and steps[-1].is_within(_CONVERGED)):
        limits = np.transpose([_limits(model, name, values[name]) for name in names])
        steps.append(_newton_step(scores_at(model, values, names, simulations), *limits))
        values |= {name: values[name] + x for name, x in zip(names, steps[-1].change, strict=True)}
    if not steps[-1].is_within(1):
        message = "The REML search did not converge, so the intervals of the variances are rough."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return np.array([values[name] for name in names]), steps[-1]


def _limits(model: WorkingModel, name: str, value: float) -> tuple[float, float, float]:
    """The lower and the upper limit of a parameter's step, and a ridge for its information.

    The ridge keeps the step small if the data say nothing about the parameter.
    """
    problem = model.fitted.problem
    if name in MEMORIES:
        span = max(problem.network.lengths.sum(), 1)
        return max(value / 2, 1) - value - 1e-9, max(min(2 * value, span) - value, 0), value**-2
    least = value / 4 if name == DISPERSION and problem.options.family.scaled else model.least(name)
    return least - value, np.inf, (10 * (value + problem.responses.unit**2)) ** -2


def _newton_step(scores: Scores, lower: np.ndarray, upper: np.ndarray, ridge: np.ndarray) -> _Step:
    """The step that maximises the quadratic approximation within these limits."""
    from scipy.optimize import lsq_linear

    information = scores.information + np.diag(ridge)
    scale = np.sqrt(np.abs(np.diag(information)))
    values, axes = np.linalg.eigh(information / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, 1e-10))
    target, limits = axes.T @ (scores.score / scale) / roots, (lower * scale, upper * scale)
    change = lsq_linear(roots[:, None] * axes.T, target, limits, method="bvls").x / scale
    cov = axes / roots**2 @ axes.T / np.outer(scale, scale)
    return _Step(scores, np.clip(change, lower, upper), cov)


def _error_of_sum(last: _Step, parts: np.ndarray) -> tuple[float, float]:
    """The standard error of the sum of these parameters after the step, and its χ² freedom.

    Both follow from the case of ν independent levels, each with the variance s including noise.
    There the trace is ν / s. The average information is z' P V_j P z / (2 s), whereas the expected
    information has the trace in the numerator. The standard error is proportional to s.
    """
    square = max(float(parts @ last.scores.squares), 1e-150)
    trace = max(square - 2 * float(parts @ last.scores.score), square / 2)
    scale = square / max(2 * float(parts @ last.scores.information @ parts), 1e-150)
    growth = max(1 + float(parts @ last.change) / scale, 0.5)
    return growth * float(parts @ last.cov @ parts * square / trace) ** 0.5, max(trace * scale, 1)


def _for_skewed_amounts(model: WorkingModel) -> float:
    """The standard error of Pearson's estimate of φ, relative to that for normal data."""
    problem, dispersion = model.fitted.problem, model.em_values[DISPERSION]
    if problem.options.family.support != "nonnegative":
        return 1.0
    scatter = model.linearised(dispersion).dispersion_scatter
    return max(2 * dispersion**2 * scatter / problem.responses.count, 1) ** 0.5
