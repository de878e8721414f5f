"""Helpers for all figures: axes, legends, checks of arguments, and labels drawn as typed."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import MaxNLocator

from lsrem_jax.common.labels import find_labels, listed
from lsrem_jax.errors import InputError
from lsrem_jax.plots.shortening import LONGEST, shortened

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

INK = "#1f5fa8"
MODE_MARKERS = ("o", "s")
GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def axes(ax: Axes | None, size: tuple[float, float] = (7, 4)) -> Axes:
    """Return `ax`, or new pyplot axes if it is None. pyplot is imported only in that case."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literals(values: Iterable[Any], longest: int = LONGEST) -> list[str]:
    """Labels as short, distinct lines that matplotlib does not read as mathematics."""
    lines = ("".join(c if c.isprintable() else " " for c in str(value)) for value in values)
    dollar = r"\$" if mpl.rcParams["text.parse_math"] else "$"
    return [text.replace("$", dollar) for text in shortened(lines, longest)]


def literal(value: Any, longest: int = LONGEST) -> str:
    return literals([value], longest)[0]


def legend(
    ax: Axes, handles: Sequence[Artist], names: Sequence[Any], title: str = "", inside: bool = False
) -> None:
    """Draw a legend to the right of the axes, or `inside` them if a colour bar is there."""
    box = ax.legend(
        handles,
        ["."] * len(handles),  # some versions drop a label that begins with an underscore
        title=literal(title) or None,
        loc="upper left",
        bbox_to_anchor=(0 if inside else 1.01, 1),
        frameon=False,
        fontsize="small",
        alignment="left",
    )
    for text, name in zip(box.get_texts(), literals(names, 40), strict=True):
        text.set_text(name)


def along(ax: Axes, index: pd.Index) -> np.ndarray:
    """Format the horizontal axis for these numbers or dates, and return their coordinates."""
    ax.set_xlabel(literal(index.name or "", 60))
    if isinstance(index, pd.DatetimeIndex):
        zone = index.tz
        locator = AutoDateLocator(tz=zone, minticks=3, maxticks=8)
        ax.xaxis_date(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))
        return np.asarray(date2num((index.tz_convert(None) if zone else index).to_numpy()))
    if index.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return index.to_numpy(float)


def band(ax: Axes, x: Any, estimate: Any, lower: Any, upper: Any, colour: Any = INK) -> Artist:
    """Draw a line with a shaded band around it, or a single point with an error bar."""
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=colour)
    else:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
    return ax.plot(x, estimate, color=colour, marker="o" if len(x) == 1 else "")[0]


def membership(fit: Fit, k: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """(interval, node) arrays of the groups and their probabilities."""
    return fit._findings.membership(k)


def checked_dims(fit: Fit, dims: Sequence[int]) -> list[int]:
    """The array axes of the coordinates that the user counts from 1."""
    dim = fit.positions.shape[2]
    if dim == 0:
        raise InputError("This fit has dim=0, so there are no positions to draw.")
    if not all(isinstance(k, numbers.Integral) and 1 <= k <= dim for k in dims):
        raise InputError(f"The coordinates of this fit count from 1 to {dim}, not {listed(dims)}.")
    return [k - 1 for k in dims]


def checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return level


def find_nodes(fit: Fit, labels: Any) -> np.ndarray:
    """The indices in `fit.nodes` of one label or of several."""
    several = isinstance(labels, Iterable) and not isinstance(labels, str)
    labels = list(labels) if several else [labels]
    places = find_labels(labels, fit.nodes)
    if unknown := [label for label, place in zip(labels, places, strict=True) if place < 0]:
        raise InputError(f"There is no node {listed(unknown)}. The nodes are {listed(fit.nodes)}.")
    return places


def busiest(fit: Fit) -> np.ndarray:
    """The indices of the nodes, from the one with most events to the one with fewest."""
    _, sender, receiver, value = fit.network.cells
    size, count = np.abs(np.nan_to_num(value)), len(fit.nodes)
    totals = np.bincount(sender, size, count) + np.bincount(receiver, size, count)
    return np.argsort(-totals, kind="stable")
