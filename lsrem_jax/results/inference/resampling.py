"""The parametric bootstrap, and the test of a static map against a moving one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lsrem_jax.engine.chains.walks import Jumping, Spherical, Static
from lsrem_jax.engine.em.state import Status
from lsrem_jax.errors import InputError
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import gain
from lsrem_jax.results import advice, tables
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.inference.replicates import refits, refittable
from lsrem_jax.results.uncertainty.intervals import critical_value
from lsrem_jax.runtime import solving


def bootstrap(
    analysis: Analysis, count: int, rng: np.random.Generator, level: float
) -> pd.DataFrame:
    """The bootstrap table. Each interval is the percentile interval less twice the bias.

    For a variance this is done on the scale of its square root, where the estimate is less skewed.
    """
    critical_value(level)
    estimate, fixed = _estimates(analysis), len(analysis.problem.design.fixed_labels)
    found = refits(analysis, [refittable(analysis.problem)], count, rng)
    draws = pd.DataFrame([_estimates(one).to_numpy() for (one,) in found], columns=estimate.index)

    is_variance = np.arange(len(estimate)) >= fixed
    both = estimate.to_numpy(), draws.to_numpy()
    centre, values = (np.where(is_variance, np.sqrt(np.abs(x)), x) for x in both)
    tails = 0.5 + level / 2 * np.array([-1, 1])
    # With the Weibull rule, a new draw falls between the two quantiles with probability `level`.
    bounds = np.quantile(values, tails, 0, method="weibull") - 2 * (values.mean(0) - centre)
    lower, upper = np.where(is_variance, np.maximum(bounds, 0) ** 2, bounds)
    columns = {"estimate": estimate, "bias": draws.to_numpy().mean(0) - estimate}
    columns |= {"std_error": draws.to_numpy().std(0, ddof=1), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns).rename_axis("term")
    table.attrs["replicates"] = len(draws)
    return table


def _estimates(analysis: Analysis) -> pd.Series:
    """The quantities to bootstrap. A smooth term is not redrawn, so its variance is left out."""
    coefficients, smooths = tables.coefficient_estimates(analysis), analysis.problem.design.smooths
    variances = {
        k: x for k, x in tables.variances_and_dispersion(analysis).items() if k not in smooths
    }
    names = [f"{name} (variance)" if name in coefficients else name for name in variances]
    return pd.Series([*coefficients, *variances.values()], [*coefficients.index, *names])


def movement_test(analysis: Analysis, count: int, rng: np.random.Generator) -> pd.Series:
    """The statistic is twice the gain in the evidence lower bound, like a likelihood ratio's."""
    models = _static_and_moving(analysis.problem)
    static, moving = (Analysis(x, solving.solve_problem(x)) for x in models)
    for name, fit in (("static", static), ("moving", moving)):
        if fit.outcome.status != Status.CONVERGED:
            problem = advice.message(fit.problem, fit.outcome)
            raise InputError(f"The test needs the {name} map to converge. {problem}")
    statistic, p_value, others = _statistic(static, moving), 1.0, []
    if statistic > 0:  # no simulated one can be below zero
        others = [_statistic(*both) for both in refits(static, models, count, rng)]
        p_value = (1 + sum(x >= statistic for x in others)) / (1 + len(others))
    result = pd.Series({"statistic": statistic, "p_value": p_value}, name="movement")
    result.attrs["replicates"] = len(others)
    return result


def _static_and_moving(problem: Problem) -> list[Problem]:
    """The two models. Both use the variational method, since its ELBO can compare them.

    Excursions do not count as movement, so the static map has them if the moving one does.
    """
    (intervals, _, _), span = problem.network.shape, float(problem.network.lengths.sum())
    if problem.options.dim == 0 or intervals < 2:
        lacking = "a map, but this fit has dim=0" if intervals > 1 else "two intervals or more"
        raise InputError(f"A test of movement needs {lacking}.")
    problem = refittable(problem).variational()
    if problem.start is not None:
        held = problem.start.fixed - {"walk"}
        problem = replace(problem, start=replace(problem.start, fixed=held) if held else None)
    moving = problem.walk
    if not moving.estimated:
        moving = Jumping().for_span(span) if problem.has_activity else Spherical()
    static = replace(moving, moves=np.False_) if isinstance(moving, Jumping) else Static()
    return [replace(problem, options=replace(problem.options, walk=x)) for x in (static, moving)]


def _statistic(static: Analysis, moving: Analysis) -> float:
    """Twice the gain in the ELBO, or zero if the paths of the moving map are constant."""
    outcome = moving.outcome
    moved = np.ptp(outcome.path, axis=0).max() ** 2 > 1e-4 * np.mean(outcome.cov.own())
    return max(2 * gain(outcome, static.outcome), 0.0) if moved else 0.0
