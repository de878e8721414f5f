"""Files of a known kind that are not read, each with its own advice."""

import re

from lsrem_jax.errors import InputError

_EXPORT = "Export a table with a row for each event, as CSV."
_CHAT = (
    "a chat export, which names no receiver",
    "Make a table that says whom each message answers, or one of who wrote on which day, to read "
    "with participants= and group= (--participants, --group).",
)
# What a file begins with, what it is, and what to do.
_KINDS = (
    (r"\W{0,9}\d+[./-]\d+[./-]\d+,? \d+[:.]\d\d[^\n,;\t]{0,12}?(?:\] | - )(?!\d)(?s:.*): ", *_CHAT),
    (r"\[\d\d:\d\d(?::\d\d)?\] <\S+> ", *_CHAT),
    (
        r"commit [0-9a-f]{7,64}\b.*\n(?:Merge:.*\n)?Author:",
        "a git log",
        "Make a table with the columns author, file and date from `git log --name-only`. It is "
        "read as two-mode data.",
    ),
    (
        r"(?i)\s*dl[\s,]+(?:n|nr|nc|nm|format)\s*[= ]\s*(?:\d|full|edge|node)",
        "a UCINET DL file",
        "Export its matrices, and give them to Network.from_counts, or save an edge list with a "
        "column of times as CSV.",
    ),
    (r"(?:[\w-]+:.*\n|[ \t].*\n)*From: .*@", "a single e-mail", "Name its folder, or a mailbox."),
    (r"%%MatrixMarket", "a Matrix Market file, which has no times", _EXPORT),
    (r"\s*(?:strict )?(?:di)?graph\b[^\n,;]*\{", "a Graphviz file", _EXPORT),
    (r"BEGIN:VCALENDAR", "an iCalendar file", _EXPORT),
    (r"(?i)\s*<(?:\?xml|!doctype|html)", "XML or HTML", _EXPORT),
    (r"SQLite format 3\0", "an SQLite database", _EXPORT),
    (r"%PDF-|.HDF\r|.NUMPY|MATLAB \d\.\d MAT", "a PDF, HDF5, NumPy or MATLAB file", _EXPORT),
)  # fmt: skip


def refuse_known_kinds(data: bytes, name: str) -> None:
    """Raise an `InputError` if `data` begins like a file of one of these kinds."""
    start = data[:20_000].decode(errors="replace")
    for pattern, kind, advice in _KINDS:
        if re.match(pattern, start):
            raise InputError(f"{name} is {kind}. {advice}")
