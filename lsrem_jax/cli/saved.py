"""The commands that start from a saved fit: `forecast` and `report`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import lsrem_jax as ls
from lsrem_jax.cli.flags import ColourOptions, option, saved_file
from lsrem_jax.cli.messages import say
from lsrem_jax.cli.outputs import staged
from lsrem_jax.cli.reading import expand_options
from lsrem_jax.cli.spreadsheets import check_destination, deliver

SavedFit = Annotated[
    Path, typer.Argument(metavar="FIT", help="A saved fit, or the folder that `lsrem fit` wrote.")
]
CsvOut = Annotated[
    Path | None, option(None, "--out", "FILE", "The CSV file; by default, standard output.")
]


def forecast(
    fit: SavedFit,
    steps: Annotated[int, option(None, "--steps", "N", "How many intervals ahead.")] = 1,
    level: Annotated[float, option(None, "--level", "P", "Probability of the bounds.")] = 0.95,
    out: CsvOut = None,
    top: Annotated[
        int | None, option(None, "--top", "K", "Only each node's K likeliest partners.")
    ] = None,
) -> None:
    """Forecast the rate of each pair in the coming intervals, with bounds."""
    source = saved_file(fit)
    check_destination(out, source)
    deliver(ls.load(source).forecast(steps).to_frame(level, top=top), out)


@expand_options
def report(
    fit: SavedFit,
    colours: ColourOptions,
    out: Annotated[
        Path | None, option(None, "--out", "FILE", "By default, report.html beside the fit.")
    ] = None,
) -> None:
    """Write the HTML report of a saved fit."""
    from lsrem_jax.plots.page.assessment import Assessment
    from lsrem_jax.plots.page.document import write_report

    source = saved_file(fit)
    out = out or source.parent / "report.html"
    check_destination(out, source, colours.colour_by)
    result = ls.load(source)
    attribute = colours.attribute(result.nodes)
    attributes = panel_attributes(colours, attribute, result.nodes)
    found = Assessment.of(result)
    with staged(out.parent) as draft:
        write_report(found, draft / out.name, attribute, attributes)
    say(f"Wrote {out}")


def panel_attributes(
    colours: ColourOptions, attribute: Any, nodes: Sequence[Any]
) -> dict[str, list[str]]:
    """Every column of the --colour-by table. A pipe has been read, so it gives just `attribute`."""
    from lsrem_jax.plots.attributes import node_attributes

    if colours.colour_by is None:
        return {}
    return node_attributes(colours.colour_by if colours.colour_by.is_file() else attribute, nodes)
