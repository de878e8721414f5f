"""Expectations over an uncertain dyad against Gauss–Hermite quadrature."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lsrem_jax as ls
from lsrem_jax.engine.model import moments
from lsrem_jax.engine.model.custom import Custom
from lsrem_jax.engine.model.distances import Pair

FORMULAS = {
    "squared": lambda x, y: ((x - y) ** 2).sum(-1),
    "euclidean": lambda x, y: ((x - y) ** 2).sum(-1) ** 0.5,
    "projection": lambda x, y: -(x * y).sum(-1) / (x * x).sum(-1) ** 0.5,
    "custom": lambda x, y: (x**2 * y - y).sum(-1),
}


def law(dim, scale):
    """The mean and covariance of two correlated positions."""
    random = np.random.default_rng(dim)
    root = random.normal(size=(2 * dim, 4 * dim))
    return np.array([0.9, -0.4, -0.3, 0.5][: 2 * dim]), scale * root @ root.T / (4 * dim)


def by_quadrature(function, mean, cov):
    """The mean and variance of minus the distance, and the mean of its exponential."""
    points, weights = np.polynomial.hermite_e.hermegauss(24)
    index = np.indices([len(points)] * len(mean)).reshape(len(mean), -1).T
    weights = (weights / weights.sum())[index].prod(1)
    values = -function(*np.hsplit(mean + points[index] @ np.linalg.cholesky(cov).T, 2))
    centre = weights @ values
    return centre, weights @ (values - centre) ** 2, weights @ np.exp(values)


def by_engine(distance, mean, cov, variances=0):
    """Given a number of `variances`, each node is described by just so many."""

    @jax.jit
    def compute(mean, cov):
        sender, receiver = slice(len(mean) // 2), slice(len(mean) // 2, None)
        ends = [(mean[end], cov[end, end]) for end in (sender, receiver)]
        pair = Pair(*ends[0], *ends[1], cov[sender, receiver])
        if variances:
            pair = Pair(*(x for at, own in ends for x in (at, own.diagonal()[:variances])))
        found = distance.moments(pair)
        return found.mean, found.variance, ls.Poisson().mean(found, 1.0)

    return compute(mean, cov)


@pytest.mark.parametrize("dim", [1, 2])
def test_the_closed_form_is_exact(dim):
    gaussian = law(dim, 0.1)
    expected = by_quadrature(FORMULAS["squared"], *gaussian)
    assert_allclose(by_engine(ls.Squared(), *gaussian), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "distance", [ls.Euclidean(), ls.Projection(), Custom(FORMULAS["custom"])], ids=lambda d: d.name
)
def test_cubature_is_close(distance):
    gaussian = law(2, 0.02)
    found = by_engine(distance, *gaussian)
    expected = by_quadrature(FORMULAS[distance.name], *gaussian)
    assert_allclose(found[::2], expected[::2], rtol=1e-3)
    assert_allclose(found[1], expected[1], rtol=0.02)


@pytest.mark.parametrize(
    "distance", [ls.Squared(), ls.Euclidean(), ls.Projection()], ids=lambda d: d.name
)
@pytest.mark.parametrize("diagonal", [[0.1, 0.1, 0.03, 0.03], [0.1, 0.02, 0.03, 0.2]])
def test_one_variance_a_node_or_coordinate_equals_the_full_matrix(distance, diagonal):
    gaussian = law(2, 1)[0], np.diag(diagonal)
    found = by_engine(distance, *gaussian, len(set(diagonal)) // 2)
    assert_allclose(found, by_engine(distance, *gaussian), rtol=1e-10)


@pytest.mark.parametrize(("size", "degree"), [(1, 5), (2, 5), (3, 5), (4, 5), (6, 3)])
def test_cubature_integrates_polynomials(size, degree):
    points, weights = moments.cubature(size)
    normal = np.array([stats.norm.moment(power) for power in range(degree + 1)])
    assert (weights > 0).all()
    for powers in itertools.product(range(degree + 1), repeat=size):
        if sum(powers) <= degree:
            expected = normal[list(powers)].prod()
            assert weights @ (points**powers).prod(1) == pytest.approx(expected, abs=1e-12)
