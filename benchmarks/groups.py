"""Whether `groups` and `movers` find what is there, and nothing else.

    python -m benchmarks.groups [simulated] [workplace] [size] [--seeds 20] [--quick]

The simulated networks have 40 nodes, 20 intervals and Poisson counts, and get the default model.
"""

import time
from argparse import Namespace
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import comb

import lsrem_jax as ls
from benchmarks import harness
from benchmarks.harness import Table
from lsrem_jax.results.structure.groups import find_groups
from lsrem_jax.results.structure.movers import find_moves

_NODES, _INTERVALS = 40, 20
#: The method was tuned on lower seeds.
_FIRST_SEED = 1000
_CORNERS = np.array([[-1.0, -1], [-1, 1], [1, 1], [1, -1]])


class Scene(NamedTuple):
    """(interval, node) arrays of the true positions and groups, and the counts drawn from them."""

    paths: np.ndarray
    groups: np.ndarray
    counts: np.ndarray


def scene(layout: str, jumps: int, activity: str, seed: int) -> Scene:
    """Four groups with a spread of 0.25 and centres 2 apart, or a blob, or a ring.

    `jumps` nodes leap once, in the middle half of the time: to another group, or 1.5 away.
    A "restless" node's log activity is an autoregression, and a quarter of its time it is absent.
    A "steady" one has a constant level, and a "low" one a seventh of those events.
    """
    rng = np.random.default_rng(seed)
    groups = np.tile(np.arange(_NODES) % 4 * (layout == "groups"), (_INTERVALS, 1))
    angle = rng.uniform(0, 2 * np.pi, _NODES)
    heading, noise = np.c_[np.cos(angle), np.sin(angle)], rng.normal(size=(_NODES, 2))
    places = {"groups": 0.25 * noise, "blob": 0.8 * noise, "ring": 1.5 * heading + 0.15 * noise}
    paths = np.tile(places[layout], (_INTERVALS, 1, 1))
    for node in rng.choice(_NODES, jumps, replace=False):
        when = rng.integers(_INTERVALS // 4, 3 * _INTERVALS // 4)
        if layout == "groups":
            groups[when:, node] = (groups[0, node] + rng.integers(1, 4)) % 4
        else:
            paths[when:, node] += 1.5 * heading[node]
    if layout == "groups":
        paths += _CORNERS[groups]
    levels = rng.normal(size=(_INTERVALS, 2, _NODES))
    for k in range(1, _INTERVALS):
        levels[k] = 0.8 * levels[k - 1] + 0.6 * levels[k]
    busy = np.exp(0.8 * levels[:, 0]) * (levels[:, 1] > -0.67)
    if activity != "restless":
        busy[:] = {"steady": 1, "low": np.exp(-1)}[activity]
    squares = np.sum((paths[:, :, None] - paths[:, None]) ** 2, -1)
    counts = np.triu(rng.poisson(np.exp(1 - squares) * busy[:, :, None] * busy[:, None]), 1)
    return Scene(paths, groups, counts + counts.swapaxes(1, 2))


def accuracy(true: np.ndarray, found: np.ndarray) -> float:
    """The share of equal labels, under the one naming of the groups that makes it largest."""
    both = pd.crosstab(true.ravel(), found.ravel()).to_numpy()
    return both[linear_sum_assignment(both, maximize=True)].sum() / true.size


def adjusted_rand(a: Iterable, b: Iterable) -> float:
    both = pd.crosstab(np.array(list(a)), np.array(list(b))).to_numpy()
    together, rows, columns = (comb(x, 2).sum() for x in (both, both.sum(1), both.sum(0)))
    chance = rows * columns / comb(both.sum(), 2)
    return (together - chance) / ((rows + columns) / 2 - chance)


def scores(truth: Scene, fit: ls.Fit) -> dict[str, float]:
    found, movers = fit.groups()["group"].to_numpy().reshape(truth.groups.shape), fit.movers()
    steps = np.linalg.norm(np.diff(truth.paths, axis=0), axis=-1)
    far, when, moved = steps.sum(0), steps.argmax(0) + 1, movers["moved"].to_numpy()
    jumped = movers.assign(far=far, date=when)[far > 0]
    return {
        "number_right": len(np.unique(found)) == len(np.unique(truth.groups)),
        "labels_right": accuracy(truth.groups, found),
        "false_discoveries": np.sum(moved & (far == 0)) / max(moved.sum(), 1),
        "jumps_found": jumped["moved"].mean(),
        "band_holds_jump": jumped["far"].between(jumped["lower"], jumped["upper"]).mean(),
        "dated_within_one": ((jumped["fastest"].astype(float) - jumped["date"]).abs() <= 1).mean(),
    }


SCENES = [
    ("groups", 5, "steady"),
    ("groups", 5, "low"),
    ("groups", 5, "restless"),
    ("groups", 0, "restless"),
    ("blob", 0, "restless"),
    ("blob", 3, "restless"),
    ("ring", 0, "restless"),
]


def simulated(table: Table, options: Namespace) -> None:
    """Percentages, as means over the seeds. `false discoveries` is the false discovery rate of
    `moved` at a level of 5%.
    """
    for layout, jumps, activity in SCENES[:1] if options.quick else SCENES:
        seeds = range(_FIRST_SEED, _FIRST_SEED + (2 if options.quick else options.seeds))
        truths = [scene(layout, jumps, activity, seed) for seed in seeds]
        fits = (ls.fit(ls.Network.from_counts(truth.counts)) for truth in truths)
        means = 100 * pd.DataFrame(map(scores, truths, fits)).mean()
        table.add(layout=layout, jumps=jumps, activity=activity, **means.to_dict())


def workplace(table: Table, options: Namespace) -> None:
    """The adjusted Rand index with the five departments. A node's group is its most frequent one.
    Louvain runs on the pooled counts, with ten seeds.
    """
    import networkx as nx

    harness.use_local_data()
    network = ls.datasets.workplace().to_network("1D", directed=False)
    departments = ls.datasets.workplace_metadata().set_index("node")["department"]
    departments = departments[list(network.nodes)]
    fit = ls.fit(network)
    for k in (None, 5):
        usual = fit.groups(k).groupby("node", sort=False)["group"].agg(lambda x: x.mode()[0])
        index = adjusted_rand(departments, usual)
        table.add(method=f"groups(k={k})", groups=usual.nunique(), index=index)
    graph, runs = nx.from_numpy_array(network.counts.sum(0)), []
    for seed in range(10):
        parts = nx.community.louvain_communities(graph, seed=seed)
        group = {node: number for number, part in enumerate(parts) for node in part}
        runs.append((len(parts), adjusted_rand(departments, (group[node] for node in graph))))
    groups, index = np.transpose(runs)
    table.add(method="Louvain", groups=groups.mean(), index=index.mean(), best_index=index.max())


def size(table: Table, options: Namespace) -> None:
    """Processor seconds for the groups and the moves of a made-up posterior in ten intervals,
    with 20 groups. A fit's covariances, which its summary needs too, are not counted.
    """
    rng, nodes = np.random.default_rng(0), 1000 if options.quick else 100_000
    groups = np.arange(nodes) % 20
    places = 2.0 * np.c_[groups // 5, groups % 5] + rng.normal(0, 0.25, (nodes, 2))
    paths = places + rng.normal(0, 0.03, (10, nodes, 2)).cumsum(0)
    cov = np.tile(0.01 * np.eye(2), (10, nodes, 1, 1))
    start = time.process_time()
    found = find_groups(paths, cov).group
    middle = time.process_time()
    find_moves(paths, cov[0], np.ones(10))
    table.add(
        nodes=nodes,
        groups=found.max(),
        labels_right=100 * accuracy(np.tile(groups, (10, 1)), found),
        groups_seconds=middle - start,
        movers_seconds=time.process_time() - middle,
    )


if __name__ == "__main__":
    parts = {"simulated": simulated, "workplace": workplace, "size": size}
    parser = harness.command_line(__doc__, parts)
    parser.add_argument("--seeds", type=harness.positive, default=20)
    harness.run("groups", parts, parser)
