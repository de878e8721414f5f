"""Working out a text table's separator, header and first row from its first lines."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from lsrem_jax.common.labels import counted, listed, quoted
from lsrem_jax.errors import InputError
from lsrem_jax.tabular.numbers import MISSING
from lsrem_jax.tabular.roles import ROLE_NAMES, mode_columns, pairing, role_of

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
    r"|\d\d?[A-Za-z]{3}\d\d[\d: ]*"
)
_RECORD = re.compile(rb'(?:(?<![^,;|\t\n])"(?:[^"]++|"")*+"(?![^,;|\t\n])|[^\n"]++|")*+')

_Row = tuple[int, list[str]]


class Layout(NamedTuple):
    """The layout of a text table. The rows begin after `skip` lines.

    `names` is None if there is no header. If `is_ragged`, rows have further fields after the first
    `width`, which are not read.
    """

    separator: str
    width: int
    names: list[str] | None
    skip: int
    notes: tuple[str, ...] = ()
    is_ragged: bool = False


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
    """Whether a line is a comment, and not a row that begins with a label such as '#tag'."""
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
    texts = [line for _, line in lines if not (comment and line.lstrip().startswith(comment))]
    if not texts:
        raise InputError(f"{name} is empty.")
    plain = [x for x in texts if comment is not None or not is_comment(x, None, 0)] or texts
    separator = _find_separator(plain) if separator is None else _checked_separator(separator)
    width, _ = _usual_width(plain, separator)
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has over {MAX_COLUMNS:,} columns. Give a row to each event.")

    rows: list[_Row] = []
    remarks: list[tuple[int, str]] = []
    for number, line in lines:
        fields = split_line(line, separator)
        # '#' alone is also the name of a column of row numbers.
        numbered = (
            not rows and fields[0] == "#" and len(fields) == width and _role_count(fields) > 1
        )
        if comment is None:
            is_remark = is_comment(line, separator, width) and not numbered
        else:
            is_remark = bool(comment) and line.lstrip().startswith(comment)
        if is_remark:
            remarks += [(number, line.lstrip().removeprefix(comment or ""))] * (not rows)
        elif any(fields):
            rows.append((number, fields))
    if not rows:
        raise InputError(f"{name} has no rows, only comments or empty cells.")
    return _with_header(rows, remarks, separator, width, header, name)


def _commented_header(
    remarks: list[tuple[int, str]], separator: str, width: int, stated: bool
) -> list[str] | None:
    """The names in a comment such as '# t,i,j' or '% Format: src dst time'."""
    best, most = None, 0 if stated else 1
    for _, line in remarks:
        text = re.sub(r"^[#%/\s]*(?:[\w ]+:\s+|fields\t)?", "", line)
        for mark in (separator, *_SEPARATORS, WHITESPACE):
            names = [x.strip("<>[]") for x in split_line(text, mark)]
            roles = _role_count(names)
            fits = len(names) == width > 1 or (mark == separator != WHITESPACE and roles > 2)
            if fits and not any(map(_VALUE.fullmatch, names)):
                # A sentence has spaces too, so a header with only spaces needs usual column names.
                is_list = mark != WHITESPACE or "\t" in text or roles >= min(max(2, width - 2), 3)
                score = roles + (mark != WHITESPACE and f"{mark} " not in text)
                if (is_list or stated) and score >= most:
                    best, most = names, score
                break
    return best


def _first_lines(data: bytes, skip: int, name: str) -> list[tuple[int, str]]:
    """The first lines that are not blank, numbered from 0. A quoted value may span several."""
    lines: list[tuple[int, str]] = []
    start = number = rows = 0
    while start < len(data) and rows < _SAMPLE_LINES and number < skip + 100_000:
        end = _RECORD.match(data, start, start + MAX_LINE + 1).end()  # pyright: ignore
        if end - start > MAX_LINE:
            raise InputError(
                f"Line {number + 1} of {name} is over {MAX_LINE:,} bytes long, so this is not a "
                "table with a row for each event."
            )
        line = data[start:end].decode()
        if number >= skip and line.strip():
            lines.append((number, line))
            rows += not is_comment(line, None, 0)
        start, number = end + 1, number + 1 + line.count("\n")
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
    roles = {role_of(field, ROLE_NAMES) for field in fields[:50]} - {None}
    if mode_columns(fields[:50]) or any(
        pairing(*x) for x in itertools.pairwise(fields[:50]) if len(x[0]) > 3
    ):
        roles |= {"sender", "receiver"}
    return len(roles)


def _with_header(
    rows: list[_Row],
    remarks: list[tuple[int, str]],
    separator: str,
    width: int,
    header: bool | None,
    name: str,
) -> Layout:
    body = [fields for _, fields in rows[len(rows) // 2 :] if len(fields) == width][:30]
    valued = [k for k in range(width) if _mostly_values([fields[k] for fields in body])]
    # Skip titles: lines with one cell, or with the wrong number of cells and no numbers or dates
    # in the columns that hold those.
    first = next(
        (
            k
            for k, (_, fields) in enumerate(rows[:_TITLE_LINES])
            if (sum(map(bool, fields)) > 1 or width == 1)
            and (len(fields) == width or _is_row(fields, valued))
        ),
        0,
    )
    at = None if header is False else _header_row(rows, separator, width, valued, first)
    names, notes = None, ()
    if at is None and header is not False:
        names = _commented_header(remarks, separator, width, bool(header))
    if header and at is None and names is None:
        at = first - 1 if first and sum(map(bool, rows[first - 1][1])) > 1 else first
        if _is_row(rows[at][1], valued):
            notes += (f"As stated, {listed(rows[at][1])} is the header, and so not an event.",)
    if above := rows[: first if at is None else at]:
        title = quoted(" ".join(filter(None, above[0][1])))
        notes += (f"Skipped {counted(len(above), 'line')} above the table, from {title}.",)
    skip, start = rows[first][0], first
    if at is not None:
        names, start = rows[at][1], at + 1
        skip = rows[at][0] + 1 + "".join(names).count("\n")
    if names is None:
        return Layout(separator, width, None, skip, notes)
    layout = Layout(separator, len(names), names, skip, notes)
    return _matched_to_header(layout, names, [fields for _, fields in rows[start:]], width, name)


def _mostly_values(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(present) and 2 * sum(bool(_VALUE.fullmatch(x)) for x in present) >= len(present)


def _is_row(fields: list[str], valued: list[int]) -> bool:
    return bool(valued) and all(k < len(fields) and _VALUE.fullmatch(fields[k]) for k in valued)


def _header_row(
    rows: list[_Row], separator: str, width: int, valued: list[int], first: int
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
        else:  # a title may have any number of words, but seldom three cells
            is_above = k == first - 1 and len(fields) > 2 and separator != WHITESPACE
            likely = worded and (is_above or (roles > 1 and (k < first or _long_names(fields))))
        after_data = any(_is_row(earlier, valued) for _, earlier in rows[:k])
        score = (roles if roles > 1 else 0, len(fields) == width)  # one name may be a label
        if likely and score > best_score and (not after_data or (roles > 2 and best is None)):
            best, best_score = k, score
    return best


def _long_names(fields: list[str]) -> bool:
    """Whether both ends are named by more than a letter, which could be a node's label."""
    return {role_of(field) for field in fields[:50] if len(field) > 1} >= {"sender", "receiver"}


def _matched_to_header(
    layout: Layout, names: list[str], body: list[list[str]], width: int, name: str
) -> Layout:
    """The layout, adjusted for a header that has fewer or more names than the rows have fields."""
    size, roles = len(names), [role_of(x) for x in names]
    mismatch = InputError(
        f"The header of {name} has {size} names, but its rows have {width} fields. Correct it, "
        "quote values that hold the separator, or name the separator with separator= "
        "(--separator). To replace the header, pass skip=, header=False and columns= (--skip, "
        "--no-header, --columns)."
    )
    if body and all(any(names[len(x) :]) for x in body):
        # Rows may lack the last columns, as long as no column with a role can have shifted.
        last = max((k for k, role in enumerate(roles) if role), default=size)
        if last >= width or not all(roles[:last]):
            raise mismatch
    longer = [fields for fields in body if any(fields[size:])]
    if not longer:
        return layout._replace(width=max(size, width), names=names + [""] * (width - size))
    columns = list(zip(*(x for x in body if len(x) == width), strict=True))
    if width == size + 1:
        for k in range(1, width):
            if all(re.fullmatch(CLOCK, cell) for cell in columns[k]):
                return layout._replace(width=width, names=[*names[:k], "clock", *names[k:]])
        if _has_row_numbers(names, columns):
            note = "The first column has no name, and is taken for row numbers."  # as R writes
            return layout._replace(width=width, names=["", *names], notes=(*layout.notes, note))
    if "time" in roles and not roles[-1]:
        # Surplus fields belong to the last column, unless an earlier label may hold the separator.
        time = roles.index("time")
        is_after = time > 1 and not {"sender", "receiver"} & set(roles[time:])
        checked = [time] if is_after else [time, size - 1]
        if all(_is_row(fields, checked) for fields in longer):
            note = f"Surplus fields are taken for part of {names[-1]!r}, which is not read."
            return Layout(
                layout.separator, size - 1, names[:-1], layout.skip, (*layout.notes, note), True
            )
    if width > size:
        raise mismatch
    return layout  # the parser names the line that is too long


def _has_row_numbers(names: list[str], columns: list[tuple[str, ...]]) -> bool:
    """Whether the first column is the one without a name, rather than the last."""
    numbers = [int(cell) for cell in columns[0] if re.fullmatch(r"[0-9]{1,18}", cell)]
    if len(set(numbers)) < len(columns[0]) or (len(names) < 3 and _long_names(names)):
        return False
    if len(numbers) >= 10 and numbers == sorted(numbers):
        return True
    if names[-1].endswith("s") and all("." in "".join(column) for column in columns[-2:]):
        return False  # a list of features

    def overlap(k: int) -> float:
        a, b = set(columns[k]), set(columns[k + 1])
        return len(a & b) / len(a | b)

    first = next(
        (k for k, x in enumerate(names[:-1]) if role_of(x) in ("sender", "receiver")), None
    )
    return first is None or overlap(first) <= overlap(first + 1)
