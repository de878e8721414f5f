"""Fits that must converge on real files. benchmarks/real.py has the slower ones."""

import numpy as np
import pytest
from scipy import spatial

import lsrem_jax as ls
from benchmarks import scenario


@pytest.fixture(autouse=True)
def local_data(real_data, monkeypatch):
    monkeypatch.setenv("LSREM_DATA", str(real_data))


def fit_that_beats_the_baseline(network, **model):
    counts = network.counts
    observed, held = scenario.hold_out(counts, network.directed)
    fit = ls.fit(network.with_observed(observed), **model)
    assert fit.converged
    baseline = scenario.log_score(counts, scenario.dyad_mean(counts, observed), held)
    assert scenario.log_score(counts, fit.rates(), held) > baseline
    return fit


def test_departments_gather_in_the_workplace():
    fit = fit_that_beats_the_baseline(ls.datasets.workplace().to_network("1D", directed=False))
    departments = ls.datasets.workplace_metadata().set_index("node")["department"]
    departments = departments.rename(index=str)[[str(node) for node in fit.nodes]].to_numpy()
    places = fit.positions.mean(0)
    neighbours = spatial.KDTree(places).query(places, 6)[1][:, 1:]
    assert (departments[neighbours] == departments[:, None]).mean() > 0.75


def test_the_default_model_on_the_journals():
    fit_that_beats_the_baseline(ls.datasets.journals().to_network("1Y", start="1950"))


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_the_patent_model_does_not_swell_under_a_filter(method):
    network = ls.datasets.journals(exposure=True).to_network("1Y", start="1950")
    model = {"method": method, "family": "poisson", "effects": "sender + receiver"}
    fit = fit_that_beats_the_baseline(network, **model)
    assert np.abs(fit.positions).max() < 3


def test_counts_far_from_poisson_converge_on_the_firms():
    network = ls.datasets.firms().to_network("10Y")
    fit = ls.fit(network, family="poisson", effects="sender + receiver")
    assert fit.converged
    np.testing.assert_allclose(fit.rates().sum((0, 2)), network.counts.sum((0, 2)), rtol=0.02)
    assert any("overdispers" in warning.lower() for warning in fit.summary().warnings)
