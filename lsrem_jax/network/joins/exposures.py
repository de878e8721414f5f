"""Exposures from tidy tables, joined to a network by label."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted, listed
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.network import risk
from lsrem_jax.network.base import NetworkBase
from lsrem_jax.network.bypair import OverCells
from lsrem_jax.network.joins.keys import key_column, nodes_of
from lsrem_jax.network.lazy import Listed
from lsrem_jax.network.time.timeline import interval_of
from lsrem_jax.tabular.numbers import is_numeric
from lsrem_jax.tabular.roles import find_column, find_role
from lsrem_jax.tabular.table import InputTable, open_table


def is_table(source: Any) -> bool:
    """Whether `source` is a path or a frame, rather than an array."""
    return isinstance(source, str | os.PathLike | Mapping | pd.Series) or hasattr(source, "columns")


def from_table(
    network: NetworkBase, source: Any, value: str | None
) -> tuple[tuple[OverCells, ...], tuple[str, ...]]:
    """The table's exposures as arrays, with NaN where it has no value, and notes.

    The values at several times in one interval are averaged. An interval for which the table has no
    row keeps the latest earlier values.
    """
    table = open_table(source).whole()
    names = list(table.frame.columns)
    if value is not None:
        value = find_column(names, value)
    others = [name for name in names if name != value]
    keys = {role: key_column(network, others, role) for role in ("sender", "receiver", "time")}
    if keys["sender"] is None and keys["receiver"] is None:
        keys["node"] = find_role(others, "node")
    keys = {role: name for role, name in keys.items() if name is not None}
    value = value or _value_column(table, [name for name in names if name not in keys.values()])
    ends = [role for role in keys if role != "time"]
    if not keys:
        raise InputError(
            f"An exposure table needs a column called sender, receiver, node or time, but "
            f"{table.name} has {listed(names)}."
        )
    if not network.directed and ends in (["sender"], ["receiver"]):
        raise InputError(
            f"The exposure is per {ends[0]}, but the network is undirected. Make it directed, or "
            "give a table with a node column."
        )

    values = table.numbers(value)
    if (values < 0).any():
        raise InputError(f"The exposure is negative in {table.locate(int((values < 0).argmax()))}.")
    rows = pd.DataFrame({role: nodes_of(network, table, keys[role], role) for role in ends})
    rows["value"] = values
    rows["time"] = (
        network.to_time(table.column(keys["time"])) if "time" in keys else network.span[0]
    )
    if not network.directed and len(ends) == 2:
        rows = pd.concat([rows, rows.rename(columns={"sender": "receiver", "receiver": "sender"})])
    rows = rows.dropna()
    rows = rows.loc[(rows[ends] >= 0).all(axis=1)].drop_duplicates()
    clash = rows.duplicated([*ends, "time"]).to_numpy()
    if clash.any():
        raise InputError(
            f"The exposure in {table.locate(int(rows.index.to_numpy()[clash][0]))} differs from "
            f"that of another row for the same {' and '.join(keys)}."
        )
    p, key = len(network.nodes), np.zeros(len(rows), np.int64)
    for role in ends:
        key = key * p + rows[role].to_numpy()
    keys_listed, column = np.unique(key, return_inverse=True)
    array, notes = _by_interval(network, rows.assign(key=column), len(keys_listed), "time" in keys)
    if len(ends) == 2:
        shape = (len(array), p, p)
        network._require_none_at_risk(Listed(shape, keys_listed, np.isnan(array)))
        return (risk.plain_if_small(Listed(shape, keys_listed, np.nan_to_num(array))),), notes
    by_node = np.full((len(array), p ** len(ends)), np.nan)
    by_node[:, keys_listed] = array[:, :-1]
    senders, receivers = by_node[:, :, None], by_node[:, None, :]
    if ends == ["node"]:
        return (senders, receivers), notes
    return (senders if ends == ["sender"] else receivers,), notes


def _value_column(table: InputTable, names: list[str]) -> str:
    named = find_role(names, "exposure")
    numeric = [named] if named else [name for name in names if is_numeric(table.column(name))]
    if len(names) == 1:
        return names[0]
    if len(numeric) != 1:
        raise InputError(
            f"Which column of {table.name} is the exposure? Call it 'exposure', or choose with "
            f"value= among {listed(table.frame.columns)}."
        )
    return numeric[0]


def _by_interval(
    network: NetworkBase, rows: pd.DataFrame, keys: int, timed: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The mean value of each key (a node or a pair) by interval, and notes.

    The shape is (n or 1, keys + 1). The last column is NaN, and stands for all unlisted keys.
    """
    n = network.shape[0] if timed else 1
    require_memory(24 * n * keys, "the exposure", "Give it per node, or without times")
    rows = rows.sort_values("time")
    rows["interval"] = interval_of(rows["time"].to_numpy(), network.edges)
    array = np.full((n, keys + 1), np.nan)
    groups = dict(iter(rows.groupby("interval")))
    latest, carried = groups.get(-1), 0
    for k in range(n):
        if k in groups:
            latest = used = groups[k]
        elif latest is not None:
            used = latest.drop_duplicates("key", keep="last")
            carried += 1
        else:
            continue
        named, key = np.unique(used["key"], return_inverse=True)
        array[k, named] = np.bincount(key, used["value"]) / np.bincount(key)
    note = f"The exposure has no row in {counted(carried, 'interval')}; earlier values are kept."
    return array, (note,) * bool(carried)
