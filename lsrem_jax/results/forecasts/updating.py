"""Extending a finished fit with new intervals, without changing its estimates."""

from dataclasses import replace
from typing import Any

import numpy as np

from lsrem_jax.engine.model.covariance import Covariance, JointCovariance
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.parameters import ActivityEffect, DriftEffect, Effect, Excursions
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem import tiling
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.resuming import Start
from lsrem_jax.problem.tabulation import PairIndex
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.runtime import solving


def updated(analysis: Analysis, new: Network, covariates: Any) -> Analysis:
    """Fit the new intervals with the last posterior as their prior, and earlier estimates fixed."""
    if not isinstance(new, Network):
        raise InputError(f"update takes a Network of later intervals, not {type(new).__name__}.")
    problem = analysis.problem
    before, design, options = problem.network, problem.design, problem.options
    if design.spells is not None and before.events is not None and new.events is None:
        raise InputError(
            "This fit is in continuous time, so the new intervals need event times too. "
            "Make them with read_events(...).to_network(...)."
        )
    known, network = before.shape[0], before.append(new)
    responses = Responses(network, options.family)
    responses.check()
    old = _with_dyads_of(analysis, responses.met[0])._replace(step_cov=analysis.step_cov)
    start = Start(before, design, options, old).followed()
    if len(network.nodes) > len(before.nodes):
        options = start.with_walk(options, network)
    recent = Problem(network[known:], design.apply(network, covariates, known), options, start)
    recent.require_memory()
    found = solving.solve_problem(recent)
    if not np.isfinite(found.history[-1]):
        raise InputError("The new intervals have no finite likelihood under this fit. Fit anew.")

    outcome = _joined(old, found, analysis.names)._replace(
        step_cov=start.step_cov(start.places(network))
    )
    whole = Problem(network, design.apply(network, covariates), options)
    kept = analysis.rotation, analysis.founders, 1.0, analysis.older_format and 2
    return Analysis(whole, outcome.following(old), *kept)


def _with_dyads_of(analysis: Analysis, met: PairIndex) -> Outcome:
    """The outcome, with the dyad effects of the pairs in `met` stored too.

    A large fit stores only those of pairs with events, and new intervals can add such pairs.
    """
    outcome, dyads = analysis.outcome, analysis.outcome.dyads
    if dyads is None or len(dyads) == tiling.pair_count(analysis.problem.network):
        return outcome
    sender, receiver = met.ends
    known = np.maximum(sender, receiver) < dyads.nodes
    dyads = replace(
        dyads, keys=np.union1d(dyads.keys, dyads.keys_of(sender[known], receiver[known]))
    )
    fitted, pairs = analysis.fitted, Cells(*dyads.ends)
    effects = tuple(
        fitted.dyad_effect(pairs, effect) if name == "dyad" else effect
        for name, effect in zip(analysis.names, outcome.effects, strict=True)
    )
    return outcome._replace(
        dyads=dyads, effects=effects, drift=outcome.drift and fitted.drift(pairs)
    )


def _joined(old: Outcome, new: Outcome, names: list[str]) -> Outcome:
    """Join two outcomes in time. A new node comes last, and has its first state in earlier ones."""

    def in_time(earlier: Any, later: Any, share: float = 1) -> np.ndarray:
        first = np.repeat(share * later[:1], len(earlier), 0)
        first[tuple(map(slice, earlier.shape))] = earlier
        return np.concatenate([first, later])

    effects, dyads, rows = [], new.dyads, None
    if old.dyads is not None and new.dyads is not None:
        keys = np.append(new.dyads.keys_of(*old.dyads.ends), new.dyads.keys)
        keys, rows = np.unique(keys, return_index=True)
        dyads = replace(new.dyads, keys=keys)
    for name, before, after in zip(names, old.effects, new.effects, strict=True):
        if before.information is None:
            effects.append(before)
            continue
        both = np.hstack([np.array(before[:2]), np.array(after[:2])])
        kept = np.r_[: len(before.mean), 2 * len(before.mean) : len(both[0])]
        if name == "interval":
            kept = np.arange(len(both[0]))
        elif name == "dyad":
            kept = rows
        effects.append(Effect(both[0][kept], both[1][kept], before.log_variance))

    activity, moments = old.activity, new.activity_moments
    if activity and new.activity and moments and old.activity_moments:
        parts = map(in_time, activity[:3], new.activity[:3])
        activity = ActivityEffect._make([*parts, *activity[3:]])
        variance = in_time(old.activity_moments.variance, moments.variance)
        moments = moments._replace(mean=activity.mean, variance=variance)
    excursions, drift, presence = old.excursions, old.drift, old.presence
    if excursions and new.excursions:
        parts = (in_time(*x, 0) for x in zip(excursions[:3], new.excursions[:3], strict=True))
        excursions = Excursions._make([*parts, excursions.variance])
    if presence and new.presence:
        parts = map(in_time, presence[:2], new.presence[:2])
        presence = presence._make([*parts, presence.log_scales])
    if drift and dyads:
        earlier, later = (_drift_of(x, dyads) for x in (old, new))
        drift = DriftEffect._make(
            [*map(np.hstack, zip(earlier[:3], later, strict=False)), *later[3:6], *drift[6:]]
        )
    mean = in_time(old.path, new.path) + (0 if excursions is None else excursions.mean)
    return old._replace(
        mean=mean,
        cov=replace(new.cov, values=in_time(_apart(old.cov, new.cov), new.cov.values)),
        last=new.last,
        effects=tuple(effects),
        dyads=dyads,
        activity=activity,
        activity_moments=moments,
        status=new.status,
        excursions=excursions,
        drift=drift,
        presence=presence,
    )


def _drift_of(outcome: Outcome, pairs: PairIndex) -> DriftEffect:
    assert outcome.drift is not None and outcome.dyads is not None
    sender, receiver = pairs.ends
    known = np.maximum(sender, receiver) < outcome.dyads.nodes
    return outcome.drift.of_pairs(np.where(known, outcome.dyads.find(sender, receiver), -1))


def _apart(old: Covariance, new: Covariance) -> np.ndarray:
    """The earlier covariances, with the new nodes independent of the old."""
    if not isinstance(old, JointCovariance):
        return np.asarray(old.values)
    known, values = old.values.shape[1], np.zeros((len(old.values), *new.values.shape[1:]))
    values[:, :known, :known], values[:, known:, known:] = old.values, new.values[0, known:, known:]
    return values
