"""History statistics in continuous time, stored as their values after each change.

Under a half-life, the weights of all past events decay at the same rate, and so does any sum or
minimum of them. So a statistic jumps at events, and decays exponentially between them.
"""

import math
from typing import Literal

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.effects.covariates.lookup import StepIndex
from lsrem_jax.effects.formula.syntax import TRIADS, Term
from lsrem_jax.effects.history.statistics import memory_of
from lsrem_jax.effects.interval_times import interval_of
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import EventTimes
from lsrem_jax.network.network import Network

Scope = Literal["global", "sender", "receiver", "dyad"]

_REBASE_HALF_LIVES = 200
_CHECK_MEMORY_EVERY = 10_000


def observed_events(network: Network) -> EventTimes:
    """The events that fall in cells at risk."""
    events = network.events
    if events is None:
        raise InputError(
            "Continuous time needs the times of the events, and this network has only counts. "
            "Make it from an event log, or fit it in discrete time."
        )
    sender, receiver = events.sender.astype(np.int64), events.receiver.astype(np.int64)
    weight = events.weight.astype(float)
    seen = network._is_at_risk(interval_of(network, events.time), sender, receiver)
    if (weight[seen] < 0).any():
        raise InputError("Continuous time needs event weights that are not negative.")
    return EventTimes(events.time[seen], sender[seen], receiver[seen], weight[seen])


class RunningStatistic:
    """One history statistic as a function of time, for each dyad or each node.

    Attributes:
        scopes: Whose key to look up: the dyad's, the sender's or the receiver's. If there are
            several, the statistic is the sum of their values.
        steps: The key and the time of each change.
        levels: The value just after each change.
    """

    def __init__(self, term: Term, network: Network, events: EventTimes) -> None:
        memory = memory_of(term, network)
        self.size, self.half_life = network.shape[1], memory.half_life
        if (log := network._history) is not None:
            if (log.weights() < 0).any():
                raise InputError("Continuous time needs event weights that are not negative.")
            events = _merged(EventTimes(log.time, log.sender, log.receiver, log.weights()), events)
        if memory.window < math.inf:
            expired = events._replace(time=events.time + memory.window, weight=-events.weight)
            events = _merged(events, expired)
        if not network.directed:
            mirrored = events._replace(sender=events.receiver, receiver=events.sender)
            events = _merged(events, mirrored)
        self.scopes, keys, times, jumps = _jumps(term, network, events, self.half_life)
        order = np.lexsort((times, keys))
        self.steps = StepIndex(keys[order], times[order])
        self.levels = _accumulate(self.steps, jumps[order], self.half_life)

    def at(
        self,
        sender: np.ndarray,
        receiver: np.ndarray,
        time: np.ndarray,
        side: Literal["left", "right"] = "left",
    ) -> np.ndarray:
        """The statistic just before each time, or just after it with `side="right"`."""
        total = np.zeros(len(time))
        keys = {"sender": sender, "receiver": receiver, "dyad": sender * self.size + receiver}
        for scope in self.scopes:
            rows = self.steps.latest(keys[scope], time, side)
            found = np.flatnonzero(rows >= 0)
            age = time[found] - self.steps.times[rows[found]]
            total[found] += self.levels[rows[found]] * np.exp2(-age / self.half_life)
        return total


def _merged(first: EventTimes, second: EventTimes) -> EventTimes:
    order = np.argsort(np.concatenate([first.time, second.time]), kind="stable")
    return EventTimes(*(np.concatenate(both)[order] for both in zip(first, second, strict=True)))


def _jumps(
    term: Term, network: Network, events: EventTimes, half_life: float
) -> tuple[tuple[Scope, ...], np.ndarray, np.ndarray, np.ndarray]:
    """The scopes of a statistic, and the key, time and size of each jump."""
    time, sender, receiver, weight = events
    p = network.shape[1]
    if term.name == "inertia":
        return ("dyad",), sender * p + receiver, time, weight
    if term.name == "reciprocity":
        return ("dyad",), receiver * p + sender, time, weight
    if term.name in TRIADS:
        return ("dyad",), *_triad_jumps(term, p, events, half_life)
    way, end = term.name.split("degree_")
    both = [sender, receiver] if network.directed else [sender]
    ends = {"in": [receiver], "out": [sender], "total": both}[way]
    scopes: dict[str, tuple[Scope, ...]] = {
        "sender": ("sender",),
        "receiver": ("receiver",),
        "dyad": ("sender", "receiver"),
    }
    return scopes[end], np.concatenate(ends), np.tile(time, len(ends)), np.tile(weight, len(ends))


def _triad_jumps(
    term: Term, p: int, events: EventTimes, half_life: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The changes of a triadic statistic, found by going through the events in order.

    Each event changes one of the two edges of at most 2p two-paths.
    """
    require_memory(8.0 * p * p, f"The term {term} in continuous time", "Fit in discrete time.")
    past = np.zeros((p, p))
    flip_first, flip_second = term.name in ("itp", "isp"), term.name in ("itp", "osp")
    first, second = past.T if flip_first else past, past.T if flip_second else past
    keys, jumps = [np.zeros(0, np.int64)], [np.zeros(0)]
    counts = np.zeros(len(events.time), np.int64)
    origin = -math.inf if half_life < math.inf else 0.0
    for number, (time, i, j, weight) in enumerate(zip(*(x.tolist() for x in events), strict=True)):
        # Scaling each new weight up is equivalent to decaying all old ones, and much cheaper.
        if (time - origin) / half_life > _REBASE_HALF_LIVES:
            past *= 2.0 ** ((origin - time) / half_life)
            origin = time
        inflation = 2.0 ** ((time - origin) / half_life)
        old = past[i, j]
        new = past[i, j] = max(old + weight * inflation, 0.0)
        row, middle = (j, i) if flip_first else (i, j)
        onward = second[middle]
        middle, column = (j, i) if flip_second else (i, j)
        legs = np.concatenate([onward, first[:, middle]])
        legs[row] = legs[p + column] = 0.0
        moved = np.flatnonzero(legs > min(old, new))
        if len(moved):
            counts[number] = len(moved)
            keys.append(np.where(moved < p, row * p + moved, (moved - p) * p + column))
            jumps.append((np.minimum(legs[moved], new) - np.minimum(legs[moved], old)) / inflation)
        if (number + 1) % _CHECK_MEMORY_EVERY == 0:
            require_memory(
                100 * int(counts.sum()),
                f"The term {term} in continuous time",
                "Use fewer nodes or a shorter period, or fit in discrete time.",
            )
    return np.concatenate(keys), np.repeat(events.time, counts), np.concatenate(jumps)


def _accumulate(steps: StepIndex, jumps: np.ndarray, half_life: float) -> np.ndarray:
    """Solve `level[m] = kept[m] * level[m - 1] + jumps[m]` within each key, by a prefix scan."""
    levels, kept = jumps.astype(float), np.zeros(len(jumps))
    gaps = np.maximum(np.diff(steps.times), 0.0)
    kept[1:] = (np.diff(steps.keys) == 0) * np.exp2(-gaps / half_life)
    step = 1
    while kept.any():
        levels[step:] += kept[step:] * levels[:-step]
        kept[step:] = kept[step:] * kept[:-step]
        step *= 2
    return np.maximum(levels, 0.0)
