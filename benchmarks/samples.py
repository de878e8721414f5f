"""The scenario's data as networks, with the truth beside them."""

import numpy as np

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


def mean_kl(samples: list[ls.Simulation], fits: list[ls.Fit]) -> float:
    pairs = zip(samples, fits, strict=True)
    return float(np.mean([scenario.kl(truth.rates, fit.rates()) for truth, fit in pairs]))


def sparse_sample(nodes: int, intervals: int, directed: bool = True) -> ls.Network:
    """Poisson counts along the scenario's paths, with about five events per node and interval.

    Only the non-zero cells are kept, so it serves sizes whose dense counts would not fit.
    """
    random, cells = np.random.default_rng(2), []
    for interval, positions in enumerate(scenario.logistic_paths(nodes, intervals)):
        # Thinning: propose pairs evenly, and keep each with probability exp(−distance).
        sender, receiver = random.integers(nodes, size=(2, random.poisson(15 * nodes)))
        closeness = np.exp(-np.square(positions[sender] - positions[receiver]).sum(1))
        kept = (sender != receiver) & (random.random(len(sender)) < closeness)
        cells.append(np.stack([np.full(kept.sum(), interval), sender[kept], receiver[kept]]))
    where = np.concatenate(cells, axis=1)
    shape = (intervals, nodes, nodes)
    return ls.Network.from_cells(*where, np.ones(where.shape[1]), shape, directed)


def busiest(network: ls.Network, count: int) -> ls.Network:
    """The network among the nodes with the most events."""
    _, sender, receiver, value = network.cells
    totals = sum(np.bincount(end, value, len(network.nodes)) for end in (sender, receiver))
    return network.subset(network.nodes[place] for place in np.argsort(-totals)[:count])
