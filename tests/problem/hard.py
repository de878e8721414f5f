"""Undirected counts that strain a fit, all of one shape."""

import numpy as np

from benchmarks import scenario
from tests.problem.truth import INTERVALS, NODES, PATHS


def _counts(mean):
    return scenario.undirected_counts(mean).astype(float)


def ordinary():
    return _counts(scenario.rates(PATHS, 2))


def long_empty_stretches():
    counts = ordinary()
    counts[:8] = counts[11:27] = 0
    return counts


def silent_nodes():
    counts = ordinary()
    counts[:, :3] = counts[:, :, :3] = 0
    return counts


def disconnected_groups():
    group = np.arange(NODES) % 2
    return ordinary() * (group[:, None] == group)


def star():
    mean = np.zeros((INTERVALS, NODES, NODES))
    mean[:, 0] = 5
    return _counts(mean)


def one_burst():
    counts = _counts(scenario.rates(PATHS, 0))
    counts[12, 2, 5] = counts[12, 5, 2] = 100_000
    return counts


def counts_to_a_billion():
    return _counts(scenario.rates(PATHS, np.log(1e9)))


def sudden_jump():
    paths = np.concatenate([PATHS[:15], PATHS[15:, ::-1]])
    return _counts(scenario.rates(paths, 3))


def one_event():
    counts = np.zeros((INTERVALS, NODES, NODES))
    counts[7, 1, 2] = counts[7, 2, 1] = 1
    return counts


def late_arrivals():
    """Until the last interval, three nodes are amid others that they do not meet."""
    counts = _counts(scenario.rates(PATHS, 0))
    counts[:-1, :3] = counts[:-1, :, :3] = 0
    counts[-1, :3, 3:] += 10
    counts[-1, 3:, :3] += 10
    return counts


def all_alike():
    return scenario.mirrored(np.full((INTERVALS, NODES, NODES), 3.0))


CASES = (
    long_empty_stretches,
    silent_nodes,
    disconnected_groups,
    star,
    one_burst,
    counts_to_a_billion,
    sudden_jump,
    one_event,
    all_alike,
    late_arrivals,
)
