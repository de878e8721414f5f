"""How active each node is in each interval, as arrays and as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from lsrem_jax.common.labels import listed
from lsrem_jax.errors import InputError
from lsrem_jax.plots import canvas
from lsrem_jax.plots.elapsed import readable

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_MOST_ROWS, _MOST_NAMED = 300, 50


class NodeLevels(NamedTuple):
    """(role, interval, node) log levels, and the half-widths of their 95% bands, if any."""

    title: str
    roles: tuple[str, ...]
    estimate: np.ndarray
    half_width: np.ndarray | None

    def overall(self) -> np.ndarray:
        """(interval, node): the log of the mean over the roles."""
        return np.asarray(special.logsumexp(self.estimate, 0)) - np.log(len(self.roles))


def activity_table(fit: Fit) -> pd.DataFrame | None:
    """`fit.activity()`, or None for a model in which activity is constant."""
    return fit.activity() if fit._analysis.problem.has_activity else None


def presence_of(fit: Fit) -> np.ndarray | None:
    """(interval, node) probabilities, if presence is stated or inferred."""
    return fit._analysis.presence if fit._analysis.knows_presence else None


def levels(fit: Fit) -> NodeLevels:
    """The fit's activity or, if its model has none, log(1 + each node's observed events).

    A node of a two-mode network has just one role, so there the roles are not told apart.
    """
    network, table = fit.network, activity_table(fit)
    intervals, nodes, _ = network.shape
    roles = ("sender", "receiver") if network.directed and not network.two_mode else ("node",)
    shape = (len(roles), intervals, nodes)
    if table is None:
        interval, *ends, value = network.cells
        totals = np.zeros(shape)
        for role, end in zip((0, -1), ends, strict=True):
            np.add.at(totals[role], (interval, end), np.abs(np.nan_to_num(value)))
        return NodeLevels("log(1 + events)", roles, np.log1p(totals), None)
    where = (
        (table["role"] == roles[-1]).to_numpy() * (len(roles) - 1),
        network.intervals.get_indexer(pd.Index(table["interval"])),
        pd.Index(network.nodes).get_indexer(pd.Index(table["node"])),
    )
    estimate, half_width = np.zeros(shape), np.zeros(shape)
    estimate[where] = table["estimate"]
    half_width[where] = (table["upper"] - table["lower"]) / 2
    return NodeLevels("log activity", roles, estimate, half_width)


def activity(
    fit: Fit, nodes: Any = None, *, role: str | None = None, ax: Axes | None = None
) -> Axes:
    """A heat map of activity, with a row for each of `nodes`: by default the 300 busiest.

    The default rows are sorted by group, and within a group by when each node was most active.
    `role` is "sender" or "receiver", and by default both count. If the model has no `activity`
    term, the events are shown instead. A node is grey while it is absent.
    """
    found = levels(fit)
    if role is not None and role not in found.roles:
        raise InputError(f"There is no role {role!r} in this network, only {listed(found.roles)}.")
    values = found.overall() if role is None else found.estimate[found.roles.index(role)]
    presence = presence_of(fit)
    absent = np.zeros(values.shape, bool) if presence is None else presence < 0.5
    if nodes is None:
        rows = canvas.busiest(fit)[:_MOST_ROWS]
        group = canvas.membership(fit)[0][-1, rows]
        timing = np.arange(len(values)) @ special.softmax((values - 50 * absent)[:, rows], axis=0)
        order = np.lexsort((timing, group))
        rows, group = rows[order], group[order]
    else:
        rows = canvas.find_nodes(fit, nodes)
        group = np.ones(len(rows), int)
    network = fit.network
    ax = canvas.axes(ax, (7.5, min(2 + 0.14 * len(rows), 7.5)))
    edges = network._timeline.axis.labels(network.edges).rename("interval")
    x, shown = canvas.along(ax, readable(network, edges)), values[:, rows].T
    low, high = np.quantile(shown, [0.01, 0.99])
    margin = max(0.1 - (high - low) / 2, 0)  # so that nearly equal levels get nearly equal colours
    low, high = low - margin, high + margin
    shown = np.ma.masked_array(shown, absent[:, rows].T)
    ax.set_facecolor("0.82")
    mesh = ax.pcolormesh(x, np.arange(len(rows) + 1) - 0.5, shown, vmin=low, vmax=high)
    mesh.set(cmap="YlGnBu", rasterized=True)
    starts = np.flatnonzero(np.diff(group, prepend=0))
    for start in starts[1:]:
        ax.axhline(start - 0.5, color="black", linewidth=1)
    if len(rows) <= _MOST_NAMED:
        ax.set_yticks(range(len(rows)), canvas.literals(fit.nodes[k] for k in rows), size="x-small")
    elif len(starts) > 1:
        middles = (starts + np.append(starts[1:], len(rows)) - 1) / 2
        ax.set_yticks(middles, [f"group {number}" for number in group[starts]])
    else:
        ax.set(yticks=[], ylabel="nodes")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    title = (
        found.title
        + (f" as {role}" if role else "")
        + " (grey: absent)" * bool(absent[:, rows].any())
    )
    ax.figure.colorbar(mesh, ax=ax, label=title, extend="both", shrink=0.7)
    if nodes is None and len(rows) < len(fit.nodes):
        ax.set_title(f"The {len(rows)} busiest of {len(fit.nodes):,} nodes")
    return ax
