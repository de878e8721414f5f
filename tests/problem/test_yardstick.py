"""Accuracy on the paper's simulation scenario, in both precisions."""

import pytest

import lsrem_jax as ls
from benchmarks import scenario

RATES = scenario.rates(scenario.logistic_paths(nodes=10, intervals=100), intercept=2)


@pytest.mark.parametrize(
    ("method", "walk", "dtype", "most_kl"),
    [
        ("variational", "spherical", "float32", 0.011),
        ("ekf", "spherical", "float64", 0.0145),
        ("variational", "smooth", "float64", 0.0075),
        ("ukf", "smooth", "float32", 0.011),
    ],
)
def test_the_rates_are_recovered(method, walk, dtype, most_kl):
    network = ls.Network.from_counts(scenario.undirected_counts(RATES))
    fit = ls.fit(network, method=method, family="poisson", effects="1", dtype=dtype, walk=walk)
    assert fit.converged
    assert scenario.kl(RATES, fit.rates()) <= most_kl


def test_rounding_in_float32_stalls_no_fit_of_a_still_map():
    networks = [ls.Network.from_counts(scenario.undirected_counts(RATES, k)) for k in range(30)]
    fits = ls.fit_batch(networks, family="poisson", effects="1", dtype="float32", walk="static")
    assert all(fit.converged for fit in fits)


def test_a_filters_map_does_not_keep_turning_in_three_dimensions():
    rates = scenario.rates(scenario.logistic_paths(10, 100, dim=3) * (2 / 3) ** 0.5, intercept=2)
    network = ls.Network.from_counts(scenario.undirected_counts(rates))
    fit = ls.fit(network, 3, method="ekf", family="poisson", effects="1", max_iterations=50)
    assert fit.converged
