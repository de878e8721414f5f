"""Building the list of nodes, in one mode or in two, from the senders' and receivers' labels."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lsrem_jax.common.chunks import by_block
from lsrem_jax.common.labels import (
    Label,
    counted,
    label_key,
    listed,
    natural_key,
    plain_label,
    quoted,
    typed_label,
)
from lsrem_jax.errors import InputError
from lsrem_jax.network import modes
from lsrem_jax.reading.columns import Roles
from lsrem_jax.reading.lists import coded
from lsrem_jax.tabular.numbers import MISSING
from lsrem_jax.tabular.roles import kind_of, mode_columns, role_of
from lsrem_jax.tabular.table import InputTable


class End(NamedTuple):
    """The senders or the receivers, as codes into their distinct labels (None if unused)."""

    codes: np.ndarray
    labels: list[Label | None]


class Nodes(NamedTuple):
    """The nodes, with each event's sender and receiver as positions in `labels`."""

    labels: tuple[Label, ...]
    sender: np.ndarray
    receiver: np.ndarray
    modes: np.ndarray | None
    mode_names: tuple[str, str]
    notes: tuple[str, ...]
    keys: set[str]


def lacks_label(table: InputTable, name: str) -> np.ndarray:
    """Which rows have no label in a column."""
    codes, cells = coded(table.column(name))
    return by_block(np.array([not label_key(cell) for cell in cells]).take, codes)


def _read_end(table: InputTable, name: str) -> End:
    codes, cells = coded(table.column(name))
    used = np.zeros(len(cells), bool)
    used[codes] = True
    labels: list[Label | None] = []
    for code, label in enumerate(map(plain_label, cells)):
        if isinstance(label, str) or table.from_file:
            label = typed_label(str(label))
            if "\n" in label and table.frame.attrs.get("separator", "\0") in label and used[code]:
                raise InputError(
                    f"The label {quoted(label)} in {table.locate(int((codes == code).argmax()))} "
                    'runs over several lines. Is a quote (") left open?'
                )
        labels.append(label if used[code] else None)
    return End(codes, labels)


def find_nodes(table: InputTable, roles: Roles, two_mode: bool | None) -> Nodes:
    """The nodes in natural order, those of the sending mode first if there are two modes."""
    ends = [_read_end(table, name) for name in roles[:2]]
    keys = [[None if x is None else label_key(x) for x in end.labels] for end in ends]
    cause = _why_two_modes(table, roles, ends, keys) if two_mode is None else None
    notes: list[str] = []
    names, kinds = modes.MODE_NAMES, None
    if two_mode or cause:
        senders, receivers = (_by_key(end.labels, notes) for end in ends)
        names = _mode_names(table, roles)
        labels = modes.distinct_labels([*senders.values()], [*receivers.values()], names)
        kinds = modes.in_order(len(senders), len(receivers))
        if cause:
            notes.append(
                f"The data are read as two-mode, since {cause}: {len(senders):,} nodes such as "
                f"{quoted(labels[0])} only send, and {len(receivers):,} such as "
                f"{quoted(labels[-1])} only receive. two_mode=False (--one-mode) overrides this."
            )
    else:
        senders = receivers = _by_key([*table.nodes, *ends[0].labels, *ends[1].labels], notes)
        labels = tuple(senders.values())
    places = []
    for end, key, nodes, first in zip(
        ends, keys, (senders, receivers), (0, len(labels) - len(receivers)), strict=True
    ):
        place: dict[str | None, int] = {x: k for k, x in enumerate(nodes, first)}
        places.append(by_block(np.array([place.get(x, -1) for x in key], np.int32).take, end.codes))
    is_unnamed = not (role_of(roles.sender) or roles.spread) and table.two_mode is None
    if two_mode is None and not cause and is_unnamed and _has_chance_self_loops(senders, *places):
        notes.append(
            "The ids of senders and receivers are equal about as often as by chance. If they "
            "number two kinds of node, such as users and items, pass two_mode=True (--two-mode)."
        )
    return Nodes(
        labels,
        places[0],
        places[1],
        kinds,
        names,
        tuple(dict.fromkeys(notes)),
        {*senders, *receivers},
    )


def _by_key(labels: Iterable[Label | None], notes: list[str]) -> dict[str, Label]:
    """One label for each node, by `label_key`, sorted. Suspicious labels get a note in `notes`."""
    spellings: dict[str, dict[str, Label]] = defaultdict(dict)
    for label in labels:
        if label is not None:
            found = spellings[label_key(label)]
            if not isinstance(found.get(str(label)), str):  # '7' wins over 7
                found[str(label)] = label
    nodes: dict[str, Label] = {}
    for key, found in spellings.items():
        is_plain = len(found) > 1 or key.lstrip("-").isdigit()
        nodes[key] = found.get(key, key) if is_plain else next(iter(found.values()))
    if merged := [list(found) for found in spellings.values() if len(found) > 1]:
        notes.append(
            f"{quoted(merged[0][0])} and {quoted(merged[0][1])} are one node "
            f"({counted(len(merged), 'such node')})."
        )
    if marks := [key for key in nodes if key.lower() in MISSING]:
        notes.append(f"Kept as nodes, not taken for missing values: {listed(marks)}.")
    if negative := [key for key in nodes if re.fullmatch(r"-\d+", key)]:
        notes.append(
            f"Some ids are negative: {listed(negative, 4)}. They are kept as nodes, but may be "
            "codes for no partner."
        )
    seen: dict[str, str] = {}
    twins = [(seen.setdefault(re.sub(r"^0+(?=\d+$)", "", x.casefold()), x), x) for x in nodes]
    if twins := [pair for pair in twins if pair[0] != pair[1]]:
        notes.append(
            f"Labels stay as typed, so {quoted(twins[0][0])} and {quoted(twins[0][1])} are two "
            f"nodes ({counted(len(twins), 'such pair')})."
        )
    return dict(sorted(nodes.items(), key=lambda item: natural_key(item[1])))


def _why_two_modes(
    table: InputTable, roles: Roles, ends: list[End], keys: list[list[str | None]]
) -> str | None:
    """The reason for reading the data as two-mode, or None to read them as one mode."""
    senders, receivers = (set(key) - {None} for key in keys)
    if table.two_mode is not None or not senders or not receivers:
        return "the file says so" if table.two_mode and senders and receivers else None
    # The header 'u,i' is also used for one-mode data. If the ids overlap, take them for two modes
    # only if the first row has equal ids, or equal ids are as frequent as by chance.
    is_vague = len(roles.sender + roles.receiver) == 2 and senders & receivers
    if is_vague:
        labels = pd.Index([*senders | receivers])
        i, j = (labels.get_indexer(x)[y.codes] for x, y in zip(keys, ends, strict=True))
        is_vague = i[0] != j[0] and not _has_chance_self_loops(senders | receivers, i, j)
    if mode_columns(roles[:2]) and not is_vague:
        return f"the columns are {roles.sender!r} and {roles.receiver!r}"
    fewer, total = min(len(senders), len(receivers)), len(senders) + len(receivers)
    if senders & receivers or fewer < 2 or total < max(5, len(table.nodes)):
        return None
    # If each node has just one partner, disjoint senders and receivers are no evidence of modes.
    pairs = set(zip(*(end.codes[:100_000].tolist() for end in ends), strict=True))
    return "no sender is ever a receiver" if len(pairs) > min(fewer, 50) else None


def _has_chance_self_loops(keys: Collection[Any], sender: np.ndarray, receiver: np.ndarray) -> bool:
    """Whether ids are numeric, with about as many self loops as if the ends were independent."""
    sender, receiver = sender[:100_000], receiver[:100_000]
    sent, received = (np.bincount(end, minlength=len(keys)) for end in (sender, receiver))
    loops, expected = (sender == receiver).sum(), sent @ received / max(len(sender), 1)
    return bool(expected / 3 < loops < 3 * expected) and all(map(str.isdigit, keys))


def _mode_names(table: InputTable, roles: Roles) -> tuple[str, str]:
    sender, receiver = modes.MODE_NAMES if roles.spread else roles[:2]
    names = kind_of(sender), kind_of(receiver)
    is_telling = mode_columns([sender, receiver]) or not (role_of(sender) or role_of(receiver))
    return names if table.has_header and is_telling and names[0] != names[1] else modes.MODE_NAMES
