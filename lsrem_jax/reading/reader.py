"""`read_events`: from a file or a frame to `Events`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, listed, quoted
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import EventLog, is_count
from lsrem_jax.reading import account, directions, durations, lists, marks, wide
from lsrem_jax.reading.columns import Roles, find_roles, named_column, stated_columns
from lsrem_jax.reading.events import Events
from lsrem_jax.reading.nodes import find_nodes, lacks_label
from lsrem_jax.reading.profiles import profiles_of
from lsrem_jax.reading.readings import Scorer
from lsrem_jax.reading.times import TimeOptions, read_times, with_clock
from lsrem_jax.tabular.roles import role_of, simple_name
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
    participants: str | int | None = None,
    group: str | int | None = None,
    direction: str | int | Literal[False] | None = None,
    until: str | int | None = None,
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

    Options that are not given are inferred from the data. `Events.summary()` reports what was read
    and what was assumed. If the data are ambiguous, an `InputError` lists the likely assignments of
    the columns, or names the option to give.

    Args:
        sender, receiver, time, weight: Columns, each by its name or its number from 1. The weight
            is the number of events that a row stands for; `weight=False` counts each row once.
        exposure: A column with the exposure of the row's sender, or of its pair.
        receivers: In a wide table, the columns whose headings are nodes.
        columns: Names for the columns in order, such as "time,sender,receiver"; "_" skips one.
        two_mode: Whether senders and receivers are different kinds of node, like users and items.
        split: The separator between several nodes in one cell. False never splits a cell.
        cc: Columns with further receivers.
        where: The rows that are events, as in "type=call,sms". False keeps all rows, even those
            marked as removals or as not observed.
        participants, group: `participants` is a column of people who took part together; each pair
            of them gets one undirected event. They are listed in one cell, or in the rows that have
            the same time and the same value in the column `group`.
        direction: A column that says "in" or "out". Sender and receiver are swapped in the "in"
            rows. False swaps none.
        until: A column with the end times of spells. Each row then counts in each interval by the
            length of their overlap.
        time_unit: The unit of numeric times: "s", "ms", "D", "Y" and so on, "excel" or "none".
        timezone: The zone of clock times and of calendar intervals, such as "Europe/Zurich".
        date_order: The order of day, month and year: "dmy", "mdy" or "ymd".
        time_format: A `strptime` format for the times, such as "%d/%m/%Y".
        first_year: The earliest year that a two-digit year can mean; 1940 by default.
        header: Whether a row of the file names the columns.
        separator, decimal: The character between fields, and the decimal mark.
        encoding: The encoding of a text file, such as "cp1250".
        comment: What comment lines begin with; "" if there are none.
        skip: The number of lines to skip at the top of the file.
        sheet: The sheet of a workbook, or the table in an R file.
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
    zone = timezone or table.timezone
    options = TimeOptions(time_unit, zone, date_order, time_format, first_year)
    given = (sender, receiver, time, weight, None, until, participants, group, direction, exposure)
    stated = stated_columns(table, dict(zip(Roles._fields, given, strict=False)))
    copies = [named_column(table, name) for name in _names(cc) or ()]
    profiles = profiles_of(table)
    # The time column may double as the group, or as `until` if it holds Gephi's intervals.
    shared = [x for x in (stated.get("group"), stated.get("until")) if x and role_of(x) == "time"]
    shared = [x for x in shared if x == stated.get("group") or not profiles[x].may_be_time]
    free = [x for x in profiles if x in shared or x not in (*stated.values(), *copies)]
    if any(simple_name(x) == "type" and profiles[x].distinct == {"Undirected"} for x in free):
        table = replace(table, directed=False)  # as Gephi writes
    marked = (
        directions.find({x: profiles[x] for x in free})
        if direction is None and len(profiles) > 3
        else None
    )
    free = [x for x in free if x != marked]
    scorer = Scorer(table, profiles, free, stated, may_be_modes=not (marked or direction))
    found = None
    if table.has_header and "weight" not in stated:
        found = wide.by_node(scorer, _names(receivers)) or wide.by_time(scorer)
    is_weighted = weight is not False and table.roles.get("weight") is not False
    roles, notes = found or find_roles(scorer, is_weighted, options)
    if copies and roles.spread:
        raise InputError("cc needs a long table, with a column of senders and one of receivers.")
    table = table.noting(*notes)
    if marked:
        table, roles = directions.assume(table, roles, marked, "sender" in stated)
    if cc is None and (unread := [x for x in free if simple_name(x) in ("cc", "bcc")]):
        table = table.noting(f"cc= (--cc) would add the receivers in {listed(unread)}.")

    markers = marks.marker_columns(table, roles, where)
    markers = [x for x in markers if where or x not in stated.values()]
    values = [roles.weight, roles.exposure, *roles.spread]
    values += [roles.time, roles.until] * (roles.clock is None and time_format is None)
    table = table.whole([*roles[:-1], *roles.spread, *copies, *markers], list(filter(None, values)))
    record = account.Account.of(len(table.frame), roles, copies)

    if roles.sender and roles.receiver and not roles.participants:
        table = lists.one_node_each(table, [roles.sender, roles.receiver, *copies], split)
    table = marks.event_rows(table, roles, markers, where)
    table, roles = _one_event_each(table, roles, split)
    is_one_mode = roles.participants or (roles.direction and two_mode is None)
    return _events_of(table, roles, options, False if is_one_mode else two_mode, record)


def _names(given: str | Sequence[str] | None) -> list[str] | None:
    if given is None:
        return None
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)


def _one_event_each(
    table: InputTable, roles: Roles, split: lists.Split
) -> tuple[InputTable, Roles]:
    """A table in which each row has one sender, one receiver and one time."""
    if roles.spread:
        table, roles = wide.to_long(table, roles)
    table = marks.without_totals(table, roles.time)
    if roles.clock:
        table = with_clock(table, roles.time, roles.clock)
    if roles.participants:
        roles = roles._replace(receiver=f"partner in {roles.sender}")
        keys = list({roles.group, roles.time}) if roles.group else []
        table = lists.all_pairs(table, roles.sender, roles.receiver, keys, split)
    if roles.direction:
        table = directions.reverse(table, roles, roles.direction)
    table = lists.one_time_each(table, roles.time, roles.weight)
    return table if roles.until else durations.without_open_starts(table, roles.time), roles


def _events_of(
    table: InputTable,
    roles: Roles,
    options: TimeOptions,
    two_mode: bool | None,
    record: account.Account,
) -> Events:
    if table.frame.empty:
        raise InputError(f"No row of {table.name} is an event. {' '.join(table.notes)}")
    if roles.until:
        times, ends = durations.read_spells(table, roles.time, roles.until, options)
    else:
        times, ends = read_times(table, roles.time, options), None
    gaps = (*(lacks_label(table, name) for name in roles[:2]), np.isnan(times.values))
    if (incomplete := gaps[0] | gaps[1] | gaps[2]).all():
        empty = [name for name, gap in zip(roles, gaps, strict=False) if gap.all()]
        cause = f": nothing is in {listed(empty)}" * bool(empty)
        raise InputError(f"No row of {table.name} has a sender, a receiver and a time{cause}.")
    table = table.without(
        incomplete, "incomplete", "with no sender, receiver or time", "incomplete row"
    )
    # A mask makes a copy, so that later changes to the user's frame do not reach the events.
    kept = ~incomplete if incomplete.any() or not table.from_file else slice(None)
    time, ends = times.values[kept], None if ends is None else ends[kept]
    if ends is not None and (instant := time == ends).any():
        if instant.all():
            raise InputError(f"Every spell in {table.name} ends as it starts. Leave out until=.")
        table = table.without(instant, "no length", "that end as they start", "spell")
        time, ends = time[~instant], ends[~instant]

    nodes, weight, row = find_nodes(table, roles, two_mode), None, None
    if roles.weight and ((values := table.numbers(roles.weight)) != 1).any():
        weight = values if table.from_file else values.copy()
        row = None if (is_count(weight) | np.isnan(weight)).all() else table.frame.index.to_numpy()
    log = EventLog(time, nodes.sender, nodes.receiver, weight, row, ends)
    notes = (
        *table.notes,
        *times.notes,
        *nodes.notes,
        *account.likely_mistakes(log, times.axis, table.locate),
    )
    if not (directed := table.directed or nodes.modes is not None):
        notes = ("The events are undirected; directed=True (--directed) overrides this.", *notes)
    record = record.after(table, roles, nodes.keys)
    return Events._from_log(
        log,
        nodes=nodes.labels,
        modes=nodes.modes,
        mode_names=nodes.mode_names,
        directed=directed,
        _axis=times.axis,
        _unit_assumed=times.unit_assumed,
        _assumed=notes,
        _incomplete=record.lost_rows["incomplete"],
        _row_name=table.row_name,
        _exposure=_exposure_table(table, roles, log, nodes.labels) if roles.exposure else None,
        _account=record,
    )


def _exposure_table(
    table: InputTable, roles: Roles, log: EventLog, nodes: tuple[Label, ...]
) -> pd.DataFrame:
    """The exposure by time and sender or, if it also varies by receiver, by time and pair."""
    values = table.numbers(str(roles.exposure))
    if (values < 0).any():
        raise InputError(f"The exposure is negative in {table.locate(int((values < 0).argmax()))}.")
    columns = {"time": log.time, "sender": log.sender, "receiver": log.receiver}
    rows = pd.DataFrame(columns | {"exposure": values}).dropna()
    for ends in (
        ["receiver" if roles.sender == wide.HEADINGS else "sender"],
        ["sender", "receiver"],
    ):
        distinct = rows.filter(["time", *ends, "exposure"]).drop_duplicates()
        if not distinct.duplicated(["time", *ends]).any():
            labels = np.array(nodes, object)
            return distinct.assign(**{end: labels[distinct[end]] for end in ends})
    raise InputError(
        f"Column {roles.exposure!r} cannot be an exposure: it differs between rows with the same "
        "sender, receiver and time."
    )
