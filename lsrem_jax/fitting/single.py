"""`fit`: estimate the model for one network."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from lsrem_jax.engine.em.model import Method
from lsrem_jax.engine.em.state import Status
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family
from lsrem_jax.errors import ConvergenceWarning, InputError
from lsrem_jax.fitting.dimension import solve_with_dimension
from lsrem_jax.fitting.progress import progress_bar
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options, whole_number
from lsrem_jax.problem.outcome import Outcome, gain
from lsrem_jax.problem.resuming import Start
from lsrem_jax.results.advice import precision_warnings
from lsrem_jax.results.fit import Fit
from lsrem_jax.runtime.scheduling import solve_problems
from lsrem_jax.runtime.solving import Attempt, solve_alone, solve_problem, succeeded


def fit(
    network: Network,
    dim: int | str = 2,
    *,
    method: str | Method = "variational",
    family: str | Family = "negbin",
    effects: Any = DEFAULT_EFFECTS,
    covariates: Any = None,
    distance: str | Distance | Callable = "squared",
    walk: Any = "auto",
    continuous: bool = False,
    dtype: Any = "float64",
    tolerance: float = 1e-6,
    max_iterations: int = 2000,
    starts: int = 1,
    progress: bool = False,
    start: Fit | None = None,
    fixed: str | Iterable[str] = (),
    pairs: str = "auto",
    seed: int = 0,
) -> Fit:
    """Fit the dynamic latent space model to a network, by expectation–maximisation (EM).

    Each node i has a latent position x_ik in each interval k, and the positions follow a random
    walk. With a log link, the expected count from node i to node j is

        μ_ijk = exposure_ijk · exp(effects_ijk − distance(x_ik, x_jk))

    A cell is one pair of nodes in one interval. docs/model.md gives the whole model, and
    docs/effects.md the terms of a formula.

    Args:
        network: The data, with n intervals and p nodes. Make it with
            `read_events(...).to_network(...)` or `Network.from_counts(...)`.
        dim: The number of latent dimensions, at most 20. With 0, only the effects are fitted.
            "auto" fits 2, 3, ... dimensions in turn, and keeps the last that raised the evidence
            lower bound by more than 0.3 per node.
        method: How the posterior of the positions is approximated: "variational" (independent
            nodes; the only method for large networks), "ekf" (extended Kalman filter), "ukf"
            (unscented Kalman filter), or an object such as `EKF(guarded=False)`.
        family: The distribution of a cell's value: "negbin" (negative binomial), "poisson",
            "quasipoisson", "bernoulli", "binomial", "gaussian" or "gamma".
        effects: The rest of the linear predictor, as a formula or a list of terms from
            `lsrem_jax.effects`. There is always an intercept, and "1" is the intercept alone. The
            default omits `drift` on a large network in which hardly any pair has events in more
            than one cell.
        covariates: The variables that `effects` names: a table (a data frame or a path), a
            dictionary of arrays, or a list of these. Arrays follow the order of `network.intervals`
            and `network.nodes`, and have shape (p,) or (n, p) for nodes, (p, p) or (n, p, p) for
            pairs, and (n,) for intervals.
        distance: What is subtracted from the linear predictor: "squared" (squared Euclidean),
            "euclidean", "projection" (directed networks only), or a JAX function from two positions
            to a number.
        walk: The prior of the movement, whose steps have covariance Σ. "spherical" has one
            variance; "jumps" adds rare large steps and displacements that last one interval;
            "per_node" and "diagonal" have a variance for each node or each coordinate; "full" is
            unrestricted (filters only); "smooth" gives each node a velocity; and "static" allows no
            movement. A number or an array is a known Σ. "auto" is "jumps" if the effects include
            `activity`, and otherwise "spherical".
        continuous: Use the likelihood of the event times, so that history statistics and covariates
            can change within an interval. It needs "poisson" or "negbin".
        dtype: The precision of the computation, "float64" or "float32".
        tolerance: The fit has converged when the gain in the objective that the next step predicts
            is below about `tolerance` times the number of non-zero cells. docs/model.md gives the
            exact rule.
        max_iterations: The fit stops with a warning after this many iterations.
        starts: The number of starting values to try: the usual one, and random perturbations of it.
            The result is the converged fit with the highest objective.
        progress: Show a progress bar on standard error.
        start: An earlier fit whose estimates are the starting values. Nodes and intervals are
            matched by label. It cannot be combined with `starts`.
        fixed: The parameters to hold fixed at their values in `start`: "walk", "dispersion", or
            names of terms.
        pairs: Which pairs the likelihood sums over. "all" is exact. "sampled" takes every pair with
            at least one event and random samples of the others, and averages over samples until
            their noise is small. "auto" samples only in a sparse network of over 150 million cells.
        seed: The random seed for sampling pairs.

    Returns:
        A `Fit`. Start with its `summary()`.

    Raises:
        InputError: If the data or the options cannot be fitted.

    Warns:
        ConvergenceWarning: If the fit stopped before it converged. It then holds the last accepted
            estimates, and its `message` suggests a remedy.
        UserWarning: If a fixed effect has no finite estimate (separation), or if the values are too
            large for float32.
    """
    options = Options.of(
        dim=dim,
        method=method,
        family=family,
        distance=distance,
        walk=walk,
        continuous=continuous,
        dtype=dtype,
        tolerance=tolerance,
        max_iterations=max_iterations,
        pairs=pairs,
        seed=seed,
    )
    starts = whole_number("starts", starts, 1)
    if start is not None and starts > 1:
        raise InputError("Give start, for one earlier fit, or starts, for several fresh ones.")
    problem = Problem.of(network, effects, covariates, options, start_of(start, fixed))

    def solve(stage: dict[int, Problem]) -> dict[int, Attempt]:
        title = f"Fitting dim={stage[0].options.dim}" if options.chosen_dim else "Fitting"
        if starts == 1:
            with progress_bar(progress, title) as report:
                return {0: solve_problem(stage[0], report)}
        with progress_bar(progress, title, starts) as report:
            finished = iter(range(1, starts + 1))
            return {0: _best_of(stage[0], starts, lambda: report(next(finished)))}

    problems, attempts = solve_with_dimension({0: problem}, solve)
    problem, outcome = problems[0], succeeded(attempts[0])
    result = Fit._of(problem, outcome)
    for sentence in (*precision_warnings(problem, outcome), *problem.separation()):
        warnings.warn(sentence, stacklevel=2)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _best_of(problem: Problem, starts: int, on_finish: Callable[[], object]) -> Outcome:
    """The best outcome from `starts` starting values, preferring those that converged.

    If a filter needs a variational pilot fit, the starts are tried for the pilot, and the filter
    runs once, from the best of them.
    """
    pilot = problem.pilot()
    problems = [replace(pilot or problem, jitter=jitter) for jitter in (None, *range(1, starts))]
    outcomes = solve_problems(problems, on_finish)
    converged = [x for x in outcomes if x.status == Status.CONVERGED] or outcomes
    tightest = min(outcomes, key=lambda x: x.log_dispersion)
    best = max(converged, key=lambda x: gain(x, tightest))
    return best if pilot is None else solve_alone(problem.after(best)).following(best)


def start_of(earlier: Fit | None, fixed: str | Iterable[str]) -> Start | None:
    """Check the arguments `start` and `fixed` of `fit`, and combine them as a `Start`."""
    names = [fixed] if isinstance(fixed, str) or not isinstance(fixed, Iterable) else list(fixed)
    if earlier is None:
        if names:
            raise InputError("fixed takes its values from an earlier fit, so it needs start= too.")
        return None
    if not isinstance(earlier, Fit):
        raise InputError(
            f"start must be a Fit, not {type(earlier).__name__}. Open a file with load."
        )
    problem, outcome = earlier._analysis.problem, earlier._analysis.outcome
    start = Start.of(problem.network, problem.design, problem.options, outcome, names)
    held = "walk" in start.fixed
    return replace(start, step_factor=earlier._analysis.step_factor) if held else start
