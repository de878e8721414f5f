"""Starting values for all parts of a model."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lsrem_jax.engine.chains.presence import LEAST_EVIDENCE, PresenceEstimate, PresenceScales
from lsrem_jax.engine.model.parameters import ActivityEffect, DriftEffect, Effect, Excursions
from lsrem_jax.engine.model.terms import ModelTerm
from lsrem_jax.engine.pairs.sweep import Likelihood
from lsrem_jax.engine.pairs.tiles import Data, Pairs
from lsrem_jax.engine.static_map import PATH_VARIANCE, scaled_map, static_fit, widened
from lsrem_jax.problem.embedding import DENSE_NODES
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.responses import Responses
from lsrem_jax.problem.tabulation import LazyCells

#: The first variance of a random effect, and of each part of the activity.
EFFECT_VARIANCE = 0.2
#: The first variances of the drift and of an excursion. Much larger ones would absorb a weak map.
_FIRST_DRIFT, _FIRST_EXCURSION = 0.2, 0.01
#: The first rates of leaving and of coming, and the first odds of absence.
_FIRST_PRESENCE = 0.05, 0.2, 0.25


class Tabulated(NamedTuple):
    """A problem in the engine's arrays. `sizes` count each term's coefficients, and `chains` names
    those of "activity", "presence" and "drift" that are fitted.
    """

    responses: Responses
    options: Options
    data: Data
    terms: tuple[ModelTerm, ...]
    sizes: list[int]
    chains: tuple[str, ...]


class StartingValues(NamedTuple):
    """Values to start from, in the form of an outcome.

    Attributes:
        mean: The positions, (interval, node, dim).
        information: (interval, node): the precision that the data add to a position, roughly.
        variance: The variance of a position, if an earlier fit gives it.
        walk: The walk's parameters.
        drift: The drift of the stored pairs, in the engine's order. Its arrays may be broadcast.
    """

    mean: np.ndarray
    information: np.ndarray
    variance: np.ndarray | None
    spread: float
    walk: np.ndarray
    effects: tuple[Effect, ...]
    activity: ActivityEffect | None
    log_dispersion: Any
    excursions: Excursions | None
    drift: DriftEffect | None
    presence: PresenceEstimate | None


class Free(NamedTuple):
    """What is estimated. The rest keeps its first values.

    Attributes:
        coefficients: A mask for each term.
        variances: A flag for each term.
        activity, drift, presence: Masks that broadcast to their values in a `StartingValues`.
        learns_activity, learns_drift, learns_presence: Whether that chain's prior is estimated.
    """

    coefficients: tuple[np.ndarray, ...]
    variances: np.ndarray
    activity: np.ndarray = np.ones((1, 1, 1), bool)
    drift: np.ndarray = np.ones((1, 1), bool)
    presence: np.ndarray = np.ones((1, 1), bool)
    learns_activity: bool = True
    learns_drift: bool = True
    learns_presence: bool = True
    walk: bool = True
    dispersion: bool = True

    @classmethod
    def all(cls, first: StartingValues) -> "Free":
        masks = tuple(np.ones(effect.mean.shape, bool) for effect in first.effects)
        return cls(masks, np.ones(len(masks), bool))


def guess(model: Tabulated, jitter: int | None) -> StartingValues:
    """A rough static fit. With `jitter` as a seed, a different one for another start."""
    responses, options, nodes = model.responses, model.options, model.data.nodes
    likelihood = Likelihood(model.data, options.family, options.distance)
    positions = np.zeros((nodes, 0))
    if options.dim:
        counts = options.family.support not in ("positive", "real")
        sparse = counts and (nodes > DENSE_NODES or responses.network.two_mode)
        positions = responses.embedding(options.dim) if sparse else _scaled(model)
        positions = widened(likelihood, positions)
        if jitter is not None:
            noise = np.random.default_rng(jitter).normal(size=positions.shape)
            positions = 0.7 * positions + 0.7 * noise * np.sqrt(np.mean(positions**2))
    first, static = neutral(model), static_fit(likelihood, responses.marginal, positions)
    return first._replace(
        mean=first.mean + positions,
        information=static.information,
        spread=float(static.spread),
        effects=(Effect(np.array([static.intercept])), *first.effects[1:]),
        log_dispersion=static.log_dispersion,
    )


def neutral(model: Tabulated) -> StartingValues:
    """Zero means and the first variances, which need no events. An update fills in the means.

    Each effect starts with a small posterior variance whatever its prior, since a large one would
    inflate the expected rates.
    """
    (intervals, nodes), options, unit = model.data.shape, model.options, model.responses.unit
    log_variance, information = np.log(EFFECT_VARIANCE * unit**2), 5 / unit**2
    effects = tuple(
        Effect(zeros, zeros + information, log_variance) if term.penalised else Effect(zeros)  # pyright: ignore[reportArgumentType]
        for term, zeros in zip(model.terms, map(np.zeros, model.sizes), strict=True)
    )
    levels, span = None, float(model.responses.network.lengths.sum())
    if "activity" in model.chains:
        zeros = np.zeros((intervals, 1 + model.data.directed, nodes))
        scales = np.full((2, zeros.shape[1]), log_variance), np.log(np.clip(span / 5, 1, 5))
        levels = ActivityEffect(zeros, zeros, zeros + information, *scales)
    walk = options.walk.start(nodes, options.dim, PATH_VARIANCE * unit / span)
    mean, ones = np.zeros((intervals, nodes, options.dim)), np.ones((intervals, nodes))
    excursions = drift = presence = None
    if options.walk.jumps:
        excursions = Excursions(mean, ones, 0 * ones, np.asarray(_FIRST_EXCURSION * unit))
    if "drift" in model.chains:
        zero, memory = np.zeros((1, 1)), np.log(max(span / 3, 1))
        variance = _FIRST_DRIFT * unit**2
        prior = np.log(variance), memory, np.full(2, 0.5), variance / 2
        drift = DriftEffect._make(
            [zero, zero, zero + information / intervals, *[zero[0]] * 3, *prior]
        )
    if "presence" in model.chains:
        presence = _presence(model.responses)
    chains = excursions, drift, presence
    return StartingValues(mean, ones, None, unit, walk, effects, levels, np.zeros(()), *chains)


def with_variances_above(
    first: StartingValues, usual: StartingValues, free: Free, share: float
) -> StartingValues:
    """`first`, with each estimated variance raised to at least `share` times the `usual` one."""
    logs, log = np.log(share * free.variances + 1e-300), np.log(share + 1e-300)
    activity, drift, presence = first.activity, first.drift, first.presence
    effects = tuple(
        effect
        if effect.log_variance is None
        else effect._replace(log_variance=np.maximum(effect.log_variance, other.log_variance + x))
        for effect, other, x in zip(first.effects, usual.effects, logs, strict=True)
    )
    if activity is not None and usual.activity is not None and free.learns_activity:
        least = usual.activity.log_variances + log
        activity = activity._replace(log_variances=np.maximum(activity.log_variances, least))
    if drift is not None and usual.drift is not None and free.learns_drift:
        drift = drift._replace(
            log_variance=max(drift.log_variance, usual.drift.log_variance + log),
            correlations=np.clip(drift.correlations, share - 1, 1 - share),
            passing=max(drift.passing, share * usual.drift.passing),
        )
    if presence is not None and usual.presence is not None and free.learns_presence:
        both = presence.log_scales, usual.presence.log_scales
        presence = presence._replace(
            log_scales=jax.tree.map(lambda x, y: np.maximum(x, y + log), *both)
        )
    return first._replace(effects=effects, activity=activity, drift=drift, presence=presence)


def _presence(responses: Responses) -> PresenceEstimate:
    """The first presence: an interval without events has h = −(expected non-zero cells).

    The expectation is the node's mean number, or that of all nodes if it has none, times the
    interval's total over the mean total.
    """
    ties, network = responses.ties, responses.network
    usual = np.where(ties.any(0), ties.mean(0), ties.mean())
    expected = np.outer(ties.sum(1) / max(ties.sum(1).mean(), 1e-9), usual)
    scales = (np.full(1 + network.two_mode, np.log(x)) for x in _FIRST_PRESENCE)
    return PresenceEstimate(
        1 + 0 * expected, np.maximum(-expected, LEAST_EVIDENCE), PresenceScales(*scales)
    )


def _scaled(model: Tabulated) -> np.ndarray:
    """Multidimensional scaling, on all pairs even if the fit samples them."""
    data, terms = model.data, model.terms
    if data.pairs.groups[-1].weight is not None:
        pairs = Pairs.among(data.nodes, data.shape[0], data.directed)
        data, terms = model.responses.data(LazyCells(pairs, data.directed)), ()
    likelihood = Likelihood(data, model.options.family, model.options.distance)
    return scaled_map(likelihood, model.responses.marginal, terms, model.options.dim)
