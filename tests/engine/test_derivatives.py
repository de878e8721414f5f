"""First and second derivatives of every result of `smooth`, against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsrem_jax as ls
from tests.engine import textbook

CASE = textbook.case(nodes=3, intervals=3)
RESULTS = ("mean", "cov", "lag_cov", "log_marginal")


def check_two_derivatives(smooth, method, step=1e-3):
    """`smooth(t)` moves its arguments with t. Each result is read along a random direction."""

    def read(t, weights):
        found = smooth(t, method)
        return sum(jnp.vdot(getattr(found, name), x) for name, x in weights.items())

    @jax.jit
    def expansion(t, weights):
        (value, slope), (forward, curvature) = jax.jvp(
            lambda t: jax.value_and_grad(read)(t, weights), (t,), (1.0,)
        )
        return jnp.stack([value, slope, forward, curvature])

    shapes, random = jax.eval_shape(lambda: smooth(0.0, method)), np.random.default_rng(0)
    for chosen in RESULTS:
        weights = {x: random.normal(size=getattr(shapes, x).shape) * (x == chosen) for x in RESULTS}
        behind, here, ahead = (np.asarray(expansion(t, weights)) for t in (-step, 0.0, step))
        slope, curvature = (ahead - behind)[:2] / (2 * step)
        assert min(abs(slope), abs(curvature)) > 1e-4, chosen
        assert here[1:] == pytest.approx([slope, slope, curvature], rel=2e-3), chosen


def moved(t):
    """The case, with all its parameters changed."""
    random = np.random.default_rng(1)
    offset, x0 = (x + 0.5 * t * random.normal(size=x.shape) for x in CASE[1:3])
    return CASE.counts, offset, x0, CASE.v0 * jnp.exp(t), CASE.sigma * jnp.exp(-2 * t)


@pytest.mark.parametrize("method", ["ekf", "ukf", "variational"])
def test_two_derivatives_in_the_parameters(method):
    check_two_derivatives(lambda t, method: ls.smooth(*moved(t), method), method)


@pytest.mark.parametrize("method", ["ekf", "ukf", "variational"])
def test_two_derivatives_in_a_dispersion_a_walk_and_a_closure(method):
    def smooth(t, method):
        def distance(x, y):
            return (0.1 + jnp.sum((x - y) ** 2)) ** (1 + t)

        model = {"dispersion": 0.2 * jnp.exp(t), "walk": ls.Smooth(2 + t), "distance": distance}
        return ls.smooth(*CASE, method, True, family="negbin", **model)

    check_two_derivatives(smooth, method)


def test_the_slope_allows_for_a_start_that_is_found_from_the_counts():
    """At this size the chains run as single kernels, into which XLA must not move a constant."""
    counts = textbook.case(nodes=10, intervals=16, dim=1).counts

    @jax.jit
    @jax.value_and_grad
    def log_marginal(t):
        offset = 1.5 + t * np.eye(10, k=1)
        return ls.smooth(counts, offset, method="variational", dim=1).log_marginal

    (behind, _), (_, slope), (ahead, _) = map(log_marginal, (-1e-3, 0.0, 1e-3))
    assert slope == pytest.approx(float(ahead - behind) / 2e-3, rel=1e-4)


class Stretched(ls.Distance):
    weights: jax.Array

    def __call__(self, sender, receiver):
        return jnp.sum(self.weights * (sender - receiver) ** 2)


def test_a_distance_with_an_array_field_is_learned_like_a_change_of_units():
    """Weights w on the squared coordinates are the plain distance on positions scaled by √w."""
    method, weights = ls.EKF(guarded=False), jnp.array([0.7, 1.6])

    def stretched(distance):
        return ls.smooth(*CASE, method, distance=distance).log_marginal

    def rescaled(weights):
        each = jnp.broadcast_to(weights, CASE.x0.shape)
        prior = CASE.x0 * jnp.sqrt(each), CASE.v0 * each, CASE.sigma * each
        return ls.smooth(*CASE[:2], *prior, method).log_marginal

    value, gradient = eqx.filter_value_and_grad(stretched)(Stretched(weights))
    assert value == pytest.approx(float(rescaled(weights)), rel=1e-9)
    slopes = [(rescaled(weights + x) - rescaled(weights - x)) / 2e-5 for x in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient.weights, slopes, rtol=1e-5)
