"""The step variance that is reported: EM's, times the factor of `engine.chains.step_factor`."""

from dataclasses import replace

import numpy as np

from lsrem_jax.engine.chains.chain import Filtered
from lsrem_jax.engine.chains.step_factor import (
    EXACT_PRECISION,
    TRIAL_FACTORS,
    best_factor,
    unseen_factor,
)
from lsrem_jax.engine.numerics.matrices import identity, product
from lsrem_jax.results.surface import Surface
from lsrem_jax.results.totals import Totals, linearised
from lsrem_jax.results.uncertainty.states import States


def step_factor(surface: Surface, totals: Totals) -> float:
    """The states are the positions and the activity, given the effects and the jumps."""
    outcome, (_, nodes, dim) = surface.outcome, surface.outcome.mean.shape
    states = States(surface, linearised(surface, totals), jumps_known=True)
    mean, smallest = states.mean.copy(), states.smallest
    mean[..., :dim] -= outcome.path[0]

    # At the fit, the slope of the likelihood balances that of the prior.
    mean = smallest.by_block(mean[..., None])
    exact = EXACT_PRECISION / np.mean(surface.step_variances)
    seen = smallest.prior.filtered(exact * identity(mean) + 0 * mean[:1]).values(exact * mean)
    slope, seen = (states.by_block(smallest.by_node(x)) for x in (exact * (mean - seen), seen))
    shift = slope + product(states.precision, seen)

    def log_likelihood(factor: float) -> float:
        scaled = replace(states, surface=surface.having(step_cov=factor * outcome.step_cov))
        filtered = scaled.prior.filtered(states.precision)
        return np.vdot(shift, filtered.values(shift) - seen) / 2 + _log_volume(filtered)

    found = float(best_factor(np.array([*map(log_likelihood, TRIAL_FACTORS)])))
    if states.members == nodes:
        return found
    return found * unseen_factor(surface.problem.walk, surface.problem.options.distance, nodes, dim)


def _log_volume(filtered: Filtered) -> float:
    """−½ log det(I + K Λ)."""
    parts = (x for x in (filtered.kept, filtered.share) if x is not None)
    return sum(np.linalg.slogdet(x.transpose(2, 3, 0, 1))[1].sum() for x in parts) / 2
