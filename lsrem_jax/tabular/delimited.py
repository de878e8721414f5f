"""Parsing delimited text into columns, knowing the line of every row."""

import contextlib
import csv
import io
import itertools
import re
import warnings
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.common.chunks import in_threads, joined
from lsrem_jax.common.labels import quoted
from lsrem_jax.errors import InputError
from lsrem_jax.tabular.layout import COMMENT_MARKS, WHITESPACE, Layout, is_comment, split_line

_BLOCK_BYTES = 2_000_000
_CHUNK_CELLS = 2_000_000
_PLAIN_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PLAIN_STAMP = r"\d{4}-\d{2}-\d{2}[ T]\d{2}:\d{2}(?::\d{2}(?:\.\d{1,6})?)?"
_NUMBER, _STAMP, _SHORT_LABEL = "number", "S28", "S8"


class _Chunk(NamedTuple):
    columns: dict[int, Any]
    blank: np.ndarray


class _Coded(NamedTuple):
    """Text as codes into its distinct values; -1 is an empty cell."""

    codes: np.ndarray
    values: np.ndarray


class DelimitedText:
    """The rows of UTF-8 text with a known layout. Columns are numbered from 0."""

    def __init__(self, data: bytes, layout: Layout, name: str, comment: str | None) -> None:
        self.layout, self.name = layout, name
        self._start = 0
        for _ in range(layout.skip):
            self._start = data.find(b"\n", self._start) + 1 or len(data)
        self._data = self._without_comments(data, comment)

    def parse(
        self,
        limit: int | None = None,
        wanted: Collection[int] | None = None,
        fast: dict[int, str] | None = None,
    ) -> pd.DataFrame:
        """The `wanted` columns of the first `limit` rows, as categories, indexed by line number.

        Columns in `fast` come as numbers or datetimes instead, if all their values are plain.
        """
        if fast:
            try:
                return self._parse(limit, wanted, fast)
            except InputError:
                raise
            except (ValueError, TypeError, OverflowError, UserWarning):
                pass
        return self._parse(limit, wanted, {})

    def fast_type(self, sample: pd.Series, decimal: str | None) -> str | None:
        """The type for `fast` of a column whose first rows are `sample`, if it can have one."""
        texts = pd.Series(sample.cat.categories, dtype="str")
        if texts.empty:
            return None
        if texts.str.fullmatch(_PLAIN_NUMBER).all():
            doubtful = decimal == "," or (self.layout.separator == ";" and decimal is None)
            return None if doubtful and b"." in self._data else _NUMBER
        stamps = texts.str.fullmatch(_PLAIN_STAMP).all()
        return _STAMP if stamps else None

    def fast_label_type(self, sample: pd.Series) -> str | None:
        """The type for `fast` of labels that are short enough to be compared as one integer."""
        short = all(len(label.encode()) < 8 for label in sample.cat.categories.tolist())
        return _SHORT_LABEL if short else None

    def _parse(
        self, limit: int | None, wanted: Collection[int] | None, fast: dict[int, str]
    ) -> pd.DataFrame:
        width = self.layout.width
        wanted = range(width) if wanted is None else wanted
        # Other columns are cut to a byte, and one more than expected shows rows that are too
        # long. The type "category" is no use here, as pandas would turn the label 007 into 7.
        types = dict.fromkeys(range(width + 1), "S1") | dict.fromkeys(wanted, "object") | fast

        def parse_block(bounds: tuple[int, int]) -> list[_Chunk]:
            frames = self._frames(bounds, types, limit)
            return [_converted_chunk(x, wanted, types, self.layout.is_ragged) for x in frames]

        # Once glibc has freed a buffer this large, it reuses the parser's smaller ones instead of
        # asking the system for fresh pages in every block.
        np.empty(30_000_000, np.uint8)
        blocks = self._blocks() if limit is None else [(self._start, len(self._data))]
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                warnings.filterwarnings("error", message=".*timezones")  # NumPy would drop them
                chunks = [chunk for block in in_threads(parse_block, blocks) for chunk in block]
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise self._malformed(str(error)) from None
        columns = {k: _joined([chunk.columns.pop(k) for chunk in chunks]) for k in wanted}
        blank = np.concatenate([np.zeros(0, bool), *(chunk.blank for chunk in chunks)])
        frame = pd.DataFrame(columns, index=self._line_numbers(len(blank), limit), copy=False)
        return frame.loc[~blank] if blank.any() else frame

    def _blocks(self) -> list[tuple[int, int]]:
        """Runs of whole rows. A line end after an odd number of quotes may be inside a value."""
        data, cuts = self._data, [self._start]
        quoted = data.find(b'"', self._start) >= 0
        while cuts[-1] < len(data):
            cut = data.find(b"\n", cuts[-1] + _BLOCK_BYTES) + 1 or len(data)
            if quoted and data.count(b'"', cuts[-1], cut) % 2:
                cut = len(data)
            cuts.append(cut)
        return list(itertools.pairwise(cuts))

    def _frames(
        self, bounds: tuple[int, int], types: dict[int, str], limit: int | None
    ) -> Iterator[pd.DataFrame]:
        start, stop = bounds
        is_last = stop == len(self._data)
        stream = io.BytesIO(self._data if is_last else self._data[start:stop])
        stream.seek(start if is_last else 0)
        separator = self.layout.separator
        is_padded = self._data.find(b" ", start, stop) >= 0 and any(
            self._data.find(f"{mark} ".encode(), max(start - 1, 0), stop) >= 0
            for mark in (separator, "\n")
        )
        options: dict[str, Any] = {
            "sep": r"\s+" if separator == WHITESPACE else separator,
            "names": list(types),
            # pandas is quicker when it may try whole numbers first.
            "dtype": {k: kind for k, kind in types.items() if kind != _NUMBER},
            "nrows": limit,
            "chunksize": max(_CHUNK_CELLS // len(types), 1),
            "na_values": [""],
            "usecols": list(types) if self.layout.is_ragged else None,
        }
        with contextlib.suppress(pd.errors.EmptyDataError):
            yield from pd.read_csv(
                stream,
                header=None,
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=is_padded,
                low_memory=False,
                **options,
            )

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
        """A stray quote joins all lines up to the next one into a single value."""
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


def _converted_chunk(
    frame: pd.DataFrame, wanted: Collection[int], types: dict[int, str], is_ragged: bool
) -> _Chunk:
    # pandas 2 turns fixed-width bytes into objects.
    *cells, beyond = (np.asarray(frame[k], x if x[0] == "S" else None) for k, x in types.items())
    if not is_ragged and not _is_empty(beyond).all():
        raise pd.errors.ParserError("A row has too many fields.")
    columns = {k: _converted(cells[k], types[k]) for k in wanted}
    blank = np.ones(len(frame), bool)
    for k, raw in enumerate(cells):
        if blank.any():
            blank &= _is_empty(columns[k] if types[k] == "object" else raw)
    return _Chunk(columns, blank)


def _is_empty(column: np.ndarray | _Coded) -> np.ndarray:
    if isinstance(column, _Coded):
        return np.array([*(not text.strip() for text in column.values), True])[column.codes]
    return _letters(column)[:, 0] == 0 if column.dtype.kind == "S" else np.isnan(column)


def _letters(texts: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(texts).view(np.uint8).reshape(len(texts), texts.itemsize)


def _converted(values: np.ndarray, kind: str) -> np.ndarray | _Coded:
    if kind == _NUMBER:
        if values.dtype.kind not in "iuf":
            raise ValueError("not all numbers are plain")
        return values
    if kind == _STAMP:
        letters = _letters(values)
        # NumPy would take a bare number for a year.
        if letters[:, -1].any() or ((letters[:, 7] != ord("-")) & (letters[:, 0] != 0)).any():
            raise ValueError("not all times are plain")
        return values.astype("datetime64[us]")
    if kind == _SHORT_LABEL:
        values = np.ascontiguousarray(values, kind).view(np.uint64)
    codes, distinct = pd.factorize(values, size_hint=4096)
    return _Coded(codes.astype(_code_type(len(distinct))), np.asarray(distinct))


def _code_type(count: int) -> type:
    return np.int16 if count < 2**15 - 1 else np.int32


def _joined(pieces: list[Any]) -> Any:
    if not pieces:
        return pd.Categorical([], categories=pd.Index([], dtype="str"))
    if not isinstance(pieces[0], _Coded):
        dtype = pieces[0].dtype if pieces[0].dtype.kind == "M" else np.float64
        return joined(pieces, [len(x) for x in pieces], dtype, np.asarray)
    places, distinct = pd.factorize(np.concatenate([piece.values for piece in pieces]))
    labels = np.asarray(distinct)
    if labels.dtype == np.uint64:
        if _letters(labels.view(_SHORT_LABEL))[:, -1].any():
            raise ValueError("a label may have been cut short")
        labels = [label.decode() for label in labels.view(_SHORT_LABEL).tolist()]
    places = places.astype(_code_type(len(labels)))
    tables = np.split(places, np.cumsum([len(piece.values) for piece in pieces[:-1]], dtype=int))

    def recoded(k: int) -> np.ndarray:
        return np.append(tables[k], places.dtype.type(-1)).take(pieces[k].codes)

    codes = joined(range(len(pieces)), [len(x.codes) for x in pieces], places.dtype, recoded)
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype="str"), validate=False)
