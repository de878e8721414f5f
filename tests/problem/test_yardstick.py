"""Accuracy on the paper's simulation scenario, in both precisions."""

import functools

import pytest

import lsrem_jax as ls
from benchmarks import scenario

RATES = scenario.rates(scenario.logistic_paths(nodes=10, intervals=100), intercept=2)
MOST_KL = {"variational": 0.011, "ekf": 0.0145, "ukf": 0.0145}


@functools.cache
def kl(method, dtype):
    network = ls.Network.from_counts(scenario.undirected_counts(RATES))
    fit = ls.fit(network, method=method, family="poisson", effects="1", dtype=dtype)
    assert fit.converged
    return scenario.kl(RATES, fit.rates())


def test_the_rates_are_recovered(method):
    assert kl(method, "float64") <= MOST_KL[method]


def test_single_precision_is_as_accurate(method):
    assert kl(method, "float32") == pytest.approx(kl(method, "float64"), rel=0.05)


def test_a_filters_map_does_not_keep_turning_in_three_dimensions():
    rates = scenario.rates(scenario.logistic_paths(10, 100, dim=3) * (2 / 3) ** 0.5, intercept=2)
    network = ls.Network.from_counts(scenario.undirected_counts(rates))
    fit = ls.fit(network, 3, method="ekf", family="poisson", effects="1", max_iterations=50)
    assert fit.converged
