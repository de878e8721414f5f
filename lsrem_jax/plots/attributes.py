"""Node attributes from a mapping, a table or a file, joined to the nodes by label."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, find_labels, listed, plain_label, quoted
from lsrem_jax.errors import InputError
from lsrem_jax.tabular.numbers import is_numeric, parse_numbers
from lsrem_jax.tabular.table import read_table

_KEY_NAMES = ("node", "id", "label", "name")


def node_attribute(source: Any, nodes: Sequence[Label], column: str | None = None) -> pd.Series:
    """One value for each node, in their order, and missing where the source has none.

    In a table, the key is the column that holds most of the nodes, and the attribute is `column`
    or else the first of the others.
    """
    if isinstance(source, Mapping):
        source = pd.Series(list(source.values()), index=pd.Index(list(source), dtype=object))
    elif isinstance(source, list | tuple | np.ndarray):
        if np.shape(source) != (len(nodes),):
            raise InputError(f"A list to colour by needs one value for each of {len(nodes)} nodes.")
        source = pd.Series(source, index=pd.Index(nodes, dtype=object))
    elif not isinstance(source, pd.Series):
        source = _from_table(source, nodes, column)
    places = find_labels(source.index, nodes)
    if (places < 0).all():
        raise InputError(
            f"Nothing to colour by: the labels given ({listed(source.index, 3)}) match none of the "
            f"nodes ({listed(nodes, 3)})."
        )
    known = source.set_axis(places).loc[(places >= 0) & source.notna().to_numpy()]
    clashes = known.groupby(level=0).nunique() > 1
    if clashes.any():
        raise InputError(
            f"The node {quoted(nodes[clashes.idxmax()])} has more than one value to colour by. "
            "Give one row for each node."
        )
    values = known[~known.index.duplicated()].reindex(range(len(nodes)))
    return values.set_axis(pd.Index(nodes, dtype=object))


def node_attributes(source: Any, nodes: Sequence[Label]) -> dict[str, list[str]]:
    """Every attribute that `source` holds, as text for each node, and empty where it is missing.

    A node that has several rows in a table gets its distinct values, joined by commas.
    """
    if isinstance(source, Mapping | pd.Series | list | tuple | np.ndarray):
        values = node_attribute(source, nodes)
        name = "Attribute" if values.name is None else str(values.name)
        return {name: ["" if pd.isna(x) else value_text(x) for x in values]}
    table, key = _keyed_table(source, nodes)
    places, found = find_labels(table[key], nodes), {}
    if (places < 0).all():
        raise InputError(f"No column of the attributes holds the nodes ({listed(nodes, 3)}).")
    for number, name in enumerate(table.columns.drop(key), 1):
        texts: list[dict[str, None]] = [{} for _ in nodes]
        known = (places >= 0) & table[name].notna().to_numpy()
        for place, value in zip(places[known], table[name][known], strict=True):
            texts[place][value_text(value)] = None
        unnamed = "Attribute" + f" {number}" * (table.shape[1] > 2)
        found[name if table.attrs["has_header"] else unnamed] = [", ".join(x) for x in texts]
    return found


def value_text(value: Any) -> str:
    """The value of an attribute or a covariate, with a fraction cut to six digits."""
    plain = plain_label(value)
    return f"{plain:.6g}" if isinstance(plain, float) else str(plain)


def _keyed_table(source: Any, nodes: Sequence[Label]) -> tuple[pd.DataFrame, str]:
    """The table, and the name of its column of nodes."""
    is_file = isinstance(source, str | os.PathLike)
    if isinstance(source, pd.DataFrame) and not isinstance(source.index, pd.RangeIndex):
        source = source.reset_index(allow_duplicates=True)
    table = read_table(source)
    key = _key(table, nodes)
    if is_file and table.attrs["has_header"] and find_labels([key], nodes)[0] >= 0:
        table = read_table(source, header=False)  # a row of words was taken for a header
        key = _key(table, nodes)
    return table, key


def _from_table(source: Any, nodes: Sequence[Label], column: str | None) -> pd.Series:
    table, key = _keyed_table(source, nodes)
    is_file = isinstance(source, str | os.PathLike)
    names = [name for name in table.columns if name != key]
    if not names:
        raise InputError("A table to colour by needs a column of nodes and a column of values.")
    if column is not None and column not in names:
        raise InputError(f"There is no column {column!r} to colour by, only {listed(names)}.")
    values = table.loc[:, column or names[0]]
    if is_file and is_numeric(values) and not values.astype(str).str.match(r"0\d").any():
        values = pd.Series(parse_numbers(values), name=values.name)
    return values.set_axis(table[key]).rename(values.name if table.attrs["has_header"] else None)


def _key(table: pd.DataFrame, nodes: Sequence[Label]) -> str:
    def merit(name: str) -> tuple[int, bool]:
        found = find_labels(table[name].dropna().unique(), nodes) >= 0
        return int(found.sum()), name.lower() in _KEY_NAMES

    return max(table.columns, key=merit)
