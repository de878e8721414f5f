"""Each node's likeliest partners in a later interval, without evaluating all pairs.

A pair without events has a log-rate of about a_i + b_j − ‖x_i − x_j‖². Give each receiver j the
extra coordinate √(max b − b_j), and each sender zero. A sender's best receivers are then its
nearest neighbours in that space, which a k-d tree finds.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lsrem_jax.common.chunks import slices
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.results.fitted_values import Tile
from lsrem_jax.results.forecasts.steps import ForecastStep

#: Up to this many pairs, all are compared. It is also about the most that are held at once.
ALL_PAIRS = 1_000_000
#: The b_j are estimated from the rates of this many senders.
_PROBES = 7
#: Uncertainty in the positions weakens the effect of distance. So neighbours are sought with the
#: map shrunk by each of these factors.
_SCALES = (0.8, 0.5, 0.0)


def likeliest_pairs(step: ForecastStep, k: int) -> Cells:
    """For each sender in turn, its `k` pairs with the highest rates, highest first."""
    network = step.fitted.network
    senders = receivers = np.arange(len(network.nodes))
    if network.modes is not None:
        senders, receivers = (senders[network.modes == mode] for mode in (0, 1))

    def everyone(some: np.ndarray) -> Cells:
        return Cells(np.repeat(some, len(receivers)), np.tile(receivers, len(some)))

    width, candidates = len(receivers), everyone
    if len(senders) * width > ALL_PAIRS and 20 * k < width:
        width, candidates = 20 * k, _shortlist(step, receivers, 2 * k + 4)
    found = []
    for rows in slices(len(senders), max(ALL_PAIRS // width, 1)):
        sender, receiver, _ = candidates(senders[rows])
        sender, receiver = sender[sender != receiver], receiver[sender != receiver]
        rate = step.rates_at(Cells(sender, receiver))
        order = np.lexsort((-rate, sender))
        order = order[rate[order] != 0]
        rank = np.arange(len(order)) - np.searchsorted(sender[order], sender[order])
        found.append([end[order[rank < k]] for end in (sender, receiver)])
    return Cells(*np.hstack(found))


def _shortlist(
    step: ForecastStep, receivers: np.ndarray, count: int
) -> Callable[[np.ndarray], Cells]:
    """A function that gives the candidate pairs of some senders.

    These are a sender's past partners, its `count` nearest neighbours at each of `_SCALES`, and the
    `count` most popular receivers.
    """
    from scipy.spatial import KDTree

    problem, fitted = step.analysis.problem, step.fitted
    nodes, ends = len(problem.network.nodes), problem.responses.met[0].ends
    met = sparse.csr_array((np.ones(len(ends[0]), bool), ends), (nodes, nodes))
    met = met if problem.network.two_mode else met + met.T

    def levels(tile: Tile) -> np.ndarray:
        logged = problem.options.family.link == "log"
        eta = np.log(tile.moments.rate + 1e-300) if logged else tile.moments.eta
        return np.stack([eta - tile.moments.latent, step.rate(tile)])

    # The senders of the last events are the ones most likely to be present still.
    probes = np.unique(problem.network.cells.sender[-1000:])
    probes = np.random.default_rng(0).permutation(probes)[:_PROBES]
    pairs = Cells(np.repeat(probes, len(receivers)), np.tile(receivers, len(probes)))
    probed = fitted.at(levels, pairs, fill=np.nan).reshape(2, len(probes), -1)
    present = np.isfinite(probed[0]).any(0)
    if not present.any():
        return lambda some: Cells(some[:0], some[:0])
    receivers, count = receivers[present], min(count, int(present.sum()))
    level, rate = np.nanmedian(probed[..., present], 1)
    popular = receivers[np.argsort(-rate)[:count]]

    mean, variance = fitted.outcome.mean[0], np.einsum("iaa->ia", fitted.outcome.cov.own()[0])
    level -= np.log1p(2 * variance[receivers]).sum(1) / 2
    extra_axis = np.sqrt(level.max() - level)
    trees = [KDTree(np.column_stack([scale * mean[receivers], extra_axis])) for scale in _SCALES]

    def candidates(some: np.ndarray) -> Cells:
        points = np.column_stack([mean[some], np.zeros(len(some))])
        near = (
            receivers[tree.query(scale * points, count)[1]].reshape(len(some), -1)
            for scale, tree in zip(_SCALES, trees, strict=True)
        )
        others = np.column_stack([*near, np.tile(popular, (len(some), 1))])
        row, partner = met[some].nonzero()
        keys = np.union1d(some[:, None] * nodes + others, some[row] * nodes + partner)
        return Cells(*np.divmod(keys, nodes))

    return candidates
