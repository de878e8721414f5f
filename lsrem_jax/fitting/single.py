"""`fit`: one network in, one `Fit` out."""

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
from lsrem_jax.runtime.driver import Attempt, solve_alone, solve_problem, succeeded
from lsrem_jax.runtime.scheduling import solve_problems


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
    """Fit the dynamic latent space model by EM.

    Args:
        dim: Of the latent space; 0 fits the effects alone. "auto" adds axes to two while they gain.
        method: "variational", "ekf" or "ukf".
        family: "negbin", "poisson", "quasipoisson", "bernoulli", "binomial", "gaussian", "gamma".
        effects: A formula or term objects. There is always an intercept. The default leaves out
            `drift` on a large log in which hardly any pair meets twice.
        covariates: What the effects refer to: tidy tables, as frames or paths, or a dictionary
            of arrays in the order of the n intervals and the p `network.nodes`. An array is (p,)
            or (n, p) for nodes, (p, p) or (n, p, p) for pairs, and (n,) for intervals.
        distance: "squared", "euclidean", "projection", or a JAX function of two positions.
        walk: "jumps", "spherical", "per_node", "diagonal", "smooth", "full", "static", or a fixed
            Σ. "auto" is "jumps" if the effects have `activity`, and else "spherical".
        continuous: Fit the event times, with terms that change between events.
        tolerance: The fit has converged when a Newton step promises less than about this for each
            non-zero cell, and no variance shows a sign of being larger.
        starts: Try this many starts in one batch, and keep the best.
        start: An earlier fit to start from. Nodes and intervals are matched by label.
        fixed: What to hold at the values of `start`: "walk", "dispersion", or names of terms.
        pairs: "all"; "sampled", for the pairs that met and samples of the rest, averaged until
            their noise is small; or "auto", for all of them up to 150 million cells.
        seed: Of those samples.

    Raises:
        InputError: If the data or the options cannot be fitted.

    Warns:
        ConvergenceWarning: If EM stopped early. The fit then holds its last good state.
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
    """A filter that needs a pilot runs once, from the best of the pilots."""
    pilot = problem.pilot()
    problems = [replace(pilot or problem, jitter=jitter) for jitter in (None, *range(1, starts))]
    outcomes = solve_problems(problems, on_finish)
    converged = [x for x in outcomes if x.status == Status.CONVERGED] or outcomes
    tightest = min(outcomes, key=lambda x: x.log_dispersion)
    best = max(converged, key=lambda x: gain(x, tightest))
    return best if pilot is None else solve_alone(problem.after(best)).following(best)


def start_of(earlier: Fit | None, fixed: str | Iterable[str]) -> Start | None:
    """The arguments `start` and `fixed`, checked. Terms are named as a formula would print them."""
    names = [fixed] if isinstance(fixed, str) or not isinstance(fixed, Iterable) else list(fixed)
    if earlier is None:
        if names:
            raise InputError("fixed holds parts of an earlier fit, so it needs start= too.")
        return None
    if not isinstance(earlier, Fit):
        raise InputError(
            f"start must be a Fit, not {type(earlier).__name__}. Open a file with load."
        )
    problem, outcome = earlier._analysis.problem, earlier._analysis.outcome
    start = Start.of(problem.network, problem.design, problem.options, outcome, names)
    held = "walk" in start.fixed
    return replace(start, step_factor=earlier._analysis.step_factor) if held else start
