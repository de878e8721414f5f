"""Pictures of the groups: where they are on the map, and how members flow between them."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from scipy.spatial import ConvexHull, QhullError

from lsrem_jax.common.labels import counted
from lsrem_jax.network.time.naming import LAST, named_interval
from lsrem_jax.plots.canvas import axes, membership
from lsrem_jax.plots.colours import Colouring, colouring, draw_key, group_colouring, map_colouring
from lsrem_jax.plots.elapsed import interval_names
from lsrem_jax.plots.plane import Plane

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

#: A node's group counts as certain from this probability.
SURE = 0.8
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
    """The groups of one interval, each with an outline around its members.

    A node whose group has a probability under 80% is left out of the outline, and is paler. With
    `colour_by`, colours show only that attribute, and the outlines are grey and numbered.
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
        points = plane.points[interval, (group == number) & (probability >= SURE)]
        with contextlib.suppress(QhullError, ValueError):  # too few, or all on a line
            outline = points[ConvexHull(points).vertices]
            shade = shades[group == number][0] if colour_by is None else "0.55"
            plane.ax.fill(*outline.T, facecolor=(shade, 0.12), edgecolor=(shade, 0.5))
            if colour_by is not None:
                top = outline[outline[:, 1].argmax()]
                style: dict[str, Any] = {"ha": "center", "color": "0.3", "weight": "bold"}
                plane.ax.annotate(
                    f"group {number}", top, (0, 5), textcoords="offset points", **style
                )
    opacity = np.clip(probability, 0.3, 1) ** 2 if colour_by is None else None
    plane.dots(interval, to_rgba_array(shades, opacity))
    plane.names(interval, labels)
    start = interval_names(fit.network)[interval]
    plane.ax.set_title(f"{counted(len(present), 'group')} in the interval from {start}")
    draw_key(plane.ax, colours, fit.network)
    return plane.ax


def alluvial(
    fit: Fit, *, k: int | None = None, colour_by: Any = None, ax: Axes | None = None
) -> Axes:
    """The size of each group in up to ten intervals, with ribbons for the nodes between them.

    A ribbon has the colour of the group that it leaves. With `colour_by`, which is as in `paths`,
    the ribbons are grey and each bar shows its members by that attribute. `k` is as in
    `Fit.groups`.
    """
    group = membership(fit, k)[0]
    (intervals, nodes), count = group.shape, group.max()
    shown = np.linspace(0, intervals - 1, min(intervals, _MOST_COLUMNS)).round().astype(int)
    sizes = np.array([np.bincount(row - 1, minlength=count) for row in group[shown]])
    # Each group has a lane of its own, so that only nodes that change group cross the picture.
    lanes = sizes.max(0) + 0.04 * nodes
    tops = np.cumsum(lanes) - lanes + (lanes - sizes) / 2
    numbers = np.unique(group)
    ax = axes(ax, (8, 4.5))
    if colour_by is None:
        shades = dict(zip(numbers - 1, group_colouring(numbers).colours, strict=True))
        for lane, shade in shades.items():
            ax.bar(range(len(shown)), sizes[:, lane], _BAR, tops[:, lane], color=shade, zorder=3)
    else:
        shades = dict.fromkeys(numbers - 1, "0.45")
        _draw_members(ax, colouring(fit.nodes, colour_by), group[shown] - 1, tops)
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
    middles = (np.cumsum(lanes) - lanes / 2)[numbers - 1]
    ax.set_yticks(middles, [f"group {number}" for number in numbers], size="small")
    ax.tick_params(axis="y", length=0)
    ax.set(ylim=(lanes.sum(), 0), xlim=(-0.3, len(shown) - 0.7))
    ax.spines[["left", "top", "right"]].set_visible(False)
    changing = np.count_nonzero(np.ptp(group, axis=0))
    ax.set_title(f"Changes of group: {changing:,} of {counted(nodes, 'node')}")
    return ax


def _draw_members(ax: Axes, colours: Colouring, lanes: np.ndarray, tops: np.ndarray) -> None:
    """Divide each bar by the colours of its members. `lanes` is (column, node), from 0."""
    palette, codes = np.unique(colours.colours, return_inverse=True)
    # In this order, a continuous scale runs from dark to light.
    order = np.argsort(to_rgba_array(palette)[:, 1])
    palette, codes = palette[order], np.argsort(order)[codes]
    boxes, shades = [], []
    for column, lane in enumerate(lanes):
        sizes = np.bincount(lane * len(palette) + codes, minlength=tops.shape[1] * len(palette))
        sizes = sizes.reshape(-1, len(palette))
        ends, x = tops[column][:, None] + sizes.cumsum(1), column + _BAR * np.array([-1, 1, 1, -1])
        for at in zip(*np.nonzero(sizes), strict=True):
            boxes.append(np.column_stack([x, ends[at] - sizes[at] * np.array([0, 0, 1, 1])]))
            shades.append(palette[at[1]])
    ax.add_collection(PolyCollection(boxes, facecolors=shades, linewidths=0, zorder=3))
    draw_key(ax, colours)
