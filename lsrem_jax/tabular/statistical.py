"""The data files of R, Stata and SPSS."""

import functools
import io
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import listed
from lsrem_jax.errors import InputError
from lsrem_jax.tabular.formats import library
from lsrem_jax.tabular.roles import mode_columns, role_of

_DAY = 86400
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY}
_SPSS_PERIODS = [f"{unit}YR{width}" for unit in ("MO", "Q", "WK") for width in ("", *range(4, 41))]


def read_frame(
    data: bytes, name: str, sheet: str | None
) -> tuple[pd.DataFrame, tuple[str, ...]] | None:
    """The table in such a file, and notes; None if `data` is of another kind."""
    if re.match(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n", data):
        return _chosen(dict(_r_tables(_r_objects(data, name), "")), name, sheet)
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", data):
        # pandas reads only the clock that has no leap seconds.
        plain = data.replace(b"\0%tC", b"\0%tc").replace(b"<formats>%tC", b"<formats>%tc")
        notes = ("Stata's %tC times count leap seconds, so they are read up to 27 seconds late.",)
        with library("pandas", name, "Stata file"):
            frame = _labelled(lambda x: pd.read_stata(io.BytesIO(plain), convert_categoricals=x))
        return frame, notes * (plain != data)
    if data.startswith((b"$FL2", b"$FL3")):
        with library("pyreadstat", name, "SPSS file") as spss, TemporaryDirectory() as folder:
            Path(path := f"{folder}/table.sav").write_bytes(data)
            read = functools.partial(spss.read_sav, path, extra_date_formats=_SPSS_PERIODS)
            return _labelled(lambda x: read(apply_value_formats=x)[0]), ()
    return None


def _labelled(read: Callable[[bool], Any]) -> pd.DataFrame:
    """The table with coded values replaced by their labels.

    Times and weights keep their codes, and so do columns whose labels would merge or split nodes.
    """
    codes = read(False)
    try:
        labels = read(True)
    except ValueError:  # Stata allows two codes with one label
        return codes
    ends = [x for x in codes if role_of(x) in ("sender", "receiver")]
    is_uneven = any(labels[x].dtype.kind in "iuf" for x in ends)
    for name in codes:
        is_merged = labels[name].nunique() < codes[name].nunique()
        if is_merged or role_of(name) in ("time", "weight") or (is_uneven and name in ends):
            labels[name] = codes[name]
    return labels


def _r_objects(data: bytes, name: str) -> Any:
    with library("rdata", name, "R file") as rdata:
        parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
        classes = {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "Date": lambda days, _: _stamps(_floats(days) * _DAY),
            "POSIXct": _r_stamps,
            "difftime": lambda x, about: pd.to_timedelta(
                _floats(x) * _SECONDS[about["units"][0]], "s"
            ),
            "integer64": lambda x, _: _integers(np.asarray(x, np.float64).view(np.int64)),
        }
        return rdata.conversion.convert(
            parsed, classes, default_encoding=parsed.extra.encoding or "utf-8"
        )


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan) + 0  # quiets R's NA


def _integers(values: np.ndarray) -> Any:
    return pd.arrays.IntegerArray(values, values == -(2**63))


def _stamps(seconds: np.ndarray) -> pd.DatetimeIndex:
    """Seconds since 1970 as datetimes, through NumPy: pandas 2 cannot go back before 1677."""
    return pd.DatetimeIndex(np.round(seconds * 1e6).astype("datetime64[us]"))


def _r_stamps(seconds: Any, about: Mapping[str, Any]) -> pd.DatetimeIndex:
    """R's POSIXct as datetimes. With no zone they are in UTC, where R would use the local zone."""
    zone = str(about.get("tzone", [""])[0]) or "UTC"
    return _stamps(_floats(seconds)).tz_localize("UTC").tz_convert(zone)


def _r_tables(value: Any, path: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Data frames and matrices at any depth, each with the R expression that gives it."""
    if isinstance(value, pd.DataFrame):
        yield path, value.rename(columns=str)
    elif isinstance(value, dict):
        for key, part in value.items():
            yield from _r_tables(part, f"{path}${key}" if path else str(key))
    elif isinstance(value, list):
        for k, part in enumerate(value, 1):
            yield from _r_tables(part, f"{path}[[{k}]]")
    elif getattr(value, "ndim", 0) == 2:  # an xarray if it has names
        frame = value.to_pandas() if hasattr(value, "to_pandas") else pd.DataFrame(value)
        yield path, frame.rename_axis(index=None, columns=None)


def _chosen(
    tables: dict[str, pd.DataFrame], name: str, sheet: str | None
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table that `sheet` names, or the only one, or the only one with sender and receiver."""
    if not tables:
        raise InputError(f"{name} holds no data frame or matrix.")

    def has_ends(path: str) -> bool:
        names = [str(x) for x in tables[path].columns]
        return {"sender", "receiver"} <= set(map(role_of, names)) or bool(mode_columns(names))

    fitting = list(tables) if len(tables) == 1 else list(filter(has_ends, tables))
    if sheet is not None:
        fitting = [sheet] if sheet in tables else [x for x in tables if x.endswith(f"${sheet}")]
    if len(fitting) != 1:
        raise InputError(
            f"{name} holds the tables {listed(tables, 20)}. Choose one with sheet= (--sheet)."
        )
    note = f"Read {fitting[0]!r} of {listed(tables)}; sheet= (--sheet) chooses another table."
    return tables[fitting[0]], (note,) * (sheet is None and len(tables) > 1)
