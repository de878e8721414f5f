"""Coordinates and distances over time, with bands."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from lsrem_jax.errors import InputError
from lsrem_jax.plots import canvas
from lsrem_jax.plots.colours import PALETTE, Colouring, draw_key, map_colouring
from lsrem_jax.plots.elapsed import readable
from lsrem_jax.plots.plane import MOST_NAMES, fading
from lsrem_jax.plots.shortening import shortened

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_MOST_BANDS = 10


def coordinates(
    fit: Fit,
    nodes: Any = None,
    *,
    dim: int = 1,
    level: float | None = 0.95,
    colour_by: Any = None,
    labels: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The coordinate `dim`, counted from 1, of some nodes over time: by default the ten busiest.

    Each has a band of probability `level`, unless that is None. `colour_by` and `labels` are as
    in `paths`.
    """
    (axis,) = canvas.checked_dims(fit, [dim])
    places = canvas.busiest(fit)[:_MOST_BANDS] if nodes is None else canvas.find_nodes(fit, nodes)
    if colour_by is None and len(places) <= len(PALETTE) < len(fit.nodes):
        shades = np.array(PALETTE[: len(places)])
        colours = Colouring(shades)
    else:
        colours = map_colouring(fit, colour_by)
        shades = colours.colours[-1, places]
    if labels is None:
        labels = len(places) <= MOST_NAMES
    if isinstance(labels, bool):
        labels = fit.nodes if labels else []
    named = set(canvas.find_nodes(fit, labels))
    bounds = None if level is None else fit.position_interval(canvas.checked_level(level))

    ax = canvas.axes(ax)
    x = canvas.along(ax, readable(fit.network))
    heights = fit.positions[..., axis]
    lines = list(zip(places, shades, strict=True))
    for node, shade in lines:
        y = heights[:, node]
        if bounds is None:
            ax.plot(x, y, color=shade, alpha=fading(len(places)), marker="o" if len(x) == 1 else "")
        else:
            canvas.band(ax, x, y, bounds[0][:, node, axis], bounds[1][:, node, axis], shade)
    ends = [(heights[-1, k], fit.nodes[k], c) for k, c in lines if k in named]
    _name_ends(ax, x[-1], sorted(ends, key=lambda end: end[0]))
    ax.set_ylabel(f"x{dim}")
    if len(places) < len(fit.nodes) and nodes is None:
        ax.set_title(f"The {len(places)} busiest of {len(fit.nodes):,} nodes")
    draw_key(ax, colours)
    return ax


def distances(
    fit: Fit, pairs: Iterable[Any] | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The distance within each pair of labels over time, with bands of probability `level`.

    By default, the pairs are those among the three busiest nodes.
    """
    canvas.checked_dims(fit, [])
    if pairs is None:
        top = [fit.nodes[k] for k in sorted(canvas.busiest(fit)[:3])]
        pairs = [(a, b) for k, a in enumerate(top) for b in top[k + 1 :]]
    pairs = list(pairs)
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("pairs must be a list of pairs of nodes, such as [('ann', 'bo')].")
    tables = [fit.distance(a, b, level=canvas.checked_level(level)) for a, b in pairs]
    ax = canvas.axes(ax)
    x = canvas.along(ax, readable(fit.network))
    lines = [
        canvas.band(ax, x, t["estimate"], t["lower"], t["upper"], PALETTE[k % len(PALETTE)])
        for k, t in enumerate(tables)
    ]
    names = shortened((label for pair in pairs for label in pair), 18)
    canvas.legend(ax, lines, [f"{a} – {b}" for a, b in zip(names[::2], names[1::2], strict=True)])
    ax.set_ylabel("distance")
    ax.set_ylim(bottom=0)
    return ax


def _name_ends(ax: Axes, x: float, ends: list[tuple[float, Any, Any]]) -> None:
    """Label line ends without overlaps. `ends` are (height, label, colour), lowest first."""
    if not ends:
        return
    low, high = ax.get_ylim()
    stack = np.arange(len(ends)) * min(0.045, 1 / len(ends))
    slack = (np.array([end[0] for end in ends]) - low) / (high - low) - stack
    pushed_up, pushed_down = np.maximum.accumulate(slack), np.minimum.accumulate(slack[::-1])[::-1]
    heights = stack + np.clip((pushed_up + pushed_down) / 2, 0, 1 - stack[-1])
    ax.set_xmargin(0.2)
    ax.set_xlim(left=ax.dataLim.x0 - 0.02 * ax.dataLim.width if ax.dataLim.width else None)
    column = ax.transLimits.transform((x, 0))[0] + 0.03
    names = canvas.literals((end[1] for end in ends), 18)
    for (y, _, colour), name, height in zip(ends, names, heights, strict=True):
        leader = {"arrowstyle": "-", "color": colour, "linestyle": ":", "relpos": (0, 0.5)}
        place = column, height
        ax.annotate(name, (x, y), place, "data", "axes fraction", leader, va="center", size="small")
