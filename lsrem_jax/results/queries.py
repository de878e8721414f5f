"""Selecting the pairs for `predict` and `partners`, which fits and forecasts share."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, find_labels, listed, quoted
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.errors import InputError
from lsrem_jax.network.joins.keys import key_column, match_nodes
from lsrem_jax.network.network import Network
from lsrem_jax.network.time.naming import NamedInterval, intervals_of
from lsrem_jax.problem.options import whole_number
from lsrem_jax.tabular.table import open_table

_ROLES = ("sender", "receiver")


def asked(network: Network, pairs: object) -> tuple[pd.DataFrame, Cells]:
    """Read the pairs that a user asks about. Return them as a table, and the cell of each row.

    `pairs` is a table, a path or a list of tuples, with a sender, a receiver and perhaps an
    interval. Without an interval, each row is repeated for every interval of the network. A column
    that holds `at_time` or `at_place` values is replaced by the intervals' starts.
    """
    table = _frame(pairs)
    names = {str(name): name for name in table.columns}
    columns = [key_column(network, list(names), role) for role in _ROLES]
    if None in columns:
        raise InputError(
            f"The pairs need columns called sender and receiver, but have {listed(names)}."
        )
    sender, receiver = (
        _nodes(network, pd.Series(table[names[str(column)]]), role)
        for column, role in zip(columns, _ROLES, strict=True)
    )
    if (sender == receiver).any():
        node = network.nodes[sender[np.argmax(sender == receiver)]]
        raise InputError(f"The model has no rate from {quoted(node)} to itself.")
    when = "interval" if "interval" in names else key_column(network, list(names), "time")
    if when is not None:
        given = pd.Series(table[names[when]])
        interval = intervals_of(network, given)
        if any(isinstance(value, NamedInterval) for value in given.unique()):
            table = table.copy()
            table[names[when]] = network.intervals[interval]
        return table, Cells(sender, receiver, interval)
    row, interval = np.divmod(np.arange(len(table) * network.shape[0]), network.shape[0])
    table = table.iloc[row].reset_index(drop=True).assign(interval=network.intervals[interval])
    return table, Cells(sender[row], receiver[row], interval)


def likeliest(
    network: Network, node: Label, k: int, role: str | None, rate: Callable[[Cells], np.ndarray]
) -> tuple[pd.DataFrame, Cells]:
    """A node's `k` pairs with the highest positive `rate`, as a table and as cells, highest first.

    The node is the sender, unless its `role` or its mode makes it the receiver.
    """
    k = whole_number("k", k, 1)
    if role not in (None, *_ROLES):
        raise InputError(f"role must be 'sender' or 'receiver', not {role!r}.")
    if role is None:
        place = find_labels([node], network.nodes)[0]
        role = _ROLES[0 if network.modes is None or place < 0 else network.modes[place]]
    others = np.arange(len(network.nodes), dtype=np.int32)
    own = np.full_like(others, _nodes(network, pd.Series([node]), role)[0])
    wanted = others != own if network.modes is None else network.modes != network.modes[own]
    sender, receiver = (x[wanted] for x in ((own, others) if role == "sender" else (others, own)))
    rates = rate(Cells(sender, receiver))
    rows = np.argsort(-np.where(rates == 0, -np.inf, rates), kind="stable")[:k]
    rows, labels = rows[rates[rows] != 0], pd.Index(network.nodes)
    ends = {"partner": others[wanted], "sender": sender, "receiver": receiver}
    table = pd.DataFrame({name: labels[places[rows]] for name, places in ends.items()})
    return table, Cells(sender[rows], receiver[rows])


def _frame(pairs: object) -> pd.DataFrame:
    if isinstance(pairs, pd.DataFrame):
        return pairs
    if not isinstance(pairs, list | tuple | np.ndarray):
        return open_table(pairs).whole().frame
    widths = {len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in pairs} or {2}
    if widths not in ({2}, {3}):
        raise InputError("Give a table of pairs, or a list of (sender, receiver[, interval]).")
    return pd.DataFrame(list(pairs), columns=pd.Index([*_ROLES, "interval"][: widths.pop()]))


def _nodes(network: Network, labels: pd.Series, role: str) -> np.ndarray:
    found = match_nodes(network, labels, role)
    if (found < 0).any():
        kind = network.mode_names[_ROLES.index(role)] if network.two_mode else "node"
        raise InputError(f"The fit has no {kind} {quoted(labels.iloc[np.argmax(found < 0)])}.")
    return found.astype(np.int32)
