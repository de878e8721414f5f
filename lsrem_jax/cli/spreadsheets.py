"""CSV tables in which a label stays one cell of text, and cannot become a formula."""

from __future__ import annotations

import csv
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from lsrem_jax.cli.messages import say
from lsrem_jax.cli.outputs import check_writable, staged

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_BREAK = re.compile(r"[;\t\r]")  # may end a cell or a row, but csv leaves it unquoted
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def guarded(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would evaluate as a formula.

    Numbers are left alone. Such text that already begins with apostrophes gets one more, so that
    the change can be undone.
    """
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def write_csv(table: pd.DataFrame, target: Path | TextIO) -> None:
    safe, texts = table.rename(columns=guarded), list(table.columns)
    for name, column in table.items():
        if column.dtype.kind in "OU":
            distinct = list(column.unique())
            texts += distinct
            if changes := {x: guarded(x) for x in distinct if guarded(x) is not x}:
                safe[guarded(name)] = [changes.get(value, value) for value in column]
    breaks = any(isinstance(text, str) and _BREAK.search(text) for text in texts)
    quoting = csv.QUOTE_NONNUMERIC if breaks else csv.QUOTE_MINIMAL
    safe.to_csv(target, index=False, lineterminator="\n", compression=None, quoting=quoting)


def check_destination(out: Path | None, *inputs: Any) -> None:
    if out is not None:
        check_writable(out.parent, [out.name], inputs)


def deliver(table: pd.DataFrame, out: Path | None) -> None:
    """Write a table to the file `out`, or to standard output."""
    if out is None:
        write_csv(table, sys.stdout)
        return
    with staged(out.parent) as draft:
        write_csv(table, draft / out.name)
    say(f"Wrote {len(table):,} rows to {out}")
