"""Pictures of the groups: where they are on the map, and how members flow between them."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from scipy.spatial import ConvexHull, QhullError

from lsrem_jax.common.labels import counted
from lsrem_jax.network.time.naming import LAST, named_interval
from lsrem_jax.plots.canvas import axes, membership
from lsrem_jax.plots.colours import draw_key, group_colouring, map_colouring
from lsrem_jax.plots.elapsed import interval_names
from lsrem_jax.plots.plane import Plane

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_SURE = 0.8
_MOST_COLUMNS = 10
_BAR = 0.14


def groups(
    fit: Fit,
    interval: Any = LAST,
    *,
    k: int | None = None,
    colour_by: Any = None,
    labels: Any = None,
    dims: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The groups of one interval, each with an outline round its sure members; others are paler.

    With `colour_by` the outlines are grey, and the dots show how the groups match that attribute.
    `k` is as in `Fit.groups`, and the other arguments are those of `snapshot`.
    """
    interval = named_interval(fit.network, interval)
    plane = Plane(fit, dims, ax)
    group, probability = membership(fit, k)
    colours = group_colouring(group) if colour_by is None else map_colouring(fit, colour_by)
    if colour_by is None and group.max() == 1:
        colours = colours._replace(groups=())
    group, probability, shades = group[interval], probability[interval], colours.colours[interval]
    present = np.unique(group)
    for number in present if len(present) > 1 and not plane.is_line else ():
        points = plane.points[interval, (group == number) & (probability >= _SURE)]
        with contextlib.suppress(QhullError, ValueError):  # too few, or all on a line
            outline = points[ConvexHull(points).vertices]
            shade = shades[group == number][0] if colour_by is None else "0.55"
            plane.ax.fill(*outline.T, facecolor=(shade, 0.12), edgecolor=(shade, 0.5))
    opacity = np.clip(probability, 0.3, 1) ** 2 if colour_by is None else None
    plane.dots(interval, to_rgba_array(shades, opacity))
    plane.names(interval, labels)
    start = interval_names(fit.network)[interval]
    plane.ax.set_title(f"{counted(len(present), 'group')} in the interval from {start}")
    draw_key(plane.ax, colours, fit.network)
    return plane.ax


def alluvial(fit: Fit, *, k: int | None = None, ax: Axes | None = None) -> Axes:
    """The size of each group in up to ten intervals, with ribbons for the nodes between them.

    A ribbon has the colour of the group that it leaves. `k` is as in `Fit.groups`.
    """
    group = membership(fit, k)[0]
    (intervals, nodes), count = group.shape, group.max()
    colours = group_colouring(group)
    shown = np.linspace(0, intervals - 1, min(intervals, _MOST_COLUMNS)).round().astype(int)
    sizes = np.array([np.bincount(row - 1, minlength=count) for row in group[shown]])
    # Each group has a lane of its own, so that only those who change sides cross the picture.
    lanes = sizes.max(0) + 0.04 * nodes
    tops = np.cumsum(lanes) - lanes + (lanes - sizes) / 2
    shades = colours.colours.flat[np.unique(group, return_index=True)[1]]
    shades = dict(zip(np.unique(group) - 1, shades, strict=True))
    ax = axes(ax, (8, 4.5))
    for number, shade in shades.items():
        ax.bar(range(len(shown)), sizes[:, number], _BAR, tops[:, number], color=shade, zorder=3)
    along = np.linspace(0, 1, 24)
    bend = along**2 * (3 - 2 * along)
    for column, (before, after) in enumerate(itertools.pairwise(group[shown] - 1)):
        flows = np.bincount(before * count + after, minlength=count**2).reshape(count, count)
        leaving = tops[column][:, None] + flows.cumsum(1) - flows
        arriving = tops[column + 1] + flows.cumsum(0) - flows
        x = column + _BAR / 2 + along * (1 - _BAR)
        for a, b in np.argwhere(flows):
            top = leaving[a, b] + bend * (arriving[a, b] - leaving[a, b])
            style = {"alpha": 0.25, "zorder": 1} if a == b else {"alpha": 0.7, "zorder": 2}
            ax.fill_between(x, top, top + flows[a, b], color=shades[a], linewidth=0, **style)
    names = interval_names(fit.network)
    ax.set_xticks(range(len(shown)), [names[at] for at in shown], rotation=30, ha="right")
    ax.set(yticks=[], ylim=(lanes.sum(), 0), xlim=(-0.3, len(shown) - 0.7))
    ax.spines[["left", "top", "right"]].set_visible(False)
    changing = np.count_nonzero(np.ptp(group, axis=0))
    ax.set_title(f"Changes of group: {changing:,} of {counted(nodes, 'node')}")
    draw_key(ax, colours)
    return ax
