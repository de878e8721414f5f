"""The report's sentences and tables, as HTML in which every label is escaped."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lsrem_jax.common.labels import counted
from lsrem_jax.plots.canvas import busiest, membership
from lsrem_jax.plots.colours import group_colouring
from lsrem_jax.plots.elapsed import interval_names
from lsrem_jax.results.geometry import motion

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_SURE = 0.8
#: A map is still if less than this share of its variance is movement.
_STILL = 0.01
#: Among many events any model is rejected, so a check fails only by this share or more.
_SLIGHT = 0.1
_MOST_MOVERS = 20


def opening(fit: Fit, movers: pd.DataFrame, checks: pd.DataFrame, warnings: Iterable[str]) -> str:
    """How many groups there are, who moves, whether the map lacks an axis, and whether it fits."""
    found = ["This model has no map, and so <b>no groups and no movers</b>."]
    if fit.positions.shape[2]:
        found = [_on_groups(fit), _on_movement(fit, movers)]
        found += [f"<b>{html.escape(text)}</b>" for text in warnings if text.startswith("dim=")]
    return "".join(f"<li>{text}</li>" for text in [*found, _on_fit(checks)])


def plain_findings(fit: Fit) -> str:
    """The sentences on groups and movers of a fit with a map, as text for a terminal."""
    text = f"{_on_groups(fit)}\n{_on_movement(fit, fit.movers())}"
    return html.unescape(re.sub("<[^>]*>", "", text))


def _on_groups(fit: Fit) -> str:
    group, probability = membership(fit)
    if group.max() == 1:
        return "The map shows <b>no separate groups</b>."
    counts = [np.count_nonzero(np.bincount(row)) for row in group]
    sizes = np.sort(np.unique(group[-1], return_counts=True)[1])[::-1]
    span = f"{sizes[-1]:,} to {sizes[0]:,}" if len(sizes) > 6 else _and(f"{x:,}" for x in sizes)
    changing = int(np.count_nonzero(np.ptp(group, axis=0)))
    text = f"The map shows <b>{group.max()} groups</b>"
    if min(counts) < group.max():
        at_once = f"{min(counts)} to {max(counts)}" if np.ptp(counts) else counts[0]
        text += f", {at_once} at a time. The last interval has {len(sizes)}, of {span} nodes."
    else:
        text += f", of {span} nodes{' at the end' if changing else ''}."
    if changing:
        text += f" {counted(changing, 'node')} {'changes' if changing == 1 else 'change'} group."
    if (unsure := np.mean(probability < _SURE)) >= 0.1:
        text += f" For {unsure:.0%} of the nodes the group is uncertain."
    return text


def _on_movement(fit: Fit, movers: pd.DataFrame) -> str:
    positions = fit.positions
    if len(positions) == 1:
        return "With one interval there is no movement to see."
    share = motion(positions)
    amount = f"{share:.0%}" if share >= _STILL else f"Less than {_STILL:.0%}"
    text = f"{amount} of its variance is movement"
    moved = _furthest(movers)
    if len(moved):
        top = _and(_node(fit, node) for node in moved[:3])
        verdict = "The map moves" if share >= _STILL else "Little of the map moves"
        return (
            f"<b>{verdict}.</b> {text}, and {len(moved):,} of {len(movers):,} nodes moved by "
            f"more than noise{', above all' if len(moved) > 3 else ':'} {top}."
        )
    verdict = "stands still" if share < _STILL else "may drift"
    return (
        f"<b>The map {verdict}.</b> {text}, {'and' if share < _STILL else 'but'} no node ends "
        "further from its start than noise explains."
    )


def _on_fit(checks: pd.DataFrame) -> str:
    failed = checks[_fails(checks)]
    if failed.empty:
        return (
            f"<b>The model passes its {len(checks)} checks:</b> networks simulated from it "
            f"resemble the data in the {_and(map(html.escape, checks.index))}."
        )
    gaps = (
        f"{html.escape(str(name))} ({_number(row['observed'])} in the data, "
        f"{_number(row['simulated'])} in the model)"
        for name, row in failed.iterrows()
    )
    return f"<b>The model fails {len(failed)} of its {len(checks)} checks:</b> the {_and(gaps)}."


def _fails(checks: pd.DataFrame) -> np.ndarray:
    observed, simulated, lower, upper = (
        checks[name].to_numpy() for name in ("observed", "simulated", "lower", "upper")
    )
    large = np.abs(observed - simulated) > _SLIGHT * np.abs(observed)
    return large & ((observed < lower) | (observed > upper))


def checks_table(checks: pd.DataFrame) -> str:
    within = checks["observed"].between(checks["lower"], checks["upper"])
    rows = [
        [
            html.escape(str(name)),
            _number(row["observed"]),
            _number(row["simulated"]),
            f"{_number(row['lower'])} to {_number(row['upper'])}",
            "<b>fails</b>" if fails else "passes" if inside else "close",
        ]
        for (name, row), fails, inside in zip(
            checks.iterrows(), _fails(checks), within, strict=True
        )
    ]
    return _table(["", "Data", "Model", "95% range", ""], rows)


def groups_section(fit: Fit) -> str:
    group, probability = membership(fit)
    if group.max() == 1:
        return ""
    times, order, rows = interval_names(fit.network), busiest(fit), []
    numbers = np.unique(group)
    for number, shade in zip(numbers, group_colouring(numbers).colours, strict=True):
        inside = group == number
        sizes, stay = inside.sum(1), (inside * probability).sum(0)[order]
        alive = np.flatnonzero(sizes)
        low, high = sizes[alive].min(), sizes.max()
        members = order[stay >= stay.max() / 2][:6]
        rows.append(
            [
                f'<span class="swatch" style="background: {shade}"></span> {number}',
                f"{low:,}" if low == high else f"{low:,} to {high:,}",
                "throughout" if sizes.all() else f"{times[alive[0]]} to {times[alive[-1]]}",
                f"{probability[inside].mean():.0%}",
                ", ".join(_node(fit, node) for node in members),
            ]
        )
    head = ["Group", "Nodes", "Present", "Mean probability", "Busiest members"]
    return f'<h2>Groups</h2><div id="groups" class="wide">{_table(head, rows)}</div>'


def movers_section(fit: Fit, movers: pd.DataFrame) -> str:
    moved = _furthest(movers)
    if not len(moved):
        return ""
    times = dict(zip(fit.network.intervals, interval_names(fit.network), strict=True))
    shown = moved[:_MOST_MOVERS]
    rows = [
        [
            _node(fit, node),
            f"{row['distance']:.2f}",
            f"{row['lower']:.2f} to {row['upper']:.2f}",
            times[row["when"]],
            f"{row['left']} → {row['joined']}" if row["left"] != row["joined"] else row["left"],
        ]
        for node, row in zip(shown, movers.iloc[shown].to_dict("records"), strict=True)
    ]
    head = ["Node", "Distance", "95% band", "When", "Group"]
    columns = len(head) - int(membership(fit)[0].max() == 1)
    table = _table(head[:columns], [row[:columns] for row in rows])
    part = f" These are the {len(shown)} furthest of {len(moved):,}." * (len(shown) < len(moved))
    return (
        '<h2>Movers</h2><p class="note">From the first presence of a node to its last, relative to '
        f"the other nodes, at a false discovery rate of 5%.{part}</p>"
        f'<div id="movers" class="wide">{table}</div>'
    )


def _furthest(movers: pd.DataFrame) -> np.ndarray:
    """The places of those who moved."""
    order = np.argsort(-movers["distance"].to_numpy(), kind="stable")
    return order[movers["moved"].to_numpy()[order]]


def _node(fit: Fit, place: int) -> str:
    return f'<a href="#space" data-node="{place}">{html.escape(str(fit.nodes[place]))}</a>'


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    top = "".join(f"<th>{name}</th>" for name in head)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<table class="plain"><thead><tr>{top}</tr></thead><tbody>{body}</tbody></table>'


def _and(parts: Iterable[str]) -> str:
    *most, last = parts
    return f"{', '.join(most)} and {last}" if most else last


def _number(value: Any) -> str:
    """Three digits, and for a share near 1 three of what it lacks."""
    digits = 2 - np.floor(np.log10(max(1 - value if 0.9 < value < 1 else abs(value), 1e-9)))
    return np.format_float_positional(value, int(max(digits, 0)), trim="-")
