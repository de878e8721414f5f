"""The data of the report's charts of the effects and of the objective."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lsrem_jax.plots.elapsed import readable
from lsrem_jax.plots.estimates import level_name, readable_curve
from lsrem_jax.plots.shortening import shortened

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_MOST_LEVELS = 5000
_MOST_NAMED = 25
_MOST_NODES = {"node": _MOST_LEVELS, "sender": _MOST_LEVELS, "receiver": _MOST_LEVELS, "dyad": 70}


def charts(fit: Fit, zero_terms: tuple[str, ...]) -> list[dict[str, Any]]:
    """A chart for each effect and one for the objective. `zero_terms`, all zeros, get none."""
    nodes, fixed = len(fit.nodes), fit.coefficients
    found = [_chart("levels", "Fixed effects", fixed)] if len(fixed) > 1 else []
    found += [_chart("curve", term, readable_curve(fit, term)) for term in fit.smooth_terms]
    for term in fit.random_terms:
        if term in zero_terms or nodes > _MOST_NODES.get(term, nodes):
            continue
        table, title = fit.random_effects(term), f"Random effect: {term}"
        if term == "interval" and len(table) == fit.network.shape[0]:
            found.append(_chart("curve", title, table.set_axis(readable(fit.network))))
        elif len(table) <= _MOST_LEVELS:
            found.append(_chart("levels", title, table.sort_values("estimate")))
    history = _numbers(fit.history, digits=12)
    steps = list(range(1, len(history) + 1))
    objective = {"kind": "line", "title": "Objective", "axis": "iteration"}
    return [*found, {**objective, "x": steps, "estimate": history}]


def _chart(kind: str, title: str, table: pd.DataFrame) -> dict[str, Any]:
    index = table.index
    x = shortened(map(level_name, index), 100) if kind == "levels" else axis_values(index)
    ticks = shortened(x, 22) if kind == "levels" and len(x) <= _MOST_NAMED else None
    columns = {name: _numbers(table[name]) for name in ("estimate", "lower", "upper")}
    described = {"kind": kind, "title": title, "axis": str(index.name or "")}
    return described | {"x": x, "ticks": ticks, **columns}


def axis_values(index: pd.Index) -> list[Any]:
    """Numbers, or dates as the text of the local time."""
    if isinstance(index, pd.DatetimeIndex):
        return [str(time) for time in index.tz_localize(None)]
    return _numbers(index, digits=15)


def _numbers(values: Any, digits: int = 5) -> list[float | None]:
    """Rounded values for JSON. One that is not finite becomes null, which is a gap in a chart."""
    return [float(f"{x:.{digits}g}") if np.isfinite(x) else None for x in np.asarray(values, float)]
