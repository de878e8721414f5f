"""Parsing numbers, with decimal commas, grouped digits and marks for a missing value."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import plain_label, quoted
from lsrem_jax.errors import InputError

Locator = Callable[[int], str]
"""Names a row, given its position: 'line 12 of mail.csv'."""

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-", "."}
)

_GAPS = " '’\xa0\u202f\u2009"
_SPACED = rf"[+-]?\d{{1,3}}(?:[{_GAPS}]\d{{3}})+(?:[.,]\d+)?"
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_FORMS = {
    point: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)"
    r"(?:[eE][+-]?\d+)?"
    for point, group in (".,", ",.")
}


def by_position(position: int) -> str:
    """The `Locator` of a table that does not come from lines of text."""
    return f"row {position} (counting from 0)"


def as_texts(values: Collection[str]) -> pd.Series:
    """Strings as a Series. Only long ones use Arrow, which recompiles a pattern at every use."""
    return pd.Series(values, dtype=object if len(values) < 5000 else "str")


def distinct_texts(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each row's index into the distinct values, and those as trimmed text ("" if missing)."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, values = pd.factorize(column)
        except (TypeError, NotImplementedError):
            raise InputError(
                f"Column {quoted(column.name)} holds lists or records. Give each value a row."
            ) from None
    # The code of a missing value is -1, which picks the last text.
    cells = (plain_label(x) if isinstance(x, bytes) else x for x in values.tolist())
    return codes, as_texts([*(str(cell).strip() for cell in cells), ""])


def first_row(codes: np.ndarray, flagged: Any) -> int | None:
    """The first row whose value is flagged, where `flagged` is a mask over the distinct values."""
    flagged = np.asarray(flagged, bool)
    rows = np.flatnonzero(flagged[codes]) if flagged.any() else []
    return int(rows[0]) if len(rows) else None


def is_missing(texts: pd.Series) -> np.ndarray:
    """Which texts stand for no value."""
    return texts.str.lower().isin(MISSING).to_numpy()


def is_numeric(column: pd.Series) -> bool:
    """Whether every value that is present is a number, and at least one is."""
    if pd.api.types.is_numeric_dtype(column):
        return True
    codes, texts = distinct_texts(column)
    missing = is_missing(texts)
    texts = _ungrouped(texts)
    number = (texts.str.fullmatch(_FORMS["."]) | texts.str.fullmatch(_FORMS[","])).to_numpy()
    return first_row(codes, number) is not None and first_row(codes, ~number & ~missing) is None


def parse_numbers(
    column: pd.Series, *, decimal: str | None = None, locate: Locator = by_position
) -> np.ndarray:
    """A column as floats, with NaN where a value is missing.

    The decimal mark is worked out from the values unless `decimal` gives it. Text that is not a
    number, an infinite value, and a column in which '1,234' could be either of two numbers raise
    an `InputError` that names the row.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if pd.api.types.is_complex_dtype(column):
        raise InputError(f"Column {quoted(column.name)} holds complex numbers.")
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        values = _parse_texts(column, decimal or column.attrs.get("decimal"), locate)
    infinite = np.isinf(values)
    if infinite.any():
        place = locate(int(infinite.argmax()))
        raise InputError(f"Column {quoted(column.name)} has an infinite value in {place}.")
    return values


def _parse_texts(column: pd.Series, decimal: str | None, locate: Locator) -> np.ndarray:
    codes, typed = distinct_texts(column)
    missing = is_missing(typed)
    texts = _ungrouped(typed)

    def first(flagged: Any) -> str | None:
        row = first_row(codes, flagged & ~missing)
        if row is None:
            return None
        return f"Column {quoted(column.name)} has {quoted(typed[codes[row]])} in {locate(row)}"

    fits = {point: texts.str.fullmatch(form).to_numpy() for point, form in _FORMS.items()}
    if found := first(~fits["."] & ~fits[","]):
        raise InputError(f"{found}, which is not a number. Correct it, or leave it empty.")
    if decimal is None:
        decimal = "," if first(~fits["."]) else "."
        if not first(~fits["."]) and not first(~fits[","]):
            # Read 1.234 as a decimal, unless semicolons as separators suggest decimal commas.
            doubtful = texts.str.fullmatch(_EITHER).to_numpy()
            if column.attrs.get("separator") != ";":
                doubtful = doubtful & texts.str.contains(",", regex=False).to_numpy()
            if found := first(doubtful):
                raise InputError(
                    f"{found}, where the mark may separate decimals or thousands. "
                    "Pass decimal='.' or decimal=',' (--decimal) to name the decimal mark."
                )
    if found := first(~fits[decimal]):
        raise InputError(
            f"{found}, which does not fit the decimal mark {decimal!r} of the other values. "
            "Use one mark throughout, and name it with decimal= (--decimal)."
        )
    texts = texts.str.replace("," if decimal == "." else ".", "").str.replace(",", ".")
    return texts.where(fits[decimal], "nan").to_numpy(object).astype(np.float64)[codes]


def _ungrouped(texts: pd.Series) -> pd.Series:
    texts = texts.str.replace("−", "-")
    spaced = texts.str.fullmatch(_SPACED)
    return texts.where(~spaced, texts.loc[spaced].str.replace(r"[^\d.,+-]", "", regex=True))
