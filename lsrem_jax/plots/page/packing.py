"""Arrays and columns of text in a compact form for JSON. common.js unpacks them."""

import base64
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import natural_key
from lsrem_jax.plots.shortening import shortened

LARGE = 255


def packed(array: np.ndarray, bits: int = 16) -> dict[str, Any]:
    """Whole numbers exactly, and others as `low + step × code` with codes of so many bits."""
    low, step = 0.0, 1.0
    if array.dtype.kind == "f":
        low, step = float(array.min()), float(np.ptp(array)) / (2**bits - 1) or 1.0
        array = np.rint((array - low) / step)
    return _encoded(array) | {"low": low, "step": step}


def packed_counts(array: np.ndarray) -> dict[str, Any]:
    """Whole numbers exactly, in a byte each. The few from `LARGE` on are listed separately."""
    where = np.flatnonzero(array >= LARGE)
    large = [_encoded(part) for part in (where, array.ravel()[where])]
    return _encoded(array.clip(max=LARGE)) | {"large": large}


def _encoded(codes: np.ndarray) -> dict[str, Any]:
    """In the smallest type. That of 8 bytes is a float, which JavaScript reads as a number."""
    size = next((size for size in (1, 2, 4) if codes.max(initial=0) < 256**size), 8)
    raw = codes.astype("<f8" if size == 8 else f"<u{size}").tobytes()
    return {"size": size, "text": base64.b64encode(raw).decode()}


def column(name: str, values: Any, text: Callable[[Any], str] = str) -> dict[str, Any]:
    """Each distinct value's text once, and a code for each row. Codes sort as the values do.

    A row of `values` may hold several numbers.
    """
    distinct, codes = np.unique(values, axis=0, return_inverse=True)
    return coded_column(name, codes.ravel(), [text(value) for value in distinct.tolist()])


def text_column(name: str, texts: Sequence[str], longest: int) -> dict[str, Any]:
    """A column whose codes sort naturally, with "9" before "10"."""
    distinct = sorted(set(texts), key=natural_key)
    codes = pd.Index(distinct, dtype=object).get_indexer(pd.Index(texts, dtype=object))
    return coded_column(name, codes, shortened(distinct, longest))


def coded_column(name: str, codes: np.ndarray, texts: Sequence[str]) -> dict[str, Any]:
    return {"name": name, "codes": packed(codes), "texts": texts}


def as_json(data: Any) -> bytes:
    """JSON for a script element. With no "<" left in it, the data cannot end that element."""
    text = json.dumps(data, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
    return text.replace("<", r"\u003c").encode(errors="replace")
