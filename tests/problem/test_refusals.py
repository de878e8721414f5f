"""What cannot be fitted is refused before anything is compiled, with a remedy."""

import numpy as np
import pytest

import lsrem_jax as ls
from tests.problem import hard

COUNTS = hard.ordinary()[:3, :4, :4]
COUPLED = 0.01 * (np.eye(8) + 0.5)


def network(counts=COUNTS, **options):
    return ls.Network.from_counts(counts, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"walk": "full"}, "couples nodes.*method='ekf'"),
        ({"walk": COUPLED}, "couples nodes.*method='ekf'"),
        ({"walk": -COUPLED, "method": "ekf"}, "positive semi-definite"),
        ({"walk": np.ones(3)}, r"shape \(4,\)"),
        ({"walk": -0.1}, "zero or more"),
        ({"walk": np.nan}, "finite"),
        ({"distance": "projection"}, "needs a directed network"),
        ({"distance": lambda x, y: (x - 2 * y).sum()}, "not symmetric"),
        ({"distance": lambda x, y: x - y}, "one number"),
        ({"continuous": True, "family": "gaussian"}, "family='poisson'"),
        ({"continuous": True, "effects": "inertia"}, "times of the events"),
        ({"family": "bernoulli"}, "0 or 1"),
        ({"family": "binomial"}, "more successes than trials"),
        ({"family": "normal"}, "Choose from: poisson"),
        ({"method": "mcmc"}, "Choose from: variational"),
        ({"dim": 1.5}, "whole number"),
        ({"dtype": "float16"}, "float32"),
        ({"tolerance": -1}, "zero or more"),
        ({"max_iterations": 0}, "at least 1"),
        ({"pairs": "some"}, "Choose from: auto"),
        ({"pairs": "sampled", "method": "ekf"}, "cannot serve method='ekf'"),
        ({"pairs": "sampled", "family": "gaussian"}, "cannot serve family='gaussian'"),
        ({"pairs": "sampled", "continuous": True}, "cannot serve continuous=True"),
        ({"seed": -1}, "at least 0"),
        ({"fixed": ["walk"]}, "needs start="),
    ],
)
def test_options_without_meaning(options, message):
    with pytest.raises(ls.InputError, match=message):
        ls.fit(network(), **options)


@pytest.mark.parametrize(
    ("data", "family", "message"),
    [
        ({"counts": COUNTS / 2}, "poisson", "fractional"),
        ({"counts": -COUNTS}, "quasipoisson", "negative"),
        ({"counts": COUNTS * (COUNTS > 3)}, "gamma", "positive values"),
        ({"counts": np.ones_like(COUNTS)}, "bernoulli", "Every trial"),
        ({"counts": np.ones_like(COUNTS)}, "gaussian", "would be zero"),
        ({"exposure": 2.0}, "gaussian", "offset"),
        ({"exposure": 99.5}, "binomial", "whole numbers"),
        ({"observed": np.zeros(COUNTS.shape, bool)}, "negbin", "No cell is observed"),
    ],
)
def test_values_outside_the_family(data, family, message):
    with pytest.raises(ls.InputError, match=message):
        ls.fit(network(**data), family=family)


def test_no_events(method):
    with pytest.raises(ls.InputError, match="no events"):
        ls.fit(network(0 * COUNTS), method=method)


def test_more_dimensions_than_nodes(method):
    with pytest.raises(ls.InputError, match="dim=5 is more than the 4 nodes"):
        ls.fit(network(), dim=5, method=method)


@pytest.mark.parametrize(
    ("method", "nodes", "remedy"),
    [
        ("ekf", 1000, "method='variational'"),
        ("ukf", 1000, "method='variational'"),
        ("variational", 20_000, "pairs='sampled'"),
    ],
)
def test_a_fit_beyond_memory(method, nodes, remedy, monkeypatch):
    monkeypatch.setenv("LSREM_MEMORY_GB", "2")
    large = ls.Network.from_cells([0, 1], [0, 1], [1, 2], [1, 1], (50, nodes, nodes), True)
    with pytest.raises(ls.InputError, match=f"would need about .* GB of memory.*{remedy}"):
        ls.fit(large, method=method, pairs="all")


def test_a_dyad_effect_beyond_memory(monkeypatch):
    monkeypatch.setenv("LSREM_MEMORY_GB", "2")
    large = ls.Network.from_cells([0, 0], [0, 1], [1, 2], [1, 1], (1, 4000, 4000), True)
    with pytest.raises(ls.InputError, match=r"would need about .* GB of memory.*the dyad effect"):
        ls.fit(large, family="gaussian", effects="dyad")
