"""The simulated scenarios, the baselines and the scores that benchmarks and tests share.

NumPy and SciPy only, so that nothing here depends on the code that it judges.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, signal, special
from scipy.spatial import KDTree

_HALF_LIVES = (0.5, 1, 2, 4, 8, 1000)


def logistic_paths(nodes: int, intervals: int, dim: int = 2, seed: int = 1) -> np.ndarray:
    """True positions (interval, node, dim), every coordinate an S-shaped curve in time."""
    random = np.random.default_rng(seed)
    halfway_position = 0.7 * random.standard_normal((nodes, dim))
    displacement = 0.6 * random.standard_normal((nodes, dim))
    halfway_time = random.uniform(0.2, 0.8, (nodes, dim))
    pace = random.uniform(8, 20, (nodes, dim))
    clock = np.linspace(0.5, intervals - 0.5, intervals).reshape(-1, 1, 1) / intervals
    return halfway_position + displacement / 2 * np.tanh(pace * (clock - halfway_time) / 2)


def rates(paths: np.ndarray, intercept: float) -> np.ndarray:
    """Expected counts (interval, node, node) under the squared distance."""
    squared = sum(np.square(axis[:, :, None] - axis[:, None]) for axis in np.moveaxis(paths, 2, 0))
    return np.exp(intercept - squared)


def mirrored(cells: np.ndarray) -> np.ndarray:
    """The cells above the diagonal, on both sides of an empty diagonal."""
    above = np.triu(cells, k=1)
    return above + above.transpose(0, 2, 1)


def undirected_counts(mean: np.ndarray, seed: int = 2) -> np.ndarray:
    """One Poisson count for each pair and interval, as a symmetric array."""
    return mirrored(np.random.default_rng(seed).poisson(mean))


def restless(step: float, seed: int, absences: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Paths and expected counts of a network whose 40 nodes have an activity that changes.

    `step` is the standard deviation of a move in each of the 30 intervals, so zero is a static map.
    `absences` also removes each node for spells that add up to about a third of the time.
    """
    random, intervals, nodes = np.random.default_rng(seed), 30, 40
    paths = _random_walks(random, intervals, nodes, spread=0.8, step=step)
    levels = _log_activity(random, intervals, nodes)
    if absences:
        levels[_log_activity(random, intervals, nodes) <= -0.35] += np.log(1e-6)
    return paths, rates(paths, 1.0) * _both_ends(levels)


def geography(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The places (node, dim) of 35 nodes that never move, and their directed counts.

    Each route has a constant popularity that outweighs distance, so a dyad effect can absorb the
    map. Activity varies over the 50 intervals, and the counts are negative binomial of size 15.
    """
    random, intervals, nodes, size = np.random.default_rng(seed), 50, 35, 15
    places = 0.4 * random.standard_normal((nodes, 2))
    busy = _both_ends(_log_activity(random, intervals, nodes) / 2)
    routes = rates(places[np.newaxis], 1.2)[0] * random.lognormal(0, 0.6, (nodes, nodes))
    np.fill_diagonal(routes, 0)
    bursts = random.standard_gamma(size, busy.shape) / size
    return places, random.poisson(routes * busy * bursts)


def drifting_ties(seed: int, nodes: int = 35, intervals: int = 50) -> tuple[np.ndarray, np.ndarray]:
    """Places that never move, and directed Poisson counts whose ties strengthen and fade.

    Both directions of a pair share a constant of variance 0.25, and an autoregression of variance
    0.2 with a memory of 25 intervals.
    """
    random, slope = np.random.default_rng(seed), np.exp(-1 / 25)
    places = 0.4 * random.standard_normal((nodes, 2))
    shocks = np.sqrt(0.2) * random.standard_normal((intervals, nodes, nodes))
    shocks[1:] *= np.sqrt(1 - slope**2)
    ties = signal.lfilter([1], [1, -slope], shocks, axis=0) + random.normal(0, 0.5, (nodes, nodes))
    busy = _both_ends(_log_activity(random, intervals, nodes) / 2)
    mean = rates(places[np.newaxis], 1.2) * np.exp(mirrored(ties)) * busy
    return places, random.poisson(mean * (1 - np.eye(nodes)))


def traded(counts: np.ndarray, groups: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Undirected counts in which six nodes take over each other's ties halfway, and those nodes.

    They trade across groups. Each has 15 ties or more in both halves, 60% in its own group.
    """
    middle, random = len(counts) // 2, np.random.default_rng(seed)
    ties = np.stack([np.count_nonzero(half, axis=0) for half in np.split(counts, [middle])])
    total, own = ties.sum(2), (ties * np.equal.outer(groups, groups)).sum(2)
    candidates = np.flatnonzero(((total >= 15) & (own >= 0.6 * total)).all(0))
    while True:
        chosen = random.choice(candidates, (2, 3), replace=False)
        if (groups[chosen[0]] != groups[chosen[1]]).all():
            break
    label, changed = np.arange(len(groups)), counts.copy()
    label[chosen] = chosen[::-1]
    changed[middle:] = counts[middle:][:, label[:, None], label]
    return changed, chosen.ravel()


def sparse_log(nodes: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Paths in 10 intervals, and rows (sender, receiver, interval) of some 40 events a node.

    Pairs are proposed by their activity and kept with probability exp(−distance). That thinning
    draws from the model exactly, and never forms the rates of all pairs.
    """
    random, intervals = np.random.default_rng(seed), 10
    paths = _random_walks(random, intervals, nodes, spread=1.2, step=0.1)
    shares = special.softmax(_log_activity(random, intervals, nodes), axis=1)
    log = []
    for interval, positions in enumerate(paths):
        proposals = random.poisson(28 * nodes)
        pairs = random.choice(nodes, size=(2, proposals), p=shares[interval]).T
        gaps = positions[pairs[:, 0]] - positions[pairs[:, 1]]
        happens = random.random(proposals) < np.exp(-np.square(gaps).sum(axis=1))
        events = pairs[happens & (pairs[:, 0] != pairs[:, 1])]
        log.append(np.insert(events, 2, interval, axis=1))
    return paths, np.vstack(log)


def _random_walks(
    random: np.random.Generator, intervals: int, nodes: int, spread: float, step: float
) -> np.ndarray:
    origins = spread * random.standard_normal((nodes, 2))
    return origins + np.cumsum(step * random.standard_normal((intervals, nodes, 2)), axis=0)


def _log_activity(random: np.random.Generator, intervals: int, nodes: int) -> np.ndarray:
    """Stationary AR(1) series (interval, node) whose correlation and deviation are both 0.8."""
    shocks = 0.8 * random.standard_normal((intervals, nodes))
    shocks[1:] *= 0.6  # √(1 − 0.8²), which keeps the variance constant
    return np.asarray(signal.lfilter([1], [1, -0.8], shocks, axis=0))


def _both_ends(levels: np.ndarray) -> np.ndarray:
    """The factor (interval, node, node) that the two nodes' log-activities put on a rate."""
    return np.exp(levels[:, :, np.newaxis] + levels[:, np.newaxis, :])


def kl(true: np.ndarray, fitted: np.ndarray) -> float:
    """The Poisson divergence of the fitted rates from the true, averaged over pairs and time."""
    pairs = ~np.tri(true.shape[1], dtype=bool)
    return float(special.kl_div(true[:, pairs], np.asarray(fitted, float)[:, pairs]).mean())


def hold_out(counts: np.ndarray, directed: bool, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Masks (observed, held) that set aside one cell in ten; a held pair is listed once."""
    random = np.random.default_rng(seed)
    nodes = counts.shape[1]
    dyads = ~np.eye(nodes, dtype=bool)
    eligible = dyads if directed else ~np.tri(nodes, dtype=bool)
    held = np.stack([eligible & (random.random((nodes, nodes)) < 0.1) for _ in range(len(counts))])
    return dyads & ~(held if directed else mirrored(held)), held


def dyad_mean(counts: np.ndarray, observed: np.ndarray, weights: ArrayLike = 1) -> np.ndarray:
    """The baseline: a rate for each dyad, shrunk by a gamma prior, times the interval's level.

    The axes after the first hold the dyads. One without events may stand for `weights` of them.
    """
    known, dyads = np.where(observed, counts, 0), tuple(range(1, counts.ndim))
    levels = (0.5 + known.sum(dyads)) / np.array([np.sum(seen * weights) for seen in observed])
    relative = levels / levels.mean()
    events = 0.1 + known.sum(axis=0)
    exposure = 0.03 / levels.mean() + np.einsum("k,k...->...", relative, observed)
    return np.multiply.outer(relative, events / exposure)


def log_score(
    counts: np.ndarray, predicted: np.ndarray, held: np.ndarray, weights: ArrayLike = 1
) -> float:
    """The held cells' mean negative binomial log-probability, at the size that suits them best."""
    shares = np.broadcast_to(weights, counts.shape)[held]
    outcomes = counts[held].astype(float)
    means = np.asarray(predicted, float)[held].clip(min=1e-300)

    def surprise(log_size: float) -> float:
        size = np.exp(log_size)
        ways = -special.betaln(size, outcomes + 1) - np.log(size + outcomes)
        log_total = np.log(size + means)
        odds = outcomes * (np.log(means) - log_total) + size * (log_size - log_total)
        return -float(np.average(ways + odds, weights=shares))

    return -float(optimize.minimize_scalar(surprise, bounds=(-6, 8), method="bounded").fun)


def weighted_mean(past: np.ndarray) -> np.ndarray:
    """The baseline forecast (node, node): an exponentially weighted mean of the past counts.

    The half-life is chosen by the one-step scores of the latest three intervals, so `past` needs
    four or more.
    """
    dyads = ~np.eye(past.shape[1], dtype=bool)
    recent = range(len(past) - 3, len(past))
    scores = [
        [log_score(past[target], _discounted(past[:target], half_life), dyads) for target in recent]
        for half_life in _HALF_LIVES
    ]
    return _discounted(past, _HALF_LIVES[np.sum(scores, axis=1).argmax()])


def _discounted(past: np.ndarray, half_life: float) -> np.ndarray:
    """Mixed with a little of the overall mean and of independent degrees, so no rate is zero."""
    ages = np.arange(len(past) - 1, -1, -1)
    own = np.average(past, axis=0, weights=np.exp2(-ages / half_life))
    total = own.sum()
    by_degrees = own.sum(axis=1, keepdims=True) * own.sum(axis=0) / (total or 1.0)
    return (100 * own + 5 * by_degrees + 3 * total / own.size) / 108


def motion(paths: np.ndarray) -> float:
    """How much of the spread of the positions is within nodes, over time: 0 for a static map."""
    relative = paths - paths.mean(axis=1, keepdims=True)
    return float(relative.var(axis=0).mean() / np.square(relative).mean())


def disparity(true: np.ndarray, fitted: np.ndarray) -> float:
    """The mean over intervals of the misfit that no shift, turn, mirror or scale removes.

    It is Procrustes' statistic, from 0 for the same map to 1 for an unrelated one. `true` may be
    a single map (node, dim).
    """

    def standardised(maps: np.ndarray) -> np.ndarray:
        centred = maps - maps.mean(axis=-2, keepdims=True)
        return centred / np.linalg.norm(centred, axis=(-2, -1), keepdims=True)

    cross = standardised(np.asarray(fitted, float)).swapaxes(-2, -1) @ standardised(true)
    return float(np.mean(1 - np.linalg.norm(cross, "nuc", axis=(-2, -1)) ** 2))


def outward(paths: np.ndarray, counts: np.ndarray) -> float:
    """The mean distance from the map's centre of nodes without events, over theirs with events."""
    radii = np.linalg.norm(paths - np.median(paths, axis=1, keepdims=True), axis=2)
    has_events = counts.any(axis=1) | counts.any(axis=2)
    interval, node = np.nonzero(~has_events & has_events.any(axis=0))
    usual = np.sum(radii * has_events, axis=0)[node] / has_events.sum(axis=0)[node]
    return float(radii[interval, node].sum() / usual.sum())


def purity(paths: np.ndarray, groups: np.ndarray) -> float:
    """How often one of the five nodes nearest to a node, in any interval, shares its group."""
    agreements = []
    for positions in paths:
        nearest = np.asarray(KDTree(positions).query(positions, k=6)[1])
        # A node is usually its own first neighbour, but not where several coincide.
        itself = nearest == np.arange(len(positions))[:, np.newaxis]
        others = np.take_along_axis(nearest, itself.argsort(axis=1, kind="stable"), axis=1)[:, :5]
        agreements.append(groups[others] == groups[:, np.newaxis])
    return float(np.mean(agreements))
