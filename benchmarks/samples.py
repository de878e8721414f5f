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
    """Poisson counts along the scenario's paths. Replicates share the paths and differ in counts."""
    paths = scenario.logistic_paths(nodes, intervals, dim)
    rates = scenario.rates(paths, intercept)
    if directed:
        counts = np.random.default_rng(2 + replicate).poisson(rates) * ~np.eye(nodes, dtype=bool)
    else:
        counts = scenario.undirected_counts(rates, seed=2 + replicate)
    return ls.Simulation(ls.Network.from_counts(counts, directed), paths, rates)


def mean_kl(samples: list[ls.Simulation], fits: list[ls.Fit]) -> float:
    pairs = zip(samples, fits, strict=True)
    return float(np.mean([scenario.kl(truth.rates, fit.rates()) for truth, fit in pairs]))
