"""The unrolled d×d algebra, and the chains built on it, against NumPy's dense routines."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from lsrem_jax.engine.dynamics import chains
from lsrem_jax.engine.numerics import small


def positive_definite(random, *shape):
    root = random.normal(size=(*shape, shape[-1] + 2))
    return root @ root.swapaxes(-1, -2)


def entries(matrix):
    return [[matrix[..., a, b] for b in range(matrix.shape[-1])] for a in range(matrix.shape[-1])]


def coordinates(vector):
    return list(np.moveaxis(vector, -1, 0))


def dense(rows):
    """A matrix, or a lower triangle with zeros above it, with the batch axes first."""
    padded = [[*row, *[0 * row[0]] * (len(rows) - len(row))] for row in rows]
    return np.moveaxis(np.array(padded), (0, 1), (-2, -1))


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_small_algebra(dim):
    random = np.random.default_rng(dim)
    matrix, other = positive_definite(random, 7, dim), random.normal(size=(7, dim, dim))
    vector = random.normal(size=(7, dim))
    inverse, determinant = small.invert(entries(matrix))
    assert_allclose(dense(inverse), np.linalg.inv(matrix))
    assert_allclose(determinant, np.linalg.det(matrix))
    form, determinant = small.eliminate(entries(matrix), coordinates(vector))
    assert_allclose(form, np.einsum("ka,kab,kb->k", vector, np.linalg.inv(matrix), vector))
    assert_allclose(determinant, np.linalg.det(matrix))
    assert_allclose(dense(small.cholesky(entries(matrix))), np.linalg.cholesky(matrix))
    assert_allclose(
        dense(small.sandwich(entries(other), entries(matrix))), other @ matrix @ other.mT
    )


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_indefinite_matrices_are_noticed_and_lifted(dim):
    matrix = positive_definite(np.random.default_rng(dim), 7, dim)
    matrix -= (np.linalg.eigvalsh(matrix)[:, min(1, dim - 1), None, None] + 0.1) * np.eye(dim)
    assert (small.invert(entries(matrix))[1] < 0).all()
    lifted = small.at_least(small.lower(entries(matrix)), 0.2)
    least = np.linalg.eigvalsh(dense(lifted))[:, 0]
    assert (least > 0.2 - 1e-12).all()
    if dim <= 2:
        assert_allclose(least, 0.2)


@pytest.mark.parametrize("dim", [1, 3])
def test_chains_equal_the_inverse_of_their_precision(dim):
    random, intervals, nodes = np.random.default_rng(0), 5, 2
    sites, origin = (positive_definite(random, *x, dim) for x in ((intervals, nodes), (nodes,)))
    sites[2] = -0.3 * np.eye(dim)
    variances = random.uniform(0.05, 0.3, (intervals, nodes, dim))
    forces = random.normal(size=(intervals + 1, nodes, dim))

    @jax.jit
    def solve(sites, origin, variances, forces):
        triangles = (small.lower(entries(matrix)) for matrix in (sites, origin))
        found = chains.factorise(*triangles, small.split_vector(variances))
        moves = chains.solve(found, small.split_vector(forces[0]), small.split_vector(forces[1:]))
        return found, *map(small.stack_vector, (*moves, chains.resistance(found)))

    found, first, pulls, resistance = jax.device_get(solve(sites, origin, variances, forces))
    differences = np.kron(np.diff(np.eye(intervals + 1), axis=0), np.eye(dim))
    for node in range(nodes):
        steps = variances[:, node].ravel()
        prior = differences.T / steps @ differences
        prior[:dim, :dim] += origin[node]
        cov = np.linalg.inv(prior + linalg.block_diag(0 * origin[node], *sites[:, node]))
        blocks = np.einsum("kakb->kab", cov.reshape(intervals + 1, dim, -1, dim))
        assert_allclose(dense(found.cov)[:, node], np.tril(blocks[1:]), atol=1e-12)
        assert_allclose(dense(found.origin_cov)[node], np.tril(blocks[0]), atol=1e-12)
        assert_allclose(found.log_determinant[node], -np.linalg.slogdet(prior @ cov)[1])
        mean = cov @ forces[:, node].ravel()
        assert_allclose(first[node], mean[:dim])
        assert_allclose(pulls[:, node].ravel(), differences @ mean / steps)
        remaining = np.diag(differences @ cov @ differences.T)
        assert_allclose(resistance[:, node].ravel(), (steps - remaining) / steps**2)
