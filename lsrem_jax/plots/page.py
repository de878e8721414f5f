"""The report: one HTML file that holds its own data and scripts, and needs no network."""

from __future__ import annotations

import base64
import html
import json
import os
import uuid
from importlib import resources, util
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lsrem_jax.errors import InputError
from lsrem_jax.network.labels import counted
from lsrem_jax.plots.canvas import interval_names
from lsrem_jax.plots.colours import colouring
from lsrem_jax.plots.estimates import level_name
from lsrem_jax.plots.plane import MOST_NAMES

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

#: The map's numbers take 16 MB of the page at most; past that, the slider skips intervals.
_MOST_NUMBERS = 3_000_000
_MOST_LEVELS = 5000
_MOST_DYAD_NODES = 70


def report(fit: Fit, path: str | os.PathLike[str], *, colour_by: Any = None) -> Path:
    """Write a page with a map and its time slider, the summary, the effects and the convergence.

    The page is one file of about 5 MB that works offline. It replaces `path` only once it is
    whole. `colour_by` is as in `paths`.
    """
    path = Path(path).expanduser()
    page = _page(fit, colour_by)
    draft = path.parent / f".lsrem-{uuid.uuid4().hex}"
    try:
        try:
            draft.write_bytes(page)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    return path


def _page(fit: Fit, colour_by: Any) -> bytes:
    summary = fit.summary()
    count, nodes, dim = fit.positions.shape
    data = {"map": _map(fit, colour_by) if dim else None, "charts": _charts(fit)}
    facts = [
        counted(nodes, "node"),
        counted(count, "interval"),
        "directed" if fit.network.directed else "undirected",
        counted(dim, "dimension"),
    ]
    alert = "" if fit.converged else f"This fit did not converge. {fit.message}"
    folder = resources.files("lsrem_jax.plots")
    page = Template((folder / "page.html").read_text("utf-8")).substitute(
        facts=" · ".join(facts),
        alert=html.escape(alert),
        summary=summary._repr_html_(),
        # With no "<" left in it, the data cannot end its script element.
        data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c"),
        script=(folder / "page.js").read_text("utf-8"),
    )
    before, _, after = page.encode(errors="replace").rpartition(b"/* plotly */")
    return b"".join([before, _plotly_script(), after])


def _plotly_script() -> bytes:
    """Read from the installed package, which takes far less time than importing it."""
    spec = util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs plotly: pip install plotly", name="plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()


def _map(fit: Fit, colour_by: Any) -> dict[str, Any]:
    count, nodes, dim = fit.positions.shape
    frames = min(count, max(2, _MOST_NUMBERS // (nodes * (dim + dim * dim))))
    kept = np.linspace(0, count - 1, frames).round().astype(int)
    colours, times = colouring(fit.nodes, colour_by), interval_names(fit)
    return {
        "nodes": [str(node) for node in fit.nodes],
        "times": [times[k] for k in kept],
        "intervals": count,
        "dim": dim,
        "few": nodes <= MOST_NAMES,
        "positions": _packed(fit.positions[kept]),
        "cov": _packed(fit.position_cov[kept]),
        **colours._asdict(),
        "colours": colours.colours.tolist(),
    }


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(array.astype("<f4").tobytes()).decode()


def _charts(fit: Fit) -> list[dict[str, Any]]:
    charts = (
        [_chart("levels", "Fixed effects", fit.coefficients)] if len(fit.coefficients) > 1 else []
    )
    charts += [_chart("curve", term, fit.curve(term)) for term in fit.smooth_terms]
    for term in fit.random_terms:
        if term == "dyad" and len(fit.nodes) > _MOST_DYAD_NODES:
            continue
        table, title = fit.random_effects(term), f"Random effect: {term}"
        if term == "interval" and len(table) == len(fit.positions):
            charts.append(_chart("curve", title, table.set_axis(fit.network.intervals)))
        elif len(table) <= _MOST_LEVELS:
            charts.append(_chart("levels", title, table.sort_values("estimate")))
    history = _numbers(fit.history, digits=12)
    steps = list(range(1, len(history) + 1))
    objective = {"kind": "line", "title": "Objective", "axis": "iteration"}
    return [*charts, {**objective, "x": steps, "estimate": history}]


def _chart(kind: str, title: str, table: pd.DataFrame) -> dict[str, Any]:
    index = table.index
    if kind == "levels":
        x = [level_name(level) for level in index]
    elif isinstance(index, pd.DatetimeIndex):
        x = [str(time) for time in index.tz_localize(None)]
    else:
        x = _numbers(index, digits=15)
    columns = {name: _numbers(table[name]) for name in ("estimate", "lower", "upper")}
    return {"kind": kind, "title": title, "axis": str(index.name or ""), "x": x, **columns}


def _numbers(values: Any, digits: int = 5) -> list[float | None]:
    """For JSON, in which a value that is not finite is null, and a gap in its chart."""
    return [float(f"{x:.{digits}g}") if np.isfinite(x) else None for x in np.asarray(values, float)]
