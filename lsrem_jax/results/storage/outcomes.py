"""An outcome as a header and named arrays, for saved fits and for checkpoints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lsrem_jax.engine.chains.activity import ActivityPosterior
from lsrem_jax.engine.chains.presence import PresenceEstimate, PresenceScales
from lsrem_jax.engine.em.state import Status
from lsrem_jax.engine.model.covariance import Covariance, JointCovariance, NodeCovariance, Snapshot
from lsrem_jax.engine.model.parameters import ActivityEffect, DriftEffect, Effect, Excursions
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.tabulation import PairIndex
from lsrem_jax.results.storage.archive import Arrays, prefixed, under

_STATUSES = {
    "converged": Status.CONVERGED,
    "out of iterations": Status.OUT_OF_ITERATIONS,
    "stalled": Status.STALLED,
    "not finite": Status.NOT_FINITE,
    "noisy": Status.NOISY,
}
_TERM: tuple[str, ...] = ("mean", "information", "log_prior_variance")
_ACTIVITY: Any = "persistent", "passing", "information", "log_prior_variances", "log_memory"
_ACTIVITY_MOMENTS = ("variance", "last_variance")
_EXCURSIONS = ("mean", "precision", "jumps", "prior_variance")
_DRIFT = ("mean", "variance", "information", "last_mean", "last_variance", "last_covariance")
_DRIFT += ("log_prior_variance", "log_memory", "correlations", "passing_variance")
_PRESENCE = ("probability", "evidence", "log_rates")


def outcome_to_arrays(outcome: Outcome) -> tuple[dict[str, Any], Arrays]:
    header = {
        "status": next(name for name, status in _STATUSES.items() if status == outcome.status),
        "covariance": "joint" if isinstance(outcome.cov, JointCovariance) else "by node",
    }
    arrays = {
        "position_mean": outcome.mean,
        "position_cov": outcome.cov.values,
        "last_mean": outcome.last.mean,
        "last_cov": outcome.last.cov.values[0],
        "step_cov": outcome.step_cov,
        "history": outcome.history,
        "log_dispersion": outcome.log_dispersion,
        "spread": outcome.spread,
    }
    for place, effect in enumerate(outcome.effects):
        arrays |= prefixed(f"term_{place}", dict(zip(_TERM, effect, strict=True)))
    if outcome.dyads is not None:
        header["dyads"] = "directed" if outcome.dyads.directed else "undirected"
        arrays["dyad_sender"], arrays["dyad_receiver"] = outcome.dyads.ends
    if outcome.activity is not None and outcome.activity_moments is not None:
        parts = (*outcome.activity, *outcome.activity_moments[1:])
        arrays |= prefixed("activity", dict(zip(_ACTIVITY + _ACTIVITY_MOMENTS, parts, strict=True)))
    for name, fields in (("excursions", _EXCURSIONS), ("drift", _DRIFT), ("presence", _PRESENCE)):
        if (part := getattr(outcome, name)) is not None:
            arrays |= prefixed(name, dict(zip(fields, part, strict=True)))
    return header, {name: np.asarray(x) for name, x in arrays.items() if x is not None}


def outcome_from_arrays(
    header: Mapping[str, Any], arrays: Arrays, places: Sequence[int] | None = None
) -> Outcome:
    """Rebuild an outcome. `places` picks and orders the saved terms; by default all are taken."""
    if places is None:
        places = range(sum(name.startswith("term_") and name.endswith("/mean") for name in arrays))
    terms = [under(f"term_{place}", arrays) for place in places]
    mean, last, dyads = arrays["position_mean"], arrays["last_mean"], None

    def covariance(values: np.ndarray, dim: int) -> Covariance:
        joint = header["covariance"] == "joint"
        return JointCovariance(values, dim) if joint else NodeCovariance(values)

    if "dyads" in header:
        empty = PairIndex(np.zeros(0), mean.shape[1], header["dyads"] == "directed")
        keys = empty.keys_of(arrays["dyad_sender"], arrays["dyad_receiver"])
        dyads = PairIndex(keys, empty.nodes, empty.directed)
    activity, moments = None, None
    if saved := under("activity", arrays):
        activity = ActivityEffect(*(saved[name] for name in _ACTIVITY))
        moments = ActivityPosterior(activity.mean, *(saved[name] for name in _ACTIVITY_MOMENTS))
    excursions = drift = presence = None
    if saved := under("excursions", arrays):
        excursions = Excursions(*(saved[name] for name in _EXCURSIONS))
    if saved := under("drift", arrays):
        drift = DriftEffect(*(saved[name] for name in _DRIFT))
    if saved := under("presence", arrays):
        probability, evidence, rates = (saved[name] for name in _PRESENCE)
        presence = PresenceEstimate(probability, evidence, PresenceScales(*rates))
    return Outcome(
        mean,
        covariance(arrays["position_cov"], mean.shape[2]),
        Snapshot(last, covariance(arrays["last_cov"][None], last.shape[1])),
        arrays["step_cov"],
        tuple(Effect(term["mean"], *map(term.get, _TERM[1:])) for term in terms),
        dyads,
        activity,
        moments,
        float(arrays["log_dispersion"]),
        arrays["history"],
        _STATUSES[header["status"]],
        float(arrays["spread"]),
        excursions=excursions,
        drift=drift,
        presence=presence,
    )
