"""The scenarios' data as networks, with the truth beside them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

import lsrem_jax as ls
from benchmarks import scenario


def sample(
    nodes: int = 10,
    intervals: int = 100,
    dim: int = 2,
    intercept: float = 2.0,
    replicate: int = 0,
    directed: bool = False,
) -> ls.Simulation:
    """Poisson counts along the scenario's paths. Replicates differ only in their counts."""
    paths = scenario.logistic_paths(nodes, intervals, dim)
    rates = scenario.rates(paths, intercept)
    if directed:
        counts = np.random.default_rng(2 + replicate).poisson(rates) * ~np.eye(nodes, dtype=bool)
    else:
        counts = scenario.undirected_counts(rates, seed=2 + replicate)
    return ls.Simulation(ls.Network.from_counts(counts, directed), paths, rates)


def replicates(
    count: int, paths: np.ndarray, intercept: float = 2.0, overdispersed: bool = False
) -> list[ls.Simulation]:
    """Undirected data sets along the same paths. If overdispersed, the variance is μ + μ²."""
    rates, samples = scenario.rates(paths, intercept), []
    for replicate in range(count):
        bursts = np.random.default_rng([1, replicate]).exponential(size=rates.shape)
        counts = scenario.undirected_counts(
            rates * bursts if overdispersed else rates, 2 + replicate
        )
        samples.append(ls.Simulation(ls.Network.from_counts(counts), paths, rates))
    return samples


def restless(step: float, seed: int, absences: bool = False) -> ls.Simulation:
    """Undirected Poisson counts of `scenario.restless`."""
    paths, rates = scenario.restless(step, seed, absences)
    return ls.Simulation(ls.Network.from_counts(scenario.undirected_counts(rates)), paths, rates)


def with_every_effect(
    seed: int, nodes: int, intervals: int, drift: float = 0
) -> tuple[ls.Network, pd.DataFrame, dict[str, Any]]:
    """Directed negative binomial counts, the table of their dyad covariate x, and the truths.

    `drift` is the standard deviation of each tie's autoregression.
    """
    random = np.random.default_rng(seed)

    def autoregression(spread: float, *shape: int) -> np.ndarray:
        values = random.normal(0, spread, (intervals, *shape))
        for k in range(1, intervals):
            values[k] = 0.8 * values[k - 1] + 0.6 * values[k]
        return values

    paths = random.normal(0, 0.08, (intervals, nodes, 2)).cumsum(0)
    paths += random.normal(0, 0.6, (nodes, 2))
    own = random.normal(0, 0.5, (nodes, 2))
    levels = own + autoregression(0.5, nodes, 2) + random.normal(0, 0.25, (intervals, nodes, 2))
    interval, (dyad, x) = random.normal(0, 0.3, intervals), random.normal(size=(2, nodes, nodes))
    eta = levels[:, :, None, 0] + levels[:, None, :, 1] + interval[:, None, None]
    eta += 0.3 * dyad + 0.3 * x + (autoregression(drift, nodes, nodes) if drift else 0)
    rates = scenario.rates(paths, 1.5) * np.exp(eta)
    counts = random.poisson(rates * random.gamma(10, 0.1, rates.shape)) * (1 - np.eye(nodes))

    sender, receiver = pairs = np.nonzero(~np.eye(nodes, dtype=bool))
    variances = {"step": 0.08**2, "sender": 0.25, "receiver": 0.25, "dyad": 0.09, "interval": 0.09}
    for role in ("sender", "receiver"):
        variances |= {f"activity ({role}, persistent)": 0.25, f"activity ({role}, passing)": 0.0625}
    truths = {"paths": paths, "rates": rates, "levels": levels, "x": 0.3}
    truths |= {"sender": own[:, 0], "dyad": 0.3 * dyad[pairs], "interval": interval}
    truths["variances"] = variances | {"drift": drift**2, "dispersion": 0.1}
    covariates = pd.DataFrame({"sender": sender, "receiver": receiver, "x": x[pairs]})
    return ls.Network.from_counts(counts, directed=True), covariates, truths


def geography(seed: int) -> ls.Simulation:
    """The network of `scenario.geography` and its one map. The rates are not kept."""
    places, counts = scenario.geography(seed)
    return ls.Simulation(ls.Network.from_counts(counts, True), places[np.newaxis], np.zeros(0))


def sparse_log(nodes: int, seed: int = 0) -> tuple[np.ndarray, ls.Network]:
    """The paths and the network of `scenario.sparse_log`, which is never held dense."""
    paths, events = scenario.sparse_log(nodes, seed)
    sender, receiver, interval = events.T
    cells = interval, sender, receiver, np.ones(len(events))
    return paths, ls.Network.from_cells(*cells, (len(paths), nodes, nodes), directed=True)


def real(name: str, interval: str) -> ls.Network:
    """One of `ls.datasets`, with the journals from 1950, when their table is complete."""
    start = "1950" if name == "journals" else None
    return getattr(ls.datasets, name)().to_network(interval, name != "workplace", start=start)


def working_days() -> ls.Network:
    """The workplace contacts by day, without the days on which nobody met."""
    network = real("workplace", "1D")
    counts = network.counts
    return ls.Network.from_counts(counts[counts.any((1, 2))], nodes=network.nodes)


def football(first: int = 2006, teams: int = 120) -> tuple[ls.Network, np.ndarray]:
    """Thirteen seasons among the busiest teams, and each team's (season, team) conference.

    Two conferences that were renamed have their later names.
    """
    games = ls.datasets.football().between(str(first), str(first + 13)).busiest(teams)
    network = games.to_network("1Y", directed=False)
    table = ls.datasets.football_conferences().pivot(index="season", columns="node")["conference"]
    table = table.replace({"Pac-10": "Pac-12", "Big East": "American Athletic"})
    return network, table.loc[first : first + 12, list(network.nodes)].ffill().bfill().to_numpy(str)


def departments(nodes: Iterable[object]) -> np.ndarray:
    """Of these nodes of the workplace."""
    table = ls.datasets.workplace_metadata().astype(str).set_index("node")
    return table.loc[list(map(str, nodes)), "department"].to_numpy()


def busiest(network: ls.Network, count: int) -> ls.Network:
    """The network among the nodes with the most events."""
    _, sender, receiver, value = network.cells
    totals = sum(np.bincount(end, value, len(network.nodes)) for end in (sender, receiver))
    return network.subset(network.nodes[place] for place in np.argsort(-totals)[:count])
