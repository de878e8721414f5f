"""The simulated scenario, the baseline and the scores that benchmarks and tests share.

NumPy and SciPy only, so that nothing here depends on the code that it judges.
"""

import numpy as np
from scipy import optimize, special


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


def dyad_mean(counts: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The baseline: a rate for each dyad, shrunk by a gamma prior, times the interval's level."""
    known = np.where(observed, counts, 0)
    levels = (0.5 + known.sum(axis=(1, 2))) / np.count_nonzero(observed, axis=(1, 2))
    relative = levels / levels.mean()
    events = 0.1 + known.sum(axis=0)
    exposure = 0.03 / levels.mean() + np.einsum("k,kij->ij", relative, observed)
    return np.multiply.outer(relative, events / exposure)


def log_score(counts: np.ndarray, predicted: np.ndarray, held: np.ndarray) -> float:
    """The held cells' mean negative binomial log-probability, at the size that suits them best."""
    outcomes = counts[held].astype(float)
    means = np.asarray(predicted, float)[held].clip(min=1e-300)

    def surprise(log_size: float) -> float:
        size = np.exp(log_size)
        ways = -special.betaln(size, outcomes + 1) - np.log(size + outcomes)
        log_total = np.log(size + means)
        odds = outcomes * (np.log(means) - log_total) + size * (log_size - log_total)
        return -float((ways + odds).mean())

    return -float(optimize.minimize_scalar(surprise, bounds=(-6, 8), method="bounded").fun)
