"""Tidy tables of covariates: find their keys, and join them to a network by label."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import listed, natural_key, quoted
from lsrem_jax.effects.covariates.covariate import Covariate, as_text, recode
from lsrem_jax.effects.covariates.positional import from_array
from lsrem_jax.effects.formula.syntax import BARE_WORDS, DYNAMIC, suggestion
from lsrem_jax.errors import InputError
from lsrem_jax.network.joins.keys import key_column, match_nodes
from lsrem_jax.network.network import Network
from lsrem_jax.tabular.numbers import Locator, is_missing, is_numeric, parse_numbers
from lsrem_jax.tabular.roles import find_column, find_role
from lsrem_jax.tabular.table import read_table

_ROLES = ("node", "sender", "receiver", "time")
_NAME_THE_KEYS = (
    "Call the key columns node, or sender and receiver, and time; or name them with "
    "effects.Covariates(table, node=..., sender=..., receiver=..., time=...)."
)


@dataclass(frozen=True, eq=False)
class Covariates:
    """A covariate table with its key columns named, for when they are not recognised.

    Pass it as `covariates=` in place of the table. The key columns say which node, pair or time a
    row is for. If any key is named, only the named columns are keys.

    Attributes:
        table: A data frame or a path.
        node, sender, receiver, time: The names of the key columns. Give `node` for a table of
            nodes, or `sender` and `receiver` for one of pairs. Add `time` if the values change.
        fill: The number to use for nodes or pairs that have no row, such as 0 for a list of ties.
        symmetric: Whether a pair's row holds for both directions.
    """

    table: Any
    _: KW_ONLY
    node: str | None = None
    sender: str | None = None
    receiver: str | None = None
    time: str | None = None
    fill: float | None = None
    symmetric: bool = False

    def __post_init__(self) -> None:
        if (self.sender is None) != (self.receiver is None) or (self.node and self.sender):
            raise InputError("Name either node=, or both sender= and receiver=.")
        if self.fill is not None and not (isinstance(self.fill, Real) and math.isfinite(self.fill)):
            raise InputError(f"fill= must be a finite number, not {self.fill!r}.")


_Table = Covariates | pd.DataFrame | pd.Series | Mapping[str, Any] | str | os.PathLike[str]
Tables = _Table | Sequence[_Table] | None


def join_covariates(
    names: Sequence[str],
    tables: Tables,
    network: Network,
    known: dict[str, Covariate] | None = None,
    optional: Sequence[str] = (),
    of_nodes: Collection[str] = (),
) -> dict[str, Covariate]:
    """Read the covariates called `names` from `tables`, and match them to the network.

    Args:
        tables: Tables, or dictionaries of arrays.
        known: Covariates that were read earlier. The new rows are added to theirs.
        optional: Names that are read too if some table has them.
        of_nodes: The names that the formula uses as covariates of nodes, as in `same(x)`.
    """
    found = dict(known or {})
    if not (names or optional) or (known and tables is None):
        return found
    given = [] if tables is None else tables if isinstance(tables, list | tuple) else [tables]
    specs, arrays, wanted = [], [], [*names, *optional]
    for table in given:
        if isinstance(table, Mapping) and _holds_arrays(table, wanted, of_nodes, network):
            arrays += table.items()
        else:
            specs.append(table if isinstance(table, Covariates) else Covariates(table))
    frames = [_frame(spec.table) for spec in specs]
    columns = [column for frame in frames for column in frame.columns]
    columns += [str(name) for name, _ in arrays]
    names = [*names, *(name for name in optional if name in columns and name not in names)]
    absent = [name for name in names if name not in columns]
    unnamed = [frame for frame in frames if _is_unnamed_pair(frame)]
    if len(absent) == len(unnamed) == 1:
        unnamed[0].columns = ["node", absent[0]]
    elif absent and (not known or (given and len(absent) == len(names))):
        raise InputError(_unknown(absent[0], columns, bool(unnamed)))
    read = [
        from_array(name, *_array_values(name, array), network, name in of_nodes, found.get(name))
        for key, array in arrays
        if (name := str(key)) in names
    ]
    for spec, frame in zip(specs, frames, strict=True):
        if used := [name for name in names if name in frame.columns]:
            read += _read(spec, frame, used, network)
    for covariate in read:
        earlier = found.get(covariate.name)
        found[covariate.name] = covariate if earlier is None else earlier.joined(covariate)
    return {name: found[name].changes_only() for name in names}


def _holds_arrays(
    table: Mapping[str, Any], names: list[str], of_nodes: Collection[str], network: Network
) -> bool:
    """Whether a dictionary holds arrays by position, rather than the columns of a keyed table."""
    if any(getattr(entry, "ndim", 0) > 1 for entry in table.values()):
        return True
    if not table or any(role in table and role not in names for role in _ROLES):
        return False
    try:
        frame = _frame(table)
        used = [name for name in names if name in frame.columns]
        keys = _find_keys(Covariates(table), frame, used, network)
        if "sender" in keys and set(used) & set(of_nodes):  # codes that look like node numbers
            return True
        return bool(frame.duplicated(list(keys.values())).any() if keys else len(frame) > 1)
    except (InputError, TypeError):  # nested lists cannot be keys
        return True


def _array_values(name: str, array: Any) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """An array as numbers, or as codes and levels, in its own shape."""
    if isinstance(array, pd.Series | pd.DataFrame | Mapping):
        raise InputError(
            f"The covariate {name!r} has labels, but arrays are matched by position. Give it as a "
            "tidy table of its own, or as a plain array in the order of network.nodes."
        )
    if isinstance(array, pd.Categorical):
        return _values(pd.Series(array), str)
    try:
        array = np.ma.asarray(array)
    except ValueError:
        raise InputError(f"The rows of the covariate {name!r} differ in length.") from None
    if array.dtype.kind in "biuf":
        return array.astype(float).filled(np.nan), None
    if array.dtype.kind not in "OUT":
        raise InputError(f"The covariate {name!r} must hold numbers or text, not {array.dtype}.")
    values, levels = _values(pd.Series(array.ravel().tolist()), lambda _: f"the array {name!r}")
    return values.reshape(array.shape), levels


def _unknown(name: str, columns: list[str], headerless: bool) -> str:
    have = "No table was given with covariates= (--covariates)."
    if columns:
        have = f"The tables have the columns {listed(columns, 20)}."
    if headerless:
        have += " A table without a header can supply only one name; give it a header."
    hint = suggestion(name, [*columns, *BARE_WORDS, *DYNAMIC])
    return f"{name!r} in the effects is neither a built-in term nor a covariate.{hint} {have}"


def _frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if isinstance(table, pd.DataFrame) and table.index.names == [None]:
        table = table.rename_axis("node") if table.index.inferred_type == "string" else table
    return read_table(table)


def _is_unnamed_pair(frame: pd.DataFrame) -> bool:
    return len(frame.columns) == 2 and not frame.attrs["has_header"]


def _find_keys(
    spec: Covariates, frame: pd.DataFrame, used: list[str], network: Network
) -> dict[str, str]:
    """The key columns by role: as named, else by their usual names, else by their values."""
    named = {role: getattr(spec, role) for role in _ROLES if getattr(spec, role) is not None}
    if named:
        return {role: find_column(frame.columns, name) for role, name in named.items()}
    free = [column for column in frame.columns if column not in used]
    try:
        keys = {
            role: name for role in _ROLES if (name := key_column(network, free, role)) is not None
        }
    except InputError as error:
        raise InputError(f"{str(error).split(' Choose')[0]} {_NAME_THE_KEYS}") from None
    time = keys.pop("time", None)
    if "sender" in keys and "receiver" in keys:
        keys.pop("node", None)
    elif network.two_mode and keys.keys() & {"sender", "receiver"}:
        keys = {"node": keys.get("sender") or keys["receiver"]}
    elif "node" in keys and (match_nodes(network, frame.loc[:, keys["node"]]) >= 0).any():
        keys = {"node": keys["node"]}
    else:
        keys = _keys_by_values(frame, [c for c in free if c != time], keys, network)
    if time is None and (frame.duplicated(list(keys.values())).any() if keys else len(frame) > 1):
        time = find_role(used, "time")  # a column such as `year` can be a key and a covariate
    return keys if time is None else {**keys, "time": time}


def _keys_by_values(
    frame: pd.DataFrame, free: list[str], named: dict[str, str], network: Network
) -> dict[str, str]:
    def holds_nodes(column: str) -> bool:
        nodes = np.unique(match_nodes(network, frame.loc[:, column]))
        if network.modes is None:
            return 2 * int((nodes >= 0).sum()) >= len(network.nodes)
        found = np.bincount(network.modes[nodes[nodes >= 0]], minlength=2)
        return bool((2 * found >= np.bincount(network.modes)).any())

    found = [column for column in free if holds_nodes(column)] or list(named.values())
    if len(found) > 2:
        raise InputError(f"The columns {listed(found)} all hold node labels. {_NAME_THE_KEYS}")
    if len(found) < 2:
        return {"node": found[0]} if found else {}
    if named.get("receiver") == found[0] or named.get("sender") == found[1]:
        found.reverse()
    return {"sender": found[0], "receiver": found[1]}


def _read(
    spec: Covariates, frame: pd.DataFrame, used: list[str], network: Network
) -> list[Covariate]:
    columns = _find_keys(spec, frame, used, network)
    about = f"the table of {listed(used)}"
    if not columns and len(frame) != 1:
        raise InputError(
            f"No column of {about} holds the network's nodes ({listed(network.nodes, 3)}) or a "
            f"time. {_NAME_THE_KEYS}"
        )
    ends = [
        match_nodes(network, frame.loc[:, name], role)
        for role, name in columns.items()
        if role != "time"
    ]
    for nodes, name in zip(ends, columns.values(), strict=False):
        if (nodes == -2).any():
            raise InputError(f"A row of {about} has no label in the column {name!r}.")
        if not (nodes >= 0).any():
            raise InputError(
                f"No label in the column {name!r} of {about} ({listed(frame[name].unique(), 3)}) "
                f"is a node of the network ({listed(network.nodes, 3)})."
            )
    scope = ("global", "node", "dyad")[len(ends)]
    symmetric = scope == "dyad" and (spec.symmetric or not network.directed)
    keys, kept = np.zeros(len(frame), np.int64), np.ones(len(frame), bool)
    for nodes in ends:
        keys, kept = keys * len(network.nodes) + nodes, kept & (nodes >= 0)
    if scope == "dyad":
        kept &= ends[0] != ends[1]
    frame, keys = frame.loc[kept], keys[kept]

    times = np.full(len(frame), -np.inf)
    if "time" in columns:
        times = network.to_time(frame[columns["time"]])
        if np.isnan(times).any():
            raise InputError(f"A row of {about} has no time in the column {columns['time']!r}.")

    def row(position: int) -> str:
        return ", ".join(
            f"{name} = {quoted(frame[name].iloc[position])}" for name in columns.values()
        )

    repeated = pd.DataFrame({"key": keys, "time": times}).duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"There is more than one row for {row(int(repeated.argmax()))} in {about}. Keep only "
            f"one, unless a key was overlooked. {_NAME_THE_KEYS}"
        )
    if symmetric:
        low, high = np.sort(np.divmod(keys, len(network.nodes)), axis=0)
        keys = low * len(network.nodes) + high
    order = np.lexsort((times, keys))
    covariates = []
    for name in used:
        values, levels = _values(frame.loc[:, name], lambda position: f"the row {row(position)}")
        if levels is not None and spec.fill is not None:
            raise InputError(f"fill= is for numbers, but the covariate {name!r} is categorical.")
        fill = None if spec.fill is None else float(spec.fill)
        covariate = Covariate(name, scope, keys, times, values, levels, symmetric, fill).rows(order)
        same_place, same_value = covariate.repeats()
        if (same_place & ~same_value).any():
            raise InputError(
                f"The covariate {name!r} must be the same in both directions, and is not for "
                f"{row(int(order[(same_place & ~same_value).argmax()]))}."
            )
        covariates.append(covariate)
    return covariates


def _values(column: pd.Series, locate: Locator) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """A column as numbers, or as codes and levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(np.int32), tuple(map(as_text, column.cat.categories))
    if pd.api.types.is_numeric_dtype(column):
        return parse_numbers(column, locate=locate), None
    codes, distinct = pd.factorize(column)
    texts = pd.Series([as_text(value).strip() for value in distinct], dtype="str")
    missing = is_missing(texts)
    if is_numeric(column) and not texts.str.match(r"0\d").any():
        return parse_numbers(column, locate=locate), None
    truth = texts.str.lower().map({"true": 1.0, "false": 0.0}).to_numpy(float)
    if (np.isfinite(truth) | missing).all():
        return np.append(truth, np.nan)[codes], None
    levels = tuple(sorted(set(texts) - {""}, key=natural_key))
    return recode(codes, list(texts), levels), levels
