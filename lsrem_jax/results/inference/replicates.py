"""New data sets from a fitted model, with all its random parts drawn anew, and their fits.

The fitted random effects and paths are shrunk, so data drawn at the fitted rates would vary too
little. These parts keep their fitted values: the first positions, the jumps, the fixed and smooth
terms, and the values of covariates and history statistics. Presence is drawn from its posterior.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lsrem_jax.common.memory import available_memory
from lsrem_jax.engine.em.state import Status
from lsrem_jax.engine.model.covariance import NodeCovariance
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.terms import Dyads
from lsrem_jax.engine.pairs.cellwise import describe
from lsrem_jax.errors import ConvergenceWarning, InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.tabulation import is_dyad
from lsrem_jax.results import diagnostics
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.fitted_values import FittedValues
from lsrem_jax.results.uncertainty.pair_effects import directions_of, paired_subsets, pairs_prior
from lsrem_jax.results.uncertainty.states import States
from lsrem_jax.runtime.scheduling import affordable_chunk
from lsrem_jax.runtime.workers import solve_locally


def refittable(problem: Problem) -> Problem:
    """The model to refit, in the fit's dimension. It keeps its start only if a part is fixed."""
    if problem.design.spells is not None:
        raise InputError(
            "A term that changes between events needs event times, which are not simulated. Fit "
            "with continuous=False and shorter intervals."
        )
    start = problem.start if problem.start and problem.start.fixed else None
    return replace(problem, options=replace(problem.options, chosen_dim=False), start=start)


def refits(
    analysis: Analysis, models: Sequence[Problem], count: int, rng: np.random.Generator
) -> Iterator[list[Analysis]]:
    """Simulate `count` data sets, and yield the fits of these models to each.

    A data set is left out, with a warning, if any of its fits fails.
    """
    networks, failed = _simulator(analysis, rng), 0
    size = max(affordable_chunk(list(models) * count, available_memory()) // len(models), 1)
    for first in range(0, count, size):
        drawn = (networks() for _ in range(min(size, count - first)))
        members = [replace(model, network=x) for x in drawn for model in models]
        usable = [k for k, member in enumerate(members) if _can_be_fitted(member)]
        found = {}
        for place, attempts in solve_locally([members[k] for k in usable]):
            found |= zip(usable[place:], attempts, strict=False)
        for places in np.arange(len(members)).reshape(-1, len(models)).tolist():
            outcomes = [found.get(k) for k in places]
            good = [x for x in outcomes if isinstance(x, Outcome) and x.status == Status.CONVERGED]
            failed += len(good) < len(models)
            if len(good) == len(models):
                yield [Analysis(members[k], x) for k, x in zip(places, good, strict=True)]
    if failed > count - min(count, 2):
        raise InputError(f"{failed} of the {count} simulated data sets could not be fitted.")
    if failed:
        message = f"{failed} of {count} refits did not converge, and are left out."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _can_be_fitted(problem: Problem) -> bool:
    try:
        problem.responses.check()
    except InputError:
        return False
    return True


def _simulator(analysis: Analysis, rng: np.random.Generator) -> Callable[[], Network]:
    fitted = analysis.fitted_for_residuals.having(step_cov=analysis.step_cov)
    outcome, dim = fitted.outcome, fitted.problem.options.dim
    fixed_paths = np.zeros_like(outcome.mean) + outcome.path[:1]
    if outcome.excursions is not None:
        jumps = outcome.excursions.jumps
        fixed_paths += (
            np.diff(outcome.path, axis=0, prepend=fixed_paths[:1]) * jumps[..., None]
        ).cumsum(0)
        fitted = fitted.having(excursions=outcome.excursions._replace(jumps=0 * jumps))
    states = States(fitted.having(spread=0.0), analysis.totals, jumps_known=True).smallest
    zero = np.zeros((*states.shape, 1))
    certain = NodeCovariance(np.zeros((*fixed_paths.shape, dim)))

    def network() -> Network:
        drawn = zero
        if zero.size:
            drawn = states.by_node(states.prior.simulate(states.by_block(zero).shape, rng))
        paths = fixed_paths + drawn[:, :, :dim, 0]
        return _drawn(fitted.having(mean=paths, cov=certain), drawn[:, :, dim:, 0], rng)

    return network


def _drawn(fitted: FittedValues, activity: np.ndarray, rng: np.random.Generator) -> Network:
    """Draw the random effects and a network, given the (interval, node, role) activity."""
    problem, directions, prior = fitted.problem, directions_of(fitted), pairs_prior(fitted)
    held, effects = problem.start.fixed if problem.start else (), []
    for block, effect in zip(problem.blocks, fitted.outcome.effects, strict=True):
        redrawn = block.kind == "random" and not is_dyad(block) and block.name not in held
        spread = np.exp(np.asarray(effect.log_variance) / 2) if redrawn else 0
        effects.append(rng.normal(0, spread, effect.mean.shape) if redrawn else effect.mean)
    sender, receiver = fitted.network.pairs()
    listed = (sender < receiver) | (directions == 1)
    present, found = diagnostics.drawn_presence(fitted, rng), []

    for _, subset in paired_subsets(fitted, Cells(sender[listed], receiver[listed])):
        (terms, eta), cells = fitted.terms(subset), subset.cells
        shape = len(cells.sender), len(activity)
        for term, effect in zip(terms, effects, strict=True):
            eta = eta + (0 if isinstance(term, Dyads) else term.at(effect, cells))
        if activity.size:
            eta = eta + (activity[:, cells.sender, 0] + activity[:, cells.receiver, -1]).T
        if prior is not None:
            own = prior.simulate((shape[1], directions, shape[0] // directions), rng)
            eta = eta + own.reshape(shape[::-1]).T
        trials, _, observed = (np.broadcast_to(x, shape) for x in fitted.known(subset))
        rate = fitted.apply(describe, subset, (eta, np.zeros((1, 1))), np.zeros(shape), trials).rate
        at = np.nonzero(observed & subset.of_nodes(present, 0) & subset.of_nodes(present, 1))
        values = diagnostics.drawn_values(fitted, rate[at], trials[at], rng)
        found.append(diagnostics.non_zero(cells, at, values))
    return diagnostics.network_of(fitted.network, found)
