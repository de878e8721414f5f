"""Finding a table's columns of nodes, and matching their labels to a network's nodes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import find_labels, listed
from lsrem_jax.errors import InputError
from lsrem_jax.network.base import NetworkBase
from lsrem_jax.network.modes import MODE_NAMES, find_in_mode
from lsrem_jax.tabular.roles import find_role, kind_of
from lsrem_jax.tabular.table import InputTable


def key_column(network: NetworkBase, columns: Sequence[str], role: str) -> str | None:
    """The column for a role. In a two-mode network it may be named after a mode, as user_id is."""
    if network.two_mode and role in MODE_NAMES:
        kinds = [kind_of(name) for name in network.mode_names]
        named = [x for x in columns if kind_of(x) == kinds[MODE_NAMES.index(role)]]
        columns = [x for x in columns if kind_of(x) not in kinds]
        if named:
            return named[0]
    return find_role(columns, role)


def match_nodes(network: NetworkBase, column: pd.Series, role: str = "node") -> np.ndarray:
    """The node of each row: -1 for a label that is not in the network, -2 for no label."""
    codes, distinct = pd.factorize(column)
    labels = list(distinct)
    if network.modes is not None and role == "node":
        role = next((x for x in MODE_NAMES if key_column(network, [str(column.name)], x)), role)
    if network.modes is not None and role in MODE_NAMES:
        mode = MODE_NAMES.index(role)
        found = find_in_mode(labels, network.nodes, network.modes == mode, network.mode_names[mode])
    else:
        found = find_labels(labels, network.nodes)
    return np.append(found, -2).astype(np.int64)[codes]


def nodes_of(network: NetworkBase, table: InputTable, name: str, role: str = "node") -> np.ndarray:
    """`match_nodes` for a table's column, with an `InputError` if no label matches."""
    column = table.column(name).rename(name)
    found = match_nodes(network, column, role)
    if (found < 0).all():
        raise InputError(
            f"No label in column {name!r} of {table.name} ({listed(column.dropna().unique(), 3)}) "
            f"is a node of the network ({listed(network.nodes, 3)})."
        )
    return found
