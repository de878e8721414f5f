"""Exact simulation of the continuous-time model, by Ogata's thinning algorithm.

Candidate events are drawn at an upper bound on the rate, and each is accepted with probability rate
/ bound. Between two changes (events, ends of windows, or new covariate values) each term is
monotone in time. So on any step, the larger of its contributions to the log-rate at the two ends is
an upper bound.
"""

import math
import re
from collections import deque
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple, NoReturn

import numpy as np

from lsrem_jax.common.labels import listed
from lsrem_jax.effects.building import is_builtin, resolved
from lsrem_jax.effects.continuous.spells import changes_inside_intervals
from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.effects.covariates.joining import Tables, join_covariates
from lsrem_jax.effects.formula.parser import parse_term
from lsrem_jax.effects.formula.syntax import (
    WHOLE_TERMS,
    Term,
    covariates_in,
    function_of,
    node_covariates_in,
    option,
    statistics_in,
)
from lsrem_jax.effects.grids import Grid, Instants
from lsrem_jax.effects.history.past import HistoryMemory
from lsrem_jax.effects.history.statistics import memory_of, statistic
from lsrem_jax.effects.interval_times import EDGE_TOLERANCE, strictly_inside
from lsrem_jax.effects.specification import Learned
from lsrem_jax.effects.values import Evaluator
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network

Drawn = tuple[np.ndarray, np.ndarray, np.ndarray]

_LEVEL = re.compile(r"`[^`]*`|\[([^\]]*)\]")
_MOST_REJECTIONS = 8  # a step in which more rejections are expected is halved


class _Effect(NamedTuple):
    term: Term
    column: int
    coefficient: float


def draw_events(
    log_rates: np.ndarray,
    coefficients: Mapping[str, float],
    *,
    directed: bool,
    seed: int | np.random.Generator | None,
    covariates: Tables = None,
    max_events: int = 1_000_000,
) -> Drawn:
    """The times, senders and receivers of events on the intervals [k, k + 1), in time order.

    Args:
        log_rates: The (n, p, p) log-rates without the terms. Minus infinity marks a cell that is
            not at risk. If undirected, only sender < receiver is read.
        coefficients: The coefficient of each fixed term, in the units of its covariate, as in
            `{"reciprocity(window=2)": 0.3}`. A level of a category is written as in a fit's table
            of coefficients: `"sender(group)[b]"`.
        covariates: Tables whose nodes are 0 to p - 1, or a dictionary of arrays.
        max_events: More events than this are an error.
    """
    log_rates = _checked(log_rates, directed)
    risk = log_rates > -np.inf
    observed = risk if directed else risk | risk.swapaxes(1, 2)
    network = Network.from_counts(np.zeros(risk.shape, np.int8), directed, observed)
    for key, value in coefficients.items():
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"The coefficient of {key} must be a finite number, not {value!r}.")
    log_rates += coefficients.get("intercept", 0.0)
    terms = {key: _term(str(key), directed) for key in coefficients if key != "intercept"}
    names, of_nodes = covariates_in(terms.values()), node_covariates_in(terms.values())
    joined = join_covariates(names, covariates, network, of_nodes=of_nodes)

    grid, learned, changing = Grid(network), Learned(), []
    for key, term in terms.items():
        labels, values, *_ = Evaluator(term, grid, joined, learned).numbers(term)
        columns = [k for k, label in enumerate(labels) if _levels(label) == _levels(str(key))]
        if not columns:
            raise InputError(f"{key} is not a coefficient. Those of {term} are {listed(labels)}.")
        if changes_inside_intervals(term, joined, network):
            changing.append(_Effect(term, columns[0], float(coefficients[key])))
        else:
            log_rates += np.where(risk, coefficients[key] * values[columns[0]], 0.0)
    random = np.random.default_rng(seed)
    with np.errstate(over="ignore"):
        if not changing:
            return _independent(np.exp(log_rates), random, max_events)
        return _Process(network, log_rates, changing, joined, learned).run(random, max_events)


def _checked(log_rates: np.ndarray, directed: bool) -> np.ndarray:
    """A copy with minus infinity in the cells that are not read."""
    log_rates = np.asarray(log_rates, float)
    if log_rates.ndim != 3 or log_rates.shape[1] != log_rates.shape[2]:
        raise InputError(f"log_rates must have shape (n, p, p), not {log_rates.shape}.")
    sender, receiver = np.indices(log_rates.shape[1:])
    log_rates = np.where(sender != receiver if directed else sender < receiver, log_rates, -np.inf)
    if not (log_rates < np.inf).all():
        raise InputError("log_rates must be finite, or minus infinity where nothing can happen.")
    return log_rates


def _levels(label: str) -> list[str]:
    return [level for level in _LEVEL.findall(label) if level]


def _term(key: str, directed: bool) -> Term:
    term = resolved(
        parse_term(_LEVEL.sub(lambda found: "" if found[1] else found[0], key)), directed
    )
    if is_builtin(term) or function_of(term) in WHOLE_TERMS:
        raise InputError(f"{key} has no single coefficient. Add its effect to the log-rates.")
    if any(option(part, "scale") == "standard" for part in statistics_in([term])):
        raise InputError(
            f"{key} cannot be simulated: its scale would depend on the events to come."
        )
    return term


def _refuse_explosion(max_events: int, time: float) -> NoReturn:
    raise InputError(
        f"The process explodes: it would pass max_events={max_events:,} near time {time:.4g}. "
        "Lower the rates or the coefficients, or limit the feedback with scale='log1p' and a "
        "window or half-life."
    )


def _independent(rates: np.ndarray, random: np.random.Generator, max_events: int) -> Drawn:
    counts = random.poisson(np.minimum(rates, 2.0 * max_events + 100))
    so_far = np.cumsum(counts.sum(axis=(1, 2)))
    if so_far[-1] > max_events:
        _refuse_explosion(max_events, int((so_far > max_events).argmax()))
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    interval, sender, receiver = np.unravel_index(cells, counts.shape)
    time = np.minimum(interval + random.random(len(cells)), np.nextafter(interval + 1.0, 0))
    order = np.argsort(time, kind="stable")
    return time[order], sender[order], receiver[order]


class _Recent:
    """The (p, p) weights of past events under one window or half-life, as of the last event."""

    def __init__(self, memory: HistoryMemory, network: Network) -> None:
        self.memory, self.directed = memory, network.directed
        self.matrix, self.time = np.zeros(network.shape[1:]), 0.0
        self.expiries: deque[tuple[float, int, int]] = deque()

    def decay(self, time: float) -> float:
        return 2.0 ** ((self.time - time) / self.memory.half_life)

    def record(self, time: float, sender: int, receiver: int) -> None:
        self.matrix *= self.decay(time)
        self.time = time
        self._add(sender, receiver, 1.0)
        if self.memory.window < math.inf:
            self.expiries.append((time + self.memory.window, sender, receiver))

    def expire(self, time: float) -> float:
        """Remove the events that have left the window, and return the time of the next removal."""
        while self.expiries and self.expiries[0][0] <= time:
            self._add(*self.expiries.popleft()[1:], -1.0)
        return self.expiries[0][0] if self.expiries else math.inf

    def _add(self, sender: int, receiver: int, weight: float) -> None:
        self.matrix[sender, receiver] += weight
        if not self.directed:
            self.matrix[receiver, sender] += weight


class _Process:
    """A point process whose rates depend on its own history or on changing covariates."""

    def __init__(
        self,
        network: Network,
        log_rates: np.ndarray,
        effects: list[_Effect],
        covariates: dict[str, Covariate],
        learned: Learned,
    ) -> None:
        self.network, self.log_rates, self.effects = network, log_rates, effects
        self.covariates, self.learned = covariates, learned
        terms = [effect.term for effect in effects]
        memories = {term: memory_of(term, network) for term in statistics_in(terms)}
        self.pasts = {memory: _Recent(memory, network) for memory in memories.values()}
        self.past_of = {term: self.pasts[memory] for term, memory in memories.items()}
        self.decays = any(memory.half_life < math.inf for memory in self.pasts)
        change_times = [covariates[name].steps.distinct_times for name in covariates_in(terms)]
        inside = [times[strictly_inside(network, times, EDGE_TOLERANCE)] for times in change_times]
        self.changes = np.unique(np.concatenate([network.edges, *inside]))
        self.grid, self.risk = Grid(network), log_rates > -np.inf

    def run(self, random: np.random.Generator, max_events: int) -> Drawn:
        events: list[tuple[float, int, int]] = []
        now, (n, p, _) = 0.0, self.network.shape
        while now < n:
            expiries = [past.expire(now) for past in self.pasts.values()]
            stop = min([self.changes[np.searchsorted(self.changes, now, "right")], *expiries])
            stop, bound = self._bound(now, float(stop))
            cumulative = np.cumsum(bound)
            total = float(cumulative[-1])
            if len(events) > max_events or now + 1 / max(total, 1.0) <= now:
                _refuse_explosion(max_events, now)
            time = now + random.exponential() / total if total > 0 else math.inf
            if time >= stop:
                now = stop
                continue
            dyad = int(np.searchsorted(cumulative, random.random() * total, "right"))
            rate = (
                self._rates(now, self._contributions(now, time))[dyad]
                if self.decays
                else bound[dyad]
            )
            if random.random() * bound[dyad] <= rate:
                events.append((time, dyad // p, dyad % p))
                for past in self.pasts.values():
                    past.record(*events[-1])
            now = time
        time, sender, receiver = np.array(events).reshape(-1, 3).T
        return time.copy(), sender.astype(np.int64), receiver.astype(np.int64)

    def _bound(self, now: float, stop: float) -> tuple[float, np.ndarray]:
        """The end of the next step, at most `stop`, and a bound on each dyad's rate until then."""
        contributions = self._contributions(now, now)
        rates = self._rates(now, contributions)
        while self.decays and np.isfinite(rates.sum()):
            bound = self._rates(
                now, list(map(np.maximum, contributions, self._contributions(now, stop)))
            )
            middle = (now + stop) / 2
            slack = (bound.sum() - 2 * rates.sum()) * (stop - now)
            if slack < _MOST_REJECTIONS or not now < middle < stop:
                return stop, bound
            stop = middle
        return stop, rates

    def _rates(self, now: float, contributions: list[np.ndarray]) -> np.ndarray:
        k = int(now)
        return np.where(self.risk[k], np.exp(sum(contributions, self.log_rates[k])), 0.0).ravel()

    def _contributions(self, now: float, time: float) -> list[np.ndarray]:
        """What each effect adds to the log-rates at `time`, if nothing changes after `now`."""

        def decayed(term: Term) -> np.ndarray:
            past = self.past_of[term]
            return statistic(term.name, past.matrix, past.directed)[None] * past.decay(time)

        k, grid = int(now), self.grid
        in_force = np.full((1, 1, 1), max(now, k + EDGE_TOLERANCE))
        where = (grid.interval[k : k + 1], grid.sender, grid.receiver, in_force)
        points = Instants(self.network, *where, self.risk[k : k + 1], decayed)
        return [
            size
            * Evaluator(term, points, self.covariates, self.learned).numbers(term).values[at, 0]
            for term, at, size in self.effects
        ]
