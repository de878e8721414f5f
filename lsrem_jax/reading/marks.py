"""Rows that are not events: removals of ties, sampled controls, totals, and deselected rows."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import label_key, listed
from lsrem_jax.errors import InputError
from lsrem_jax.reading.columns import Roles, named_column
from lsrem_jax.reading.lists import coded
from lsrem_jax.tabular.roles import simple_name
from lsrem_jax.tabular.table import InputTable

Where = str | Literal[False] | None


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ADD = _words(
    "+ add added addition create created creation insert inserted insertion form formed formation "
    "follow link subscribe connect"
)
_REMOVE = _words(
    "- − remove removed removal delete deleted deletion del drop unfollow unlink unsubscribe "
    "disconnect unfriend dissolve dissolved dissolution"
)
# These words have other uses too, for instance as signs. They mark removals only if the column's
# name says so, or if the rows are seen to undo each other.
_MAY_ADD = _ADD | _words("1 +1 a up on start open friend")
_MAY_REMOVE = _REMOVE | _words("-1 d r down off end close")
_YES, _NO = _words("1 true t yes y"), _words("0 -1 false f no n")
_CASE, _CONTROL = _words("case event observed"), _words("control nonevent non-event unobserved")
_MOST_KINDS = 6
_TOTAL = re.compile(r"(?i)total|^\s*(?:sum|summe|gesamt|all)\b")
_SIGN = re.compile("sign|sentiment|polarity|valence|rating|vote|score|weight|value|tone")
_CHANGE = re.compile("increment|change|delta|action|op|operation")
_OBSERVED = re.compile(
    "(is)?(obs|observed|case|event|reali[sz]ed|occurred|chosen)(dummy)?|casecontrol|replace|y"
)
_UNOBSERVED = re.compile("(is)?(nonevent|unobserved|notobserved|removal)|iscontrol")


def _meanings(name: str, values: set[str]) -> list[tuple[frozenset[str], str]]:
    """The ways in which a column with these values may mark rows that are not events.

    Each is the set of values to leave out, and a name for such rows.
    """
    simple = simple_name(name)
    found = [(_CASE, _CONTROL, "not observed"), (_MAY_ADD, _MAY_REMOVE, "removals")]
    found += [(_YES, _NO, "not observed")] * bool(_OBSERVED.fullmatch(simple))
    found += [(_NO, _YES, "no events")] * bool(_UNOBSERVED.fullmatch(simple))
    if values & _ADD - {"+"} and len(values) <= _MOST_KINDS:  # as in add, update, remove
        found += [(frozenset(values), _REMOVE, "removals")]
    fitting = [(no, kind) for yes, no, kind in found if set() < values <= yes | no]
    return [] if _SIGN.search(simple) else fitting


def marker_columns(table: InputTable, roles: Roles, where: Where) -> list[str]:
    """The columns that may say which rows are events, judging by the first rows."""
    if where is not None:
        return [_condition(table, where)[0]] if where else []
    found = []
    for name in table.frame.columns:
        if name not in (*roles[:3], *roles.spread):
            cells = coded(table.column(name).iloc[:20_000])[1][:20]
            first = {label_key(cell).casefold() for cell in cells} - {""}
            found += [name] * bool(_meanings(name, first))
    return found


def event_rows(table: InputTable, roles: Roles, markers: list[str], where: Where) -> InputTable:
    """Drop removals and controls or, if `where` is given, keep only the rows that it picks."""
    for name in markers:
        column = table.column(name)
        if where is None and column.dtype.kind == "f" and (column == 1).all():
            continue
        codes, cells = coded(column)
        values = [label_key(cell).casefold() for cell in cells]
        present = set(values) - {""}
        if where:
            gone, what = ~np.isin(values, _condition(table, where)[1])[codes], f"without {where!r}"
            kind = "not selected"
            if gone.all():
                raise InputError(f"No row has {where!r}. The values are {listed(sorted(present))}.")
        else:
            fitting = (x for x in _meanings(name, present) if present & x[0])
            if (meaning := next(fitting, None)) is None:
                continue
            no, kind = meaning
            gone = np.isin(values, list(no))[codes]
            is_plain = kind != "removals" or present & no <= _REMOVE
            is_plain = is_plain or _CHANGE.fullmatch(simple_name(name))
            if gone.all() or not (is_plain or _undo_others(table, roles, gone)):
                continue
            what = (
                f"that {name!r} marks as {kind} "
                f"({listed(sorted(present & no))}); where=False (--all-rows) keeps them"
            )
        table = table.without(gone, kind, what)
    return table


def without_totals(table: InputTable, time: str) -> InputTable:
    """Without the rows that have a word such as 'Total' in place of a time."""
    if table.column(time).dtype.kind != "O":
        return table
    codes, cells = coded(table.column(time))
    is_total = np.array([isinstance(x, str) and bool(_TOTAL.search(x)) for x in cells])
    return table.without(is_total[codes], "total", "with a total in place of an event")


def _condition(table: InputTable, where: Any) -> tuple[str, list[str]]:
    name, equals, values = str(where).partition("=")
    if not equals:
        raise InputError(f"where must be a column and values, as 'type=call,sms', not {where!r}.")
    wanted = [label_key(x).casefold() for x in (values, *values.split(","))]
    return named_column(table, name.strip()), wanted


def _undo_others(table: InputTable, roles: Roles, gone: np.ndarray) -> bool:
    """Whether the rows in the mask `gone` look like removals of ties that other rows create.

    They do if, among the pairs with such rows, 90% have as many other rows, or one more.
    """
    if not (roles.sender and roles.receiver):
        return False
    ends = [coded(table.column(name))[0] for name in (roles.sender, roles.receiver)]
    pair = pd.factorize(ends[0].astype(np.int64) * 2**32 + ends[1])[0]
    undone, made = np.bincount(pair, gone), np.bincount(pair, ~gone)
    return bool(np.isin(made - undone, (0, 1))[undone > 0].mean() >= 0.9)
