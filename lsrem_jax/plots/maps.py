"""Maps of the latent space: the paths, one interval, and an animation."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array

from lsrem_jax.common.labels import counted
from lsrem_jax.network.time.naming import LAST, named_interval
from lsrem_jax.plots.canvas import busiest, checked_level
from lsrem_jax.plots.colours import draw_key, map_colouring
from lsrem_jax.plots.elapsed import interval_names
from lsrem_jax.plots.plane import MOST_OUTLINES, Plane, fading
from lsrem_jax.plots.series import coordinates

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation

    from lsrem_jax.results.fit import Fit

_TRAIL = 10


def paths(
    fit: Fit,
    *,
    colour_by: Any = None,
    labels: Any = None,
    dims: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each node's path, with a dot where it ends. One dimension is drawn against time.

    Args:
        colour_by: A node attribute: a mapping or Series by label, a list in the order of the
            nodes, or a table or file with a column of labels. By default, the node's group.
        labels: The nodes to name: True, False or a list. By default all, if there are at most 30.
        dims: The two coordinates to show, counted from 1. By default, more than two are projected
            so that neighbours stay together.
    """
    if fit.positions.shape[2] == 1:
        nodes = [fit.nodes[k] for k in _outlined(fit)]
        return coordinates(fit, nodes, colour_by=colour_by, labels=labels, level=None, ax=ax)
    colours = map_colouring(fit, colour_by)
    plane = Plane(fit, dims, ax)
    shown = _outlined(fit)
    lines = _trails(len(shown))
    lines.set(**_coloured_segments(plane.points[:, shown], colours.colours[:, shown]))
    plane.ax.add_collection(lines)
    plane.dots(-1, colours.colours[-1])
    plane.names(-1, labels)
    plane.ax.set_title(f"Paths over {counted(len(plane.points), 'interval')}, each ending in a dot")
    draw_key(plane.ax, colours, fit.network)
    return plane.ax


def snapshot(
    fit: Fit,
    interval: Any = LAST,
    *,
    level: float | None = 0.95,
    colour_by: Any = None,
    labels: Any = None,
    dims: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The positions in one interval, each in the ellipse that holds it with probability `level`.

    `interval` is named as in `Fit`, and is by default the last. `level=None` draws no ellipses.
    The other arguments are those of `paths`.
    """
    interval = named_interval(fit.network, interval)
    colours = map_colouring(fit, colour_by)
    plane = Plane(fit, dims, ax)
    title = f"Interval from {interval_names(fit.network)[interval]}"
    if level is not None:
        _draw_regions(plane, interval, checked_level(level), colours.colours[interval])
        title += f", with {100 * level:g}% regions"
    plane.dots(interval, colours.colours[interval])
    plane.names(interval, labels)
    plane.ax.set_title(title)
    draw_key(plane.ax, colours, fit.network)
    return plane.ax


def animation(
    fit: Fit,
    *,
    colour_by: Any = None,
    labels: Any = None,
    dims: Sequence[int] | None = None,
    fps: float = 8,
    ax: Axes | None = None,
) -> FuncAnimation:
    """The nodes in motion, with a frame for each interval and a short trail behind each node.

    Write it with `.save("paths.gif")`, or show it in a notebook with `HTML(movie.to_jshtml())`.
    The other arguments are those of `paths`.
    """
    from matplotlib.animation import FuncAnimation

    colours = map_colouring(fit, colour_by)
    plane = Plane(fit, dims, ax)
    points, times = plane.points, interval_names(fit.network)
    shown = _outlined(fit)
    trails = _trails(len(shown))
    plane.ax.add_collection(trails)
    plane.ax.update_datalim(np.concatenate(points))
    dots, names = plane.dots(0, colours.colours[0]), plane.names(0, labels)
    draw_key(plane.ax, colours, fit.network)

    def show(interval: int) -> list[Any]:
        recent = slice(max(interval - max(_TRAIL, len(points) // 10), 0), interval + 1)
        trails.set(**_coloured_segments(points[recent, shown], colours.colours[recent, shown]))
        dots.set(offsets=points[interval], facecolor=colours.colours[interval])
        for node, name in names.items():
            name.xy = points[interval, node]
        return [trails, dots, plane.ax.set_title(f"Interval from {times[interval]}")]

    show(0)
    return FuncAnimation(
        plane.ax.figure.figure, show, frames=len(points), interval=round(1000 / fps)
    )


def _outlined(fit: Fit) -> np.ndarray:
    return np.sort(busiest(fit)[:MOST_OUTLINES])


def _trails(count: int) -> LineCollection:
    fade = fading(count)
    return LineCollection([], linewidths=0.5 + fade, alpha=0.85 * fade)


def _coloured_segments(points: np.ndarray, colours: np.ndarray) -> dict[str, list[Any]]:
    """The paths, cut wherever their colour changes."""
    lines, shades = [], []
    for path, own in zip(points.swapaxes(0, 1), colours.T, strict=True):
        cuts = [0, *np.flatnonzero(own[1:] != own[:-1]) + 1, len(own)]
        lines += [path[start : stop + 1] for start, stop in itertools.pairwise(cuts)]
        shades += own[cuts[:-1]].tolist()
    return {"segments": lines, "color": shades}


def _draw_regions(plane: Plane, interval: int, level: float, colours: Any) -> None:
    shown = _outlined(plane.fit)
    centres, cov, colours = (
        plane.points[interval, shown],
        plane.cov(interval)[shown],
        colours[shown],
    )
    fade = fading(len(centres))
    if plane.is_line:
        half_width = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(cov[:, 0, 0])
        x, y = centres.T
        plane.ax.hlines(y, x - half_width, x + half_width, colors=colours, alpha=fade)
        return
    variances, directions = np.linalg.eigh(cov)
    radii = np.sqrt(-2 * np.log1p(-level) * variances.clip(0))
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    outlines = centres[:, None] + (circle * radii[:, None]) @ directions.swapaxes(1, 2)
    fill, edge = (to_rgba_array(colours, alpha) for alpha in (0.14 * fade**2, 0.7 * fade))
    plane.ax.add_collection(
        PolyCollection(list(outlines), facecolors=fill, edgecolors=edge, linewidths=0.7)
    )
