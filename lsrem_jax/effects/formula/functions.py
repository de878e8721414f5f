"""Term objects: the formula language as Python functions.

Each function has the name and the options that it has in a formula. Where it takes a term, it
also takes that term's text: `s(log("dist"))` and `s("log(dist)")` are the same.
"""

from datetime import timedelta
from typing import Literal, Protocol

from lsrem_jax.effects.formula.parser import parse_term
from lsrem_jax.effects.formula.syntax import Term, call

Duration = float | str | timedelta
Scale = Literal["log1p", "standard"]


def _apply(name: str, *arguments: Term | str | None) -> Term:
    return call(name, *(parse_term(term) for term in arguments if term is not None))


def sender(x: Term | str | None = None) -> Term:
    """A random effect per sender or, given a node covariate, the sender's value of it."""
    return _apply("sender", x)


def receiver(x: Term | str | None = None) -> Term:
    """A random effect per receiver or, given a node covariate, the receiver's value of it."""
    return _apply("receiver", x)


def node(x: Term | str | None = None) -> Term:
    """A random effect per node in either role, or a node covariate summed over the two ends."""
    return _apply("node", x)


def dyad() -> Term:
    """A random effect per pair of nodes."""
    return call("dyad")


def interval() -> Term:
    """A random effect per interval."""
    return call("interval")


def activity() -> Term:
    """Each node's level over time, by role if the network is directed.

    In a formula, a bare `activity` is this term too, unless a table of dyads or of times has a
    column of that name.
    """
    return call("activity")


def presence() -> Term:
    """Whether each node is there at all, inferred from silences. Bare, it is like `activity`."""
    return call("presence")


def drift() -> Term:
    """Each pair's own level over time. Bare, it is like `activity`."""
    return call("drift")


def time() -> Term:
    """The middle of each interval, counted from the start of the first."""
    return call("time")


def season(period: Duration, *, k: int | None = None) -> Term:
    """A random effect for each phase of a cycle: weekdays with "7D", hours of the day with "1D".

    There are `k` phases; by default, one for each interval of the period.
    """
    return call("season", period=_duration(period), k=k)


def same(x: Term | str) -> Term:
    """One where the two nodes have the same value of a node covariate, else zero."""
    return _apply("same", x)


def difference(x: Term | str, *, absolute: bool = True) -> Term:
    """The sender's value of a node covariate less the receiver's, by default without its sign."""
    return call("difference", parse_term(x), absolute=absolute)


def pair(x: Term | str) -> Term:
    """The two nodes' groups as one category, ordered only if the network is directed."""
    return _apply("pair", x)


def factor(x: Term | str) -> Term:
    """Numbers read as categories."""
    return _apply("factor", x)


def log(x: Term | str) -> Term:
    """The natural logarithm."""
    return _apply("log", x)


def log1p(x: Term | str) -> Term:
    """The logarithm of one plus the value."""
    return _apply("log1p", x)


def offset(x: Term | str) -> Term:
    """A value added to the linear predictor with its coefficient fixed at one."""
    return _apply("offset", x)


def random(*groups: Term | str, by: Term | str | None = None) -> Term:
    """A random effect for each combination of the groups; with `by`, a random slope."""
    return call("random", *map(parse_term, groups), by=None if by is None else parse_term(by))


def s(x: Term | str, *, k: int | None = None, by: Term | str | None = None) -> Term:
    """A penalised spline with `k` basis functions; with `by`, a coefficient that varies in x."""
    return call("s", parse_term(x), k=k, by=None if by is None else parse_term(by))


class _Statistic(Protocol):
    def __call__(
        self,
        *,
        window: Duration | None = None,
        half_life: Duration | None = None,
        scale: Scale | None = None,
    ) -> Term: ...


def _duration(value: Duration | None) -> float | str | None:
    if not isinstance(value, timedelta):
        return value
    return f"{value.total_seconds():f}".rstrip("0").rstrip(".") + "s"


def _statistic(name: str, meaning: str) -> _Statistic:
    def statistic(
        *,
        window: Duration | None = None,
        half_life: Duration | None = None,
        scale: Scale | None = None,
    ) -> Term:
        return call(name, window=_duration(window), half_life=_duration(half_life), scale=scale)

    statistic.__name__ = statistic.__qualname__ = name
    statistic.__doc__ = f"""{meaning}

    Args:
        window: Count only the events of this last stretch of time.
        half_life: Halve an event's weight each time this much time passes.
        scale: "log1p", or "standard" for mean zero and variance one over the cells at risk.
    """
    return statistic


inertia = _statistic("inertia", "Earlier events from the sender to the receiver.")
reciprocity = _statistic("reciprocity", "Earlier events from the receiver to the sender.")
indegree_sender = _statistic("indegree_sender", "Earlier events to the sender.")
outdegree_sender = _statistic("outdegree_sender", "Earlier events from the sender.")
totaldegree_sender = _statistic("totaldegree_sender", "Earlier events to or from the sender.")
indegree_receiver = _statistic("indegree_receiver", "Earlier events to the receiver.")
outdegree_receiver = _statistic("outdegree_receiver", "Earlier events from the receiver.")
totaldegree_receiver = _statistic("totaldegree_receiver", "Earlier events to or from the receiver.")
totaldegree_dyad = _statistic("totaldegree_dyad", "The total degrees of the two nodes, added.")
otp = _statistic("otp", "Outgoing two-paths: sender → third node → receiver.")
itp = _statistic("itp", "Incoming two-paths: receiver → third node → sender.")
osp = _statistic("osp", "Outgoing shared partners: both nodes sent to a third.")
isp = _statistic("isp", "Incoming shared partners: a third node sent to both.")
sp = _statistic("sp", "Shared partners in an undirected network.")
