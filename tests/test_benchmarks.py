"""The benchmarks' own yardsticks: the scenario, its scores, and the NumPy peer."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import gammaln

import lsrem_jax as ls
from benchmarks import plain_em, samples, scenario

YARDSTICK = Path(__file__).resolve().parents[2] / "shared" / "yardstick.py"


@pytest.fixture(scope="module")
def yardstick():
    if not YARDSTICK.is_file():
        pytest.skip("the reference scenario (../shared/yardstick.py) is absent")
    return SimpleNamespace(**runpy.run_path(str(YARDSTICK)))


@pytest.mark.parametrize("shape", [(10, 100, 2), (4, 7, 3)])
def test_the_scenario_is_the_reference(yardstick, shape):
    truth = samples.sample(*shape)
    paths = yardstick.logistic_paths(*shape)
    rates = yardstick.rates(paths, 2.0)
    assert_allclose(truth.positions, paths, atol=1e-12)
    assert_allclose(truth.rates, rates, rtol=1e-12)
    assert_array_equal(truth.network.counts, yardstick.undirected_counts(rates))
    fitted = np.broadcast_to(rates.mean(0), rates.shape)
    assert scenario.kl(rates, fitted) == pytest.approx(yardstick.kl(rates, fitted), rel=1e-10)


@pytest.mark.parametrize("directed", [False, True])
def test_the_baseline_and_the_score_are_the_reference(yardstick, directed):
    counts = samples.sample(8, 20, directed=directed).network.counts
    observed, held = scenario.hold_out(counts, directed)
    assert_array_equal((observed, held), yardstick.hold_out(counts, directed))
    baseline = scenario.dyad_mean(counts, observed)
    assert_allclose(baseline, yardstick.dyad_mean(counts, observed), rtol=1e-12)
    expected = yardstick.log_score(counts, baseline, held)
    assert scenario.log_score(counts, baseline, held) == pytest.approx(expected, abs=1e-8)


def test_a_step_of_plain_em_agrees_with_the_unguarded_ekf():
    intervals, nodes = 6, 4
    counts = samples.sample(nodes, intervals).network.counts
    origin, intercept = plain_em.starting_values(counts)
    variances = plain_em._ORIGIN_VARIANCE, 0.05 / intervals
    with jax.enable_x64(True):
        smoothed = ls.smooth(counts, intercept, origin, *variances, method=ls.EKF(guarded=False))
    mean, cov, lag_cov, log_marginal, _ = jax.device_get(smoothed)

    outcomes = counts[:, *np.triu_indices(nodes, 1)].astype(float)
    means, covs, precisions, objective = plain_em._filter(outcomes, origin, intercept, variances[1])
    step_variance = plain_em._smooth(means, covs, precisions, variances[1])
    assert_allclose(means[1:], mean.reshape(intervals, -1), atol=1e-9)
    assert_allclose(covs[1:], cov, atol=1e-9)
    assert objective - gammaln(outcomes + 1).sum() == pytest.approx(log_marginal, abs=1e-8)
    steps = np.trace(covs[1:] + covs[:-1] - 2 * lag_cov, axis1=1, axis2=2).sum()
    steps += np.square(np.diff(means, axis=0)).sum()
    assert step_variance == pytest.approx(steps / mean.size, rel=1e-8)


@pytest.mark.parametrize("overdispersed", [False, True])
def test_replicates_have_the_stated_variance(overdispersed):
    drawn = samples.replicates(20, np.zeros((100, 5, 2)), np.log(3), overdispersed)
    counts = np.array([truth.network.counts[:, *np.triu_indices(5, 1)] for truth in drawn])
    assert counts.mean() == pytest.approx(3, rel=0.03)
    assert counts.var() == pytest.approx(3 + 9 * overdispersed, rel=0.06)
