"""The two solvers of a Newton step against a dense solve."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsrem_jax.engine.filters.lbfgs import lbfgs
from lsrem_jax.engine.numerics.conjugate import conjugate_gradients

RANDOM = np.random.default_rng(0)
ROOT, RIGHT = RANDOM.normal(size=(6, 9)), RANDOM.normal(size=6)


def solved(solver, curvature, prior, **more):
    """With the prior covariance K, which is never inverted."""
    sites = np.abs(np.diag(curvature))
    posterior = np.linalg.solve(np.eye(6) + prior * sites, prior)

    def precondition(residual):
        step = jnp.dot(posterior, residual)
        return step, residual - sites * step

    def product(x):
        return jnp.dot(curvature, x), None

    return solver(product, precondition, jnp.array(RIGHT), 1e-8, 40, **more)


@pytest.mark.parametrize("solver", [conjugate_gradients, lbfgs])
def test_the_solution_and_its_gain(solver):
    prior, curvature = np.diag(np.geomspace(1e-3, 10, 6)), ROOT @ ROOT.T
    found = solved(solver, curvature, prior)
    expected = np.linalg.solve(np.linalg.inv(prior) + curvature, RIGHT)
    assert_allclose(found.value, expected, rtol=1e-6)
    assert_allclose(prior @ found.dual, expected, rtol=1e-6)
    assert found.gain == pytest.approx(expected @ RIGHT / 2)


def test_a_small_gain_is_not_believed_before_the_flat_directions_are_searched():
    curvature, right = jnp.array([1, 1.1, 0.9, 1e-4]), jnp.array([1, 1, 1, 0.2])
    system = lambda x: (curvature * x, None), lambda r: (r, 0 * r), right
    rough, careful = (conjugate_gradients(*system, 0.2, 30, small=x).gain for x in (0, 10))
    assert rough < 10
    assert_allclose(careful, right @ (right / curvature) / 2, rtol=0.01)


def test_a_prior_without_an_inverse():
    prior, curvature = np.full((6, 6), 0.7), ROOT @ ROOT.T
    expected = np.linalg.solve(np.eye(6) + prior @ curvature, prior @ RIGHT)
    assert_allclose(solved(conjugate_gradients, curvature, prior).value, expected, rtol=1e-6)


def test_at_a_saddle_the_step_gains_and_stays_within_its_radius():
    curvature = ROOT @ ROOT.T - 6 * np.eye(6)
    assert np.linalg.eigvalsh(curvature + np.eye(6))[0] < 0
    found = solved(conjugate_gradients, curvature, np.eye(6), radius=0.5)
    step = np.asarray(found.value)
    assert np.abs(step).max() <= 0.5 + 1e-12
    assert 0 < found.gain == pytest.approx(RIGHT @ step - step @ (curvature @ step + step) / 2)
