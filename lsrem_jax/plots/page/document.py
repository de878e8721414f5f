"""The report: one HTML file that holds its own data and scripts, and needs no network."""

from __future__ import annotations

import base64
import html
import io
import os
import uuid
from importlib import resources, util
from pathlib import Path, PurePath
from string import Template
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lsrem_jax.errors import InputError
from lsrem_jax.plots.attributes import node_attribute, node_attributes
from lsrem_jax.plots.checks import residuals
from lsrem_jax.plots.colours import colouring
from lsrem_jax.plots.membership import alluvial
from lsrem_jax.plots.page import adequacy, markup, sections
from lsrem_jax.plots.page.assessment import Assessment
from lsrem_jax.plots.page.packing import as_json
from lsrem_jax.plots.page.payload import page_data
from lsrem_jax.plots.page.remedies import remedies
from lsrem_jax.results.geometry import motion

if TYPE_CHECKING:
    from lsrem_jax.results.fit import Fit

_STYLES = ("screen.css", "paper.css")
_SCRIPTS = (
    "common nodes charts lists panel search positions viewport picture gestures controls main"
)


def report(
    fit: Fit, path: str | os.PathLike[str], *, colour_by: Any = None, attributes: Any = None
) -> Path:
    """Write an HTML page: a verdict in plain words, the map, its groups, movers and leavers.

    The page is one file of 5 to 30 MB that works offline. It replaces `path` only once it is
    complete. Returns the path.

    Args:
        colour_by: A node attribute, as in `paths`. If it is a table, a node's panel lists all of
            its columns.
        attributes: A table or file with a column of nodes, whose other columns the panel lists too.
    """
    sources = [source for source in (colour_by, attributes) if source is not None]
    columns = {k: x for source in sources for k, x in node_attributes(source, fit.nodes).items()}
    return write_report(Assessment.of(fit), Path(path).expanduser(), colour_by, columns)


def write_report(
    found: Assessment, path: Path, colour_by: Any, attributes: dict[str, list[str]]
) -> Path:
    """`attributes` are as from `node_attributes`."""
    page = _page(found, colour_by, attributes)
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


def _page(found: Assessment, colour_by: Any, attributes: dict[str, list[str]]) -> bytes:
    fit, folder = found.fit, resources.files("lsrem_jax.plots.page") / "static"
    colour_by = None if colour_by is None else node_attribute(colour_by, fit.nodes)
    attribute = None if colour_by is None else colouring(fit.nodes, colour_by)
    file, has_groups = sections.data_file(found), found.group.max() > 1

    def read(name: str) -> str:
        return (folder / name).read_text("utf-8")

    page = Template(read("page.html")).substitute(
        title=html.escape(f"Latent space fit{f' of {PurePath(file).name}' if file else ''}"),
        style="".join(map(read, _STYLES)),
        facts=sections.facts(found),
        origin=sections.origin(found),
        findings=sections.findings(found),
        warnings=sections.titled_list(
            "warnings", "Warnings", [*map(sections.warning, found.warnings)]
        ),
        remedies=sections.titled_list("remedies", "What to try", remedies(found)),
        notes=sections.titled_list(
            "notes", "How the data were read", [*map(html.escape, found.notes)]
        ),
        groups_hidden="" if has_groups else "hidden",
        groups=sections.groups_table(found, attribute) + _flows(found, colour_by)
        if has_groups
        else "",
        motion=markup.percent(motion(fit.positions)) if found.dim else "",
        basis=sections.turnover_basis(found),
        checks=adequacy.checks_section(found),
        residuals=_residuals(fit),
        summary=found.summary._repr_html_(),
        script="".join(read(f"{name}.js") for name in _SCRIPTS.split()),
    )
    # The template's own marks are the last in the page, whatever the labels above them hold.
    before, _, after = page.encode(errors="replace").rpartition(b"/* plotly */")
    before, _, between = before.rpartition(b"/* data */")
    data = as_json(page_data(found, colour_by, attributes))
    return b"".join([before, data, between, _plotly_script(), after])


def _flows(found: Assessment, colour_by: Any) -> str:
    """The alluvial chart if any node changes group, drawn for a wide and for a narrow window."""
    if (found.group == found.group[0]).all():
        return ""
    height = 3.4 + 0.1 * max(int(found.group.max()) - 6, 0)
    wide, narrow = (
        alluvial(found.fit, colour_by=colour_by, ax=_axes(*size))
        for size in ((8.5, height + 0.6), (4.2, height + 0.6))
    )
    narrow.tick_params(axis="x", labelrotation=70, labelsize="small")
    if (legend := narrow.get_legend()) is not None:
        legend.remove()  # it would take half of the width, and the table above has the colours
    text = "The members of the groups over time"
    return _image(wide, text, "wide") + _image(narrow, text, "narrow")


def _residuals(fit: Fit) -> str:
    ax = residuals(fit, ax=_axes(4.2, 3.2))
    ax.lines[0].set_color("0.25")  # on this page, colours are kept for the nodes
    return _image(ax, "Residuals against normal quantiles")


def _axes(width: float, height: float) -> Axes:
    ax = Figure(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _image(ax: Axes, text: str, kind: str = "") -> str:
    image = io.BytesIO()
    ax.figure.figure.savefig(image, format="svg", metadata={"Date": None})
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img class="{kind}" alt="{text}" src="data:image/svg+xml;base64,{source}">'


def _plotly_script() -> bytes:
    """Read plotly.js from the installed package, which is far quicker than importing plotly."""
    spec = util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs plotly: pip install plotly", name="plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
