"""Working out a text table's separator, header and first row from its first lines."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from lsrem_jax.errors import InputError
from lsrem_jax.network.labels import counted, quoted
from lsrem_jax.network.time.numbers import MISSING
from lsrem_jax.reading.roles import ROLE_NAMES, role_of

MAX_LINE = 1_000_000
MAX_COLUMNS = 20_000
WHITESPACE = " "
COMMENT_MARKS = ("#", "%", "//")
CLOCK = r"\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?(?: ?[APap][Mm])?"

_SAMPLE_LINES = 200
_TITLE_LINES = 30
_SEPARATORS = ("\t", ";", "|", ",")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}
_VALUE = re.compile(
    r"[-+−]?\.?\d[\d\s.,:/'’+\-TZeEWQ]*(?:[AP]M|UTC|GMT)?"
    r"|(?i:.{0,15}\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.{0,5}\d\d.*)"
)


class Layout(NamedTuple):
    """`names` is None without a header; the rows begin after `skip` lines."""

    separator: str
    width: int
    names: list[str] | None
    skip: int
    notes: tuple[str, ...] = ()


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed fields of one line."""
    if separator == WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a field beyond the module's size limit
        fields = line.split(separator)
    return [field.strip() for field in fields]


def is_comment(line: str, separator: str | None, width: int) -> bool:
    """Whether a line is a remark, and not a row that begins with a label such as '#tag'."""
    line = line.lstrip()
    mark = next((mark for mark in COMMENT_MARKS if line.startswith(mark)), None)
    if mark is None:
        return False
    if separator is None or line.lstrip(mark[0])[:1] in ("", " ", "\t"):
        return True
    fields = split_line(line, separator)
    return len(fields) != width or not any(map(_VALUE.fullmatch, fields[1:]))


def find_layout(
    data: bytes,
    name: str,
    separator: str | None,
    header: bool | None,
    skip: int,
    comment: str | None,
) -> Layout:
    """The layout of UTF-8 text. Options that are None are worked out."""
    lines = _first_lines(data, skip, name)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1], re.IGNORECASE)):
        separator, lines = separator or declared[1], lines[1:]
    if comment:
        lines = [(k, line) for k, line in lines if not line.lstrip().startswith(comment)]
    if not lines:
        raise InputError(f"{name} is empty.")
    texts = [line for _, line in lines]
    plain = [x for x in texts if comment is not None or not is_comment(x, None, 0)] or texts
    separator = _find_separator(plain) if separator is None else _checked_separator(separator)
    width, _ = _usual_width(plain, separator)
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has over {MAX_COLUMNS:,} columns. Give a row to each event.")

    rows: list[tuple[int, list[str]]] = []
    for number, line in lines:
        if comment is None and is_comment(line, separator, width):
            fields = split_line(line.lstrip("#%/ \t"), separator)
            if rows or len(fields) != width or _role_count(fields) < max(2, width - 2):
                # '#' alone is also the name of a column of row numbers.
                fields = split_line(line, separator)
                if rows or len(fields) != width or fields[0] != "#" or _role_count(fields) < 2:
                    continue
        else:
            fields = split_line(line, separator)
        if any(fields):
            rows.append((number, fields))
    if not rows:
        raise InputError(f"{name} has no rows, only comments or empty cells.")
    return _with_header(rows, separator, width, header, name)


def _first_lines(data: bytes, skip: int, name: str) -> list[tuple[int, str]]:
    """The first lines that are not blank, with their numbers from 0."""
    lines: list[tuple[int, str]] = []
    start = number = rows = 0
    while start < len(data) and rows < _SAMPLE_LINES and number < skip + 100_000:
        end = data.find(b"\n", start)
        end = len(data) if end < 0 else end
        if end - start > MAX_LINE:
            raise InputError(
                f"Line {number + 1} of {name} is over {MAX_LINE:,} bytes long, so this is not a "
                "table with a row for each event."
            )
        line = data[start:end].decode()
        if number >= skip and line.strip():
            lines.append((number, line))
            rows += not is_comment(line, None, 0)
        start, number = end + 1, number + 1
    return lines


def _checked_separator(separator: str) -> str:
    separator = _SEPARATOR_NAMES.get(separator.lower(), separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
        raise InputError(f"separator must be one character, 'tab' or 'space', not {separator!r}.")
    return separator


def _usual_width(lines: list[str], separator: str) -> tuple[int, float]:
    """The most common number of fields above 1, and the share of lines that have it."""
    widths = Counter(len(split_line(line, separator)) for line in lines[::-1])
    width = max((w for w in widths if w > 1), key=widths.__getitem__, default=1)
    return width, widths[width] / len(lines) if width > 1 else 0.0


def _find_separator(lines: list[str]) -> str:
    found = {mark: _usual_width(lines, mark) for mark in (*_SEPARATORS, WHITESPACE)}
    best = max(_SEPARATORS, key=lambda mark: (found[mark][1], found[mark][0] > 2))
    (width, share), (spaced_width, spaced_share) = found[best], found[WHITESPACE]
    if share < 0.4:
        return WHITESPACE if spaced_share > share else best
    if width == 2 and spaced_width > 2 and spaced_share >= share:
        # 'a b 1,5' has a decimal comma, and '1 2<TAB>3' mixes spaces and tabs.
        if best == "," and not any(re.search(r"\D,|,\D", line) for line in lines):
            return WHITESPACE
        if best == "\t" and all(map(_VALUE.fullmatch, lines[-1].split())):
            return WHITESPACE
    if best == "\t" and spaced_share >= share and spaced_width < width:
        aligned = any("\t\t" in line for line in lines) and share < spaced_share
        return WHITESPACE if aligned else best
    return best


def _role_count(fields: list[str]) -> int:
    return len({role_of(field, ROLE_NAMES) for field in fields[:50]} - {None})


def _with_header(
    rows: list[tuple[int, list[str]]], separator: str, width: int, header: bool | None, name: str
) -> Layout:
    body = [fields for _, fields in rows[len(rows) // 2 :] if len(fields) == width][:30]
    valued = [k for k in range(width) if _mostly_values([fields[k] for fields in body])]
    # A title has one cell, or another number of cells than the table and no value in its place.
    first = next(
        (
            k
            for k, (_, fields) in enumerate(rows[:_TITLE_LINES])
            if (sum(map(bool, fields)) > 1 or width == 1)
            and (len(fields) == width or _is_row(fields, valued))
        ),
        0,
    )
    at = None if header is False else _header_row(rows, width, valued, first)
    if header and at is None:
        at = first
    above = rows[: first if at is None else at]
    notes = ()
    if above:
        title = quoted(" ".join(filter(None, above[0][1])))
        notes = (f"Skipped {counted(len(above), 'line')} above the table, from {title}.",)
    if at is None:
        return Layout(separator, width, None, rows[first][0], notes)
    number, names = rows[at]
    if len(names) < width:
        names = _filled_names(names, [x for _, x in rows[at + 1 :] if len(x) == width], name)
        if not names[0]:
            notes += ("The first column has no name, and is taken for row numbers.",)
    return Layout(separator, len(names), names, number + 1, notes)


def _mostly_values(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(present) and 2 * sum(bool(_VALUE.fullmatch(x)) for x in present) >= len(present)


def _is_row(fields: list[str], valued: list[int]) -> bool:
    return bool(valued) and all(k < len(fields) and _VALUE.fullmatch(fields[k]) for k in valued)


def _header_row(
    rows: list[tuple[int, list[str]]], width: int, valued: list[int], first: int
) -> int | None:
    if not valued:  # all is text: a first row is data if its cells come again below
        if _role_count(rows[0][1]) > 1:
            return 0
        below = {cell for _, fields in rows[first + 1 :] for cell in fields}
        return None if any(cell in below for cell in rows[first][1] if cell) else first
    best, best_score = None, (-1, False)
    for k, (_, fields) in enumerate(rows[:_TITLE_LINES]):
        roles = _role_count(fields)
        over_values = [fields[c] for c in valued if c < len(fields) and (c or fields[c])]
        worded = not any(map(_VALUE.fullmatch, fields)) and sum(map(bool, fields)) > 1
        if len(fields) == width:
            named = any(role_of(cell, ROLE_NAMES) for cell in over_values)
            filled = all(cell.lower() not in MISSING for cell in over_values)
            likely = (worded and filled) or named or (roles > 1 and _long_names(fields))
        else:
            likely = worded and (roles > 1 or (len(fields) == width - 1 and k == first - 1))
            likely = likely and (_long_names(fields) or k < first)
        after_data = any(_is_row(earlier, valued) for _, earlier in rows[:k])
        score = (roles, len(fields) == width)
        if likely and score > best_score and (not after_data or (roles > 2 and best is None)):
            best, best_score = k, score
    if best is not None and len(rows[best][1]) < width and best_score[0] < 2:
        return None  # a title that happens to be one word short of the table's width
    return best


def _long_names(fields: list[str]) -> bool:
    """Whether both ends are named by more than a letter, which could be a node's label."""
    return {role_of(field) for field in fields[:50] if len(field) > 1} >= {"sender", "receiver"}


def _filled_names(names: list[str], body: list[list[str]], name: str) -> list[str]:
    """Names for all columns under a header that is short of them."""
    columns = list(zip(*body, strict=True))
    if not any(cell for column in columns[len(names) :] for cell in column):
        return names + [""] * (len(columns) - len(names))
    if len(columns) == len(names) + 1:
        for k in range(1, len(columns)):
            if all(re.fullmatch(CLOCK, cell) for cell in columns[k]):
                return [*names[:k], "clock", *names[k:]]
        numbers = [int(cell) for cell in columns[0] if re.fullmatch(r"[0-9]{1,18}", cell)]
        if len(set(numbers)) == len(body):  # row names, as R writes them
            return ["", *names]
    raise InputError(
        f"The header of {name} has {len(names)} names, but its rows have {len(columns)} fields. "
        "Quote values that hold the separator, or name the separator with separator= (--separator)."
    )
