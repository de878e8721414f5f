"""The lists of movers, leavers and joiners, and the nodes' attributes, as columns for the page.

A list can have a row for every node, so the page's scripts draw a part of it at a time.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from lsrem_jax.effects.covariates.covariate import Covariate
from lsrem_jax.network.network import Network
from lsrem_jax.plots.attributes import value_text
from lsrem_jax.plots.elapsed import event_names, interval_names
from lsrem_jax.plots.page import markup
from lsrem_jax.plots.page.assessment import Assessment
from lsrem_jax.plots.page.packing import as_json, coded_column, column, packed, text_column
from lsrem_jax.results.structure.turnover import Absences, Support

_LONGEST_VALUE = 300
_MOST_CHANGES = 6


def lists(found: Assessment) -> dict[str, dict[str, Any]]:
    """The `nodes` and `columns` of each list. A column that is a bare name is a fact of `nodes`."""
    times, turnover = interval_names(found.fit.network), found.turnover

    def dates(name: str, intervals: np.ndarray) -> dict[str, Any]:
        return column(name, intervals, times.__getitem__)

    made = {"moved": _movers(found, times)}
    for name, part in zip(("left", "maybeLeft"), turnover.left.split(), strict=True):
        when = ["last", dates("Absent from", part.start)]
        made[name] = _absences(part, when, "Chance absent at the end", "may be a pause")
    for name, part in zip(("joined", "maybeJoined"), turnover.joined.split(), strict=True):
        when = ["first", dates("Present from", part.stop)]
        made[name] = _absences(part, when, "Chance absent at the start", "may be a slow start")
    part = turnover.returned
    when = [dates("Absent from", part.start), dates("Back from", part.stop)]
    when.append(column("Intervals", part.stop - part.start))
    return made | {"returned": _absences(part, when, "Chance absent", "may only be quiet")}


def _absences(part: Absences, dates: list[Any], chance: str, doubt: str) -> dict[str, Any]:
    """`chance` is the heading of the probability, and `doubt` says what else the absence may be."""
    support = {
        Support.STATED: "stated",
        Support.STRONG: "strong",
        Support.PAUSE: f"weak: {doubt}",
        Support.FEW_EVENTS: "weak: few events",
    }
    columns = [*dates, "total"]
    if part.probability is not None:
        rounded = np.where(part.support == Support.STATED, 1, part.probability.clip(1e-3, 0.999))
        columns.append(column(chance, rounded.round(3), markup.percent))
    columns.append(column("Evidence", part.support, support.__getitem__))
    return {"nodes": packed(part.node), "columns": columns}


def _movers(found: Assessment, times: list[str]) -> dict[str, Any]:
    rows = found.movers.iloc[found.moved]
    when = found.fit.network.intervals.get_indexer(pd.Index(rows["when"].tolist()))
    bounds, groups = rows[["lower", "upper"]].round(2), rows[["left", "joined"]]
    columns = [
        column("Distance", rows["distance"].to_numpy().round(2), "{:.2f}".format),
        column("95% range", bounds, "{0[0]:.2f} to {0[1]:.2f}".format),
        column("When", when, times.__getitem__),
        *[column("Group", groups, lambda pair: " → ".join(map(str, dict.fromkeys(pair))))]
        * int(found.group.max() > 1),
    ]
    return {"nodes": packed(found.moved), "columns": [*columns, "total"]}


def event_facts(found: Assessment) -> dict[str, dict[str, Any]]:
    """Columns over all nodes: the number of events, and the times of the first and the last."""
    events = found.events
    facts = {"total": column(f"{events.unit.capitalize()}s", events.totals, "{:,.0f}".format)}
    for name, times in (("first", events.first), ("last", events.last)):
        known, codes = ~np.isnan(times), np.zeros(len(times), int)
        codes[known], texts = event_names(found.fit.network, times[known])
        title = f"{name.capitalize()} {events.unit}"
        facts[name] = coded_column(title, codes + known, ["none", *texts])
    return facts


def attribute_columns(
    found: Assessment, given: dict[str, list[str]], room: int
) -> tuple[list[dict[str, Any]], list[str]]:
    """The `given` attributes and the fit's node covariates; and the names of those past `room`."""
    network, values = found.fit.network, dict(given)
    for name, covariate in found.fit._analysis.problem.design._spec.covariates.items():
        if covariate.scope == "node":
            texts = _histories(covariate, network)
            values[name if values.get(name, texts) == texts else f"{name} (covariate)"] = texts
    columns, omitted = [], []
    for name, texts in values.items():
        made = text_column(name, texts, _LONGEST_VALUE)
        if (size := len(as_json(made))) <= room:
            columns.append(made)
            room -= size
        else:
            omitted.append(name)
    return columns, omitted


def _histories(covariate: Covariate, network: Network) -> list[str]:
    """Each node's value as text, followed by its first few changes and its last one."""
    rows, levels = covariate.changes_only(), covariate.levels
    codes, times = event_names(network, rows.times.clip(*network.edges[[0, -1]]))
    steps: dict[int, list[str]] = defaultdict(list)
    for node, time, code, value in zip(rows.keys, rows.times, codes, rows.values, strict=True):
        is_missing = np.isnan(value) if levels is None else value < 0
        text = "unknown" if is_missing else value_text(value) if levels is None else levels[value]
        if time <= network.edges[0]:
            steps[node] = [text]
        elif time < network.edges[-1]:
            steps[node].append(f"{text} from {times[code]}")
    for own in steps.values():
        if len(own) > _MOST_CHANGES:
            own[_MOST_CHANGES - 1 : -1] = ["…"]
    default = [] if covariate.fill is None else [value_text(covariate.fill)]
    return ["; ".join(steps.get(node, default)) for node in range(len(network.nodes))]
