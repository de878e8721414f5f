"""Any supported file or frame as a table whose rows can be named in a message."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import Label, counted, listed
from lsrem_jax.errors import InputError
from lsrem_jax.tabular import edgelists, encodings, formats, mailboxes, sources, statistical
from lsrem_jax.tabular.delimited import DelimitedText
from lsrem_jax.tabular.layout import find_layout
from lsrem_jax.tabular.numbers import distinct_texts, parse_numbers
from lsrem_jax.tabular.roles import role_of
from lsrem_jax.tabular.unsupported import refuse_known_kinds

_HEAD_ROWS = 20_000


@dataclass(frozen=True)
class TableOptions:
    """How a file is laid out. An option that is None is inferred from the file."""

    columns: str | Sequence[str] | None = None
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comment: str | None = None
    skip: int = 0
    sheet: str | None = None


@dataclass(frozen=True, eq=False)
class InputTable:
    """A table, with what is needed to name its rows in messages.

    Attributes:
        frame: The rows. For a long text file, only the first ones, enough to infer the roles of the
            columns; `whole` reads the others from `rest`.
        row_name: A template such as 'line {} of mail.csv', to be filled with `frame`'s index.
        nodes: The nodes that a graph file lists, with or without edges.
        dropped: The rows that were left out, by cause.
        two_mode, directed, timezone, roles: What the file declares about itself.
    """

    frame: pd.DataFrame
    name: str
    row_name: str
    has_header: bool = True
    from_file: bool = True
    notes: tuple[str, ...] = ()
    rest: DelimitedText | None = None
    nodes: tuple[Label, ...] = ()
    is_ragged: bool = False
    dropped: tuple[tuple[str, pd.DataFrame], ...] = ()
    two_mode: bool | None = None
    directed: bool = True
    timezone: str | None = None
    roles: Mapping[str, Any] = field(default_factory=dict)

    def whole(
        self, wanted: Collection[Any] | None = None, values: Collection[str] = ()
    ) -> "InputTable":
        """The table with all rows of the `wanted` columns; `values` hold numbers or times."""
        if self.rest is None:
            return self
        names, decimal = list(self.frame.columns), self.frame.attrs["decimal"]
        types = {names.index(x): self.rest.plain_type(self.column(x), decimal) for x in values}
        places = [k for k, name in enumerate(names) if wanted is None or name in wanted]
        frame = self.rest.whole(places, {k: kind for k, kind in types.items() if kind})
        frame.columns = [names[k] for k in places]
        frame.attrs = self.frame.attrs
        return replace(self, frame=frame, rest=None)

    def column(self, name: str) -> pd.Series:
        """One column."""
        return self.frame[name]  # pyright: ignore[reportReturnType]

    def take(self, rows: np.ndarray) -> "InputTable":
        """The rows picked by a mask or by positions, with their original index."""
        return replace(self, frame=self.frame.iloc[rows])

    def without(self, gone: np.ndarray, cause: str, words: str, noun: str = "row") -> "InputTable":
        """Drop the rows where `gone` is True, and add a note that describes them by `words`."""
        if not gone.any():
            return self
        rows, first = self.frame.loc[gone], self.locate(int(gone.argmax()))
        note = f"Left out {counted(rows.index.nunique(), noun)} {words}. The first is {first}."
        return replace(self.take(~gone), dropped=(*self.dropped, (cause, rows))).noting(note)

    def with_column(self, name: str, values: Any) -> "InputTable":
        frame = self.frame.copy(deep=False)
        frame[name] = values
        return replace(self, frame=frame)

    def noting(self, *notes: str) -> "InputTable":
        return replace(self, notes=(*self.notes, *notes))

    def locate(self, position: int) -> str:
        """The row at `position` as a message names it, such as 'line 12 of mail.csv'."""
        return self.row_name.replace("{}", str(self.frame.index[position]), 1)

    def numbers(self, name: str) -> np.ndarray:
        """One column as floats, with NaN where a value is missing."""
        return parse_numbers(self.column(name), locate=self.locate)


def read_table(source: Any, **options: Any) -> pd.DataFrame:
    """A file or a frame as a DataFrame; the options are the fields of `TableOptions`.

    Every value of a text file stays text as typed, trimmed, and only an empty cell is missing:
    `is_numeric` and `parse_numbers` deal with columns of numbers. Columns with no header are
    'column1', 'column2' and so on unless `columns` names them. `attrs` holds "notes" on what was
    assumed and "has_header".
    """
    table = open_table(source, TableOptions(**options)).whole()
    if table.is_ragged:
        raise InputError(f"Rows of {table.name} have more fields than its header has names.")
    frame = table.frame.reset_index(drop=True)
    for name in frame.columns if table.from_file else ():
        if isinstance(table.column(name).dtype, pd.CategoricalDtype):
            codes, texts = distinct_texts(table.column(name))
            frame[name] = texts.where(texts != "").to_numpy(object)[codes]
    frame.attrs = {**table.frame.attrs, "notes": table.notes, "has_header": table.has_header}
    return frame


def open_table(source: Any, options: TableOptions | None = None) -> InputTable:
    """Open a path, a frame or a graph. A file's kind is told from its contents, not its name."""
    options = options or TableOptions()
    if isinstance(source, str | os.PathLike):
        table = _open_file(Path(source).expanduser(), options)
    elif edgelists.is_graph(source):
        table = _from_graph(edgelists.edge_list(source), "the graph", from_file=False)
    else:
        table = _from_frame(
            formats.to_frame(source), "the table", "row {} (counting from 0)", False
        )
    table.frame.attrs["decimal"] = options.decimal or table.frame.attrs.get("decimal")
    if options.columns is None:
        return table
    given = options.columns
    names = [x.strip() for x in (given.split(",") if isinstance(given, str) else given)]
    if isinstance(given, str) and len(names) == 1:
        names = given.split()
    width = len(table.frame.columns)
    if len(names) > width:
        raise InputError(f"columns has {len(names)} names, but {table.name} has {width} columns.")
    names = ["" if name in ("_", "-") else name for name in names] + [""] * (width - len(names))
    table.frame.columns = _distinct_names(names)
    return replace(table, has_header=True, roles={})


def _open_file(path: Path, options: TableOptions) -> InputTable:
    name = path.name
    if path.is_dir():
        return replace(_from_rows(mailboxes.read_mail_folder(path), name, "file"), two_mode=False)
    data = sources.read_bytes(path)
    if (frame := formats.read_arrow(data, name)) is not None:
        return _from_frame(frame, name, f"row {{}} (counting from 0) of {name}", from_file=True)
    if found := statistical.read_frame(data, name, options.sheet):
        table = _from_frame(found[0], name, f"row {{}} of {name}", from_file=True)
        table.frame.index += 1
        return replace(table, notes=found[1])
    if edges := edgelists.read_edges(data, name):
        return _from_graph(edges, name, from_file=True)
    if (frame := mailboxes.read_mbox(data)) is not None:
        return replace(_from_rows(frame, name, "message"), two_mode=False)
    separator, row, notes = options.separator, "line", ()
    if sources.is_workbook(data):
        data, separator, row = formats.workbook_as_csv(data, name, options.sheet), ",", "row"
    else:
        if not (separator or options.skip):
            refuse_known_kinds(data, name)
        data, notes = encodings.to_utf8(data, options.encoding, name)
        if separator is None and formats.is_json(data):
            frame, row = formats.read_json(data, name)
            return replace(_from_rows(frame, name, row), notes=notes)
        is_plain = separator or options.skip or options.columns
        if not is_plain and (edges := edgelists.read_pajek(data, name)):
            return replace(_from_graph(edges, name, from_file=True), notes=notes)
    layout = find_layout(data, name, separator, options.header, options.skip, options.comment)
    text = DelimitedText(data, layout, name, options.comment)
    is_long = len(data) > 10 * _HEAD_ROWS
    frame = text.head(_HEAD_ROWS) if is_long else text.whole(range(layout.width), {})
    frame.columns = _distinct_names(layout.names or [""] * layout.width)
    frame.attrs["separator"] = layout.separator
    notes, rest = notes + layout.notes, text if is_long else None
    table = InputTable(frame, name, f"{row} {{}} of {name}", layout.names is not None, True, notes)
    return _with_konect_header(replace(table, rest=rest, is_ragged=layout.is_ragged), data)


def _with_konect_header(table: InputTable, data: bytes) -> InputTable:
    """KONECT's first line tells the kind of network. Its columns are i, j, weight and time."""
    if not (konect := re.match(rb"% *(bip|sym|asym)\b *(\w*)", data)):
        return table
    roles: dict[str, Any] = {} if table.has_header else {"sender": 1, "receiver": 2}
    if roles and table.frame.shape[1] == 4:
        roles["time"] = 4
        if re.fullmatch(rb"(?:multi)?(?:weighted|signed)", konect[2]):
            roles["weight"] = False
            table = table.noting(
                f"The header {konect[2].decode()!r} marks ratings, not counts. Each row "
                "is one event; weight=3 (--weight) would use them."
            )
    return replace(table, two_mode=konect[1] == b"bip", directed=konect[1] != b"sym", roles=roles)


def _from_graph(edges: edgelists.EdgeList, name: str, from_file: bool) -> InputTable:
    table = _from_frame(edges.frame, name, f"edge {{}} (counting from 0) of {name}", from_file)
    return replace(table, nodes=edges.nodes, directed=edges.directed, timezone=edges.timezone)


def _from_rows(frame: pd.DataFrame, name: str, row: str) -> InputTable:
    """For a frame whose index already names its rows."""
    table = _from_frame(frame, name, f"{row} {{}} of {name}", from_file=True)
    table.frame.index = frame.index
    return table


def _from_frame(frame: pd.DataFrame, name: str, row_name: str, from_file: bool) -> InputTable:
    has_header = list(frame.columns) != list(range(frame.shape[1]))
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    levels = [x for x in frame.index.names if x is not None and x not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    names = [str(column).strip() if has_header else "" for column in frame.columns]
    frame.columns = _distinct_names(names)
    return InputTable(frame, name, row_name, has_header, from_file)


def _distinct_names(names: list[str]) -> list[str]:
    """Distinct column names: unnamed and repeated columns get their number in the name.

    A repeated name of a role, such as 'sender', is an error.
    """
    seen: dict[str, None] = {}
    for place, name in enumerate(names, 1):
        if name in seen and role_of(name):
            raise InputError(
                f"Two columns are called {name!r}. Rename one; the columns are {listed(names)}."
            )
        name = name or f"column{place}"
        while name in seen:
            name = f"{name}_{place}"
        seen[name] = None
    return list(seen)
