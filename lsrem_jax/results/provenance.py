"""Where a fit came from: the command, its data file, and the warnings that it gave."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

#: A `Path` collapses the two slashes of a URL into one, so either form is matched.
_CREDENTIALS = re.compile(r"(\b[a-z][a-z0-9+.-]+:[/\\]+)[^/\\\s]*@", re.IGNORECASE)
_QUERY = re.compile(r"[?#][^\s=?#]+=\S*|(?<=\S)\?[\w%.~-]{8,}")
#: Warnings about this installation, which say nothing about the data or the fit.
_IRRELEVANT = re.compile(r"^Glyph |persistent compilation cache")


class Provenance(NamedTuple):
    """The record of a run of `lsrem fit`. Its texts have passed through `without_secrets`."""

    file: str
    command: str
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> "Provenance":
        return cls(str(header["file"]), str(header["command"]), tuple(map(str, header["warnings"])))


def without_secrets(text: str) -> str:
    """The text without the user, password and query of any URL, since those may grant access.

    >>> without_secrets("https://ann:pw@example.org/mail.csv?token=abc&v=2")
    'https://***@example.org/mail.csv?***'
    """
    return _QUERY.sub("?***", _CREDENTIALS.sub(r"\1***@", text))


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """List the texts of the warnings that are shown in this block. They are still shown."""
    texts: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        text = without_secrets(str(message))
        is_relevant = issubclass(category, UserWarning | RuntimeWarning)
        if is_relevant and text not in texts and not _IRRELEVANT.search(text):
            texts.append(text)
        show(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield texts
