"""The benchmarks' own yardsticks: the scenario, its scores, and the NumPy peer."""

import importlib
import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import gammaln

import lsrem_jax as ls
from benchmarks import plain_em, samples, scenario, scoring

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


@pytest.mark.parametrize("seed", [0, 7])
def test_the_scenarios_with_activity_are_the_reference(yardstick, seed):
    cases = [
        ("restless", (0, seed)),
        ("restless", (0.08, seed, True)),
        ("geography", (seed,)),
        ("sparse_log", (300, seed)),
    ]
    for name, arguments in cases:
        ours, theirs = (getattr(source, name)(*arguments) for source in (scenario, yardstick))
        for drawn, expected in zip(ours, theirs, strict=True):
            assert drawn.dtype == expected.dtype
            assert_allclose(drawn, expected, rtol=1e-11, atol=1e-300, err_msg=name)


def test_the_scores_of_a_map_are_the_reference(yardstick):
    paths, _ = scenario.restless(0.08, seed=1)
    blurred = paths + np.random.default_rng(0).normal(0, 0.3, paths.shape)
    groups = np.where(paths[0, :, 0] > 0, "east", "west")
    assert scenario.motion(paths) == pytest.approx(yardstick.motion(paths), rel=1e-12)
    assert scenario.purity(blurred, groups) == yardstick.purity(blurred, groups)
    for true in (paths, paths[0]):
        expected = yardstick.disparity(true, blurred)
        assert scenario.disparity(true, blurred) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("intervals", [4, 12])
def test_the_baseline_forecast_is_the_reference(yardstick, intervals):
    _, mean = scenario.restless(0.08, seed=1)
    for past in (scenario.undirected_counts(mean), scenario.geography(0)[1], 0 * mean):
        expected = yardstick.weighted_mean(past[:intervals])
        assert_allclose(scenario.weighted_mean(past[:intervals]), expected, rtol=1e-12)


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


@pytest.mark.parametrize(("draws", "tolerance"), [(10**6, 1e-9), (3000, 0.06)])
def test_the_sparse_held_out_scores_are_the_dense_ones(draws, tolerance):
    """3,000 pairs have some 1,800 held cells, so their weighted number errs by about 2%."""
    truth = samples.sample(120, 6, intercept=-2.0, directed=True)
    counts = truth.network.counts
    observed, held = scenario.hold_out(counts, directed=True)

    def predict(pairs):
        return pairs.assign(
            rate=truth.rates[pairs.interval.astype(int), pairs.sender, pairs.receiver]
        )

    training = truth.network.with_observed(observed)
    found = scoring.sparse_held_out(truth.network, training, predict, draws)
    dense = truth.rates, scenario.dyad_mean(counts, observed)
    assert_allclose(found, [scenario.log_score(counts, x, held) for x in dense], rtol=tolerance)


@pytest.mark.parametrize(
    "name", ["inference", "movement", "real", "scale", "study", "timing", "truth"]
)
def test_a_benchmarks_usage_names_each_of_its_parts(name):
    module = importlib.import_module(f"benchmarks.{name}")
    assert module.PARTS and all(f"[{part}]" in module.__doc__ for part in module.PARTS)
