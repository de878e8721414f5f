"""Parsing delimited text into columns, while keeping each row's line number for messages."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from lsrem_jax.common.chunks import in_threads
from lsrem_jax.common.labels import quoted
from lsrem_jax.errors import InputError
from lsrem_jax.tabular.layout import COMMENT_MARKS, WHITESPACE, Layout, is_comment, split_line

_BLOCK_BYTES = 8_000_000
_PLAIN_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PLAIN_STAMP = r"\d{4}-\d{2}-\d{2}[ T]\d{2}:\d{2}(?::\d{2}(?:\.\d{1,6})?)?"
_TEXT, _NUMBER, _STAMP, _UNREAD = "category", "number", "S28", "S1"


class DelimitedText:
    """The rows of UTF-8 text with a known layout. Columns are numbered from 0."""

    def __init__(self, data: bytes, layout: Layout, name: str, comment: str | None) -> None:
        self.layout, self.name = layout, name
        self._start = 0
        for _ in range(layout.skip):
            self._start = data.find(b"\n", self._start) + 1 or len(data)
        self._data = self._without_comments(data, comment)

    def head(self, limit: int) -> pd.DataFrame:
        """All columns of the first `limit` rows, as categories, indexed by line number."""
        types, frames = dict.fromkeys(range(self.layout.width), _TEXT), []
        for bounds in self._blocks():
            if wanted := limit - sum(len(x["blank"]) for x in frames):
                frames += self._read([bounds], types, wanted)
        return self._joined(frames, types, limit)

    def whole(self, wanted: Collection[int], plain: dict[int, str]) -> pd.DataFrame:
        """All rows of the `wanted` columns, as categories.

        Those in `plain` are parsed directly as numbers or datetimes, if every value allows it.
        """
        types = dict.fromkeys(wanted, _TEXT)
        try:
            return self._joined(self._read(self._blocks(), types | plain), types)
        except (ValueError, TypeError, OverflowError, UserWarning) as error:
            if isinstance(error, InputError) or not plain:
                raise
            return self.whole(wanted, {})

    def plain_type(self, sample: pd.Series, decimal: str | None) -> str | None:
        """The type (number or datetime) that a column beginning with `sample` can be parsed as."""
        texts = pd.Series(sample.dropna().unique().tolist(), dtype="str")
        if len(texts) and texts.str.fullmatch(_PLAIN_NUMBER).all():
            doubtful = decimal == "," or (self.layout.separator == ";" and decimal is None)
            return None if doubtful and b"." in self._data else _NUMBER
        return _STAMP if len(texts) and texts.str.fullmatch(_PLAIN_STAMP).all() else None

    def last_row(self) -> list[str]:
        line = self._data[-100_000:].rstrip().rpartition(b"\n")[2]
        return split_line(line.decode(errors="replace"), self.layout.separator)

    def _blocks(self) -> list[tuple[int, int]]:
        """Byte ranges of whole rows. A line end after an odd number of quotes ends no row."""
        data, blocks, start = self._data, [], self._start
        while start < len(data) or not blocks:
            stop = data.find(b"\n", start + _BLOCK_BYTES) + 1 or len(data)
            quotes = data.count(b'"', start, stop) if data.find(b'"', start, stop) >= 0 else 0
            while quotes % 2 and stop < len(data):
                line, stop = stop, data.find(b"\n", stop) + 1 or len(data)
                quotes += data.count(b'"', line, stop)
            blocks.append((start, stop))
            start = stop
        return blocks

    def _read(
        self, blocks: list[tuple[int, int]], types: dict[int, str], limit: int | None = None
    ) -> list[dict[Any, Any]]:
        """The columns in `types` of each block, and a column that marks the blank rows."""
        separator, width = self.layout.separator, self.layout.width
        # Read one extra column, to detect rows that are too long.
        every = dict.fromkeys(range(width + 1), _UNREAD) | types
        # A first row of text keeps pandas from turning the label 007 into 7.
        first = separator.join("0" if x == _NUMBER else '" "' for x in every.values()) + "\n"

        def read(bounds: tuple[int, int]) -> dict[Any, Any]:
            frame: Any = pd.read_csv(
                io.BytesIO(first.encode() + memoryview(self._data)[slice(*bounds)]),
                sep=r"\s+" if separator == WHITESPACE else separator,
                names=list(every),
                dtype={k: x for k, x in every.items() if x != _NUMBER},  # those may be integers
                usecols=list(every) if self.layout.is_ragged else None,  # pyright: ignore
                nrows=limit and limit + 1,
                index_col=False,
                na_values=[""],
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            ).iloc[1:]
            if not self.layout.is_ragged and not _is_blank(frame[width], _UNREAD).all():
                raise pd.errors.ParserError("A row has too many fields.")
            blank = np.ones(len(frame), bool)
            for k in range(width):
                blank = blank & _is_blank(frame[k], every[k]) if blank.any() else blank
            columns = {k: _converted(frame[k], kind) for k, kind in types.items()}
            return {**columns, "blank": blank}

        try:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                warnings.filterwarnings("error", message=".*timezones")  # NumPy would drop them
                return in_threads(read, blocks)
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise self._malformed(str(error)) from None

    def _joined(
        self, frames: list[dict[Any, Any]], wanted: Collection[int], limit: int | None = None
    ) -> pd.DataFrame:
        def join(parts: list[Any]) -> Any:
            return union_categoricals(parts) if parts[0].dtype == _TEXT else np.concatenate(parts)

        blank = join([frame["blank"] for frame in frames])
        columns = {k: join([frame.pop(k) for frame in frames]) for k in wanted}
        frame = pd.DataFrame(columns, index=self._line_numbers(len(blank), limit), copy=False)
        return frame.loc[~blank] if blank.any() else frame

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Each row with the number of its first line. This is slow, and rarely needed."""
        stream = io.BytesIO(self._data)
        stream.seek(self._start)
        lines: Iterator[str] = (line.decode() for line in stream)
        if self.layout.separator == WHITESPACE:
            lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=self.layout.separator, skipinitialspace=True)
        number = self.layout.skip + 1
        try:
            for fields in reader:
                yield number, fields
                number = self.layout.skip + reader.line_num + 1
        except csv.Error:
            raise self._open_quote(number) from None

    def _line_numbers(self, rows: int, limit: int | None) -> pd.Index:
        first, data = self.layout.skip + 1, self._data
        if data.find(b'"', self._start) >= 0 and rows != limit:
            lines = data.count(b"\n", self._start) + (not data.endswith(b"\n"))
            if lines != rows:
                numbers = []
                for number, fields in self._records():
                    self._refuse_swallowed_rows(number, fields)
                    numbers.append(number)
                if len(numbers) == rows:
                    return pd.Index(numbers)
        return pd.RangeIndex(first, first + rows)

    def _refuse_swallowed_rows(self, number: int, fields: list[str]) -> None:
        """Raise `InputError` if a stray quote has joined several rows into a single value."""
        separator, width = self.layout.separator, self.layout.width
        for field in fields:
            inner = field.split("\n")[1:-1]
            if inner and all(len(split_line(line, separator)) == width for line in inner):
                raise self._open_quote(number)

    def _open_quote(self, number: int) -> InputError:
        return InputError(f'A quote (") opens in line {number} of {self.name} and is not closed.')

    def _malformed(self, cause: str = "") -> InputError:
        width, number = self.layout.width, self.layout.skip + 1
        for number, fields in self._records():
            if not self.layout.is_ragged and (any(fields[width:]) or len(fields) > width + 1):
                return InputError(
                    f"Line {number} of {self.name} has {len(fields)} fields where the table has "
                    f"{width}. Quote values that hold the separator, or name the separator with "
                    "separator= (--separator)."
                )
        if "EOF inside string" in cause:
            return self._open_quote(number)
        return InputError(f"{self.name} cannot be read as a table. {cause.strip()}")

    def _without_comments(self, data: bytes, comment: str | None) -> bytes:
        """Comment lines are emptied rather than removed, which keeps the line numbers."""
        marks = COMMENT_MARKS if comment is None else [comment] * bool(comment)
        present = [
            re.escape(x.encode()) for x in marks if data.find(x[0].encode(), self._start) >= 0
        ]
        if not present:
            return data
        known: set[bytes] = set()

        def emptied(match: re.Match[bytes]) -> bytes:
            line, separator = match[0][1:].decode(), self.layout.separator
            if match.end() < self._start:
                return match[0]
            if comment or is_comment(line, separator, self.layout.width):
                return b"\n"
            label = split_line(line.lstrip("#%/ \t"), separator)[0].encode()
            if label not in known and len(known) < 20:
                known.add(label)
                if re.search(rb"\n" + re.escape(label) + rb"[,;|\t ]", data):
                    number = data.count(b"\n", 0, match.start()) + 2
                    raise InputError(
                        f"Line {number} of {self.name}, {quoted(line)}, may be a comment or a "
                        f"row. Pass comment={line.lstrip()[0]!r} (--comment) to skip such lines, "
                        "or comment='' to read them."
                    )
            return match[0]

        return re.sub(rb"\n[ \t]*(?:" + b"|".join(present) + rb")[^\n]*", emptied, data)


def _is_blank(column: pd.Series, kind: str) -> np.ndarray:
    if kind == _TEXT:
        spaces = np.flatnonzero(column.cat.categories.str.isspace())
        return np.isin(column.cat.codes, np.append(spaces, -1))
    return column.isna().to_numpy() if kind == _NUMBER else np.asarray(column, "S1") == b""


def _converted(column: pd.Series, kind: str) -> Any:
    if kind == _NUMBER and column.dtype.kind not in "iuf":
        raise ValueError("not all numbers are plain")
    if kind != _STAMP:
        return column.to_numpy(float) if kind == _NUMBER else column.array
    texts = np.array(column, _STAMP)
    letters = texts.view(np.uint8).reshape(len(texts), texts.itemsize)
    # NumPy would take a bare number for a year.
    if letters[:, -1].any() or ((letters[:, 7] != ord("-")) & (letters[:, 0] != 0)).any():
        raise ValueError("not all times are plain")
    return texts.astype("datetime64[us]")
