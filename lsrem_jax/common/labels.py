"""Node labels: normalising, sorting and matching them, and quoting them in messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lsrem_jax.errors import InputError

Label = str | int | float

_DIGITS = re.compile(r"([0-9]{1,100})")
_PLAIN = re.compile(r"\d+|[A-Za-z][\w.@-]*+(?: [\w.@-]++)*+", re.ASCII)
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
_SPACES = re.compile("[ \t\xa0\u2000-\u200a\u202f\u205f\u3000]+")
_ADDRESSED = re.compile(r"(?:'[^<>]*'\s*|[^<>@]*)<([^<>\s]+@[^<>\s]+)>|'(\S+@\S+)'")
# 1.000 is left alone: it may be a thousand. R writes 100000 as 1e+05.
_WHOLE = re.compile(
    r"(-?(?:0|[1-9]\d*))(?:\.0{1,2}|\.0{4,}|,0)|[1-9](?:\.\d{15,})?e\+(?:0\d|1[0-4])"
)


def plain_label(label: Any) -> Label:
    """A label as a Python string or number.

    7.0 becomes 7, because pandas turns a column of integer ids into floats if one is missing.
    """
    if isinstance(label, str):
        return str(label)
    if isinstance(label, int | np.integer) and not isinstance(label, bool):
        return int(label)
    if isinstance(label, float | np.floating) and np.isfinite(label):
        return int(label) if float(label).is_integer() else float(label)
    if isinstance(label, bytes):  # text that was stored with no encoding, or a hash
        text = label.decode(errors="replace")
        return text if text.isprintable() and "\ufffd" not in text else f"0x{label.hex()}"
    return str(label)


def typed_label(text: str) -> str:
    """Text without surrounding spaces, and with accented letters in Unicode's form NFC."""
    return unicodedata.normalize("NFC", text.strip())


def label_key(label: Any) -> str:
    """The normal form of a label. Labels with the same normal form are the same node.

    >>> [label_key(x) for x in ("7.0", "007", "Ada\\xa0Moss", "Ada <ada@example.org>")]
    ['7', '007', 'Ada Moss', 'ada@example.org']
    """
    text = label if type(label) is str else str(plain_label(label))
    if _PLAIN.fullmatch(text):
        return text
    text = _SPACES.sub(" ", typed_label(_INVISIBLE.sub("", text)))
    if number := _WHOLE.fullmatch(text):
        return number[1] or str(plain_label(float(text)))
    address = _ADDRESSED.fullmatch(text)
    return address[1] or address[2] if address else text


def natural_key(label: Label) -> tuple[Any, ...]:
    """A sort key that orders numbers by value, and then text with 'n2' before 'n10'."""
    if not isinstance(label, str):
        return (0, label)
    parts = _DIGITS.split(label.casefold())
    return (1, [int(part) if k % 2 else part for k, part in enumerate(parts)], label)


def checked_labels(nodes: Iterable[Any] | None, count: int) -> tuple[Label, ...]:
    """`nodes` as labels, checked to be `count` distinct ones; 0, 1, ... if `nodes` is None."""
    if nodes is None:
        return tuple(range(count))
    labels = tuple(map(plain_label, nodes))
    if len(labels) != count:
        raise InputError(f"nodes has {len(labels)} labels, but the network has {count} nodes.")
    seen: set[str] = set()
    for label in labels:
        if str(label) in seen:
            raise InputError(f"The label {label!r} is in nodes more than once.")
        seen.add(str(label))
    return labels


def find_labels(labels: Iterable[Any], nodes: Sequence[Label]) -> np.ndarray:
    """The position in `nodes` of each label, or -1.

    Labels match by their text, or else by `label_key`. So the integer 7 matches the text '7',
    and neither matches '007'.
    """
    position = {label_key(node): k for k, node in enumerate(nodes)}
    position |= {str(node): k for k, node in enumerate(nodes)}
    texts = (str(plain_label(label)) for label in labels)
    found = [position.get(x if x in position else label_key(x), -1) for x in texts]
    return np.array(found, dtype=np.int32)


def listed(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    items = list(items)
    shown = ", ".join(quoted(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def quoted(item: Any) -> str:
    """A value for a message, cut short if it is long."""
    text = repr(plain_label(item))
    return text if len(text) <= 60 else text[:57] + "..."


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
