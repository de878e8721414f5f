"""`read_events`: from a file or a frame to `Events`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import EventLog, is_count
from lsrem_jax.network.chunks import by_block
from lsrem_jax.network.labels import (
    Label,
    counted,
    listed,
    natural_key,
    plain_label,
    quoted,
    typed_label,
)
from lsrem_jax.network.memory import require_memory
from lsrem_jax.network.time.numbers import MISSING
from lsrem_jax.reading.columns import Roles, find_roles, named_column
from lsrem_jax.reading.events import Events
from lsrem_jax.reading.files import formats
from lsrem_jax.reading.files.table import Table, TableOptions, open_table
from lsrem_jax.reading.times import TimeOptions, Times, read_times

_Coded = tuple[np.ndarray, list[Label | None]]
"""A column of labels as codes into its distinct labels, where None is missing."""


def read_events(
    source: Any,
    *,
    sender: str | int | None = None,
    receiver: str | int | None = None,
    time: str | int | None = None,
    weight: str | int | Literal[False] | None = None,
    exposure: str | int | None = None,
    receivers: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    time_format: str | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    comment: str | None = None,
    skip: int = 0,
    sheet: str | None = None,
) -> Events:
    """Read an event log or a table of counts from a path, a frame or a NetworkX graph.

    What the options leave open is worked out from the data and listed in `Events.notes`. Where
    the data do not settle it, an `InputError` names the option that does.

    Args:
        sender, receiver, time, weight: Columns, by name or by place from 1. `weight=False`
            counts each row once.
        exposure: A column with the exposure of the row's sender, or of its dyad.
        receivers: The columns of a wide table that are nodes.
        columns: Names for the columns in order, such as "time,sender,receiver"; "_" skips one.
        time_unit: The unit of numeric times: "s", "ms", "D", "Y" and so on, "excel" or "none".
        timezone: The zone of clock times and of calendar intervals, such as "Europe/Zurich".
        date_order, time_format: "dmy", "mdy" or "ymd"; or a layout such as "%d/%m/%Y".
        header, separator, decimal, encoding, comment, skip, sheet: The layout of the file.
    """
    layout = TableOptions(columns, header, separator, decimal, encoding, comment, skip, sheet)
    table = open_table(source, layout)
    if table.frame.empty:
        raise InputError(f"There are no rows in {table.name}.")
    exposed = None if exposure is None else named_column(list(table.frame.columns), exposure)
    if isinstance(receivers, str):
        receivers = [name.strip() for name in receivers.split(",")]
    stated = {"sender": sender, "receiver": receiver, "time": time, "weight": weight}
    roles = find_roles(table, stated, None if receivers is None else list(receivers), exposed)
    wanted = [name for name in (*roles[:5], exposed, *roles.spread) if name is not None]
    is_text = roles.clock is not None or time_format is not None
    values = [x for x in wanted if x not in (*roles[:2], *([roles.time, roles.clock] * is_text))]
    table = table.whole(wanted, values)

    options = TimeOptions(time_unit, timezone, date_order, time_format)
    log, nodes, times = _log_of(table, roles, options, source)
    notes = (*table.notes, *roles.notes, *times.notes, *_label_notes(nodes))
    if formats.is_graph(source) and not source.is_directed():
        notes += ("The graph is undirected: bin it with directed=False.",)
    complete = by_block(lambda t, i, j: ~np.isnan(t) & (i >= 0) & (j >= 0), *log[:3])
    per_row = max(len(roles.spread), 1)
    incomplete = np.unique(np.flatnonzero(~complete) // per_row)
    if not complete.any():
        raise InputError(f"No row of {table.name} has a sender, a receiver and a time.")
    if len(incomplete):
        notes += (
            f"Left out {counted(len(incomplete), 'incomplete row')} with no sender, receiver or "
            f"time; the first is {table.locate(int(incomplete[0]))}.",
        )
    if log.weight is not None and not (is_count(log.weight) | np.isnan(log.weight)).all():
        log = log._replace(row=np.repeat(table.frame.index.to_numpy(), per_row))
    exposures = None
    if exposed is not None:
        exposures = _exposure_table(table, roles, exposed, log, complete, nodes)
    events = Events._from_log(
        log.take(complete),
        nodes=nodes,
        _axis=times.axis,
        _unit_assumed=times.unit_assumed,
        _assumed=notes,
        _incomplete=len(incomplete),
        _row_name=table.row_name,
        _exposure=exposures,
    )
    return events._without_unseen() if len(incomplete) else events


def _log_of(
    table: Table, roles: Roles, options: TimeOptions, source: Any
) -> tuple[EventLog, tuple[Label, ...], Times]:
    """An entry for every row, or for every cell of a wide table; -1 and NaN mark a gap."""
    rows, per_row = len(table.frame), max(len(roles.spread), 1)
    weight = None if roles.weight is None else table.numbers(roles.weight)
    if roles.spread:
        require_memory(80 * rows * per_row, f"the cells of {table.name}", "Make it a long table")
        weight = np.column_stack([table.numbers(name) for name in roles.spread]).ravel()

    def down(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, per_row) if roles.spread else values

    ends: list[_Coded] = []
    for name in roles[:2]:
        if name is None:
            ends.append((np.tile(np.arange(per_row), rows), _heading_labels(table, roles)))
        else:
            codes, labels = _coded_labels(table, name)
            ends.append((down(codes), labels))
    if roles.time is None:
        frame = pd.DataFrame({"time": roles.spread}, index=pd.Index(roles.spread))
        headings = replace(table, frame=frame, row_name=f"the heading {{}} of {table.name}")
        times = read_times(headings, "time", None, options)
        time = np.tile(times.values, rows)
    else:
        times = read_times(table, roles.time, roles.clock, options)
        time = down(times.values)

    # Labels are one node if they have the same text, as 7 in a column and '7' in a heading do.
    isolated = [plain_label(node) for node in source.nodes] if formats.is_graph(source) else []
    labels = [x for x in (*isolated, *ends[0][1], *ends[1][1]) if x is not None]
    by_text = {str(x): x for x in sorted(labels, key=lambda x: not isinstance(x, str))}
    nodes = tuple(sorted(by_text.values(), key=natural_key))
    place = {str(node): k for k, node in enumerate(nodes)}
    places = [[-1 if x is None else place[str(x)] for x in (*labels, None)] for _, labels in ends]
    sender, receiver = (by_block(np.array(places[k], np.int32).take, ends[k][0]) for k in (0, 1))
    if not table.from_file:  # the caller may go on to change the frame
        time, weight = time.copy(), None if weight is None else weight.copy()
    if weight is not None and (weight == 1).all():
        weight = None
    return EventLog(time, sender, receiver, weight), nodes, times


def _heading_labels(table: Table, roles: Roles) -> list[Label | None]:
    """The nodes that a wide table's columns stand for, spelled as in its rows."""
    _, labels = _coded_labels(table, roles.sender or roles.receiver or "")
    exact = {str(label) for label in labels}
    spelling = {str(label).casefold(): label for label in labels if label is not None}
    headings = [typed_label(name) for name in roles.spread]
    return [x if x in exact else spelling.get(x.casefold(), x) for x in headings]


def _coded_labels(table: Table, name: str) -> _Coded:
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column if table.from_file else column.cat.remove_unused_categories()
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError):
            raise InputError(f"Column {name!r} holds lists. Give each node a row.") from None
    labels: list[Label | None] = []
    for code, label in enumerate(map(plain_label, distinct.tolist())):
        if isinstance(label, str) or table.from_file:
            label = typed_label(str(label))
            if "\n" in label and table.from_file:
                raise InputError(
                    f"The label {quoted(label)} in {table.locate(int((codes == code).argmax()))} "
                    'runs over several lines. Is a quote (") left open?'
                )
        labels.append(None if label == "" else label)
    return codes, labels


def _label_notes(nodes: tuple[Label, ...]) -> list[str]:
    """Labels are never changed, but some are worth a second look."""
    notes, seen, twins = [], {}, []
    texts = [node for node in nodes if isinstance(node, str)]
    if marks := [text for text in texts if text.lower() in MISSING]:
        notes.append(f"Kept as nodes, not taken for missing values: {listed(marks)}.")
    for text in texts:
        twin = seen.setdefault(re.sub(r"^0*(\d+)(?:\.0+)?$", r"\1", text.casefold()), text)
        twins += [(twin, text)] * (twin != text)
    if twins:
        notes.append(
            f"Labels stay as typed, so {quoted(twins[0][0])} and {quoted(twins[0][1])} are two "
            f"nodes ({counted(len(twins), 'such pair')})."
        )
    return notes


def _exposure_table(
    table: Table,
    roles: Roles,
    name: str,
    log: EventLog,
    complete: np.ndarray,
    nodes: tuple[Label, ...],
) -> pd.DataFrame:
    """The exposure by time and sender if that determines it, and else by time and dyad."""
    values = table.numbers(name)
    if (values < 0).any():
        raise InputError(f"The exposure is negative in {table.locate(int((values < 0).argmax()))}.")
    columns = {"time": log.time, "sender": log.sender, "receiver": log.receiver}
    columns["exposure"] = np.repeat(values, max(len(roles.spread), 1))
    rows = pd.DataFrame(columns).loc[complete].dropna()
    row_end = "receiver" if roles.sender is None else "sender"
    for ends in ([row_end], ["sender", "receiver"]):
        distinct = rows[["time", *ends, "exposure"]].drop_duplicates()
        if not distinct.duplicated(["time", *ends]).any():
            labels = np.array(nodes, object)
            return distinct.assign(**{end: labels[distinct[end]] for end in ends})
    raise InputError(
        f"Column {name!r} cannot be an exposure: it differs between rows with the same sender, "
        "receiver and time."
    )
