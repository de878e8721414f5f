"""Groups through time, from the posterior of the positions.

The peaks of a few intervals' maps are found and matched by their members. Every node then gets
its probability for each group in every interval, and a sequence of groups that seldom changes.
"""

from typing import NamedTuple

import numpy as np
import scipy

from lsrem_jax.results.structure import mixtures
from lsrem_jax.results.structure.mixtures import Mixture

#: A node helps to define the groups if its error is at most this share of the map's variance.
_VAGUE = 0.25
_MOST_NODES = 2000
#: Few nodes get several posterior draws each, up to this many points in all.
_LEAST_POINTS = 400
_MOST_SEARCHES = 12
#: A node changes only to a group in which it is this probable at some time.
_SURE = 0.8
#: No single interval counts for more against a number of groups, in log-likelihood.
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
    """Of (n, p, d) positions with (n, p, d, d) covariances; `count` groups if that is given.

    Nodes that are not `placed` shape no group. They get the nearest, as a mere guess.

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


def steady_choice(gains: np.ndarray, cost: float) -> np.ndarray:
    """The choice in each step that has the most `gains` (step, choice, ...), less `cost` a change.

    >>> steady_choice(np.array([[1, 0], [0.4, 0.6], [1, 0], [0, 1], [0, 1]]), 0.5)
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
    """Posterior draws of the nodes that are well placed.

    Vague nodes are left out, since the prior piles them up in the middle, between the groups.
    Draws stand in for the means so that no group is tighter than the errors of its members.
    """

    def __init__(
        self, positions: np.ndarray, cov: np.ndarray, count: int | None, placed: np.ndarray
    ) -> None:
        errors, among = np.median(np.einsum("kiaa->ki", cov), axis=0), placed | ~placed.any()
        spread = positions[:, among].var(1).sum(-1).mean() + errors[among].mean()
        sure = max(
            np.sum(placed & (errors <= _VAGUE * spread)), mixtures.FEWEST_NODES * (count or 0)
        )
        rng, best = np.random.default_rng(0), np.sort(np.lexsort((errors, ~placed))[:sure])
        self.size = min(len(best), max(_MOST_NODES, count or 0))
        self.nodes = np.sort(rng.choice(best, self.size, replace=False))
        copies = int(np.clip(_LEAST_POINTS // max(self.size, 1), 1, 20))
        self._noise = rng.normal(size=(copies, self.size, positions.shape[2], 1))
        self._positions, self._cov = positions, cov

    def points(self, interval: int) -> np.ndarray:
        """The noise is the same in every interval, so that it looks like no change."""
        values, axes = np.linalg.eigh(self._cov[interval, self.nodes])
        root = axes * np.sqrt(values.clip(1e-10))[:, None] @ axes.swapaxes(1, 2)
        return np.concatenate(self._positions[interval, self.nodes] + (root @ self._noise)[..., 0])


def _intervals_to_search(positions: np.ndarray) -> np.ndarray:
    if positions.var(0).sum(-1).max() < 1e-3 * positions.var(1).sum(-1).mean():
        return np.array([len(positions) // 2])
    count = min(len(positions), _MOST_SEARCHES)
    return np.linspace(0, len(positions) - 1, count).round().astype(int)


def _chosen(sample: _Sample, searched: np.ndarray) -> list[np.ndarray]:
    """Labels for each searched interval. Their number changes only if the evidence lasts."""
    options = [mixtures.partitions(sample.points(k), sample.size) for k in searched]
    counts = sorted(set().union(*options))
    scores = np.array([[o[c].score if c in o else -np.inf for c in counts] for o in options])
    evidence = np.maximum(scores - scores.max(1, keepdims=True), -_MOST_EVIDENCE)
    path = steady_choice(evidence, _MOST_EVIDENCE * max(0.75, len(searched) / 8))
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
    """A lasting name for each interval's groups: that of the group whose last members it shares.

    Of two that merge, one name ends. It comes back if they part again.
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
    """The groups with the fewest expected errors, if each change of group counts as some more.

    Positions are smoothed already, so a hidden Markov model on top of them would count the same
    evidence in every interval, and be far too sure.
    """
    intervals, nodes, _ = positions.shape
    chances = np.zeros((intervals, total, nodes))
    barred = np.full((intervals, total, 1), -np.inf)
    for k, (names, mixture) in enumerate(shapes):
        chances[k, names] = mixtures.normalised(mixture.log_terms(positions[k], cov[k]))[0]
        barred[k, names] = 0
    usual = np.arange(total)[:, None] == chances.sum(0).argmax(0)
    weight = np.where(usual | (chances.max(0) >= _SURE), 1, 0.01)
    # One interval on the way through a group never pays for a change, but one at either end may.
    gains, cost = chances * weight, min(1.1 + intervals / 60, 3)
    gains[[0, -1]] *= cost + 0.5
    group = steady_choice(gains + barred, cost)
    return group, np.take_along_axis(chances, group[:, None], 1)[:, 0]
