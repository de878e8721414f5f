"""`read_events`: from a file or a frame to `Events`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from lsrem_jax.common.chunks import by_block
from lsrem_jax.common.labels import Label, counted, label_key, listed, quoted, typed_label
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import EventLog, is_count
from lsrem_jax.reading import lists, marks
from lsrem_jax.reading.columns import Roles, find_roles, named_column
from lsrem_jax.reading.events import Events
from lsrem_jax.reading.nodes import End, Nodes, find_nodes, read_end
from lsrem_jax.reading.times import TimeOptions, Times, read_times
from lsrem_jax.tabular.roles import simple_name
from lsrem_jax.tabular.table import InputTable, TableOptions, open_table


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
    two_mode: bool | None = None,
    split: str | Literal[False] | None = None,
    cc: str | Sequence[str] | None = None,
    where: str | Literal[False] | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    time_format: str | None = None,
    first_year: int | None = None,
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
        two_mode: Whether senders and receivers are different kinds of node, as users and items.
        split: The mark between several receivers in one cell; False keeps every cell whole.
        cc: Columns with further receivers.
        where: The rows that are events, as in "type=call,sms". False keeps all rows, even those
            marked as removals or as not observed.
        time_unit: The unit of numeric times: "s", "ms", "D", "Y" and so on, "excel" or "none".
        timezone: The zone of clock times and of calendar intervals, such as "Europe/Zurich".
        date_order, time_format: "dmy", "mdy" or "ymd"; or a layout such as "%d/%m/%Y".
        first_year: The earliest year that two digits can stand for; 1940 by default.
        header, separator, decimal, encoding, comment, skip, sheet: The layout of the file.
    """
    layout = TableOptions(columns, header, separator, decimal, encoding, comment, skip, sheet)
    table = open_table(source, layout)
    if table.frame.empty:
        raise InputError(f"There are no rows in {table.name}.")
    if table.frame.shape[1] == 1 and table.from_file:
        raise InputError(
            f"{table.name} has one column, which begins with {quoted(table.frame.iloc[0, 0])}. An "
            "event needs a sender, a receiver and a time. Name the character between them with "
            "separator= (--separator)."
        )
    if split not in (None, False) and not (isinstance(split, str) and split):
        raise InputError(f"split must be a mark such as ';', or False, not {split!r}.")
    names = list(table.frame.columns)
    exposed = None if exposure is None else named_column(names, exposure)
    copies = [named_column(names, name) for name in _names(cc) or ()]
    reserved = [name for name in (exposed, *copies) if name is not None]
    stated = {"sender": sender, "receiver": receiver, "time": time, "weight": weight}
    options = TimeOptions(time_unit, timezone, date_order, time_format, first_year)
    roles = find_roles(table, stated, _names(receivers), reserved, options)
    if copies and None in roles[:2]:
        raise InputError("cc needs a long table, with a column of senders and one of receivers.")
    markers = [x for x in marks.marker_columns(table, roles, where) if where or x != exposed]
    if weight not in (None, False) and where is None:
        markers = [name for name in markers if name != roles.weight]
    used = [name for name in (*roles[:5], exposed, *roles.spread) if name is not None]
    is_text = roles.clock is not None or time_format is not None
    values = [x for x in used if x not in (*roles[:2], *([roles.time, roles.clock] * is_text))]
    table = table.whole([*used, *copies, *markers], values)

    table = marks.event_rows(table, roles, markers, where)
    if roles.sender is not None and roles.receiver is not None:
        table = lists.one_node_each(table, [roles.sender, roles.receiver, *copies], split)
    if roles.time is not None:
        table = lists.one_time_each(table, roles.time)
    if cc is None and (
        unread := [x for x in names if simple_name(x) in ("cc", "bcc") and x not in used]
    ):
        table = table.noting(f"cc= (--cc) would add the receivers in {listed(unread)}.")
    log, nodes, times = _log_of(table, roles, options, two_mode)
    notes = (*table.notes, *roles.notes, *times.notes, *nodes.notes)
    complete = by_block(lambda t, i, j: ~np.isnan(t) & (i >= 0) & (j >= 0), *log[:3])
    per_row = max(len(roles.spread), 1)
    incomplete = np.unique(np.flatnonzero(~complete) // per_row)
    if not complete.any():
        gaps = (log.sender < 0, log.receiver < 0, np.isnan(log.time))
        empty = [name for name, gap in zip(roles, gaps, strict=False) if gap.all()]
        cause = f": nothing is in {listed(empty)}" * bool(empty)
        raise InputError(f"No row of {table.name} has a sender, a receiver and a time{cause}.")
    if len(incomplete):
        notes += (
            f"Left out {counted(len(incomplete), 'incomplete row')} with no sender, receiver or "
            f"time; the first is {table.locate(int(incomplete[0]))}.",
        )
    if log.weight is not None and not (is_count(log.weight) | np.isnan(log.weight)).all():
        log = log._replace(row=np.repeat(table.frame.index.to_numpy(), per_row))
    exposures = None
    if exposed is not None:
        exposures = _exposure_table(table, roles, exposed, log, complete, nodes.labels)
    events = Events._from_log(
        log.take(complete),
        nodes=nodes.labels,
        modes=nodes.modes,
        mode_names=nodes.mode_names,
        _axis=times.axis,
        _unit_assumed=times.unit_assumed,
        _assumed=notes,
        _incomplete=len(incomplete),
        _row_name=table.row_name,
        _exposure=exposures,
    )
    return events._without_unseen() if len(incomplete) else events


def _names(given: str | Sequence[str] | None) -> list[str] | None:
    if given is None:
        return None
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)


def _log_of(
    table: InputTable, roles: Roles, options: TimeOptions, two_mode: bool | None
) -> tuple[EventLog, Nodes, Times]:
    """An entry for every row, or for every cell of a wide table; -1 and NaN mark a gap."""
    size, per_row = len(table.frame), max(len(roles.spread), 1)
    weight = None if roles.weight is None else table.numbers(roles.weight)
    if roles.spread:
        require_memory(80 * size * per_row, f"the cells of {table.name}", "Make it a long table")
        weight = np.column_stack([table.numbers(name) for name in roles.spread]).ravel()

    def down(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, per_row) if roles.spread else values

    ends = []
    for name in roles[:2]:
        if name is None:
            ends.append(End(np.tile(np.arange(per_row), size), _heading_labels(table, roles)))
        else:
            codes, labels = read_end(table, name)
            ends.append(End(down(codes), labels))
    if roles.time is None:
        frame = pd.DataFrame({"time": roles.spread}, index=pd.Index(roles.spread))
        headings = replace(table, frame=frame, row_name=f"the heading {{}} of {table.name}")
        times = read_times(headings, "time", None, options)
        time = np.tile(times.values, size)
    else:
        times = read_times(table, roles.time, roles.clock, options)
        time = down(times.values)

    nodes = find_nodes(table, roles, ends, two_mode)
    if not table.from_file:  # the caller may go on to change the frame
        time, weight = time.copy(), None if weight is None else weight.copy()
    if weight is not None and (weight == 1).all():
        weight = None
    return EventLog(time, nodes.sender, nodes.receiver, weight), nodes, times


def _heading_labels(table: InputTable, roles: Roles) -> list[Label | None]:
    """The nodes that a wide table's columns stand for, spelled as in its rows."""
    labels = [
        x for x in read_end(table, roles.sender or roles.receiver or "").labels if x is not None
    ]
    exact = {label_key(label) for label in labels}
    spelling = {label_key(label).casefold(): label for label in labels}
    return [
        typed_label(x)
        if label_key(x) in exact
        else spelling.get(label_key(x).casefold(), typed_label(x))
        for x in roles.spread
    ]


def _exposure_table(
    table: InputTable,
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
