import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lsrem_jax as ls
from tests.results import dense, examples
from tests.results.examples import INTERVALS, NODES, squared_gaps, symmetric

UPPER = np.triu_indices(NODES, 1)
DYADS = ~np.eye(NODES, dtype=bool)


@pytest.mark.parametrize("name", ["plain", "filtered"])
def test_rates_follow_the_walk_onward(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    arrays, forecast = dense.stored(fit, tmp_path), fit.forecast(3)
    for step, rates in enumerate(forecast.rates(), 1):
        cov = dense.joint_cov(arrays)[-1] + step * np.diag(arrays["step_cov"])
        points = dense.sample(arrays["position_mean"][-1], cov, 100_000)
        expected = np.exp(fit.coefficients.estimate.iloc[0] - squared_gaps(points)).mean(0)
        np.testing.assert_allclose(rates[UPPER], expected[UPPER], rtol=0.01)
    assert forecast.intervals.tolist() == [8, 9, 10]
    np.testing.assert_array_equal(forecast.positions, fit.positions[[-1, -1, -1]])


def test_intervals_hold_their_share_of_simulated_futures(plain, tmp_path):
    arrays, random = dense.stored(plain, tmp_path), np.random.default_rng(1)
    exact = dense.approximation(plain, arrays)
    centre = np.concatenate([plain.coefficients.estimate, exact.mean.ravel()])
    draws = dense.sample(centre, exact.joint, 20_000)
    steps = np.sqrt(plain.variances["step"]) * random.normal(size=(len(draws), 3, NODES, 2))
    paths = draws[:, -2 * NODES :].reshape(-1, 1, NODES, 2) + steps.cumsum(1)
    rates = np.exp(draws[:, :1, None] - squared_gaps(paths)[..., *UPPER])

    forecast = plain.forecast(3)
    lower, upper = (bound[:, *UPPER] for bound in forecast.rate_interval(0.9))
    # Three cumulants describe the law least well for two nodes that nearly meet.
    for outside in ((rates < lower).mean(0), (rates > upper).mean(0)):
        np.testing.assert_allclose(outside, 0.05, atol=0.03)
        assert outside.mean() == pytest.approx(0.05, abs=0.006)
    counts = random.poisson(rates)
    lower, upper = (bound[:, *UPPER] for bound in forecast.count_interval(0.9))
    inside = ((counts >= lower) & (counts <= upper)).mean(0)
    assert inside.min() > 0.87 and inside.mean() < 0.95


def test_without_a_map_the_forecast_is_the_mean(flat):
    counts, forecast = flat.network.counts[:, *UPPER], flat.forecast(2)
    np.testing.assert_allclose(forecast.rates()[:, *UPPER], counts.mean())
    reach = stats.norm.ppf(0.975) / np.sqrt(counts.sum())
    table = forecast.to_frame()
    np.testing.assert_allclose(
        table[["lower", "upper"]] / np.exp([-reach, reach]), counts.mean(), 1e-5
    )
    assert table.iloc[16, :3].tolist() == [9, 0, 2] and len(table) == 30
    bounds = [bound[0, 0, 1] for bound in forecast.count_interval(0.9)]
    np.testing.assert_allclose(bounds, stats.poisson.interval(0.9, counts.mean()), atol=1)


def test_covariates_and_exposures_keep_their_last_values_unless_given(rich):
    covariates, usual = examples.rich_data()[1], rich.forecast().rates()[0]
    last = covariates[covariates.time == INTERVALS - 1].assign(time=INTERVALS)
    np.testing.assert_allclose(rich.forecast(covariates=last).rates()[0], usual)
    raised = rich.forecast(covariates=last.assign(x=last.x + 2)).rates()[0]
    np.testing.assert_allclose(raised, usual * np.exp(2 * rich.coefficients.estimate["x"]))
    per_unit = rich.forecast(exposure=1).rates()[0]
    np.testing.assert_allclose(per_unit * rich.network.exposure()[-1], usual)


def test_later_history_is_that_of_the_expected_counts(longer):
    fit = ls.fit(longer[:INTERVALS], 0, family="poisson", effects="inertia(scale='log1p')")
    (intercept, slope), history = fit.coefficients.estimate, fit.network.counts.sum(0)
    for rates in fit.forecast(3).rates():
        np.testing.assert_allclose(
            rates[DYADS], np.exp(intercept + slope * np.log1p(history))[DYADS]
        )
        history = history + rates


def test_a_continuous_fit_forecasts_from_the_history_at_its_end(timed):
    (intercept, slope), last = timed.coefficients.estimate, timed.network.counts[-1]
    first, second = timed.forecast(2).rates()
    np.testing.assert_allclose(first[DYADS], np.exp(intercept + slope * last)[DYADS])
    np.testing.assert_allclose(second[DYADS], np.exp(intercept + slope * first)[DYADS])


def test_a_lasting_change_of_level_is_carried_forward():
    level = np.repeat([20, 200], INTERVALS // 2)[:, None, None]
    counts = symmetric(np.random.default_rng(0).poisson(level, (INTERVALS, NODES, NODES)))
    fit = ls.fit(ls.Network.from_counts(counts), 0, family="poisson", effects="interval")
    lower, upper = fit.forecast(2).rate_interval()
    np.testing.assert_allclose(fit.forecast(2).rates()[:, 0, 1], 200, rtol=0.05)
    assert lower[1, 0, 1] < lower[0, 0, 1] < 200 < upper[0, 0, 1]


def test_dyads_that_have_lately_run_high_or_low_are_expected_to_go_on():
    random = np.random.default_rng(0)
    slopes = random.choice([-0.15, 0.15], (NODES, NODES))
    mean = symmetric(200 * np.exp(slopes * np.arange(INTERVALS)[:, None, None]))
    network = ls.Network.from_counts(symmetric(random.poisson(mean)))
    fit = ls.fit(network, 0, family="poisson", effects="dyad")
    assert np.abs(np.log(fit.rates()[-1][DYADS] / mean[-1][DYADS])).min() > 0.35
    assert np.abs(np.log(fit.forecast().rates()[0][DYADS] / mean[-1][DYADS])).mean() < 0.1


def test_a_node_that_often_strays_is_expected_back():
    random = np.random.default_rng(0)
    paths = np.repeat(examples.walk(random)[:1], 30, 0)
    paths[4::5, 0] += 1.5
    rates = np.exp(5 - squared_gaps(paths))
    network = ls.Network.from_counts(symmetric(random.poisson(rates)))
    fit = ls.fit(network, family="poisson", effects="dyad")
    away, usual = rates[-1, 0, 1:].sum(), rates[0, 0, 1:].sum()
    assert fit.rates()[-1, 0].sum() < 3 * away < 0.2 * usual
    assert fit.forecast().rates()[0, 0].sum() > 0.5 * usual


def test_idle_intervals_neither_inflate_the_forecast_nor_flatten_its_bounds():
    level = np.array([50, 50, 0, 0, 50, 50, 0, 50])[:, None, None]
    counts = symmetric(np.random.default_rng(0).poisson(level, (INTERVALS, NODES, NODES)))
    fit = ls.fit(ls.Network.from_counts(counts), 0, family="poisson", effects="interval")
    assert fit.forecast().rates()[0, 0, 1] == pytest.approx(level.mean(), rel=0.1)
    lower, upper = (bound[0, 0, 1] for bound in fit.forecast().count_interval())
    assert lower == 0 and 60 < upper < 1000


def test_months_go_on_by_the_calendar_with_their_own_lengths():
    log = examples.event_log()
    log["time"] = pd.Timestamp("2023-05-01") + pd.to_timedelta(log.time * 245 / INTERVALS, "D")
    network = ls.read_events(log).to_network(
        "1M", start="2023-05-01", end="2024-01-01", directed=True
    )
    forecast = ls.fit(network, **examples.FLAT).forecast(2)
    assert forecast.intervals.strftime("%Y-%m-%d").tolist() == ["2024-01-01", "2024-02-01"]
    np.testing.assert_allclose(forecast.rates().sum((1, 2)), len(log) / 245 * np.array([31, 29]))


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit: fit.forecast(0), "steps"),
        (lambda fit: fit.forecast(10**12), "fewer steps"),
        (lambda fit: fit.forecast(exposure=np.ones(5)), "exposure"),
        (lambda fit: fit.forecast().count_interval(2), "level"),
    ],
)
def test_bad_forecasts_are_refused(plain, question, message):
    with pytest.raises(ls.InputError, match=message):
        question(plain)
