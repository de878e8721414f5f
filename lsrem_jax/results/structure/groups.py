"""Groups through time, from the posterior of the positions.

The modes of the positions' density are found in a few intervals, and matched by their members.
Every node then gets a probability for each group in every interval, and a sequence of groups that
is penalised for each change.
"""

from typing import NamedTuple

import numpy as np
import scipy

from lsrem_jax.results.structure import mixtures
from lsrem_jax.results.structure.mixtures import Mixture

#: A node helps to define the groups if its posterior variance is at most this share of the map's.
_LARGEST_ERROR = 0.25
_MOST_NODES = 2000
#: If the nodes are few, each gets several posterior draws, up to this many points in all.
_LEAST_POINTS = 400
_MOST_SEARCHES = 12
#: A node changes only to a group in which it is this probable at some time.
_SURE = 0.8
#: The most that one interval can count against a number of groups, in log-likelihood.
_MOST_EVIDENCE = 10.0
_CHUNK = 2_000_000


class Membership(NamedTuple):
    """(interval, node) arrays: the group, counted from 1 by size, and the probability of it."""

    group: np.ndarray
    probability: np.ndarray


def find_groups(
    positions: np.ndarray,
    cov: np.ndarray,
    count: int | None = None,
    placed: np.ndarray | bool = True,
) -> Membership:
    """The groups of (n, p, d) positions with (n, p, d, d) covariances; `count` of them, if given.

    Nodes that are not `placed` do not help to define the groups. They are assigned to the nearest,
    with a probability of at most one over the number of groups.

    >>> sides = np.repeat([[[-2.0], [2.0]]], [6, 4], axis=1)
    >>> find_groups(sides, np.full((1, 10, 1, 1), 0.01)).group
    array([[1, 1, 1, 1, 1, 1, 2, 2, 2, 2]])
    """
    intervals, nodes, dim = positions.shape
    single = Membership(np.ones((intervals, nodes), int), np.ones((intervals, nodes)))
    if not dim or count == 1:
        return single
    placed = np.broadcast_to(placed, nodes)
    sample = _Sample(positions, cov, count, np.asarray(placed))
    if count is None and sample.size < 2 * mixtures.FEWEST_NODES:
        return single
    searched = _intervals_to_search(positions[:, sample.nodes])
    found = _chosen(sample, searched) if count is None else _given(sample, searched, count)
    names = _matched(found, always=count is not None)
    total = max(name.max() for name in names) + 1
    if total == 1:
        return single
    nearest = np.abs(np.arange(intervals)[:, None] - searched).argmin(1)
    shapes = [
        (names[near], mixtures.fit_mixture(sample.points(k), found[near], sample.size, steps=3)[0])
        for k, near in enumerate(nearest)
    ]
    step = max(_CHUNK // (intervals * total), 1)
    parts = [
        _assigned(shapes, total, positions[:, at : at + step], cov[:, at : at + step])
        for at in range(0, nodes, step)
    ]
    group, probability = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
    sizes = np.bincount(group.ravel(), np.tile(placed + 1e-9, intervals))
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    return Membership(
        rank[group] + 1, np.where(placed, probability, np.minimum(probability, 1 / total))
    )


def viterbi_path(gains: np.ndarray, cost: float) -> np.ndarray:
    """The choices with the largest sum of `gains` (step, choice, ...), less `cost` for each change.

    >>> viterbi_path(np.array([[1, 0], [0.4, 0.6], [1, 0], [0, 1], [0, 1]]), 0.5)
    array([0, 0, 0, 1, 1])
    """
    best = gains.astype(float)
    for k in range(1, len(gains)):
        best[k] += np.maximum(best[k - 1], best[k - 1].max(0) - cost)
    path = best.argmax(1)
    for k in reversed(range(len(gains) - 1)):
        staying = np.take_along_axis(best[k], path[k + 1][None], 0)[0]
        path[k] = np.where(staying >= best[k].max(0) - cost, path[k + 1], path[k])
    return path


class _Sample:
    """Posterior draws of the nodes whose positions are well determined.

    The others are left out, since the prior gathers them in the middle, between the groups. Draws
    are used instead of the means so that no group is tighter than the errors of its members.
    """

    def __init__(
        self, positions: np.ndarray, cov: np.ndarray, count: int | None, placed: np.ndarray
    ) -> None:
        errors, among = np.median(np.einsum("kiaa->ki", cov), axis=0), placed | ~placed.any()
        spread = positions[:, among].var(1).sum(-1).mean() + errors[among].mean()
        sure = max(
            np.sum(placed & (errors <= _LARGEST_ERROR * spread)),
            mixtures.FEWEST_NODES * (count or 0),
        )
        rng, best = np.random.default_rng(0), np.sort(np.lexsort((errors, ~placed))[:sure])
        self.size = min(len(best), max(_MOST_NODES, count or 0))
        self.nodes = np.sort(rng.choice(best, self.size, replace=False))
        copies = int(np.clip(_LEAST_POINTS // max(self.size, 1), 1, 20))
        self._noise = rng.normal(size=(copies, self.size, positions.shape[2], 1))
        self._positions, self._cov = positions, cov

    def points(self, interval: int) -> np.ndarray:
        """The draws of one interval, from the same random numbers as in every other."""
        values, axes = np.linalg.eigh(self._cov[interval, self.nodes])
        root = axes * np.sqrt(values.clip(1e-10))[:, None] @ axes.swapaxes(1, 2)
        return np.concatenate(self._positions[interval, self.nodes] + (root @ self._noise)[..., 0])


def _intervals_to_search(positions: np.ndarray) -> np.ndarray:
    if positions.var(0).sum(-1).max() < 1e-3 * positions.var(1).sum(-1).mean():
        return np.array([len(positions) // 2])
    count = min(len(positions), _MOST_SEARCHES)
    return np.linspace(0, len(positions) - 1, count).round().astype(int)


def _chosen(sample: _Sample, searched: np.ndarray) -> list[np.ndarray]:
    """Labels for each searched interval, with a penalty on each change in the number of groups."""
    options = [mixtures.partitions(sample.points(k), sample.size) for k in searched]
    counts = sorted(set().union(*options))
    scores = np.array([[o[c].score if c in o else -np.inf for c in counts] for o in options])
    evidence = np.maximum(scores - scores.max(1, keepdims=True), -_MOST_EVIDENCE)
    path = viterbi_path(evidence, _MOST_EVIDENCE * max(0.75, len(searched) / 8))
    found = []
    for place, choice in enumerate(path):
        having = np.flatnonzero(np.isfinite(scores[:, choice]))
        found.append(options[having[np.abs(having - place).argmin()]][counts[choice]].labels)
    return found


def _given(sample: _Sample, searched: np.ndarray, count: int) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    for k in searched:
        earlier = found[-1] if found else None
        found.append(mixtures.partition(sample.points(k), sample.size, count, earlier))
    return found


def _matched(found: list[np.ndarray], always: bool) -> list[np.ndarray]:
    """Number each interval's groups so that a group keeps its number through time.

    Groups are matched to the latest members of each number, by the Jaccard index. Unless `always`,
    a match must share a third of the smaller set. If two groups merge, one number falls out of use,
    and it returns if they split again.
    """
    known = np.zeros((0, len(found[0])))
    names = []
    for labels in found:
        members = (labels == np.arange(labels.max() + 1)[:, None]).astype(float)
        shared, sizes, before = members @ known.T, members.sum(1)[:, None], known.sum(1)
        jaccard = shared / (sizes + before - shared)
        rows, columns = scipy.optimize.linear_sum_assignment(jaccard, maximize=True)
        alike = always | (shared >= np.minimum(sizes, before) / 3)[rows, columns]
        name = np.full(len(members), -1)
        name[rows[alike]] = columns[alike]
        born = name < 0
        name[born] = len(known) + np.arange(born.sum())
        known = np.concatenate([known, members[born]])
        known[name] = members
        names.append(name)
    return names


def _assigned(
    shapes: list[tuple[np.ndarray, Mixture]], total: int, positions: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's groups and their probabilities. They minimise errors plus a cost per change.

    The positions are smoothed already, so a hidden Markov model on top of them would count the same
    evidence in every interval, and be far too confident.
    """
    intervals, nodes, _ = positions.shape
    chances = np.zeros((intervals, total, nodes))
    barred = np.full((intervals, total, 1), -np.inf)
    for k, (names, mixture) in enumerate(shapes):
        chances[k, names] = mixtures.normalised(mixture.log_terms(positions[k], cov[k]))[0]
        barred[k, names] = 0
    usual = np.arange(total)[:, None] == chances.sum(0).argmax(0)
    weight = np.where(usual | (chances.max(0) >= _SURE), 1, 0.01)
    # The cost exceeds the gain of a single interval, so a node that passes through a group does not
    # join it. The first and the last interval weigh more, so a change there can be found.
    gains, cost = chances * weight, min(1.1 + intervals / 60, 3)
    gains[[0, -1]] *= cost + 0.5
    group = viterbi_path(gains + barred, cost)
    return group, np.take_along_axis(chances, group[:, None], 1)[:, 0]
