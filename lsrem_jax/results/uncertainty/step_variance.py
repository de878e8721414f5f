"""The step variance that is reported: EM's, times the factor of `engine.chains.step_factor`."""

from dataclasses import replace

import numpy as np

from lsrem_jax.engine.chains.chain import Filtered
from lsrem_jax.engine.chains.step_factor import (
    TRIAL_FACTORS,
    best_factor,
    exact_precision,
    unidentified_factor,
)
from lsrem_jax.engine.numerics.matrices import identity, product
from lsrem_jax.results.fitted_values import FittedValues
from lsrem_jax.results.totals import Totals, linearised
from lsrem_jax.results.totals import totals as totals_of
from lsrem_jax.results.uncertainty.bias import position_gradients
from lsrem_jax.results.uncertainty.states import States


def step_factor(fitted: FittedValues, totals: Totals) -> float:
    """The factor on Σ that maximises the marginal likelihood of the linearised model.

    Positions and activity are integrated out. The effects and the jumps are taken as known.
    """
    _, nodes, dim = fitted.outcome.mean.shape
    if not fitted.problem.method.factorised:
        states = States(fitted, totals, jumps_known=True)
        moved = states.by_node(states.filtered.values(_working_data(states)[1]))
        fitted = fitted.having(mean=moved[:, :, :dim, 0])
        totals = totals_of(fitted)
    outcome, states = (
        fitted.outcome,
        States(fitted, linearised(fitted, totals), jumps_known=True),
    )
    seen, shift = _working_data(states)

    def log_likelihood(factor: float) -> float:
        scaled = replace(states, fitted=fitted.having(step_cov=factor * outcome.step_cov))
        filtered = scaled.prior.filtered(states.precision)
        return np.vdot(shift, filtered.values(shift) - seen) / 2 + _log_volume(filtered)

    found = float(best_factor(np.array([*map(log_likelihood, TRIAL_FACTORS)])))
    if states.members == nodes:
        return found
    return found * unidentified_factor(
        fitted.problem.walk, fitted.problem.options.distance, nodes, dim
    )


def _working_data(states: States) -> tuple[np.ndarray, np.ndarray]:
    """The states θ, and h = gradient + Λ θ for the data's information Λ. Both are by block.

    The linearised log-likelihood of any states x is then h' x − ½ x' Λ x.
    """
    fitted, smallest, mean = states.fitted, states.smallest, states.mean.copy()
    dim, variational = fitted.outcome.mean.shape[2], fitted.problem.method.factorised
    mean[..., :dim] -= variational * fitted.outcome.path[0]  # centred, to keep precision
    mean = smallest.by_block(mean[..., None])
    # At a variational fit, the gradient of the log-likelihood is minus that of the log prior.
    exact = exact_precision(fitted.step_variances, states.totals.own[..., :dim, :dim])
    seen = smallest.prior.filtered(exact * identity(mean) + 0 * mean[:1]).values(exact * mean)
    slope = smallest.by_node(exact * (mean - seen))
    if not variational:
        slope[:, :, :dim, 0], seen = position_gradients(fitted), mean
    seen = states.by_block(smallest.by_node(seen))
    return seen, states.by_block(slope) + product(states.precision, seen)


def _log_volume(filtered: Filtered) -> float:
    """−½ log det(I + K Λ)."""
    parts = (x for x in (filtered.kept, filtered.share) if x is not None)
    return sum(np.linalg.slogdet(x.transpose(2, 3, 0, 1))[1].sum() for x in parts) / 2
