"""The `compare` command: methods side by side, on files or on simulated networks."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lsrem_jax as ls
from lsrem_jax.cli.fitting import TableOut, side_tables
from lsrem_jax.cli.flags import BatchOptions, ModelOptions, StartOptions, split
from lsrem_jax.cli.messages import has_terminal, say, show
from lsrem_jax.cli.reading import BinningOptions, ReadingOptions, expand_options, load_network
from lsrem_jax.cli.simulating import SimulationOptions
from lsrem_jax.cli.spreadsheets import check_destination, deliver
from lsrem_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Files = Annotated[
    list[Path] | None,
    typer.Argument(metavar="FILE", help="Events or counts, as for fit.", show_default=False),
]
Methods = Annotated[
    list[str] | None,
    typer.Option(
        "--methods",
        "--method",
        metavar="NAME,...",
        help="Any of ekf, ukf and variational; ekf,ukf by default.",
    ),
]
Simulate = Annotated[
    int | None,
    typer.Option(
        "--simulate", metavar="N", min=1, help="In place of files, draw N networks from the model."
    ),
]


@expand_options
def compare(
    binning: BinningOptions,
    model: ModelOptions,
    fitting: BatchOptions,
    earlier: StartOptions,
    simulation: SimulationOptions,
    reading: ReadingOptions,
    files: Files = None,
    methods: Methods = None,
    simulate: Simulate = None,
    out: TableOut = None,
) -> None:
    """Compare methods on the same networks: their time, estimates and, if simulated, accuracy."""
    files = files or []
    if bool(files) == (simulate is not None):
        raise InputError("Give either files, or --simulate N to draw N networks from the model.")
    check_destination(out, *files, *side_tables(binning, fitting))
    options = model.keywords() | fitting.keywords() | earlier.keywords()
    if simulate is None:
        _refuse_unused("--simulate", simulation)
        if len(set(files)) < len(files):
            raise InputError(f"{max(files, key=files.count)} is given twice.")
        networks = {str(file): load_network(file, reading, binning) for file in files}
    else:
        _refuse_unused("files", reading, dataclasses.replace(binning, undirected=False))
        networks = ls.simulate_batch(
            simulate,
            **dataclasses.asdict(simulation),
            dim=2 if options["dim"] == "auto" else options["dim"],
            family=model.family,
            distance=model.distance,
            directed=not binning.undirected,
            seed=fitting.seed,
        )
    names = split(methods) or ["ekf", "ukf"]
    say(f"Comparing {', '.join(names)} on {len(networks)} network{'s' * (len(networks) > 1)}")
    table = ls.compare(networks, names, **options, progress=has_terminal())
    show(_by_method(table).to_string(index=False, float_format="{:.4g}".format))
    if out is not None:
        deliver(table, out)


def _refuse_unused(purpose: str, *groups: Any) -> None:
    for group in groups:
        for field in dataclasses.fields(group):
            if getattr(group, field.name) != field.default:
                raise InputError(f"--{field.name.replace('_', '-')} applies only to {purpose}.")


def _by_method(table: "pd.DataFrame") -> "pd.DataFrame":
    """One row for each method. Times are totals over the networks; means skip missing values."""
    columns = {"networks": ("network", "size"), "converged": ("converged", "sum")}
    columns |= {name: (name, "sum") for name in ("compile_seconds", "run_seconds")}
    columns |= {"median_iterations": ("iterations", "median")}
    columns |= {"mean_kl": ("kl", "mean")} if "kl" in table else {}
    return table.groupby("method", sort=False).agg(**columns).reset_index()
