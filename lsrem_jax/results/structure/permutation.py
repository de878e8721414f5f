"""A permutation test of a jump, whose null distribution comes from the observed events.

A fit puts a jump where it gains most, and real data have longer tails than the model allows, so the
posterior overstates the evidence for a jump. This test does not use the node's own path. In each
interval a node is described by the mean position of its partners. That series gets a change-point
statistic, which is compared with those of all nodes when their intervals are put in a random order.
"""

from typing import NamedTuple

import numpy as np
import scipy

from lsrem_jax.problem.responses import Responses

#: Each series is permuted 200 times, or as few as 40 to keep the permuted values below the limit.
_PERMUTATIONS, _LEAST_PERMUTATIONS, _MOST_NUMBERS = 200, 40, 100_000_000
#: However many ties an interval has, they count as at most this many independent ones.
_MOST_TIES = 10.0
#: A node's residual variance is shrunk toward the median node's, with this many degrees of freedom.
_PRIOR_FREEDOM = 10.0
#: On each side of a change, the interval with the most weight loses this share of it. So one
#: unusual interval at either end is weak evidence.
_DISCOUNT = 0.8
_TINY = 1e-9


class Series(NamedTuple):
    """(interval, node, dim) points, and their (interval, node) weights."""

    points: np.ndarray
    weight: np.ndarray

    def less_mean(self, among: np.ndarray | bool = True) -> "Series":
        """Subtract each node's weighted mean over the intervals `among` from all its points."""
        weight = (self.weight * among)[..., None]
        mean = (weight * self.points).sum(0) / (weight.sum(0) + _TINY)
        return Series(self.points - (weight > 0) * mean, self.weight)

    def squares(self) -> np.ndarray:
        return np.einsum("ki,kia,kia->i", self.weight, self.points, self.points)


def partner_centres(responses: Responses, path: np.ndarray) -> Series:
    """The mean position of each node's partners in each interval, weighted by its effective ties.

    Within the mean, a tie is weighted by the rank of its value, so that no burst dominates.
    """
    (intervals, nodes, _), (interval, *ends) = path.shape, responses.where
    ends = interval.astype(np.int64) * nodes + np.array(ends)
    ranks = np.tile(scipy.stats.rankdata(responses.value), 2)
    ties = scipy.sparse.csr_array(
        (ranks, (ends.ravel(), ends[::-1].ravel())), (intervals * nodes,) * 2
    )
    total, squares = ties.sum(1), ties.power(2).sum(1)
    centres = ties @ path.reshape(len(total), -1) / (total[:, None] + _TINY)
    count = (total**2 / (squares + _TINY)).reshape(intervals, nodes)
    return Series(centres.reshape(path.shape), count / (1 + count / _MOST_TIES))


def jump_test(series: Series, jumped: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each node's p-value for the hypothesis of no change at any of its (interval, node) `steps`.

    The nodes that `jumped` have their best-fitting change removed before they are permuted. Real
    jumps would otherwise inflate the null distribution.
    """
    series, (intervals, nodes) = series.less_mean(), series.weight.shape
    freedom = (series.weight > 0).sum(0) - 1
    if not (freedom > 0).any():
        return np.ones(nodes)
    usual = np.median(series.squares()[freedom > 0] / freedom[freedom > 0]) + _TINY
    observed, order = _statistics(series, usual), np.arange(intervals)[:, None].repeat(nodes, 1)
    after = (order > observed.argmax(0)) & jumped
    without_change, rng, null = (
        series.less_mean(after).less_mean(~after),
        np.random.default_rng(0),
        [],
    )
    count = np.clip(_MOST_NUMBERS // series.points.size, _LEAST_PERMUTATIONS, _PERMUTATIONS)
    for _ in range(count):
        places = rng.permuted(order, axis=0), np.arange(nodes)
        null.append(_statistics(Series._make(x[places] for x in without_change), usual).max(0))
    below = np.searchsorted(np.sort(null, None), (observed * steps[1:]).max(0))
    return 1 - below / (count * nodes + 1)


def _statistics(series: Series, usual: float) -> np.ndarray:
    """(step, node): a moderated F statistic for a change in the mean of a centred series."""
    weight, freedom = series.weight, np.maximum((series.weight > 0).sum(0) - 2, 0)
    totals, discounted = [], []
    for way in (1, -1):
        totals.append(weight[::way].cumsum(0)[:-1][::way] + _TINY)
        discounted.append(totals[-1] - _DISCOUNT * np.maximum.accumulate(weight[::way])[:-1][::way])
    variance, wider = (1 / before + 1 / after for before, after in (totals, discounted))
    between = variance * ((weight[..., None] * series.points).cumsum(0)[:-1] ** 2).sum(-1)
    scatter = np.maximum(series.squares() - between, 0) + _PRIOR_FREEDOM * usual
    return between * variance / wider * (freedom + _PRIOR_FREEDOM) / scatter
