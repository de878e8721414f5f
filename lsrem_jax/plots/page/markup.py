"""Small pieces of the report's HTML. Text from the user's files is escaped here."""

import html
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lsrem_jax.common.labels import Label

#: A long label may wrap after these marks, as it may at a space. common.js has the same rule.
_BREAKS = re.compile(r"(?<=[@._/\\])(?=.)")


def wrappable(text: Any) -> str:
    return "<wbr>".join(map(html.escape, _BREAKS.split(str(text))))


def node_link(nodes: Sequence[Label], index: int) -> str:
    return f'<a href="#explore" data-node="{index}">{wrappable(nodes[index])}</a>'


def code(text: str) -> str:
    """A short word is kept on one line, so that no flag is split at a hyphen."""
    words = (html.escape(word) for word in text.split(" "))
    return f"<code>{' '.join(f'<span>{x}</span>' if len(x) < 22 else x for x in words)}</code>"


def swatch(colour: str) -> str:
    return f'<span class="swatch" style="color: {colour}"></span>'


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The cells are HTML already."""
    top = "".join(f"<th>{name}</th>" for name in head)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{top}</tr></thead><tbody>{body}</tbody></table>"


def items(texts: Iterable[str]) -> str:
    return "".join(f"<li>{text}</li>" for text in texts)


def joined(parts: Iterable[str]) -> str:
    """'a, b and c'."""
    *most, last = parts
    return f"{', '.join(most)} and {last}" if most else last


def percent(share: float) -> str:
    """A whole percentage that is not rounded to 0% or 100% unless it is exactly that."""
    text = f"{share:.0%}"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text) if 0 < share < 1 else text


def number(value: float) -> str:
    """Three significant digits. For a share near 1, they are those of its distance from 1."""
    digits = 2 - np.floor(np.log10(max(1 - value if 0.9 < value < 1 else abs(value), 1e-9)))
    return np.format_float_positional(value, int(max(digits, 0)), trim="-")


def plain(markup: str) -> str:
    """The text of some HTML."""
    return html.unescape(re.sub("<[^>]*>", "", markup))
