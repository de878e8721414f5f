"""The report on what was read: roles, the first event, what was left out, and likely mistakes."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted, label_key, listed, quoted
from lsrem_jax.network.cells import EventLog
from lsrem_jax.network.time.axis import TimeAxis
from lsrem_jax.reading.columns import Roles
from lsrem_jax.reading.times import spread_sample
from lsrem_jax.tabular.numbers import Locator
from lsrem_jax.tabular.table import InputTable


@dataclass(frozen=True)
class Account:
    """The number of rows read, the column of each role, and the rows and nodes left out."""

    rows: int = 0
    roles: dict[str, Any] = field(default_factory=dict)
    lost_rows: Counter[str] = field(default_factory=Counter)
    lost_nodes: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, rows: int, roles: Roles, cc: list[str]) -> "Account":
        named = {k: list(roles.spread) if x == "" else x for k, x in roles._asdict().items()}
        named |= {"spread": None, "cc": cc}
        return cls(rows, {k: x for k, x in named.items() if x or k == "weight"})

    def leaving_out(self, cause: str, rows: int, nodes: int) -> "Account":
        lost = self.lost_rows + Counter({cause: rows}), self.lost_nodes + Counter({cause: nodes})
        return Account(self.rows, self.roles, *lost)

    def after(self, table: InputTable, roles: Roles, known: set[str]) -> "Account":
        """Add the rows that `table` has dropped, and their nodes that are not among `known`."""
        account = self
        for cause, rows in table.dropped:
            ends = {"total": (), "no partner": roles[:1]}.get(cause, roles[:2])
            keys = {
                label_key(x) for end in ends if end in rows for x in rows[end].dropna().unique()
            }
            account = account.leaving_out(cause, rows.index.nunique(), len(keys - known - {""}))
            known = known | keys
        return account

    def sentence(self) -> str:
        """One sentence that gives the number of rows and the column of each role."""
        roles = (f"{k} {listed(np.ravel(x), 3)}" if x else f"no {k}" for k, x in self.roles.items())
        return f"Read {counted(self.rows, 'row')}, with {', '.join(roles)}."


def event_in_words(row: dict[Any, Any], directed: bool) -> str:
    """Describe one row of `Events.to_frame()`."""
    time, end = ("(open)" if pd.isna(x) is True else x for x in (row["time"], row.get("end")))
    pair = f"{quoted(row['sender'])} {'to' if directed else 'with'} {quoted(row['receiver'])}"
    when = f"from {time} until {end}" if "end" in row else f"at {time}"
    return f"{pair} {when}" + f", with weight {row['weight']:.12g}" * (row["weight"] != 1)


def likely_mistakes(log: EventLog, axis: TimeAxis, locate: Locator) -> tuple[str, ...]:
    """Notes on outlying times, and on a panel of pairs that is read without a weight."""
    notes = []
    sample = spread_sample(log.time)
    if len(sample := sample[np.isfinite(sample)]) >= 8:
        low, high = np.sort(sample)[[1 + len(sample) // 100, -2 - len(sample) // 100]]
        stray = (log.time < low - 3 * (high - low)) | (log.time > high + 3 * (high - low))
        if low < high and len(rows := np.flatnonzero(stray & np.isfinite(log.time))):
            first = axis.plain(float(log.time[rows[0]]))
            notes.append(
                f"The time {first} in {locate(int(rows[0]))} is far from "
                f"the rest, which run from about {axis.plain(low)} to {axis.plain(high)}. start= "
                f"and end= (--start, --end) leave out the {counted(len(rows), 'such event')}."
            )
    if log.weight is None and 1 < len(pd.unique(sample)) <= len(log.time) / 3:
        rows = pd.DataFrame({k: x[:200_000] for k, x in zip("tij", log[:3], strict=True)})
        cells = len(rows.drop_duplicates(["i", "j"])) * len(rows.drop_duplicates("t"))
        if len(rows) > 0.9 * cells and not rows.duplicated().any():
            notes.append(
                "Warning: each pair occurs exactly once in each period, as in a panel, so counting "
                "rows tells nothing. Name a column of counts with weight= (--weight)."
            )
    return tuple(notes)
