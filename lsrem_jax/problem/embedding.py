"""A rough map of a sparse network, for starting values and for choosing which pairs to draw."""

import numpy as np

from lsrem_jax.problem.tabulation import PairIndex

#: Up to this many nodes, a dense matrix is quicker than a sparse one.
DENSE_NODES = 500


def spectral(met: PairIndex, strength: np.ndarray, dim: int) -> np.ndarray:
    """The leading eigenvectors of the regularised, normalised adjacency matrix.

    If positions are normal with variance v, partners' coordinates have correlation 2v / (1 + 2v).
    That sets the scale.
    """
    from scipy import sparse
    from scipy.sparse.linalg import LinearOperator, eigsh

    nodes = met.nodes
    one_way = sparse.csr_array((strength, met.ends), (nodes, nodes))
    adjacency, degree = one_way + one_way.T, (one_way + one_way.T).sum(1)
    scale = 1 / np.sqrt(degree + degree.mean())

    def residual(vector: np.ndarray) -> np.ndarray:
        x = scale * vector.ravel()
        return scale * (adjacency @ x - degree * (degree @ x) / degree.sum())

    jitter = np.random.default_rng(0).normal(size=(nodes, dim))
    if nodes <= max(DENSE_NODES, 2 * dim):
        vectors = np.linalg.eigh(np.stack([residual(axis) for axis in np.eye(nodes)]))[1][:, -dim:]
    else:
        operator = LinearOperator((nodes, nodes), residual, dtype=float)  # pyright: ignore[reportCallIssue]
        vectors = eigsh(operator, dim, which="LA", v0=jitter[:, 0], tol=1e-4)[1]  # pyright: ignore[reportArgumentType]
    points = (adjacency @ (scale[:, None] * vectors[:, ::-1])) / (degree + strength.mean())[:, None]
    points *= np.where((points**3).sum(0) < 0, -1, 1)
    for _ in range(3):
        points = np.clip(points / np.sqrt(np.mean(points**2, 0) + 1e-300), -3, 3)
    correlation = (points * (adjacency @ points)).sum(0) / (degree @ points**2 + 1e-300)
    correlation = np.clip(correlation, 0.2, 0.75)
    return points * np.sqrt(correlation / (2 - 2 * correlation)) + 0.01 * jitter
