"""The pairs' drift and the nodes' presence, between an outcome's form and the engine's."""

from typing import Any

import jax
import numpy as np

from lsrem_jax.engine.chains.activity import transition
from lsrem_jax.engine.chains.drift import Drift, DriftEstimate, DriftScales, KnownDrift
from lsrem_jax.engine.chains.presence import Presence, PresenceEstimate
from lsrem_jax.engine.model.parameters import LEAST_LOG_VARIANCE, DriftEffect, Effect, Sites
from lsrem_jax.engine.pairs.tiles import Tiles, in_rows
from lsrem_jax.network.network import Network
from lsrem_jax.problem import origins
from lsrem_jax.problem.resuming import Start
from lsrem_jax.problem.starting import Free, StartingValues, Tabulated


def gaps_of(lengths: np.ndarray) -> np.ndarray:
    """The time between the middles of the previous interval and of each interval."""
    return (lengths + np.append(lengths[0], lengths[:-1])) / 2


def scales_of(drift: DriftEffect, dyads: Effect | None, directions: int) -> DriftScales:
    """The engine's scales. With two directions, a variance has a shared and an opposed part."""
    totals = np.array([0.0 if dyads is None else dyads.log_variance, drift.log_variance])
    parts, passing = np.ones((2, 1)), np.full(directions - 1, drift.passing)
    if directions == 2:
        parts = (1 + np.outer(drift.correlations, [1, -1])) / 2
    constant, own = np.maximum(totals[:, None] + np.log(parts + 1e-300), LEAST_LOG_VARIANCE)
    passing = np.maximum(np.log(passing + 1e-300), LEAST_LOG_VARIANCE)
    return DriftScales(constant, own, passing, np.asarray(drift.log_memory))


def drift_component(
    model: Tabulated, first: StartingValues, free: Free, start: Start | None, place: int | None
) -> tuple[Drift, Sites]:
    """The component and its first sites. `place` is the index of any dyad term, which it holds."""
    drift, tiles = first.drift, model.data.pairs.groups[0]
    assert drift is not None
    gaps, size = gaps_of(model.responses.network.lengths), tiles.counted.size
    dyads = None if place is None else first.effects[place]
    movable = np.zeros(size, bool) if place is None else free.coefficients[place]
    constant, scales = (
        0 * movable if dyads is None else dyads.mean,
        scales_of(drift, dyads, tiles.directions),
    )
    origin, known = start and origins.of_drift(start.prior, model), None
    estimated = np.broadcast_to(free.drift, (size, len(gaps)))
    if origin is not None or not estimated.all() or (dyads is not None and not movable.all()):
        known = _known_drift(drift, dyads, ~movable[:, None], estimated, origin, gaps)
        known = jax.tree.map(lambda x: _laid_out(x, tiles), known)
    learns = np.array([place is not None and free.variances[place], free.learns_drift])
    held = not (movable.any() or estimated.any())
    component = Drift(
        np.asarray(learns.any()), held, gaps, learns, dyads is not None, tiles.single, known
    )

    counted, shape = tiles.counted.reshape(-1, 1), estimated.shape
    precision = _laid_out(np.broadcast_to(drift.information * counted * (not held), shape), tiles)
    mean = np.zeros(precision.shape)
    if start is not None and not held:
        mean = _laid_out(np.broadcast_to(constant[:, None] + drift.mean, shape), tiles)
        mean = mean - (0 if known is None else known.settled.mean)
    return component, component.sites(mean, precision, scales)


def _known_drift(
    drift: DriftEffect,
    dyads: Effect | None,
    held: np.ndarray,
    estimated: np.ndarray,
    origin: tuple[np.ndarray, ...] | None,
    gaps: np.ndarray,
) -> KnownDrift:
    """What is held fixed, in rows by pair.

    Where the drift is estimated, its prior mean decays from the last value that is held fixed.
    """
    level, share, beside = origin or (0.0 * held, 1.0 + 0 * held, None)
    parts = (0 * held,) * 3 if dyads is None else (dyads.mean, dyads.information, dyads.variance)
    constant, information, variance = (np.reshape(x, (-1, 1)) * held for x in parts)  # pyright: ignore[reportCallIssue, reportArgumentType]
    mean = np.array(np.broadcast_to(drift.mean, estimated.shape))
    for k, slope in enumerate(transition(np.zeros(()), np.asarray(drift.log_memory), gaps)[0]):
        level = mean[:, k : k + 1] = np.where(estimated[:, [k]], slope * level, mean[:, [k]])
    variance = (variance if beside is None else beside * held) + drift.variance * ~estimated
    last = np.where(estimated[:, -1:], level, np.reshape(drift.last, (-1, 1)))
    moments = (np.reshape(x, (-1, 1)) * ~estimated[:, -1:] for x in drift[4:6])
    whole = constant + mean, np.maximum(variance, 0), drift.information * ~estimated
    settled = DriftEstimate(*whole, constant, information, last, *moments)
    return KnownDrift(settled, ~held, estimated, share)


def _laid_out(rows: np.ndarray, tiles: Tiles) -> np.ndarray:
    """The inverse of `in_rows`."""
    return np.ascontiguousarray(
        rows.reshape(*tiles.counted.shape[:2], -1, rows.shape[1]).swapaxes(2, 3)
    )


def drift_effects(found: tuple, rows: np.ndarray, intervals: int) -> tuple[Effect, DriftEffect]:
    """The dyad effect and the drift of these of the engine's pairs, without any padding."""
    estimate, scales = found
    mean, variance, information, *others = (in_rows(x[:, :, :intervals])[rows] for x in estimate)
    constant, known, *last = (x[:, 0] for x in others)
    totals = np.logaddexp.reduce(scales[:2], 1)
    correlations = np.tanh([(x[0] - x[-1]) / 2 for x in scales[:2]])
    dyads = Effect(constant, known, totals[0])
    prior = totals[1], scales.memory, correlations, np.exp(scales.passing).sum()
    mean -= constant[:, None]
    return dyads, DriftEffect._make([mean, variance, information, *last, *prior])


def presence_component(
    model: Tabulated, first: PresenceEstimate, free: Free, start: Start | None
) -> tuple[Presence, Sites]:
    network, seen = model.responses.network, model.responses.ties > 0
    known = None if free.presence.all() else np.where(free.presence, -1, first.probability)
    given = gaps_of(network.lengths), modes_of(network), seen, known
    flags = np.asarray(free.learns_presence), not free.presence.any()
    component = Presence(*flags, *given, start and origins.of_presence(start.prior, network))
    return component, Sites(np.zeros(()), first.evidence * ~seen, first.log_scales)


def modes_of(network: Network) -> Any:
    return np.zeros(len(network.nodes), int) if network.modes is None else network.modes.astype(int)
