"""A check of whether the latent space has too few dimensions.

Under the squared distance, a further axis with coordinates u would add 2 u_i u_j to the linear
predictor, apart from terms that the node effects can absorb. A missing axis therefore shows as a
large positive eigenvalue of the p × p matrix of the pairs' scores.
"""

import numpy as np
from scipy import sparse

from lsrem_jax.results.totals import Sample

_FLIPS = 3


def missing_axis(sample: Sample, nodes: int) -> float:
    """The largest eigenvalue of the scaled scores, divided by its mean under random signs."""
    from scipy.sparse.linalg import eigsh

    ends = np.sort(sample.pairs[:2], 0)
    scores = sparse.csr_array((sample.copies * sample.score, ends), (nodes, nodes)).tocoo()
    sizes = np.add(*(np.bincount(end, scores.data**2, nodes) for end in scores.coords))
    if nodes < 3 or not np.any(sizes):
        return 0.0
    scale, rng = (sizes + np.mean(sizes)) ** -0.25, np.random.default_rng(0)
    values = scores.data * scale[scores.row] * scale[scores.col]

    def largest(values: np.ndarray) -> float:
        half = sparse.csr_array((values / np.abs(values).max(), scores.coords), scores.shape)
        return eigsh(half + half.T, 1, which="LA", v0=rng.normal(size=nodes), tol=1e-3)[0][0]  # pyright: ignore

    flipped = [largest(values * rng.choice([-1, 1], len(values))) for _ in range(_FLIPS)]
    return float(largest(values) / np.mean(flipped))
