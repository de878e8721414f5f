"""The model's own forecast: each part that varies in time, extrapolated past the last interval."""

from dataclasses import replace

import numpy as np
from scipy import special

from lsrem_jax.engine.chains.activity import ActivityPosterior, transition
from lsrem_jax.engine.chains.presence import PresenceEstimate, TwoStates
from lsrem_jax.engine.model.covariance import Covariance, JointCovariance
from lsrem_jax.engine.model.parameters import DriftEffect, Effect
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.dynamics import modes_of
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.fitted_values import FittedValues

#: The largest variance of a forecast `interval` effect under the log link. Beyond it, the upper
#: bound of a log-normal rate with a given mean would fall as its variance grew.
_MOST_LEVEL_VARIANCE = 4.0


def extrapolated(analysis: Analysis, ahead: Problem, lengths: np.ndarray) -> FittedValues:
    """The fitted values of the future interval in `ahead`.

    `lengths` are those of all intervals after the fit's last, up to and including that one.
    """
    problem, outcome = analysis.problem, analysis.fitted.outcome
    dim, link = problem.options.dim, problem.options.family.link
    state = outcome.last
    if dim:
        state = problem.walk.forecast(state, analysis.step_cov, float(lengths.sum()))
    effects = tuple(
        _next_level(effect, len(lengths) - 1, link) if name == "interval" else effect
        for name, effect in zip(analysis.names, outcome.effects, strict=True)
    )
    # Activity belongs to the middle of an interval.
    gap = lengths.sum() + (problem.network.lengths[-1] - lengths[-1]) / 2
    cov = state.cov.mapped(np.eye(dim, state.mean.shape[1])) if dim else outcome.cov[-1:]
    if outcome.excursions is not None:
        cov = cov.plus(np.ones((1, 1)), outcome.excursions.variance + 0 * outcome.step_cov)
    future = analysis.fitted_for_residuals.having(
        mean=state.mean[None, :, :dim],
        cov=cov,
        effects=effects,
        activity_moments=_next_activity(outcome, gap),
        drift=outcome.drift and _next_drift(outcome.drift, gap),
        presence=outcome.presence
        and _next_presence(outcome.presence, modes_of(problem.network), gap),
    )
    return replace(future, problem=ahead)


def for_intervals(analysis: Analysis, future: FittedValues) -> FittedValues:
    """`future` with the covariances of `Analysis.fitted_for_intervals`, plus the walk's growth."""
    joint = analysis.fitted_for_intervals.outcome
    both = zip(analysis.names, future.outcome.effects, joint.effects, strict=True)
    effects = tuple(ours if name == "interval" else theirs for name, ours, theirs in both)
    if analysis.problem.options.dim == 0:
        return future.having(effects=effects)
    growth = _between(analysis.outcome.cov[-1:], future.outcome.cov)
    return future.having(effects=effects, cov=joint.cov[-1:].plus(np.ones((1, 1)), growth))


def _between(before: Covariance, after: Covariance) -> np.ndarray:
    """What the walk has added to the covariance, as a matrix or a diagonal in the layout of Σ."""
    change = np.asarray(after.values - before.values)[0]
    if isinstance(after, JointCovariance):
        return change if np.count_nonzero(change) > len(change) else np.diag(change)
    return np.maximum(np.einsum("iaa->ia", change), 0).ravel()


def _next_activity(outcome: Outcome, gap: float) -> ActivityPosterior | None:
    activity, moments = outcome.activity, outcome.activity_moments
    if activity is None or moments is None:
        return None
    persistent, passing = np.asarray(activity.log_variances)[:, :, None]
    slope, noise = transition(persistent, activity.log_memory, np.asarray(gap))
    variance = slope**2 * moments.last_variance + noise
    mean = slope * activity.persistent[-1:]
    return ActivityPosterior(mean, (variance + np.exp(passing))[None], variance)


def _next_drift(drift: DriftEffect, gap: float) -> DriftEffect:
    slope, noise = transition(np.asarray(drift.log_variance), drift.log_memory, np.asarray(gap))
    variance = slope * (slope * drift.last_variance + 2 * drift.last_covariance) + noise
    mean, variance = (x[:, None] for x in (slope * drift.last, variance + drift.passing))
    return drift._replace(mean=mean, variance=variance, information=0 * mean)


def _next_presence(presence: PresenceEstimate, modes: np.ndarray, gap: float) -> PresenceEstimate:
    logs = [x[modes][None] for x in presence.log_scales]
    chain = TwoStates.of(logs, np.array([gap]), presence.probability[-1])
    return presence._replace(probability=np.maximum(chain.first[0, 0], 1e-15))


def _next_level(effect: Effect, step: int, link: str) -> Effect:
    """The `interval` effect, by exponential smoothing with the best one-step forecasts of its past.

    The fit treats these effects as independent, but in real data neighbouring intervals are alike.
    Under a log link, exp(effect) is smoothed. A few intervals with almost no events make the
    effects so far from normal that exp(mean + variance / 2) would be many times too high.
    """
    assert effect.log_variance is not None
    prior, levels, logged = np.exp(effect.log_variance), np.asarray(effect.mean), link == "log"
    values = np.exp(levels + effect.variance / 2) if logged else levels
    reliability, rates = 1 - np.asarray(effect.variance) / prior, np.linspace(0, 1, 11)
    smoothed = np.full_like(rates, np.average(values, weights=np.maximum(reliability, 1e-12)))
    loss, squares = np.zeros_like(rates), np.full_like(rates, prior)
    for value, level, weight in zip(values, levels, reliability, strict=True):
        error = level - (np.log(smoothed) if logged else smoothed)
        squares += weight * error**2
        loss += weight * (special.kl_div(value, smoothed) if logged else error**2)
        smoothed = (1 - weight * rates) * smoothed + weight * rates * value
    best = np.argmin(loss)
    variance = squares[best] / (1 + reliability.sum()) * (1 + step * rates[best] ** 2)
    variance = min(variance, _MOST_LEVEL_VARIANCE) if logged else variance
    mean = np.log(smoothed[best]) - variance / 2 if logged else smoothed[best]
    return Effect(np.array([mean]), np.zeros(1), np.log(variance))
