"""Tables that are not delimited text: JSON, Parquet, workbooks, and other libraries' frames."""

import contextlib
import csv
import datetime
import importlib
import io
import json
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import listed, plain_label
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError

MAX_JSON_DEPTH = 20
_JSON_MEMORY_PER_BYTE = 15
_RECORD_KEYS = ("events", "edges", "links", "records", "rows", "data")


def is_json(data: bytes) -> bool:
    """Whether text begins like JSON, and not like a header such as '[time],[from]'."""
    remarks = rb"(?:[ \t]*(?://|#|```)[^\n]*\n){0,100}"
    return re.match(remarks + rb'\s*(?:\{\s*["}]|\[\s*(?:[\[{"]|\]\s*$))', data) is not None


def read_json(data: bytes, name: str) -> tuple[pd.DataFrame, str]:
    """JSON or JSON Lines as a frame of text, and what its index counts: "record" or "line"."""
    require_memory(_JSON_MEMORY_PER_BYTE * len(data), f"reading {name}", "Save it as CSV")
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
    text = data.decode()
    values, lines, position, line = [], [], 0, 1
    gap = re.compile(r"(?:[\s,\x1e]+|(?://|#|```)[^\n]*)*")
    try:
        while (start := gap.match(text, position).end()) < len(text):  # pyright: ignore
            line += text.count("\n", position, start)
            value, position = decoder.raw_decode(text, start)
            values.append(value)
            lines.append(line)
            line += text.count("\n", start, position)
        records = values if len(values) > 1 else _records(values[0], name, 0)
        if not (all(isinstance(x, dict) for x in records) or all(type(x) is list for x in records)):
            raise InputError(f'{name} must hold one record, such as {{"from": ...}}, per event.')
        rows = [dict(_flattened(x, "", 0)) if isinstance(x, dict) else x for x in records]
    except json.JSONDecodeError as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from None
    except RecursionError:
        raise InputError(f"{name} is nested more than {MAX_JSON_DEPTH} levels deep.") from None
    keys = {key for row in rows if isinstance(row, dict) for key in row}
    width = max(len(keys), max(map(len, rows), default=0))
    require_memory(16 * len(rows) * width, f"the table in {name}", "Give all records the same keys")
    frame = pd.DataFrame(rows, dtype=object)
    frame.index = pd.Index(lines) if len(values) > 1 else pd.RangeIndex(1, len(rows) + 1)
    return frame, "line" if len(values) > 1 else "record"


def _records(value: Any, name: str, depth: int) -> list[Any]:
    """The records in a document: bare, wrapped in an object, or arranged by column."""
    if depth > MAX_JSON_DEPTH:
        raise RecursionError
    if not isinstance(value, dict):
        return value
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        names = [str(column) for column in value["columns"]]
        if all(isinstance(row, list) and len(row) == len(names) for row in value["data"]):
            return [dict(zip(names, row, strict=True)) for row in value["data"]]
    tables = [k for k, x in value.items() if type(x) is list and x and type(x[0]) in (dict, list)]
    tables = [key for key in tables if key.lower() in _RECORD_KEYS] or tables
    if len(tables) > 1:
        raise InputError(f"{name} holds several tables: {listed(tables)}. Keep only one.")
    if tables:
        return value[tables[0]]
    parts = list(value.values())
    if len(parts) == 1 and isinstance(parts[0], dict):
        return _records(parts[0], name, depth + 1)
    if parts and all(type(x) is list and len(x) == len(parts[0]) for x in parts):
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    if parts and all(isinstance(x, dict) for x in parts):
        if not all(key.isdigit() for key in parts[0]):
            return parts
        return [{column: cells.get(key) for column, cells in value.items()} for key in parts[0]]
    return [value]


def _flattened(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > MAX_JSON_DEPTH:
        raise RecursionError
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, str(value) if isinstance(value, bool) else value


def read_arrow(data: bytes, name: str) -> pd.DataFrame | None:
    """A Parquet or Feather file as a frame; None if `data` is neither."""
    if data.startswith(b"ARROW1\0"):
        with library("pyarrow.feather", name, "Feather file") as feather:
            return feather.read_table(io.BytesIO(data)).to_pandas(integer_object_nulls=True)
    if not (data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data)):
        return None
    with library("pyarrow.parquet", name, "Parquet file") as parquet:
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        size += 16 * about.num_rows * about.num_columns
        require_memory(size, f"reading {name}", "Keep only the rows and columns that you need")
        return file.read().to_pandas(integer_object_nulls=True)


def workbook_as_csv(data: bytes, name: str, sheet: str | None) -> bytes:
    """One sheet as comma-separated text, with a line for each of its rows."""
    # Only openpyxl shows the number formats, in which the zeros of 007 are kept.
    is_xlsx = data.startswith(b"PK") and b"xl/workbook.xml" in data
    with library("openpyxl" if is_xlsx else "python_calamine", name, "workbook") as reader:
        if is_xlsx:
            book = reader.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
        else:
            book = reader.CalamineWorkbook.from_filelike(io.BytesIO(data))
            titles = book.sheet_names
        if sheet is not None and sheet not in titles:
            raise InputError(f"{name} has no sheet {sheet!r}, only {listed(titles)}.")
        read = _sheet_rows if is_xlsx else _plain_sheet_rows
        sheets = {title: read(book, title) for title in ([sheet] if sheet else titles)}
    tables = [key for key, rows in sheets.items() if sum(len(row) > 1 for row in rows) > 1]
    if len(tables) > 1:
        raise InputError(
            f"{name} has tables on the sheets {listed(tables)}. Choose one with sheet= (--sheet)."
        )
    rows = sheets[tables[0]] if tables else next(iter(sheets.values()), [])
    width, text = max(map(len, rows), default=0), io.StringIO()
    require_memory(
        16 * width * len(rows), f"the sheet in {name}", "Clear the cells outside the table"
    )
    csv.writer(text, lineterminator="\n").writerows(x + [""] * (width - len(x)) for x in rows)
    return text.getvalue().encode()


def _sheet_rows(book: Any, title: str) -> list[list[str]]:
    book[title].reset_dimensions()  # the stated size is often wrong
    rows = book[title].iter_rows()
    return [_trimmed([_cell_text(x.value, x.number_format) for x in cells]) for cells in rows]


def _plain_sheet_rows(book: Any, title: str) -> list[list[str]]:
    rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    return [_trimmed([_cell_text(value, None) for value in values]) for values in rows]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cell_text(value: Any, number_format: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    text = " ".join(str(plain_label(value)).splitlines())
    zeros = re.fullmatch("0+", number_format or "")  # 7 shown as 007
    return text.zfill(len(zeros[0])) if zeros and text.isdigit() else text


@contextlib.contextmanager
def library(module: str, name: str, kind: str) -> Iterator[Any]:
    """Yield the optional module that reads the file `name`. Any error becomes an `InputError`."""
    try:
        imported = importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {name} needs {module.split('.')[0]}, which comes with the `io` extra: "
            "pip install 'lsrem-jax[io]'. Or save the table as CSV."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            yield imported
    except InputError:
        raise
    except Exception as error:  # parsers raise many kinds
        raise InputError(f"{name} is a damaged or encrypted {kind}: {error}") from None


def to_frame(source: Any) -> pd.DataFrame:
    """A pandas, polars or Arrow table, or plain columns or rows, as a frame."""
    package = type(source).__module__.split(".")[0]
    if isinstance(source, pd.Series):
        return source.to_frame()
    if isinstance(source, pd.DataFrame):
        return source
    if package == "polars" and hasattr(source, "columns"):
        source = source.collect() if hasattr(source, "collect") else source
        return pd.DataFrame({column.name: _from_polars(column) for column in source.get_columns()})
    if hasattr(source, "to_pandas"):
        return pd.DataFrame(source.to_pandas())
    if isinstance(source, Mapping | list | tuple | np.ndarray):
        try:
            return pd.DataFrame(source)
        except (TypeError, ValueError) as error:
            raise InputError(f"These values do not make a table: {error}") from None
    raise InputError(f"A table must be a path, a frame or a graph, not {type(source).__name__}.")


def _from_polars(column: Any) -> pd.Series:
    """Convert a polars column through NumPy, since polars' own conversion needs pyarrow."""
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values
