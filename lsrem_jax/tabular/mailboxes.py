"""The messages of an mbox file, or of a folder with a file for each, as a table."""

import contextlib
import datetime
import re
from email import parser, utils
from pathlib import Path
from typing import Any

import pandas as pd

from lsrem_jax.errors import InputError

_HEADERS = rb"[\w-]+:.*\n(?:[!-9;-~]+:.*\n|[ \t].*\n)+"
_MESSAGE = re.compile(rb"(?m)^From \S.*\n(" + _HEADERS + rb")")


def read_mbox(data: bytes) -> pd.DataFrame | None:
    """A row for each message; None if `data` is no mailbox."""
    return _table(_MESSAGE.findall(data)) if _MESSAGE.match(data) else None


def read_mail_folder(folder: Path) -> pd.DataFrame:
    """A row for each message in a Maildir or a tree of .eml files, indexed by its file."""
    found = {}
    for file in sorted(x for x in folder.rglob("*") if x.is_file()):
        with file.open("rb") as stream:
            headers = re.match(rb"(?:From .*\n)?(" + _HEADERS + rb")", stream.read(1_000_000))
        if headers and re.search(rb"(?im)^from:", headers[1]):
            found[str(file.relative_to(folder))] = headers[1]
    if not found:
        raise InputError(f"{folder} is a folder, and holds no e-mail. Name a file.")
    return _table(list(found.values())).set_axis(list(found))


def _table(messages: list[bytes]) -> pd.DataFrame:
    rows = [_row(parser.HeaderParser().parsestr(x.decode(errors="replace"))) for x in messages]
    return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1))


def _row(message: Any) -> dict[str, Any]:
    def addresses(*keys: str) -> list[str]:
        # One malformed item makes the parser reject all, so parse each header alone and drop
        # empty items.
        fields = (x.replace(";", ",") for key in keys for x in message.get_all(key, ()))
        fields = (re.sub(r"(?:,\s*)+(?=,|$)", "", " ".join(x.split())) for x in fields)
        found = (x.lower() for field in fields for _, x in utils.getaddresses([field]))
        return list(dict.fromkeys(filter(None, found)))

    row: dict[str, Any] = {"sender": addresses("from"), "receiver": addresses("to", "cc", "bcc")}
    row |= {"to": addresses("to"), "time": None}
    with contextlib.suppress(ValueError, OverflowError):
        time = utils.parsedate_to_datetime(message.get("date"))
        row["time"] = time.replace(tzinfo=time.tzinfo or datetime.UTC).isoformat()
    return row
