"""Spells: rows that last from a start until an end, either of which may be open."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.errors import InputError
from lsrem_jax.reading.lists import SET_ENDS
from lsrem_jax.reading.times import TimeOptions, Times, read_times
from lsrem_jax.tabular.numbers import distinct_texts
from lsrem_jax.tabular.table import InputTable

_OPEN_START = r"-inf(?:inity)?"
_OPEN_END = r"(?:\+?inf(?:inity)?|present|ongoing|current|9999-12-31.*)"


def _is_open(column: pd.Series, form: str) -> np.ndarray:
    kind = column.dtype.kind
    if kind != "O" and not (kind == "f" and np.isinf(column.to_numpy(float)).any()):
        return np.zeros(len(column), bool)
    codes, texts = distinct_texts(column)
    return texts.str.fullmatch(form, case=False).to_numpy(bool)[codes]


def without_open_starts(table: InputTable, time: str) -> InputTable:
    """Drop the spells whose start is -Inf, which have no time at which to count as an event."""
    words = (
        "with the time -Inf, which is networkDynamic's and Gephi's mark for an open spell; until= "
        "(--until) counts such spells from the start of observation"
    )
    return table.without(_is_open(table.column(time), _OPEN_START), "open start", words)


def read_spells(table: InputTable, start: str, end: str, options: TimeOptions) -> tuple[Times, Any]:
    """The start and end times of spells, on one axis. An open or missing bound is infinite."""
    if start == end and SET_ENDS not in table.frame:
        raise InputError(f"until needs a column of its own, since {end!r} holds no intervals.")
    columns = table.column(start), table.column(SET_ENDS if start == end else end)
    is_open = _is_open(columns[0], _OPEN_START), _is_open(columns[1], _OPEN_END)
    both = pd.concat([x.astype(object).mask(y) for x, y in zip(columns, is_open, strict=True)])
    frame = both.infer_objects().to_frame(name := f"{start} or {end}")
    frame.attrs = table.frame.attrs
    times = read_times(replace(table, frame=frame), name, options)
    first, last = times.values.reshape(2, -1)
    if np.isnan(times.values).all():
        raise InputError(f"No spell in {table.name} has a start or an end.")
    if (is_reversed := last < first).any():
        place = table.locate(int(is_reversed.argmax()))
        raise InputError(f"The spell in {place} ends before it starts.")
    first = np.where(is_open[0] | (np.isnan(first) & ~np.isnan(last)), -np.inf, first)
    return times._replace(values=first), np.where(np.isnan(last), np.inf, last)
