"""Each structure of Σ finds the walk that made the data."""

import numpy as np
import pytest

import lsrem_jax as ls
from benchmarks import scenario
from tests.problem import truth
from tests.problem.truth import INTERVALS, NODES, PATHS
from tests.results.examples import plain_network

PLAIN = {"family": "poisson", "effects": "1"}
STEPS = np.random.default_rng(3).normal(size=PATHS.shape)
RESTLESS = np.arange(NODES) < 3
LENGTHS = np.resize([1.0, 0.1, 1.0, 4.0, 1.0], INTERVALS)


def network_of(steps, lengths=None):
    paths = PATHS[0] + np.cumsum(steps, 0)
    rates = scenario.rates(paths, 4) * (1 if lengths is None else lengths[:, None, None])
    return paths, ls.Network.from_counts(scenario.undirected_counts(rates), lengths=lengths)


def fitted(steps, lengths=None, **options):
    paths, network = network_of(steps, lengths)
    fit = ls.fit(network, **PLAIN, **options)
    assert fit.converged
    assert truth.disparity(paths, fit.positions) < 0.03
    return fit


def node_blocks(fit):
    return fit.sigma.reshape(NODES, 2, NODES, 2)


def test_spherical(method):
    sigma = fitted(0.1 * STEPS, method=method).sigma
    np.testing.assert_allclose(sigma, 0.01 * np.eye(2 * NODES), rtol=0.2, atol=1e-12)


@pytest.mark.parametrize(("walk", "method"), [("per_node", "ekf"), ("diagonal", "variational")])
def test_restless_nodes_get_their_own_variance_per_unit_of_time(walk, method):
    steps = np.where(RESTLESS, 0.12, 0.02)[:, None] * LENGTHS[:, None, None] ** 0.5 * STEPS
    fit = fitted(steps, LENGTHS, walk=walk, method=method)
    assert fit.coefficients.estimate.iloc[0] == pytest.approx(4, abs=0.1)
    variances = np.einsum("iaia->i", node_blocks(fit)) / 2
    np.testing.assert_allclose(variances[RESTLESS], 0.12**2, rtol=0.5)
    assert variances[~RESTLESS].max() < 0.003


def test_a_full_matrix_finds_nodes_that_move_together():
    steps = np.where(RESTLESS[:, None], 0.12 * STEPS[:, :1], 0.03 * STEPS)
    between = np.einsum("iaja->ij", node_blocks(fitted(steps, walk="full", method="ekf")))
    # The data see only the steps of the gap between two nodes.
    gaps = (np.diag(between)[:, None] + np.diag(between) - 2 * between)[RESTLESS] / 2
    assert gaps[:, ~RESTLESS].mean() == pytest.approx(0.12**2 + 0.03**2, rel=0.5)
    # With independent steps it would be twice that within the group.
    assert gaps[:, RESTLESS].max() < 0.7 * gaps[:, ~RESTLESS].mean()


def test_static_positions_do_not_move():
    fit = fitted(0 * STEPS, walk="static")
    assert np.ptp(fit.positions, axis=0).max() < 1e-9
    assert not fit.sigma.any()


def test_a_fixed_variance_is_kept():
    variances = np.where(RESTLESS, 0.02, 0.001)
    fit = fitted(variances[:, None] ** 0.5 * STEPS, walk=variances, method="ukf")
    np.testing.assert_allclose(fit.sigma, np.diag(np.repeat(variances, 2)), atol=1e-12)


class Sluggish(ls.Smooth):
    """Its noise is a quarter of the usual, so Σ must be four times as large."""

    def noise(self, lengths):
        return [[entry / 4 for entry in row] for row in super().noise(lengths)]

    def prior(self):
        return [entry / 4 for entry in super().prior()]


def test_a_subclass_of_smooth_keeps_its_own_dynamics():
    assert type(Sluggish().for_span(20)) is Sluggish and Sluggish().for_span(20).memory == 4
    network, model = plain_network(), {"family": "poisson", "effects": "1"}
    own, usual = (ls.fit(network, walk=walk, **model) for walk in (Sluggish(), ls.Smooth()))
    assert own.variances["step"] == pytest.approx(4 * usual.variances["step"], rel=0.02)
