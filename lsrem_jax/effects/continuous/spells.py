"""Continuous time: cut each cell into spells at the changes that concern it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.clock import EDGE_TOLERANCE, covered, interval_of, strictly_inside
from lsrem_jax.effects.continuous.ledger import Ledger, Scope, observed_events
from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.effects.formula.syntax import Term, covariates_in, statistics_in
from lsrem_jax.effects.history.statistics import at_interval_starts
from lsrem_jax.effects.places import Points
from lsrem_jax.network.cells import copies, union
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.naming import KnownPlace

# While a statistic decays, a spell is cut after these many half-lives, and each piece gets
# three Gauss–Legendre nodes. Below `_FADED` of a typical event, a statistic counts as constant.
_CUTS = np.array([0.5, 1, 2, 3, 4.5, 6.5, 9, 12, 16, 21, 27, 34])
_NODES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_NODE_WEIGHTS = np.array([5, 8, 5]) / 18
_FADED = 1e-7


class Course(NamedTuple):
    """The points that stand for the spells of all cells, and those of the observed events."""

    cell: np.ndarray
    share: np.ndarray
    spells: Points
    events: Points


class _Changes(NamedTuple):
    scope: Scope
    keys: np.ndarray
    times: np.ndarray


def changes_inside_intervals(
    term: Term, covariates: dict[str, Covariate], network: Network
) -> bool:
    return bool(statistics_in([term])) or any(
        strictly_inside(network, covariates[name].steps.clock, EDGE_TOLERANCE).any()
        for name in covariates_in([term])
    )


def follow_events(
    terms: Sequence[Term], covariates: dict[str, Covariate], network: Network, start: int
) -> Course:
    """Spells between the changes of these terms, for intervals `start:`."""
    p = network.shape[1]
    events = observed_events(network)
    ledgers = {term: Ledger(term, network, events) for term in statistics_in(terms)}
    changes = list(_changes(terms, covariates, ledgers, network, start))
    width = len(terms) + len(ledgers)
    cell, begin, length = _cut_at_changes(changes, network, start, width)

    decaying = [ledger for ledger in ledgers.values() if ledger.half_life < math.inf]
    if decaying:
        faded = _FADED * (events.weight.mean() if events.weight.any() else 1.0)
        fading = [
            (ledger.half_life, ledger.at(cell // p % p, cell % p, begin, "right") / faded)
            for ledger in decaying
        ]
        spell, age, length = _quadrature(length, fading, width)
        cell, begin = cell[spell], begin[spell]
    else:
        age = length / 2
    time = np.maximum(begin + age, np.nextafter(begin, np.inf))
    share = length / np.bincount(cell, length)[cell]

    def points(cell: np.ndarray, time: np.ndarray, weight: np.ndarray) -> Points:
        interval, sender, receiver = start + cell // p**2, cell // p % p, cell % p
        starts, stops = covered(network)
        in_force = np.maximum(time, (starts + EDGE_TOLERANCE * (stops - starts))[interval])

        def statistic(term: Term) -> np.ndarray:
            return ledgers[term].at(sender, receiver, time)

        return Points(network, interval, sender, receiver, in_force, weight, statistic)

    interval = interval_of(network, events.time) - start
    event_cell, late = (interval * p + events.sender) * p + events.receiver, interval >= 0
    spells = points(cell, time, share * network.at_risk(KnownPlace(start)).ravel()[cell])
    return Course(
        cell, share, spells, points(event_cell[late], events.time[late], events.weight[late])
    )


def follow_counts(terms: Sequence[Term], network: Network, start: int) -> Course:
    """One spell per cell, valued at its start: for counts whose event times are not known."""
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

    def points(weight: np.ndarray) -> Points:
        return Points(
            network, interval, sender, receiver, time, weight, lambda term: known[term][cell]
        )

    risk = network.at_risk(KnownPlace(start)).ravel()[cell].astype(float)
    counts = np.where(risk > 0, network.dense(KnownPlace(start)).ravel()[cell], 0.0)
    return Course(cell, np.ones(len(cell)), points(risk), points(counts))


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
    ledgers: dict[Term, Ledger],
    network: Network,
    start: int,
) -> Iterator[_Changes]:
    def inside(scope: Scope, keys: np.ndarray, times: np.ndarray, tolerance: float) -> _Changes:
        kept = strictly_inside(network, times, tolerance) & (times > network.edges[start])
        kept[1:] &= (keys[1:] != keys[:-1]) | (times[1:] != times[:-1])
        return _Changes(scope, keys[kept], times[kept])

    for ledger in ledgers.values():
        for scope in ledger.scopes:
            yield inside(scope, ledger.steps.keys, ledger.steps.times, 0.0)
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
    clock = np.unique(np.concatenate([times for _, _, times in changes]))
    pieces = []
    for scope, keys, times in changes:
        stride, others = concerned[scope]
        dyad = keys[:, None] * stride + others
        first_cell = (interval_of(network, times) - start)[:, None] * p**2
        codes = (first_cell + dyad) * len(clock) + np.searchsorted(clock, times)[:, None]
        pieces.append(codes[_is_dyad(network, dyad)])
    cell, rank = np.divmod(union(pieces), len(clock))
    begin, end = clock[rank], stops[cell // p**2]
    np.copyto(end[:-1], begin[1:], where=cell[1:] == cell[:-1])
    return cell, begin, end - begin


def _quadrature(
    length: np.ndarray, fading: list[tuple[float, np.ndarray]], width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes for the spells: each one's spell, time since that began, and length of time.

    `fading` has each decaying statistic's half-life, and its level at the beginning of each spell
    as a multiple of the level that is negligible.
    """
    ages = np.unique(np.append(0.0, [half_life * _CUTS for half_life, _ in fading]))
    codes, lasts = [np.arange(len(length)) * len(ages)], np.zeros(len(length))
    for half_life, level in fading:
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
    live = begin < lasts[spell]
    _require_spells(len(live) + (len(_NODES) - 1) * int(live.sum()), width)
    piece, node = copies(np.where(live, len(_NODES), 1))
    live, length = live[piece], (end - begin)[piece]
    age = begin[piece] + length * np.where(live, _NODES[node], 0.5)
    return spell[piece], age, length * np.where(live, _NODE_WEIGHTS[node], 1.0)
