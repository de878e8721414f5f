"""Fits that must converge on real files. benchmarks/real.py and truth.py have the slower ones."""

import numpy as np
import pytest

import lsrem_jax as ls
from benchmarks import samples, scenario, scoring


@pytest.fixture(autouse=True)
def local_data(real_data, monkeypatch):
    monkeypatch.setenv("LSREM_DATA", str(real_data))


def test_departments_gather_in_the_workplace():
    """Ahead of the model without `activity`, whose gain is 0.027 and whose purity is 0.860."""
    fit, score, baseline = scoring.held_out(samples.working_days())
    assert fit.converged and fit.iterations <= 80
    assert score - baseline > 0.029
    assert scenario.purity(fit.positions, samples.departments(fit.nodes)) > 0.885


def test_the_patent_model_does_not_swell_under_a_filter():
    network = ls.datasets.journals(exposure=True).to_network("1Y", start="1950")
    model = {"method": "ekf", "family": "poisson", "effects": "sender + receiver"}
    fit, score, baseline = scoring.held_out(network, **model)
    assert fit.converged and score > baseline
    assert np.abs(fit.positions).max() < 3


def test_a_memory_that_reaches_the_span_does_not_stall_the_fit():
    fit = ls.fit(samples.real("journals", "1Y")[55:60])
    assert fit.converged
    memory = np.exp(fit._analysis.outcome.activity.log_memory)
    assert memory == pytest.approx(fit.network.lengths.sum(), rel=1e-3)


def test_football_teams_that_changed_conference_keep_their_jumps():
    """A search that drops new jumps too soon finds about 21 of the 36."""
    network, conference = samples.football()
    moved, changed = ls.fit(network, 6).movers()["moved"], conference[0] != conference[-1]
    assert moved[changed].sum() >= 27 and moved[~changed].sum() <= 6
