"""A column that says whether each event was incoming or outgoing, as in a phone's call log."""

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted, label_key, quoted
from lsrem_jax.errors import InputError
from lsrem_jax.reading.columns import Roles
from lsrem_jax.reading.lists import coded
from lsrem_jax.reading.nodes import lacks_label
from lsrem_jax.reading.profiles import Profile
from lsrem_jax.tabular.numbers import first_row
from lsrem_jax.tabular.roles import direction_in, mode_columns, pairing, simple_name
from lsrem_jax.tabular.table import InputTable

_IN = {"in", "incoming", "inbound", "inbox", "received", "missed", "import", "imports"}
_OUT = {"out", "outgoing", "outbound", "outbox", "sent", "export", "exports"}


def find(profiles: dict[str, Profile]) -> str | None:
    """The first column of words such as 'in' and 'out'."""
    for name, column in profiles.items():
        words = {word.casefold() for word in column.sample}
        is_only = words & _OUT and words <= _IN | _OUT
        if words & _IN and (is_only or simple_name(name) == "direction"):
            return name
    return None


def assume(table: InputTable, roles: Roles, name: str, is_stated: bool) -> tuple[InputTable, Roles]:
    """Use the column `name` as the direction, unless the user or the header says who sends."""
    related = pairing(roles.sender, roles.receiver)
    is_neutral = simple_name(roles.sender) in ("ego", "i") or (related and related.kind == "number")
    is_said = related or direction_in(roles.sender) or mode_columns(roles[:2])
    if is_stated or roles.spread or (is_said and not is_neutral) or not table.has_header:
        note = f"No row is reversed; direction={name!r} (--direction) reverses the incoming ones."
        return table.noting(note), roles
    return table, roles._replace(direction=name)


def reverse(table: InputTable, roles: Roles, name: str) -> InputTable:
    """With the sender and the receiver of the incoming rows swapped."""
    table = table.without(lacks_label(table, name), "no direction", f"with an empty {name!r}")
    codes, cells = coded(table.column(name))
    words = [label_key(cell).casefold() for cell in cells]
    if (row := first_row(codes, [x not in _IN | _OUT for x in words])) is not None:
        raise InputError(
            f"The direction {quoted(cells[codes[row]])} in {table.locate(row)} is neither 'in' nor "
            "'out'. Pick rows with where= (--where), or pass direction=False (--no-direction)."
        )
    incoming = np.isin(words, list(_IN))[codes]
    a, b, time = (table.column(x).to_numpy(object) for x in roles[:3])
    a, b = np.where(incoming, b, a), np.where(incoming, a, b)
    rows = pd.DataFrame({"a": a, "b": b, "time": time, "in": incoming}).drop_duplicates()
    note = f"Reversed {counted(int(incoming.sum()), 'row')} whose {name!r} is incoming"
    table = table.noting(f"{note}; direction=False (--no-direction) keeps them as they are.")
    if twice := int(rows.duplicated(["a", "b", "time"]).sum()):
        table = table.noting(
            f"{counted(twice, 'event')} may be logged by both ends, and so count twice; "
            "where= (--where) can keep one direction."
        )
    return table.with_column(roles.sender, a).with_column(roles.receiver, b)
