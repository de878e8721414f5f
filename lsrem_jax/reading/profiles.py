"""Summaries of the first rows of each column, from which its role is inferred."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import label_key
from lsrem_jax.network.time.axis import calendar_layout
from lsrem_jax.network.time.dates import looks_like_dates, season_years
from lsrem_jax.reading.lists import coded
from lsrem_jax.reading.times import is_short_date, unix_unit
from lsrem_jax.tabular.layout import CLOCK
from lsrem_jax.tabular.numbers import MISSING, as_texts, is_numeric
from lsrem_jax.tabular.table import InputTable

_NO_VALUE = MISSING - {"-"} | {"inf", "-inf", "infinity", "-infinity"}


@dataclass(eq=False)
class Profile:
    """The first rows of a column, its `last` cell, and whether it is `needed` for a role.

    Every column is needed if the table has at most three.
    """

    column: pd.Series
    last: Any = ""
    needed: bool = False

    @cached_property
    def texts(self) -> np.ndarray:
        codes, cells = coded(self.column)
        return np.array([*map(_key, cells)], object)[codes]

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.texts) - {""}

    @cached_property
    def sample(self) -> pd.Series:
        """The first few distinct values."""
        codes, cells = coded(self.column)
        keys = (_key(cells[code]) for code in pd.unique(codes)[:300])
        return as_texts([x for x in dict.fromkeys(keys) if x not in ("", "-")])

    @cached_property
    def is_filler(self) -> bool:
        """Whether the column is constant (and not `needed`), or holds nothing but a sign."""
        if len(self.sample) > 1:
            return False
        is_constant = len(self.distinct | {label_key(self.last)} - {""}) < 2 <= len(self.column)
        return (is_constant and not self.needed) or self.distinct <= {"+", "-"}

    @cached_property
    def kind(self) -> Literal["empty", "whole", "fraction", "date", "clock", "text"]:
        if self.sample.empty:
            return "empty"
        if self.column.dtype.kind == "m" or is_numeric(self.sample):
            return "whole" if self.sample.str.fullmatch(r"[+-]?\d+").all() else "fraction"
        if self.sample.str.fullmatch(CLOCK).all():
            return "clock"
        is_date = looks_like_dates(self.sample).mean() > 0.5
        return "date" if is_date or season_years(self.sample) is not None else "text"

    @cached_property
    def numbers(self) -> np.ndarray:
        codes, cells = coded(self.column.iloc[: len(self.column) * self.is_number])
        codes, used = pd.factorize(codes)
        texts = [str(cells[code]).replace(",", ".") for code in used]
        values = np.asarray(pd.to_numeric(texts, errors="coerce"), float)[codes]
        return values[np.isfinite(values)]

    @cached_property
    def time_kind(self) -> Literal["date", "clock", "unix", "year"] | None:
        """The kind of time that the values look like, if any."""
        if self.kind in ("date", "clock"):
            return self.kind if season_years(self.sample) is None else "year"
        if not len(self.numbers):
            return None
        if calendar_layout(self.numbers) or is_short_date(self.numbers):
            return "year" if self.numbers.max() < 1e6 else "date"
        low, high = map(unix_unit, np.quantile(self.numbers, [0.1, 0.9], method="nearest"))
        return "unix" if low and low == high else None

    @property
    def is_number(self) -> bool:
        return self.kind in ("whole", "fraction")

    @property
    def may_be_time(self) -> bool:
        return self.kind not in ("empty", "text")

    @cached_property
    def is_rising(self) -> bool:
        return len(self.numbers) > 2 and not self.is_filler and np.diff(self.numbers).min() >= 0

    @cached_property
    def is_row_number(self) -> bool:
        steps = np.diff(self.numbers, prepend=-1)
        return self.kind == "whole" and steps[0] in (1, 2) and all(steps[1:] == 1)


def _key(cell: Any) -> str:
    return "" if (key := label_key(cell)).lower() in _NO_VALUE else key


def profiles_of(table: InputTable) -> dict[str, Profile]:
    """Each column's profile. The last row is included, since a sorted column may vary only late."""
    names, rest = list(table.frame.columns), table.rest
    last = (
        table.frame.iloc[-1].dropna()
        if rest is None
        else dict(zip(names, rest.last_row(), strict=False))
    )
    return {
        x: Profile(table.column(x).iloc[:20_000], last.get(x, ""), len(names) < 4) for x in names
    }


def determines(keys: list[Profile], values: list[Profile]) -> bool:
    """Whether the columns `values` are a function of the columns `keys`, up to 10% exceptions.

    The columns are paired in order, and the same function must serve all the pairs.
    """
    rows = (zip(a.texts, b.texts, strict=True) for a, b in zip(keys, values, strict=True))
    known = [key for key, value in set().union(*rows) if key and value]
    return len(known) <= 1.1 * len(set(known))
