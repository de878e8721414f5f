"""Who left, who joined, and who was absent for a time and returned.

A node is absent where its stated stays or exposures say so, or where a model with a presence term
gives it a probability of presence under a half. Without either, absence is judged from the events.

The model can be sure that a node is absent in the last interval, but not that it has left for good.
So each absence is also tested on the events alone. Suppose that a node has events in m intervals,
and that after the first of them they are spread evenly over the remaining time.
The chance that none falls in the last share s of that time is (1 − s)^(m − 1).
"""

from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

from lsrem_jax.problem.responses import FEW_EVENTS

#: The model is sure of an absence from this probability.
_SURE = 0.8
#: The evidence is strong if the test on the events reaches the first level and the model is sure,
#: or if it reaches the second and no model finds presence likelier.
_CONFIRMS, _ESTABLISHES = 0.05, 0.01
#: If only the events are known, an absence is listed as possible from this level.
_SUGGESTS = 0.1
_TINY = 1e-12

Basis = Literal["stated", "model", "events"]


class Support(IntEnum):
    """How well an absence is supported. All but the first two are reasons for doubt."""

    STATED = 0
    STRONG = 1
    #: The node may have been present all along, and merely had no events.
    PAUSE = 2
    FEW_EVENTS = 3


class Absences(NamedTuple):
    """One absence for each of some nodes.

    Those with strong support come first, busiest first. The doubtful ones follow, longest first.

    Attributes:
        start, stop: The first interval of the absence, and the one after its last.
        probability: The model's probability of absence, or None without a presence term. It is
            that of the last interval for a leaver, that of the first for a joiner, and else the
            mean over the absence.
        support: Values of `Support`.
    """

    node: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    probability: np.ndarray | None
    support: np.ndarray

    def split(self) -> tuple["Absences", "Absences"]:
        """Those that are stated or have strong support, and the doubtful ones."""
        is_sure = self.support <= Support.STRONG
        return self._where(is_sure), self._where(~is_sure)

    def _where(self, kept: np.ndarray) -> "Absences":
        return Absences._make(None if column is None else column[kept] for column in self)


class Turnover(NamedTuple):
    """`returned` has each node's longest absence between two intervals of presence.

    `present` is (interval, node). If the `basis` is the events, it is true from a node's first
    event to its last, apart from an absence in `returned`.
    """

    basis: Basis
    present: np.ndarray
    left: Absences
    joined: Absences
    returned: Absences


def find_turnover(
    events: np.ndarray, at_risk: np.ndarray, presence: np.ndarray | None, stated: bool = False
) -> Turnover:
    """Find the absences from (interval, node) arrays.

    Args:
        events: The number of each node's events.
        at_risk: False where the stays or the exposures rule a node out.
        presence: The model's probability of presence, or None if it has no presence term.
        stated: Whether the user gave the stays. Without `presence`, any other absence is then weak.
    """
    basis: Basis = "model" if presence is not None else "stated" if stated else "events"
    active, totals, count = events > 0, events.sum(0), len(events)
    presence = None if presence is None else np.maximum(presence, active)
    backward = None if presence is None else presence[::-1]
    left = _final_absences(basis, active, totals, at_risk, presence)
    joined = _final_absences(basis, active[::-1], totals, at_risk[::-1], backward)
    joined = joined._replace(start=count - joined.stop, stop=count - joined.start)
    present = at_risk if presence is None else at_risk & (presence > 0.5)
    returned = _temporary_absences(basis, active, totals, at_risk, presence)
    if basis == "events":
        present = present & (active.cumsum(0) > 0) & (active[::-1].cumsum(0) > 0)[::-1]
        intervals = np.arange(count)[:, None]
        present[:, returned.node] &= (intervals < returned.start) | (intervals >= returned.stop)
    return Turnover(basis, present, left, joined, returned)


def _final_absences(
    basis: Basis,
    active: np.ndarray,
    totals: np.ndarray,
    at_risk: np.ndarray,
    presence: np.ndarray | None,
) -> Absences:
    """The absences that last until the end. With time reversed, these are the late arrivals."""
    count, clock = len(active), _clock(active)
    first, after = active.argmax(0), _after_last(active)
    share = (clock[after] - clock[first + 1]) / np.maximum(clock[-1] - clock[first + 1], _TINY)
    chance = np.where(clock[after] < clock[-1], share ** (active.sum(0) - 1).clip(0), 1)
    is_stated = at_risk.any(0) & ~at_risk[-1]
    listed = chance <= (_SUGGESTS if basis == "events" else _ESTABLISHES)
    start, absence, level = after, None, _ESTABLISHES if basis == "events" else -1
    if presence is not None:
        absence = 1 - presence[-1]
        level = np.select([absence >= _SURE, absence >= 0.5], [_CONFIRMS, _ESTABLISHES], -1)
        listed |= (absence >= 0.5) & active.any(0)
        start = np.where(absence >= 0.5, _after_last(presence > 0.5), after)
    start = np.where(is_stated, _after_last(at_risk), start)
    gap_start, gap_stop = _longest_gaps(active, clock)
    may_be_pause = chance > level
    may_be_pause |= clock[-1] - clock[after] <= clock[gap_stop] - clock[gap_start] + _TINY
    whole = start, np.full(len(start), count), absence
    return _ranked(listed | is_stated, whole, totals, is_stated, may_be_pause)


def _temporary_absences(
    basis: Basis,
    active: np.ndarray,
    totals: np.ndarray,
    at_risk: np.ndarray,
    presence: np.ndarray | None,
) -> Absences:
    """Each node's longest stated absence between two stays, or else its longest inferred one."""
    nodes, even = np.arange(active.shape[1]), np.arange(len(active) + 1)
    stated = _longest_gaps(at_risk, even)
    is_stated = stated[1] > stated[0]
    if presence is not None:
        start, stop = _longest_gaps(presence > 0.5, even)
        listed = stop > start
    else:
        clock = _clock(active)
        start, stop = _longest_gaps(active, clock)
        span = clock[_after_last(active)] - clock[active.argmax(0)]
        share, gaps = (clock[stop] - clock[start]) / np.maximum(span, _TINY), active.sum(0) - 1
        # A bound on the chance that any of a node's gaps between events is this long.
        chance = gaps * (1 - share) ** (gaps - 1).clip(0)
        listed = (stop > start) & (chance <= _ESTABLISHES)
    start, stop = np.where(is_stated, stated, (start, stop))
    absence = None
    if presence is not None:
        sums = np.cumsum(np.vstack([np.zeros(len(nodes)), 1 - presence]), 0)
        absence = (sums[stop, nodes] - sums[start, nodes]) / np.maximum(stop - start, 1)
    may_be_pause = np.full(len(nodes), basis == "stated") if absence is None else absence < _SURE
    return _ranked(listed | is_stated, (start, stop, absence), totals, is_stated, may_be_pause)


def _ranked(
    listed: np.ndarray,
    absences: tuple[np.ndarray, np.ndarray, np.ndarray | None],
    totals: np.ndarray,
    is_stated: np.ndarray,
    may_be_pause: np.ndarray,
) -> Absences:
    """Grade an absence of every node, and keep those that are `listed`."""
    start, stop, probability = absences
    support = np.select(
        [is_stated, totals < FEW_EVENTS, may_be_pause],
        [Support.STATED, Support.FEW_EVENTS, Support.PAUSE],
        Support.STRONG,
    )
    doubt = np.where(support > Support.STRONG, support, 0)
    order = np.lexsort((-totals, (start - stop) * (doubt > 0), doubt))
    node = order[listed[order]]
    probability = None if probability is None else probability[node]
    return Absences(node, start[node], stop[node], probability, support[node])


def _clock(active: np.ndarray) -> np.ndarray:
    """The edges of the intervals, on a scale on which nights and holidays take hardly any time.

    An interval has length 1, or proportionally less if it has under half the usual number of nodes
    with events.
    """
    sizes = active.sum(1)
    usual = sizes.sum() / max(np.count_nonzero(sizes), 1)
    return np.append(0, np.minimum(2 * sizes / max(usual, 1), 1).cumsum())


def _after_last(flags: np.ndarray) -> np.ndarray:
    """For each node, the interval after the last that is flagged, or 0 if none is."""
    return np.where(flags.any(0), len(flags) - flags[::-1].argmax(0), 0)


def _longest_gaps(flags: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and stop of each node's longest run between two flags; equal if it has none."""
    intervals, nodes = np.arange(len(flags))[:, None], np.arange(flags.shape[1])
    # For each interval, the one after the latest earlier flag, or 0 if there is none yet.
    since = np.maximum.accumulate(np.roll(flags, 1, axis=0) * intervals)
    lengths = np.where(flags & (since > 0), clock[intervals] - clock[since], 0)
    stop = lengths.argmax(0)
    return np.where(lengths.any(0), since[stop, nodes], stop), stop
