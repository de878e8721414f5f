"""Expanding a table's cells that list several times or several nodes into one row for each."""

import itertools
import re
from collections import Counter
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import label_key, listed, plain_label, quoted
from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError
from lsrem_jax.network.cells import copies
from lsrem_jax.tabular.edgelists import shared_weight
from lsrem_jax.tabular.roles import simple_name
from lsrem_jax.tabular.table import InputTable

Split = str | Literal[False] | None

_LIST = re.compile(r"(?s)(?:<|frozenset\(|c(?=\())?[\[({](.*?)[\])}][>)]?|<empty>")
_ITEM = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]+))\s*,?""")
_ADDRESS = r"""[^\s<>,;|@"]++@[^\s<>,;|@"]++"""
_RECIPIENT = re.compile(
    rf"""[\s,;|]*+((?:"[^"]*"|[^<>@";])*+<{_ADDRESS}>|{_ADDRESS}(?:\s*<{_ADDRESS}>)?"""
    r"|[^<>@,;]++(?=[,;]|$))[\s,;|]*"
)
SET_ENDS = "end of the interval"
_FEWER = "Leave out the longest lists, or read the table as two-mode data"
# Each separator of nodes in a cell, with the least mean share of the resulting parts that must be
# labels seen elsewhere in the table.
_MARKS = {";": 0, "|": 0, "\n": 0, ",": 0.4, " ": 1}
_MAY_LIST = re.compile(r"[\s,;|&/\[{]")


class _Listed(tuple):
    """A cell that was a list. A plain tuple is one label."""


def coded(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's index into the distinct values, and those values. The last (index -1) is ""."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        cells = ["" if x == " " else x for x in column.cat.categories.tolist()]
        return column.cat.codes.to_numpy(), [*cells, ""]
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):
        codes, cells = pd.factorize(pd.Series([_hashable(cell) for cell in column]))
    return codes, [*cells.tolist(), ""]


def _hashable(cell: Any) -> Any:
    if isinstance(cell, list | set | np.ndarray):
        return _Listed(plain_label(x) for x in cell if x is not None)
    return str(cell) if isinstance(cell, dict) else cell


def _items(cell: Any) -> list[Any] | None:
    """The items of a list, or of text such as "['a', 'b']"; None for any other cell."""
    if isinstance(cell, _Listed):
        return list(cell)
    written = _LIST.fullmatch(cell) if isinstance(cell, str) else None
    return written and ["".join(groups).strip() for groups in _ITEM.findall(written[1] or "")]


def _spread(table: InputTable, codes: np.ndarray, parts: dict[str, list[list[Any]]]) -> InputTable:
    """Repeat each row once for each part of its cell.

    `parts[column][code]` lists the parts of the distinct cell that has this code.
    """
    sizes = np.array([len(part) for part in next(iter(parts.values()))])
    rows, step = copies(sizes[codes])
    places = (np.cumsum(sizes) - sizes)[codes[rows]] + step
    table = table.take(rows)
    for name, cells in parts.items():
        items, distinct = pd.factorize(pd.Series(list(itertools.chain(*cells)), dtype=object))
        table = table.with_column(name, pd.Categorical.from_codes(items[places], distinct))
    return table


def one_time_each(table: InputTable, name: str, weight: str | None) -> InputTable:
    """A row for each time in a list, or in Gephi's sets of times, of intervals and of weights.

    The ends of intervals go to the column `SET_ENDS`.
    """
    if weight is not None and (found := _sets(table.column(weight), "<")):
        codes, _, lists = found
        picks = {name: 0, weight: -1, SET_ENDS: 1}
        if any(len(items) == 2 for cell in lists for items in cell):  # a time, not an interval
            del picks[SET_ENDS]
        parts = {k: [[(x or [""] * 2)[j] for x in y] for y in lists] for k, j in picks.items()}
        return _spread(table, codes, parts).noting(f"Each dated weight in {weight!r} is an event.")
    if not (found := _sets(table.column(name), "")):
        return table
    codes, cells, lists = found
    is_gephi = any(str(cell)[:1] == "<" for cell in cells)
    # Gephi writes an interval just as it writes two times.
    are_spells = all(len(items) == 2 for cell in lists for items in cell if any(items))
    are_spells &= is_gephi and simple_name(name) != "timestamps"
    picks = {name: slice(1), SET_ENDS: slice(1, 2)} if are_spells else {name: slice(None)}
    parts = {
        key: [[x for items in cell for x in items[part] if x != ""] or [None] for cell in lists]
        for key, part in picks.items()
    }
    note = f"Each time in {name!r} is an event"
    if are_spells:
        note = (
            f"The start of each interval in {name!r} is an event, unless until= (--until) names it"
        )
    if is_gephi and weight is not None:
        counts = np.array([len(times) for times in parts[name]])[codes]
        table = table.with_column(weight, shared_weight(table.numbers(weight), counts))
        note += "; they share the row's weight, which Gephi has summed over them"
    return _spread(table, codes, parts).noting(f"{note}.")


def _sets(column: pd.Series, opening: str) -> tuple[np.ndarray, list[Any], list[Any]] | None:
    """Codes, the distinct cells, and the lists in each; None if the column holds no lists."""
    first = map(_hashable, column.iloc[:1000]) if column.dtype.kind == "O" else ()
    if not any(_items(x) is not None and str(x).startswith(opening) for x in first):
        return None
    codes, cells = coded(column)
    pieces = [re.split(r"(?<=[\])])\s*;\s*", x) if isinstance(x, str) else [x] for x in cells]
    lists = [[[x] if (items := _items(x)) is None else items for x in cell] for cell in pieces]
    return codes, cells, [[x if x != [""] else [] for x in cell] for cell in lists]


def all_pairs(
    table: InputTable, name: str, partner: str, keys: list[str], split: Split
) -> InputTable:
    """A row for each pair of participants, with the second of them in the column `partner`.

    Participants are listed in a cell of the column `name`, or in the rows that agree in `keys`.
    """
    codes, cells = coded(table.column(name))
    if split is None and not keys:
        text = "".join(cell for cell in cells if isinstance(cell, str) and not _items(cell))
        split = next((mark for mark in (";", "|", "\n", " and ", ",") if mark in text), None)
        if split == " and " and "," in text:
            raise InputError(f"Name the mark between the names in {name!r} with split= (--split).")
        table = table.noting(f"The lists in {name!r} are split at {split!r}.") if split else table
    splitter = _Splitter([], [], split)
    parts = [(split is not False and _items(x)) or splitter.parts(x) or [None] for x in cells]
    shared = pd.DataFrame({key: coded(table.column(key))[0] for key in keys}).replace(-1, np.nan)
    group = shared.groupby(keys).ngroup() if keys else np.arange(len(codes))
    table = _spread(table.with_column(partner, np.asarray(group, float)), codes, {name: parts})
    codes, cells = coded(table.column(name))
    labels = np.array([label_key(x) or None for x in cells], object)[codes]
    members = pd.DataFrame({"group": table.numbers(partner), "label": labels})
    distinct = members.dropna().drop_duplicates().sort_values("group", kind="stable")
    rows, later = distinct.index.to_numpy(), distinct.groupby("group").cumcount(False).to_numpy()
    if not later.any():
        raise InputError(
            f"In {name!r} there is no second participant. Name the mark between them with split= "
            "(--split), or the column that their rows share with group= (--group)."
        )
    longest = f"{later.max() + 1:,} are in the list of {table.locate(int(rows[later.argmax()]))}"
    require_memory(200 * later.sum(), f"{later.sum():,} pairs, as {longest}", _FEWER)
    first, step = copies(later)
    second = table.column(name).array[rows[first + step + 1]]
    pairs = table.take(rows[first]).with_column(partner, second).frame
    groups, index = table.numbers(partner), table.frame.index.to_numpy()
    is_paired = np.isin(groups, groups[rows[later > 0]]) & pd.notna(labels)
    is_alone = ~np.isin(index, index[is_paired])
    table = table.without(is_alone, "no partner", "with no second participant")
    sharing = f" that share {listed(sorted(keys))}" * bool(keys)
    note = f"Each pair of the participants in {name!r}{sharing} has one event."
    return replace(table, frame=pairs, directed=False).noting(note)


def one_node_each(table: InputTable, names: list[str], split: Split) -> InputTable:
    """A row for each node in a cell. `names` are the senders' column, then those of receivers."""
    codes, cells = zip(*(coded(table.column(name)) for name in names), strict=True)
    senders, receivers = cells[0], list(itertools.chain(*cells[1:]))
    if len(names) == 2 and not split and not any(map(_may_list, senders + receivers)):
        return table
    sending = _Splitter(senders, receivers, split)
    receiving = _Splitter(receivers, senders, split)
    parts = [[(receiving if k else sending).parts(x) for x in cells[k]] for k in range(len(names))]
    pieces = list(zip(senders + receivers, itertools.chain(*parts), strict=True))
    sides = zip((receiving, sending), parts[1::-1], strict=True)
    doubts = (x for side, own in sides for cell in own for x in cell if side.is_doubtful(x))
    if split is None and (doubt := next(doubts, None)):
        table = table.noting(
            f"{quoted(doubt)} is read as one node; split= (--split) names a mark between several."
        )
    if example := next((cell for cell, part in pieces if cell != "" and len(part) > 1), None):
        table = table.noting(
            f"Cells such as {quoted(example)} list several nodes, and each has an event; "
            "split=False (--no-split) keeps such cells whole."
        )
    elif len(names) == 2 and all(part == [cell] for cell, part in pieces if cell != ""):
        return table
    kinds, kind = np.unique(np.array(codes), axis=1, return_inverse=True)
    sizes = [np.array([*map(len, x)])[code] for x, code in zip(parts, codes, strict=True)]
    require_memory(200 * np.sum(sizes[0] * sizes[1:]), f"the events listed in {table.name}", _FEWER)
    pairs = []
    for sender, *others in kinds.T.tolist():
        once = {label_key(x): x for k, code in enumerate(others, 1) for x in parts[k][code]}
        pairs.append(list(itertools.product(parts[0][sender] or [None], once.values() or [None])))
    ends = {names[k]: [[pair[k] for pair in cell] for cell in pairs] for k in (0, 1)}
    return _spread(table, kind.ravel(), ends)


def _may_list(cell: Any) -> bool:
    return isinstance(cell, _Listed) or (isinstance(cell, str) and bool(_MAY_LIST.search(cell)))


class _Splitter:
    """Splits the cells of the sender or the receiver column into single nodes.

    It splits between e-mail addresses, and at separators whose parts are labels seen elsewhere.
    `opposite` holds the cells of the other of the two columns.
    """

    def __init__(self, cells: list[Any], opposite: list[Any], split: Split) -> None:
        self.split = split
        self.opposite = {label_key(cell) for cell in opposite}
        self.known = (self.opposite | {label_key(cell) for cell in cells}) - {""}
        self.marks = [mark for mark in _MARKS if self._separates(mark, cells)]
        self.names_have_commas = any("," in label for label in self.opposite)

    def _separates(self, mark: str, cells: list[Any]) -> bool:
        texts = [cell for cell in cells if isinstance(cell, str) and mark in cell]
        texts = [text for text in texts if not re.fullmatch(r"\d+,0", text)]  # may be one number
        if _MARKS[mark] == 1 and texts and not self._share_known(texts[0].split(mark)):
            return False  # a quick exit for the usual case: names that contain spaces
        cuts = [self._cut(text, mark) for text in texts if mark == ";" or ";" not in text]
        shares = [self._share_known(cut) for cut in cuts if len(cut) > 1]
        if not _MARKS[mark]:  # names never contain this mark, so a repeated part is a label too
            seen = Counter(label_key(x) for cut in cuts for x in set(cut))
            self.known |= {label for label, count in seen.items() if count > 1}
            return any(self._share_known(cut) == 1 for cut in cuts if len(cut) > 1)
        if any(mark in x and self._share_known(x.split(mark)) == 1 for x in self.opposite):
            return False  # single labels contain this mark, as 1,234 does
        return 1 in shares and sum(shares) >= _MARKS[mark] * len(shares)

    def is_doubtful(self, label: Any) -> bool:
        """Whether a label that was not split might still be a list of nodes."""
        if not isinstance(label, str) or label_key(label) in self.opposite:
            return False
        first, *rest = re.split("[,&/]| and ", label)
        return bool(re.search("[;|]", label) or (rest and self._share_known([first, *rest])))

    def _share_known(self, labels: list[str]) -> float:
        return sum(label_key(label) in self.known for label in labels) / len(labels)

    def _cut(self, cell: str, mark: str) -> list[str]:
        found: list[str] = []
        for piece in cell.split(mark):
            key = label_key(found[-1] + mark + piece) if found and _MARKS[mark] else None
            if key in self.opposite and not key.isdigit():
                piece = found.pop() + mark + piece  # Moss, Ada
            found.append(piece)
        return [piece.strip() for piece in found if piece.strip()]

    def parts(self, cell: Any) -> list[Any]:
        if isinstance(cell, _Listed):
            return list(cell)
        if not isinstance(cell, str) or self.split is False:
            return [] if cell == "" else [cell]
        if isinstance(self.split, str):
            return [piece.strip() for piece in cell.split(self.split) if piece.strip()]
        if not self.marks and not re.search(r"[@\[{(]", cell):
            return [cell] if cell else []
        items = _items(cell)
        is_quoted = re.search(r"(?:[\[{]|c\()['\"]", cell[:12])
        if items is not None and all(
            is_quoted or x in self.known or "@" in x or (x.isdigit() and cell[0] != "(")
            for x in items
        ):
            return items
        if addresses := _addresses(cell):
            return addresses
        for mark in self.marks:
            cut = self._cut(cell, mark) if mark in cell else []
            least = 1 if self.names_have_commas else 0.5 if len(cut) == 2 else 0
            least = 1 if label_key(cell) in self.opposite else least * (mark == ",")
            if cut and cut != [cell.strip()] and self._share_known(cut) >= least:
                return [part for piece in cut for part in self.parts(piece)]
        return [cell] if cell.strip() else []


def _addresses(cell: str) -> list[str]:
    """The parts of a list of addresses, as 'ada@x.org; Lund, Bob <bob@x.org>'; else []."""
    found, place = [], 0
    while "@" in cell and (match := _RECIPIENT.match(cell, place)):
        found.append(" ".join(match[1].split()))
        place = match.end()
    is_list = ";" in cell or all("@" in x for x in found) or sum("@" in x for x in found) > 1
    return found if is_list and place == len(cell) and found != [cell.strip()] else []
