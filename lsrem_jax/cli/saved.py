"""The commands that start from a saved fit: `forecast` and `report`."""

from pathlib import Path
from typing import Annotated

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
    source = saved_file(fit)
    out = out or source.parent / "report.html"
    check_destination(out, source, colours.colour_by)
    result = ls.load(source)
    attribute = colours.attribute(result.nodes)
    with staged(out.parent) as draft:
        ls.plots.report(result, draft / out.name, colour_by=attribute)
    say(f"Wrote {out}")
