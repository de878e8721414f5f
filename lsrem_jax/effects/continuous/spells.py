"""Continuous time: split each cell's interval into spells, at the times when its terms change.

The likelihood needs the integral of the rate over each cell. A spell with constant terms adds one
point to that sum, and a spell with a decaying statistic adds several quadrature points.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.continuous.running import RunningStatistic, Scope, observed_events
from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.effects.formula.syntax import Term, covariates_in, statistics_in
from lsrem_jax.effects.grids import Instants
from lsrem_jax.effects.history.statistics import at_interval_starts
from lsrem_jax.effects.interval_times import EDGE_TOLERANCE, covered, interval_of, strictly_inside
from lsrem_jax.network.cells import copies, union
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.naming import KnownPlace

# While a statistic decays, a spell is split after these numbers of half-lives, and each piece gets
# three Gauss–Legendre nodes. A statistic below `_NEGLIGIBLE` times the mean weight of an event
# counts as constant.
_CUTS = np.array([0.5, 1, 2, 3, 4.5, 6.5, 9, 12, 16, 21, 27, 34])
_NODES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_NODE_WEIGHTS = np.array([5, 8, 5]) / 18
_NEGLIGIBLE = 1e-7


class SpellPoints(NamedTuple):
    """The points at which a continuous-time likelihood evaluates its terms.

    Attributes:
        cell, share: For each of `spells`, its flat cell index and its fraction of the cell's time.
        spells: The points of the integral of the rate.
        events: The observed events.
    """

    cell: np.ndarray
    share: np.ndarray
    spells: Instants
    events: Instants


class _Changes(NamedTuple):
    scope: Scope
    keys: np.ndarray
    times: np.ndarray


def changes_inside_intervals(
    term: Term, covariates: dict[str, Covariate], network: Network
) -> bool:
    return bool(statistics_in([term])) or any(
        strictly_inside(network, covariates[name].steps.distinct_times, EDGE_TOLERANCE).any()
        for name in covariates_in([term])
    )


def spells_from_events(
    terms: Sequence[Term], covariates: dict[str, Covariate], network: Network, start: int
) -> SpellPoints:
    """Spells between the changes of these terms, for intervals `start:`."""
    p = network.shape[1]
    events = observed_events(network)
    statistics = {term: RunningStatistic(term, network, events) for term in statistics_in(terms)}
    changes = list(_changes(terms, covariates, statistics, network, start))
    width = len(terms) + len(statistics)
    cell, begin, length = _cut_at_changes(changes, network, start, width)

    decaying = [running for running in statistics.values() if running.half_life < math.inf]
    if decaying:
        negligible = _NEGLIGIBLE * (events.weight.mean() if events.weight.any() else 1.0)
        decays = [
            (running.half_life, running.at(cell // p % p, cell % p, begin, "right") / negligible)
            for running in decaying
        ]
        spell, age, length = _quadrature(length, decays, width)
        cell, begin = cell[spell], begin[spell]
    else:
        age = length / 2
    time = np.maximum(begin + age, np.nextafter(begin, np.inf))
    share = length / np.bincount(cell, length)[cell]

    def points(cell: np.ndarray, time: np.ndarray, weight: np.ndarray) -> Instants:
        interval, sender, receiver = start + cell // p**2, cell // p % p, cell % p
        starts, stops = covered(network)
        in_force = np.maximum(time, (starts + EDGE_TOLERANCE * (stops - starts))[interval])

        def statistic(term: Term) -> np.ndarray:
            return statistics[term].at(sender, receiver, time)

        return Instants(network, interval, sender, receiver, in_force, weight, statistic)

    interval = interval_of(network, events.time) - start
    event_cell, late = (interval * p + events.sender) * p + events.receiver, interval >= 0
    spells = points(cell, time, share * network.at_risk(KnownPlace(start)).ravel()[cell])
    return SpellPoints(
        cell, share, spells, points(event_cell[late], events.time[late], events.weight[late])
    )


def spells_from_counts(terms: Sequence[Term], network: Network, start: int) -> SpellPoints:
    """One spell per cell, with the values at its start, for a network without event times."""
    n, p, _ = network.shape
    dyads = _dyads(network)
    _require_spells((n - start) * len(dyads), 2 * len(terms))
    cell = (np.arange(n - start)[:, None] * p**2 + dyads).ravel()
    interval, sender, receiver = start + cell // p**2, cell // p % p, cell % p
    starts, stops = covered(network)
    time = (starts + EDGE_TOLERANCE * (stops - starts))[interval]
    known = {
        term: np.broadcast_to(at_interval_starts(term, network, start), (n - start, p, p)).ravel()
        for term in statistics_in(terms)
    }

    def points(weight: np.ndarray) -> Instants:
        return Instants(
            network, interval, sender, receiver, time, weight, lambda term: known[term][cell]
        )

    risk = network.at_risk(KnownPlace(start)).ravel()[cell].astype(float)
    counts = np.where(risk > 0, network.dense(KnownPlace(start)).ravel()[cell], 0.0)
    return SpellPoints(cell, np.ones(len(cell)), points(risk), points(counts))


def _require_spells(count: int, width: int) -> None:
    require_memory(
        8.0 * count * (16 + 2 * width),
        f"Continuous time with {count:,} spells",
        "Use fewer nodes or longer intervals, drop the terms that one event changes for many "
        "dyads (degrees, triads), or fit in discrete time.",
    )


def _changes(
    terms: Sequence[Term],
    covariates: dict[str, Covariate],
    statistics: dict[Term, RunningStatistic],
    network: Network,
    start: int,
) -> Iterator[_Changes]:
    def inside(scope: Scope, keys: np.ndarray, times: np.ndarray, tolerance: float) -> _Changes:
        kept = strictly_inside(network, times, tolerance) & (times > network.edges[start])
        kept[1:] &= (keys[1:] != keys[:-1]) | (times[1:] != times[:-1])
        return _Changes(scope, keys[kept], times[kept])

    for running in statistics.values():
        for scope in running.scopes:
            yield inside(scope, running.steps.keys, running.steps.times, 0.0)
    p = network.shape[1]
    for covariate in (covariates[name] for name in covariates_in(terms)):
        keys, times = covariate.keys, covariate.times
        if covariate.scope == "node":
            yield inside("sender", keys, times, EDGE_TOLERANCE)
            yield inside("receiver", keys, times, EDGE_TOLERANCE)
        else:
            yield inside(covariate.scope, keys, times, EDGE_TOLERANCE)
        if covariate.symmetric:
            yield inside("dyad", keys % p * p + keys // p, times, EDGE_TOLERANCE)


def _is_dyad(network: Network, flat: np.ndarray) -> np.ndarray:
    sender, receiver = np.divmod(flat, network.shape[1])
    return sender != receiver if network.directed else sender < receiver


def _dyads(network: Network) -> np.ndarray:
    _require_spells(network.shape[1] ** 2 // 2, 0)
    return np.flatnonzero(_is_dyad(network, np.arange(network.shape[1] ** 2)))


def _cut_at_changes(
    changes: list[_Changes], network: Network, start: int, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell, beginning and length of each spell, in order."""
    p, dyads = network.shape[1], _dyads(network)
    starts, stops = (times[start:] for times in covered(network))
    changes = [_Changes("global", np.zeros(len(starts), np.int64), starts), *changes]
    # The dyads that a change concerns are `key * stride + others`.
    concerned = {
        "global": (0, dyads),
        "sender": (p, np.arange(p)),
        "receiver": (1, np.arange(p) * p),
        "dyad": (1, np.zeros(1, np.int64)),
    }
    _require_spells(sum(len(keys) * len(concerned[scope][1]) for scope, keys, _ in changes), width)
    instants = np.unique(np.concatenate([times for _, _, times in changes]))
    pieces = []
    for scope, keys, times in changes:
        stride, others = concerned[scope]
        dyad = keys[:, None] * stride + others
        first_cell = (interval_of(network, times) - start)[:, None] * p**2
        codes = (first_cell + dyad) * len(instants) + np.searchsorted(instants, times)[:, None]
        pieces.append(codes[_is_dyad(network, dyad)])
    cell, rank = np.divmod(union(pieces), len(instants))
    begin, end = instants[rank], stops[cell // p**2]
    np.copyto(end[:-1], begin[1:], where=cell[1:] == cell[:-1])
    return cell, begin, end - begin


def _quadrature(
    length: np.ndarray, decays: list[tuple[float, np.ndarray]], width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Quadrature nodes for the spells: the spell, the time since its start, and the weight.

    `decays` has each decaying statistic's half-life, and its value at the start of each spell as a
    multiple of the value that is negligible.
    """
    ages = np.unique(np.append(0.0, [half_life * _CUTS for half_life, _ in decays]))
    codes, lasts = [np.arange(len(length)) * len(ages)], np.zeros(len(length))
    for half_life, level in decays:
        cuts, until = half_life * _CUTS, half_life * np.log2(np.maximum(level, 1.0))
        counts = np.minimum(np.searchsorted(cuts, length), np.searchsorted(cuts, until) + 1)
        counts *= until > 0
        _require_spells(sum(map(len, codes)) + len(_NODES) * int(counts.sum()), width)
        spell, cut = copies(counts)
        codes.append(spell * len(ages) + np.searchsorted(ages, cuts)[cut])
        lasts = np.maximum(lasts, until)
    spell, rank = np.divmod(union(codes), len(ages))
    begin, end = ages[rank], length[spell]
    np.copyto(end[:-1], begin[1:], where=spell[1:] == spell[:-1])
    is_decaying = begin < lasts[spell]
    _require_spells(len(is_decaying) + (len(_NODES) - 1) * int(is_decaying.sum()), width)
    piece, node = copies(np.where(is_decaying, len(_NODES), 1))
    is_decaying, length = is_decaying[piece], (end - begin)[piece]
    age = begin[piece] + length * np.where(is_decaying, _NODES[node], 0.5)
    return spell[piece], age, length * np.where(is_decaying, _NODE_WEIGHTS[node], 1.0)
