"""Fixed effects, random effects and smooth curves, with their 95% intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lsrem_jax.common.labels import listed
from lsrem_jax.errors import InputError
from lsrem_jax.plots.canvas import GUIDE, INK, along, axes, band, literal, literals
from lsrem_jax.plots.elapsed import readable

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_MOST_ROWS = 40
_MOST_RANKS = 1000


def effects(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The fixed coefficients, or the levels of one of `fit.random_terms`, with 95% intervals.

    The `interval` effect is drawn over time. Other levels are sorted, and past 40 of them they
    are drawn against their rank, without names.
    """
    if term is not None and term not in fit.random_terms:
        known = f"Choose from {listed(fit.random_terms)}" if fit.random_terms else "It has none"
        raise InputError(f"The fit has no random effect {term!r}. {known}.")
    table = fit.coefficients if term is None else fit.random_effects(term)
    title = "Fixed effects" if term is None else f"Random effect: {literal(term, 60)}"
    if term == "interval" and len(table) == len(fit.positions):
        ax = _curve(axes(ax), table.set_axis(readable(fit.network)))
    elif len(table) > _MOST_ROWS:
        ax = _ranked(axes(ax), table.sort_values("estimate"))
    else:
        ax = axes(ax, (7, 1.4 + 0.22 * len(table)))
        _rows(ax, table if term is None else table.sort_values("estimate", ascending=False))
    ax.set_title(title)
    return ax


def smooth(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The curve of one of `fit.smooth_terms`, by default the first, with its 95% band."""
    if not fit.smooth_terms:
        raise InputError("The fit has no smooth term. Add one to the effects, such as s(time).")
    term = fit.smooth_terms[0] if term is None else term
    if term not in fit.smooth_terms:
        raise InputError(f"There is no smooth {term!r}. Choose from {listed(fit.smooth_terms)}.")
    ax = _curve(axes(ax), readable_curve(fit, term))
    ax.set_title(literal(term, 60))
    return ax


def readable_curve(fit: Fit, term: str) -> pd.DataFrame:
    """`fit.curve(term)`, with any time axis in the units of `readable`."""
    table = fit.curve(term)
    return (
        table.set_axis(readable(fit.network, table.index)) if table.index.name == "time" else table
    )


def level_name(level: Any) -> str:
    """A level of a random effect as text; that of a dyad is a pair."""
    return ", ".join(map(str, level)) if isinstance(level, tuple) else str(level)


def _curve(ax: Axes, table: pd.DataFrame) -> Axes:
    band(ax, along(ax, table.index), table["estimate"], table["lower"], table["upper"])
    ax.axhline(0, **GUIDE)
    ax.set_ylabel("effect")
    return ax


def _ranked(ax: Axes, table: pd.DataFrame) -> Axes:
    ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_RANKS).round().astype(int))
    shown = table.iloc[ranks]
    width = min(1.5, 250 / len(ranks))
    ax.vlines(ranks + 1, shown["lower"], shown["upper"], color=INK, alpha=0.35, linewidth=width)
    ax.plot(ranks + 1, shown["estimate"], ".", color=INK, markersize=3)
    ax.axhline(0, **GUIDE)
    ax.set(xlabel=f"rank among {len(table):,}", ylabel="effect")
    return ax


def _rows(ax: Axes, table: pd.DataFrame) -> None:
    rows = np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=INK)
    ax.plot(table["estimate"], rows, "o", color=INK, markersize=4)
    ax.axvline(0, **GUIDE)
    ax.set_yticks(rows, literals(map(level_name, table.index), 40))
    ax.set(xlabel="effect", ylim=(len(table) - 0.4, -0.6))
