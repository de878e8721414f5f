"""The report: one HTML file that holds its own data and scripts, and needs no network."""

from __future__ import annotations

import base64
import html
import io
import json
import os
import uuid
from collections.abc import Callable
from importlib import resources, util
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from lsrem_jax.common.labels import counted
from lsrem_jax.errors import InputError
from lsrem_jax.plots.canvas import membership
from lsrem_jax.plots.checks import residuals
from lsrem_jax.plots.membership import alluvial
from lsrem_jax.plots.page import payload, prose

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_SCRIPTS = ("charts.js", "nodes.js", "picture.js", "controls.js")


def report(fit: Fit, path: str | os.PathLike[str], *, colour_by: Any = None) -> Path:
    """Write a page with the findings in words, the map, its groups and movers, and checks of fit.

    The page is one file of 5 to 30 MB that works offline. It replaces `path` only once it is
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
    network, summary = fit.network, fit.summary()
    count, nodes, dim = fit.positions.shape
    movers, group = fit.movers(), membership(fit)[0]
    checks = fit.check(100)
    checked = checks.attrs["nodes"]
    data = {
        "map": payload.map_data(fit, movers, colour_by) if dim else None,
        "charts": payload.charts(fit, summary.vanished),
    }
    kind = "two-mode" if network.two_mode else "directed" if network.directed else "undirected"
    facts = [counted(nodes, "node"), counted(count, "interval"), kind, counted(dim, "dimension")]
    flows = ""
    if (group != group[0]).any():
        flows = _picture(alluvial, fit, (9, 4), "The members of the groups over time")
    folder = resources.files("lsrem_jax.plots.page")
    page = Template((folder / "page.html").read_text("utf-8")).substitute(
        facts=" · ".join(facts),
        alert=html.escape("" if fit.converged else f"This fit did not converge. {fit.message}"),
        findings=prose.opening(fit, movers, checks, summary.warnings),
        groups=prose.groups_section(fit) + flows,
        movers=prose.movers_section(fit, movers),
        checks=prose.checks_table(checks),
        subset=f", among {checked:,} nodes taken at random" * (checked < nodes),
        residuals=_picture(residuals, fit, (4.2, 3.6), "Residuals against normal quantiles"),
        summary=summary._repr_html_(),
        # With no "<" left in it, the data cannot end its script element.
        data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c"),
        script="".join((folder / name).read_text("utf-8") for name in _SCRIPTS),
    )
    before, _, after = page.encode(errors="replace").rpartition(b"/* plotly */")
    return b"".join([before, _plotly_script(), after])


def _picture(draw: Callable[..., Any], fit: Fit, size: tuple[float, float], text: str) -> str:
    figure, image = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(fit, ax=figure.add_subplot()).spines[["top", "right"]].set_visible(False)
    figure.savefig(image, format="svg", metadata={"Date": None})
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{text}" src="data:image/svg+xml;base64,{source}">'


def _plotly_script() -> bytes:
    """Read from the installed package, which takes far less time than importing it."""
    spec = util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs plotly: pip install plotly", name="plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
