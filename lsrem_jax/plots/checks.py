"""Pictures that check a fit: its convergence and its residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from lsrem_jax.common.labels import counted
from lsrem_jax.errors import InputError
from lsrem_jax.network.time.naming import LAST, KnownPlace, named_interval
from lsrem_jax.plots.canvas import GUIDE, INK, axes
from lsrem_jax.plots.colours import Colouring, draw_key
from lsrem_jax.plots.elapsed import interval_names
from lsrem_jax.plots.plane import Plane, fading
from lsrem_jax.results import diagnostics

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_MOST_CELLS = 1_000_000
_SAMPLE = 100_000
_MOST_LINKS = 5000
_TAIL, _BODY = 300, 600
_LARGE_RESIDUAL = 3.0
#: Lightness falls along the scale, so it can be read without telling red from green.
_GREEN_TO_RED = ["#a6dba0", "#e6c445", "#e0702a", "#a50f15"]


def convergence(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """How far the objective was from its last value after each iteration, on a log scale."""
    history = np.asarray(fit.history)
    gaps = np.abs(history[:-1] - history[-1:])
    shown = np.flatnonzero(gaps > 0)
    ax = axes(ax)
    ax.plot(shown + 1, gaps[shown], color=INK, marker="." if len(shown) < 100 else "")
    if len(shown):
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ending = "Converged" if fit.converged else "Not converged"
    ax.set_title(f"{ending} after {counted(fit.iterations, 'iteration')}")
    ax.set(xlabel="iteration", ylabel="distance from the final objective")
    return ax


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The quantile residuals against the normal quantiles; under the model they follow the line.

    Tails that bend away from the line call for a family with more dispersion. Past a million
    cells, the plot uses a weighted sample, drawn separately from zero and non-zero cells.
    """
    from scipy.special import ndtri

    count, nodes, _ = fit.network.shape
    sampled = count * nodes**2 > _MOST_CELLS
    if sampled:
        values, weights = _weighted_sample(fit)
    else:
        values = _residuals(fit, "quantile", 0, count)[-1]
        weights = np.ones(len(values))
    if not len(values):
        raise InputError("There are no observed cells, and so no residuals to draw.")
    order, size = np.argsort(values), len(values)
    values, weights = values[order], weights[order]
    below = (np.cumsum(weights) - weights / 2) / weights.sum()
    tail = np.arange(min(_TAIL, size))
    body = np.concatenate([np.linspace(1, size, _BODY), np.geomspace(1, size, _BODY)]).astype(int)
    ranks = np.unique(np.concatenate([tail, body - 1, size - body, size - 1 - tail]))
    ax = axes(ax, (5, 5))
    ax.plot(ndtri(below[ranks]), values[ranks], ".", color=INK, markersize=4)
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set_title("A sample of " * sampled + counted(size, "cell"))
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    return ax


def links(
    fit: Fit,
    interval: Any = LAST,
    *,
    labels: Any = None,
    dims: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One interval's links, green where the studentised residual is small and red where large.

    Red among close nodes points to the wrong variance, and red all over to a network that the
    latent space does not describe. In a directed network each half of a link belongs to the
    sender at its end. Past 5,000 links, a random sample is drawn, always the same one.
    """
    interval = named_interval(fit.network, interval)
    plane = Plane(fit, dims, ax)
    sampled = len(fit.nodes) ** 2 > _MOST_CELLS
    if sampled:
        _, sender, receiver = where = _random_cells(fit, interval, interval + 1)
        values = _residuals_at(fit, "studentised", where)
        sender, receiver, values = (x[~np.isnan(values)] for x in (sender, receiver, values))
    else:
        sender, receiver, values = _residuals(fit, "studentised", interval, interval + 1)
    # The sample is random, since the worst of many links are red under a correct model too.
    shown = np.random.default_rng(0).choice(len(values), min(len(values), _MOST_LINKS), False)
    shown = shown[np.argsort(np.abs(values[shown]))]
    sizes = np.abs(values[shown])
    start, end = plane.points[interval, sender[shown]], plane.points[interval, receiver[shown]]
    if fit.network.directed:
        end = (start + end) / 2
    fade = fading(len(shown), full=100)
    lines = LineCollection(
        list(np.stack([start, end], axis=1)),
        array=sizes,
        cmap=LinearSegmentedColormap.from_list("residual", _GREEN_TO_RED),
        norm=Normalize(0, _LARGE_RESIDUAL),
        linewidths=fade + (1.6 - 0.6 * fade) * (sizes / _LARGE_RESIDUAL).clip(max=1) ** 3,
    )
    ax = plane.ax
    ax.add_collection(lines)
    plane.dots(interval, "0.2")
    plane.names(interval, labels)
    ax.figure.colorbar(lines, ax=ax, label="|studentised residual|", extend="max", shrink=0.7)
    draw_key(ax, Colouring(np.zeros(0)), fit.network)
    part = f": {len(shown):,} of {len(values):,} links" if len(shown) < len(values) else ""
    part = f": a sample of {len(shown):,} links" if sampled else part
    ax.set_title(f"Interval from {interval_names(fit.network)[interval]}{part}")
    return ax


def _residuals(fit: Fit, kind: Any, start: int, stop: int) -> tuple[np.ndarray, ...]:
    """The sender, receiver and residual of each observed cell; an undirected pair counts once."""
    values = fit.residuals(kind, KnownPlace(start), KnownPlace(stop))
    observed = ~np.isnan(values)
    cells = np.nonzero(observed if fit.network.directed else np.triu(observed, 1))
    return cells[1], cells[2], values[cells]


def _residuals_at(fit: Fit, kind: str, where: np.ndarray) -> np.ndarray:
    fitted, rng = fit._analysis.fitted_for_residuals, np.random.default_rng(1)
    return diagnostics.residuals_at(fitted, kind, tuple(where.astype(np.int32)), rng)


def _random_cells(fit: Fit, start: int, stop: int) -> np.ndarray:
    """A uniform sample of cells, as rows of interval, sender and receiver."""
    nodes = len(fit.nodes)
    where = np.random.default_rng(0).integers([start, 0, 0], [stop, nodes, nodes], (_SAMPLE, 3)).T
    return where if fit.network.directed else where[:, where[1] < where[2]]


def _weighted_sample(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Quantile residuals of a stratified sample, and the number of cells that each represents.

    A uniform sample of a sparse network would hold almost only zeros.
    """
    shape, full = fit.network.shape, np.array(fit.network.cells[:3])
    drawn = _random_cells(fit, 0, shape[0])
    places, taken = (np.ravel_multi_index(tuple(where), shape) for where in (drawn, full))
    empty = drawn[:, ~np.isin(places, taken)]
    some = full[:, np.random.default_rng(0).permutation(full.shape[1])[:_SAMPLE]]
    each = [np.prod(shape, dtype=float) / _SAMPLE, max(full.shape[1] / _SAMPLE, 1)]
    weights = np.repeat(each, [empty.shape[1], some.shape[1]])
    values = _residuals_at(fit, "quantile", np.hstack([empty, some]))
    return values[~np.isnan(values)], weights[~np.isnan(values)]
