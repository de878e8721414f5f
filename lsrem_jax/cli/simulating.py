"""The `simulate` command."""

from typing import Annotated

import lsrem_jax as ls
from lsrem_jax.cli.flags import option
from lsrem_jax.cli.saved import CsvOut
from lsrem_jax.cli.spreadsheets import check_destination, deliver

Nodes = Annotated[int, option(None, "--nodes", "P", "How many nodes.")]
Intervals = Annotated[int, option(None, "--intervals", "N", "How many intervals of length 1.")]
Dim = Annotated[int, option(None, "--dim", "D", "Dimensions of the latent space.")]
Paths = Annotated[str, option(None, "--paths", "KIND", "logistic, walk or static.")]
Intercept = Annotated[float, option(None, "--intercept", "X", "The log-rate at distance zero.")]
Family = Annotated[str, option(None, "--family", "NAME", "poisson or negbin.")]
Dispersion = Annotated[float, option(None, "--dispersion", "X", "Of the negbin family.")]
Undirected = Annotated[bool, option(None, "--undirected", None, "One count for each pair.")]
StepVariance = Annotated[float, option(None, "--step-variance", "X", "Of a walk's steps.")]
Clusters = Annotated[int, option(None, "--clusters", "K", "Groups of nodes that move together.")]
Movers = Annotated[int, option(None, "--movers", "M", "Nodes that jump to another cluster.")]
Seed = Annotated[int, option(None, "--seed", "N", "The same seed gives the same events.")]


def simulate(
    out: CsvOut = None,
    nodes: Nodes = 10,
    intervals: Intervals = 100,
    dim: Dim = 2,
    paths: Paths = "logistic",
    intercept: Intercept = 2.0,
    family: Family = "poisson",
    dispersion: Dispersion = 1.0,
    undirected: Undirected = False,
    step_variance: StepVariance = 0.005,
    clusters: Clusters = 0,
    movers: Movers = 0,
    seed: Seed = 0,
) -> None:
    """Simulate an event log, to be fitted with --interval 1."""
    check_destination(out)
    simulation = ls.simulate(
        nodes,
        intervals,
        dim=dim,
        paths=paths,
        intercept=intercept,
        family=family,
        dispersion=dispersion,
        directed=not undirected,
        step_variance=step_variance,
        clusters=clusters,
        movers=movers,
        seed=seed,
    )
    deliver(simulation.events(), out)
