"""The commands that fit models to a file: `fit` and `select`."""

import json
import os
import shlex
import subprocess
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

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
from lsrem_jax.cli.messages import has_terminal, say, show
from lsrem_jax.cli.outputs import check_writable, is_among, staged
from lsrem_jax.cli.reading import BinningOptions, File, ReadingOptions, expand_options, load_network
from lsrem_jax.cli.saved import panel_attributes
from lsrem_jax.cli.spreadsheets import check_destination, deliver, write_csv
from lsrem_jax.results.provenance import Provenance, recorded_warnings, without_secrets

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
    context: typer.Context,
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
    # The user's table of stays may itself be presence.csv in that folder. It is then left alone.
    names = [x for x in RESULTS if x != "presence.csv" or not is_among(out / x, inputs)]
    check_writable(out, names, inputs)
    options = model.keywords() | fitting.keywords() | earlier.keywords()
    with recorded_warnings() as raised:
        network = load_network(file, reading, binning)
        attribute = colours.attribute(network.nodes)
        attributes = panel_attributes(colours, attribute, network.nodes)
        say(f"Fitting {network}")
        _use_several_cores(network)
        result = ls.fit(network, method=method, **options, progress=has_terminal())
        # Standard errors are computed on demand, and their warnings belong in the record too.
        effects, positions = result.effects_table(), result.positions_table()
    words = [without_secrets(word) for word in _typed_words(context)]
    command = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
    result._provenance = Provenance(without_secrets(str(file)), command, tuple(raised))
    from lsrem_jax.plots.page.assessment import Assessment
    from lsrem_jax.plots.page.document import write_report
    from lsrem_jax.plots.page.verdict import plain_verdict

    found = Assessment.of(result)
    with staged(out) as draft:
        write_csv(positions, draft / "positions.csv")
        write_csv(result.groups(), draft / "groups.csv")
        write_csv(found.movers.reset_index(), draft / "movers.csv")
        _write_activity(result, draft / "activity.csv")
        if "presence.csv" in names:
            _write_presence(result, draft / "presence.csv")
        write_csv(effects, draft / "effects.csv")
        _write_json(found.summary.to_dict(), draft / "summary.json")
        result.save(draft / "fit.lsrem")
        write_report(found, draft / "report.html", attribute, attributes)
        _draw_paths(result, attribute, draft / "paths.png")
    show(found.summary)
    say(f"\n{plain_verdict(found)}\n")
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
    table = ls.select(network, folds=folds, progress=has_terminal(), **choices)
    show(table.to_string(index=False))
    if out is not None:
        deliver(table, out)


def _typed_words(context: typer.Context) -> list[str]:
    """The words of this command, rebuilt from the options that were given, in their order."""
    parameters, words = {x.name: x for x in context.command.params}, []
    for name, value in context.params.items():
        source, parameter = context.get_parameter_source(name), parameters[name]
        if source is None or source.name != "COMMANDLINE":
            continue
        if parameter.param_type_name == "argument":
            words.insert(0, str(value))
        elif isinstance(value, bool):
            words.append((parameter.opts if value else parameter.secondary_opts)[0])
        else:
            for item in value if parameter.multiple else [value]:
                words += [parameter.opts[0], str(item)]
    return ["lsrem", "fit", *words]


def _use_several_cores(network: "Network") -> None:
    """Share a large exact fit among the cores. A sampled fit would only use more memory."""
    from lsrem_jax.problem import tiling
    from lsrem_jax.runtime.devices import use_cores

    if 0.1 < tiling.pair_count(network) * network.shape[0] / tiling.EXACT_CELLS <= 1:
        use_cores()


def side_tables(binning: BinningOptions, fitting: BatchOptions) -> list[Any]:
    """The input files that options name. No result may be written over them."""
    return [binning.exposure, binning.presence, *(fitting.covariates or ())]


def _write_activity(result: "Fit", path: Path) -> None:
    from lsrem_jax.plots.levels import activity_table

    if (table := activity_table(result)) is None:  # an empty table replaces an earlier run's
        path.write_text("interval,node,role,estimate,lower,upper\n")
    else:
        write_csv(table, path)


def _write_presence(result: "Fit", path: Path) -> None:
    if result._analysis.knows_presence:
        write_csv(result.presence(), path)
    else:
        path.write_text("interval,node,probability\n")


def _write_json(facts: dict[str, Any], path: Path) -> None:
    """JSON has no infinity or NaN. They become null with a warning, so that the fit is not lost."""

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
    else:  # write a picture anyway, to replace that of an earlier run
        figure.text(0.5, 0.5, "This model has no latent space (--dim 0).", ha="center")
    figure.savefig(path, pil_kwargs={"compress_level": 3})
