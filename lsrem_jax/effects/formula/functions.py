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
    """A random effect per node, shared by both roles; or a node covariate's sum over the pair."""
    return _apply("node", x)


def dyad() -> Term:
    """A random effect per pair of nodes."""
    return call("dyad")


def interval() -> Term:
    """A random effect per interval."""
    return call("interval")


def activity() -> Term:
    """A random effect for each node that changes over time, so that it can be busy or quiet.

    It is the sum of a persistent (Ornstein–Uhlenbeck) part and a transient part that is independent
    between intervals. In a directed network a node has one as a sender and one as a receiver.

    In a formula the brackets may be left out, unless a dyad or global covariate has this name.
    """
    return call("activity")


def presence() -> Term:
    """A hidden Markov chain for each node, which is present or absent in each interval.

    An absent node has no events. So a node that has left, or not yet joined, need not be placed far
    from all others.

    In a formula the brackets may be left out, unless a dyad or global covariate has this name.
    """
    return call("presence")


def drift() -> Term:
    """A random effect for each pair that changes over time, as an Ornstein–Uhlenbeck process.

    It lets one tie strengthen or weaken while the two nodes keep their positions.

    In a formula the brackets may be left out, unless a dyad or global covariate has this name.
    """
    return call("drift")


def time() -> Term:
    """The middle of each interval, counted from the start of the first. For dates it is in days."""
    return call("time")


def season(period: Duration, *, k: int | None = None) -> Term:
    """A random effect for each phase of a cycle: weekdays with "7D", hours of the day with "1D".

    Args:
        period: The length of the cycle: a duration, or a number in the unit of the event times.
        k: The number of phases. By default there is one for each interval of the period; but a
            period of over 168 intervals gets 48, or 168 if it is a week.
    """
    return call("season", period=_duration(period), k=k)


def same(x: Term | str) -> Term:
    """One where the two nodes have the same value of a node covariate, else zero."""
    return _apply("same", x)


def difference(x: Term | str, *, absolute: bool = True) -> Term:
    """The absolute difference between the two nodes' values of a node covariate.

    With `absolute=False` it is the sender's value minus the receiver's.
    """
    return call("difference", parse_term(x), absolute=absolute)


def pair(x: Term | str) -> Term:
    """A category for each combination of the sender's and the receiver's value of `x`.

    In an undirected network, (a, b) and (b, a) are the same category.
    """
    return _apply("pair", x)


def factor(x: Term | str) -> Term:
    """Treat `x` as categorical, with a fixed coefficient for each level but the first."""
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
    """A random effect for each level of a grouping, or for each combination of several.

    With `by`, it is a random slope of that variable instead. The variance is estimated.
    """
    return call("random", *map(parse_term, groups), by=None if by is None else parse_term(by))


def s(x: Term | str, *, k: int | None = None, by: Term | str | None = None) -> Term:
    """A smooth function of `x`: a penalised cubic spline, whose smoothness is estimated.

    Args:
        x: A numeric term, such as "time" or "log(dist)".
        k: The number of basis functions, from 4 to 100. The default is 10, or fewer if `x` has
            fewer distinct values.
        by: A variable that is multiplied by the curve, so that its coefficient varies with `x`. It
            must be numeric or have two categories.
    """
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
        window: Count only events that are at most this old. Give a duration such as "30D", or a
            number in the unit of the event times. By default all earlier events count.
        half_life: Halve an event's weight each time this much time passes. It cannot be combined
            with `window`.
        scale: "log1p" for log(1 + value), or "standard" for mean zero and variance one over the
            cells at risk. By default the value is not transformed.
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
