"""The `simulate` command."""

import dataclasses
from typing import Annotated

import lsrem_jax as ls
from lsrem_jax.cli.flags import option
from lsrem_jax.cli.reading import expand_options
from lsrem_jax.cli.saved import CsvOut
from lsrem_jax.cli.spreadsheets import check_destination, deliver

_PANEL = "Simulation"

Nodes = Annotated[int, option(_PANEL, "--nodes", "P", "How many nodes.")]
Intervals = Annotated[int, option(_PANEL, "--intervals", "N", "How many intervals of length 1.")]
Dim = Annotated[int, option(None, "--dim", "D", "Dimensions of the latent space.")]
Paths = Annotated[
    str, option(_PANEL, "--paths", "KIND", "The true paths: logistic, walk or static.")
]
Intercept = Annotated[float, option(_PANEL, "--intercept", "X", "The log-rate at distance zero.")]
Family = Annotated[str, option(None, "--family", "NAME", "poisson or negbin.")]
Dispersion = Annotated[
    float, option(_PANEL, "--dispersion", "X", "The dispersion of the negbin family.")
]
Undirected = Annotated[bool, option(None, "--undirected", None, "One count for each pair.")]
StepVariance = Annotated[
    float, option(_PANEL, "--step-variance", "X", "The variance of a walk's steps.")
]
Clusters = Annotated[int, option(_PANEL, "--clusters", "K", "Groups of nodes that move together.")]
Movers = Annotated[int, option(_PANEL, "--movers", "M", "Nodes that jump to another cluster.")]
Seed = Annotated[int, option(None, "--seed", "N", "The same seed gives the same events.")]


@dataclasses.dataclass(frozen=True)
class SimulationOptions:
    """The size of a simulated network, and its true paths and rates."""

    nodes: Nodes = 10
    intervals: Intervals = 100
    paths: Paths = "logistic"
    intercept: Intercept = 2.0
    dispersion: Dispersion = 1.0
    step_variance: StepVariance = 0.005
    clusters: Clusters = 0
    movers: Movers = 0


@expand_options
def simulate(
    simulation: SimulationOptions,
    out: CsvOut = None,
    dim: Dim = 2,
    family: Family = "poisson",
    undirected: Undirected = False,
    seed: Seed = 0,
) -> None:
    """Simulate an event log, to be fitted with --interval 1."""
    check_destination(out)
    drawn = ls.simulate(
        **dataclasses.asdict(simulation), dim=dim, family=family, directed=not undirected, seed=seed
    )
    deliver(drawn.events(), out)
