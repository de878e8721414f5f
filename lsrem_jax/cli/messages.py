"""What the command prints: results on standard output, everything else on standard error."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import typer

from lsrem_jax.runtime import cache


def show(result: Any) -> None:
    typer.echo(_printable(str(result)))


def say(message: str) -> None:
    typer.echo(_printable(message), err=True)


def has_terminal() -> bool:
    """Whether there is a terminal to draw a progress bar on."""
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning once, as a sentence without a file and a line."""
    seen: set[str] = set()

    def tell(message: Warning | str, *_: Any, **__: Any) -> None:
        text = str(message)
        if text.startswith("Glyph "):
            text = "The picture's font lacks some letters of the labels; the report shows them."
        if text not in seen and not cache.handle_cache_warning(text):
            seen.add(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.showwarning = tell
        yield


def _printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot send commands to a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
