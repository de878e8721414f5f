"""The plane that a map shows: two coordinates or a projection, and the marks of nodes on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.markers import MarkerStyle
from matplotlib.text import Annotation

from lsrem_jax.errors import InputError
from lsrem_jax.plots.canvas import MODE_MARKERS, axes, checked_dims, find_nodes, literals

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

MAP_SIZE = (7.5, 6.0)
PROJECTED = "A projection of {} dimensions: neighbours stay together, but distances are distorted"
#: Above this many nodes, names would hide the picture.
MOST_NAMES = 30
#: Only this many nodes, the busiest, get a path or an ellipse.
MOST_OUTLINES = 3000
_ALIGNMENTS: dict[tuple[float, ...], dict[str, Any]] = {
    (x, y): {"ha": across, "va": up}
    for x, across in ((1, "left"), (-1, "right"))
    for y, up in ((1, "bottom"), (-1, "top"))
}


class Plane:
    """Axes for a map, with the (n, p, 2) `points` to draw on them.

    A space of one dimension gets a row for each node, in the order of their mean positions.
    """

    def __init__(self, fit: Fit, dims: Sequence[int] | None, ax: Axes | None) -> None:
        self.fit, dim = fit, fit.positions.shape[2]
        self.is_line, self.is_projected = dim == 1, dims is None and dim > 2
        dims = (1, 2) if dims is None else dims
        if len(dims) != 2 or dims[0] == dims[1]:
            raise InputError(f"dims must be two different coordinates, such as (1, 2), not {dims}.")
        self.dims = [0] if self.is_line else checked_dims(fit, dims)
        self.points = (
            fit._findings.projected if self.is_projected else fit.positions[:, :, self.dims]
        )
        self.ax = ax = axes(ax, MAP_SIZE)
        ax.set_xlabel(f"x{self.dims[0] + 1}")
        ax.margins(0.07)
        if self.is_line:
            rows = np.argsort(np.argsort(self.points.mean(axis=0), axis=0), axis=0)
            self.points = np.concatenate(np.broadcast_arrays(self.points, rows), axis=-1)
            ax.set(yticks=[], ylabel="nodes, in order")
        else:
            ax.set_ylabel(f"x{self.dims[1] + 1}")
            ax.set_aspect("equal", adjustable="datalim")
        if self.is_projected:
            ax.set(xticks=[], yticks=[], ylabel="", xlabel=PROJECTED.format(dim))
        elif dim > 2:
            note = f"A projection of {dim} dimensions"
            ax.text(0.99, 0.01, note, ha="right", size="small", transform=ax.transAxes)

    def cov(self, interval: int) -> np.ndarray:
        """Each node's covariance in the plane."""
        if self.is_projected:
            return self.fit._findings.projected_cov(interval)
        return self.fit.position_cov[interval][:, self.dims][:, :, self.dims]

    def dots(self, interval: int, colours: Any) -> PathCollection:
        """Draw the nodes as circles, or as squares if they are of the second of two modes."""
        count, modes = len(self.fit.nodes), self.fit.network.modes
        area = np.clip(450 / np.sqrt(count) - 8, np.clip(3e4 / count, 0.5, 7), 60)
        x, y = self.points[interval].T
        rim = 0.5 if count <= MOST_OUTLINES else 0
        dots = self.ax.scatter(x, y, area, colours, edgecolors="white", linewidths=rim, zorder=3)
        if modes is not None:
            styles = [MarkerStyle(marker) for marker in MODE_MARKERS]
            shapes = [style.get_path().transformed(style.get_transform()) for style in styles]
            dots.set_paths([shapes[mode] for mode in modes])
        return dots

    def names(self, interval: int, labels: Any) -> dict[int, Annotation]:
        """Label the nodes. `labels` is True, False, a list, or None for all if they are few."""
        nodes = self.fit.nodes
        if labels is None:
            labels = len(nodes) <= MOST_NAMES
        if isinstance(labels, bool):
            labels = nodes if labels else []
        places = find_nodes(self.fit, labels)
        texts, spots = literals(nodes[k] for k in places), self.points[interval, places]
        # The layout is not final yet, so the scale in typographic points is approximate.
        scale = np.array(self.ax.bbox.size) * 72 / self.ax.figure.dpi / 1.14
        scale /= np.maximum(self.ax.dataLim.size, 1e-9)
        sides = _free_corners(spots * (scale if self.is_line else scale.min()), texts)
        style: dict[str, Any] = {"textcoords": "offset points", "size": "small", "in_layout": False}
        return {
            k: self.ax.annotate(text, spot, 3 * side, **style, **_ALIGNMENTS[tuple(side)])
            for k, text, spot, side in zip(places, texts, spots, sides, strict=True)
        }


def _free_corners(spots: np.ndarray, texts: Sequence[str]) -> np.ndarray:
    """For each name in turn, the side of its point on which it overlaps earlier names least."""
    corners, chosen = np.array(list(_ALIGNMENTS)), np.zeros((len(spots), 2))
    halves = np.array([[2.5 * len(text), 4.5] for text in texts]).reshape(-1, 2)
    for k in range(len(spots)):
        earlier = spots[:k] + chosen[:k] * (halves[:k] + 3)
        gaps = np.abs((spots[k] + corners * (halves[k] + 3))[:, None] - earlier)
        chosen[k] = corners[np.maximum(halves[k] + halves[:k] - gaps, 0).prod(2).sum(1).argmin()]
    return chosen


def fading(count: int, full: int = 15, least: float = 0.12) -> float:
    """An opacity for `count` overlapping marks, which is 1 up to `full` of them."""
    return float(np.clip(np.sqrt(full / max(count, 1)), least, 1))
