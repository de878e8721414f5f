"""The commands that fit models to a file: `fit` and `select`."""

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import lsrem_jax as ls
from lsrem_jax.cli.flags import (
    BatchOptions,
    CandidateOptions,
    ColourOptions,
    FittingOptions,
    Method,
    ModelOptions,
    StartOptions,
    option,
)
from lsrem_jax.cli.messages import is_watched, say, show
from lsrem_jax.cli.outputs import check_writable, is_among, staged
from lsrem_jax.cli.reading import BinningOptions, File, ReadingOptions, expand_options, load_network
from lsrem_jax.cli.spreadsheets import check_destination, deliver, write_csv

if TYPE_CHECKING:
    from lsrem_jax.network.network import Network
    from lsrem_jax.results.fit import Fit

RESULTS = (
    "positions.csv",
    "groups.csv",
    "movers.csv",
    "activity.csv",
    "presence.csv",
    "effects.csv",
    "summary.json",
    "fit.lsrem",
    "report.html",
    "paths.png",
)
TableOut = Annotated[Path | None, option(None, "--out", "FILE", "Write the table as CSV too.")]


@expand_options
def fit(
    file: File,
    out: Annotated[Path, option(None, "--out", "DIR", "The folder for the results.")],
    binning: BinningOptions,
    model: ModelOptions,
    fitting: FittingOptions,
    earlier: StartOptions,
    colours: ColourOptions,
    reading: ReadingOptions,
    method: Method = "variational",
) -> None:
    """Fit a model, and write its tables, a picture and a report."""
    inputs = [file, colours.colour_by, *side_tables(binning, fitting)]
    # A table of stays may well have this name and lie there. It then stays as it is.
    names = [x for x in RESULTS if x != "presence.csv" or not is_among(out / x, inputs)]
    check_writable(out, names, inputs)
    options = model.keywords() | fitting.keywords() | earlier.keywords()
    network = load_network(file, reading, binning)
    attribute = colours.attribute(network.nodes)
    say(f"Fitting {network}")
    _share_the_work(network)
    result = ls.fit(network, method=method, **options, progress=is_watched())
    summary = result.summary()
    with staged(out) as draft:
        write_csv(result.positions_table(), draft / "positions.csv")
        write_csv(result.groups(), draft / "groups.csv")
        write_csv(result.movers().reset_index(), draft / "movers.csv")
        _write_activity(result, draft / "activity.csv")
        if "presence.csv" in names:
            _write_presence(result, draft / "presence.csv")
        write_csv(result.effects_table(), draft / "effects.csv")
        _write_json(summary.to_dict(), draft / "summary.json")
        result.save(draft / "fit.lsrem")
        ls.plots.report(result, draft / "report.html", colour_by=attribute)
        _draw_paths(result, attribute, draft / "paths.png")
    show(summary)
    if result.positions.shape[2]:
        from lsrem_jax.plots.page.prose import plain_findings

        say(f"\n{plain_findings(result)}\n")
    caveat = "" if result.converged else "The fit did not converge, so these are its last values. "
    say(f"{caveat}Wrote {', '.join(names)} to {out}")


@expand_options
def select(
    file: File,
    binning: BinningOptions,
    candidates: CandidateOptions,
    fitting: FittingOptions,
    reading: ReadingOptions,
    folds: Annotated[int, option(None, "--folds", "K", "Folds of the cross-validation.")] = 5,
    out: TableOut = None,
) -> None:
    """Compare models on held-out cells, best first: by default, dimensions 1, 2 and 3."""
    check_destination(out, file, *side_tables(binning, fitting))
    choices = candidates.keywords() | fitting.keywords()
    network = load_network(file, reading, binning)
    say(f"Comparing models of {network}")
    table = ls.select(network, folds=folds, progress=is_watched(), **choices)
    show(table.to_string(index=False))
    if out is not None:
        deliver(table, out)


def _share_the_work(network: "Network") -> None:
    """Several devices speed up a large exact fit. In a sampled one they mostly add memory."""
    from lsrem_jax.problem import tiling
    from lsrem_jax.runtime.devices import use_cores

    if 0.1 < tiling.pair_count(network) * network.shape[0] / tiling.EXACT_CELLS <= 1:
        use_cores()


def side_tables(binning: BinningOptions, fitting: BatchOptions) -> list[Any]:
    """The inputs that options name, which no result may be written over."""
    return [binning.exposure, binning.presence, *(fitting.covariates or ())]


def _write_activity(result: "Fit", path: Path) -> None:
    from lsrem_jax.plots.levels import activity_table

    if (table := activity_table(result)) is None:  # so that an earlier run's is not left
        path.write_text("interval,node,role,estimate,lower,upper\n")
    else:
        write_csv(table, path)


def _write_presence(result: "Fit", path: Path) -> None:
    if result._analysis.knows_presence:
        write_csv(result.presence(), path)
    else:
        path.write_text("interval,node,probability\n")


def _write_json(facts: dict[str, Any], path: Path) -> None:
    """JSON has no infinity, and a long fit must not be lost for want of one."""

    def null(constant: str) -> None:
        warnings.warn(f"The summary holds {constant}, which is null in {path.name}.", stacklevel=1)

    finite = json.loads(json.dumps(facts), parse_constant=null)
    path.write_text(json.dumps(finite, indent=2) + "\n")


def _draw_paths(result: "Fit", attribute: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 6.5), dpi=130, layout="constrained")
    if result.positions.shape[2]:
        ax = ls.plots.paths(result, colour_by=attribute, ax=figure.add_subplot())
        ax.spines[["top", "right"]].set_visible(False)
    else:  # still a picture, so that an earlier run's does not pass for this one's
        figure.text(0.5, 0.5, "This model has no latent space (--dim 0).", ha="center")
    figure.savefig(path, pil_kwargs={"compress_level": 3})
