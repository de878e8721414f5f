"""Arrays and columns of text in a compact form for JSON. common.js unpacks them."""

import base64
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def packed(array: np.ndarray, bits: int = 16) -> dict[str, Any]:
    """Whole numbers exactly, and others as `low + step × code` with codes of so many bits."""
    low, step = 0.0, 1.0
    if array.dtype.kind == "f":
        low, step = float(array.min()), float(np.ptp(array)) / (2**bits - 1) or 1.0
        array = np.rint((array - low) / step)
    return _encoded(array) | {"low": low, "step": step}


def packed_counts(array: np.ndarray) -> dict[str, Any]:
    """Whole numbers that are held as floats, exactly."""
    return _encoded(array) | {"low": 0, "step": 1}


def count_size(largest: float) -> int:
    """The bytes of a code. Those of 8 bytes are floats, which JavaScript reads as numbers."""
    return next((size for size in (1, 2, 4) if largest < 256**size), 8)


def _encoded(codes: np.ndarray) -> dict[str, Any]:
    size = count_size(codes.max(initial=0))
    raw = codes.astype("<f8" if size == 8 else f"<u{size}").tobytes()
    return {"size": size, "text": base64.b64encode(raw).decode()}


def column(name: str, values: Any, text: Callable[[Any], str] = str) -> dict[str, Any]:
    """Each distinct value's text once, and a code for each row. Codes sort as the values do.

    A row of `values` may hold several numbers.
    """
    distinct, codes = np.unique(values, axis=0, return_inverse=True)
    return coded_column(name, codes.ravel(), [text(value) for value in distinct.tolist()])


def coded_column(name: str, codes: np.ndarray, texts: Sequence[str]) -> dict[str, Any]:
    return {"name": name, "codes": packed(codes), "texts": texts}


def as_json(data: Any) -> bytes:
    """JSON for a script element. With no "<" left in it, the data cannot end that element."""
    text = json.dumps(data, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
    return text.replace("<", r"\u003c").encode(errors="replace")
