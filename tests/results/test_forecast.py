from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lsrem_jax as ls
from benchmarks import scenario
from lsrem_jax.results.forecasts import ranking
from lsrem_jax.results.forecasts.blending import mixture_bounds
from lsrem_jax.results.forecasts.discounting import Backtest
from lsrem_jax.results.forecasts.steps import ForecastStep
from tests.results import dense, examples
from tests.results.assumed import assumed_fit
from tests.results.examples import INTERVALS, NODES, squared_gaps, symmetric

UPPER = np.triu_indices(NODES, 1)
DYADS = ~np.eye(NODES, dtype=bool)


@pytest.mark.parametrize("name", ["plain", "filtered"])
def test_rates_are_those_of_the_extrapolated_walk(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    arrays, forecast = dense.stored(fit, tmp_path), fit.forecast(3)
    for step, rates in enumerate(forecast.rates(), 1):
        cov = dense.joint_cov(arrays)[-1] + step * np.diag(
            arrays["step_factor"] * arrays["step_cov"]
        )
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


def test_a_node_that_is_often_absent_is_expected_back():
    random = np.random.default_rng(0)
    present = np.ones((INTERVALS, NODES))
    present[1::3, 0] = 0.01
    usual = np.exp(5 - squared_gaps(examples.walk(random)[0])) * DYADS
    counts = random.poisson(usual * present[:, :, None] * present[:, None])
    fit = ls.fit(ls.Network.from_counts(counts, True))
    assert fit.rates()[-1, 0].sum() < 0.05 * usual[0].sum()
    assert 0.4 < fit.forecast().rates()[0, 0].sum() / usual[0].sum() < 1.2


def test_the_default_forecast_beats_a_weighted_mean_on_short_histories():
    gains = []
    for seed in range(6):
        mean = scenario.restless(0.08, seed)[1][: INTERVALS + 1, :NODES, :NODES] * DYADS
        past = np.random.default_rng(seed).poisson(mean[:-1])
        forecast = ls.fit(ls.Network.from_counts(past, True)).forecast()
        assert 0 <= forecast.model_share <= 0.5
        future = np.random.default_rng(seed).poisson(mean[-1], (50, NODES, NODES))
        ours, theirs = (
            scenario.log_score(future, np.broadcast_to(x, future.shape), (future >= 0) & DYADS)
            for x in (forecast.rates()[0], scenario.weighted_mean(past))
        )
        gains.append(ours - theirs)
    assert np.mean(gains) > 0


def test_stacking_finds_the_shares_that_made_the_counts():
    random = np.random.default_rng(0)
    rules = random.gamma(0.5, 4, (3, 20_000))
    mean = np.array([0.7, 0.3, 0]) @ rules
    counts = random.negative_binomial(2, 2 / (2 + mean))
    shares, score = Backtest(counts, np.ones(len(counts))).stacked(rules, 0)
    np.testing.assert_allclose(shares, [0.7, 0.3, 0], atol=0.02)
    at_truth = stats.nbinom.logpmf(counts, 2, 2 / (2 + mean)) + special.gammaln(counts + 1)
    assert 0 <= score - at_truth.sum() < 6


def test_the_bounds_of_a_blend_are_the_quantiles_of_a_mixture():
    z, shift = stats.norm.ppf(0.95), np.array([[-3.0, 0, 0.4, 8]])
    one = np.exp(1 + 0.5 * z * np.array([-1, 1])[:, None, None] + 0 * shift)
    logs = np.log(mixture_bounds(one, shift, 0.3, z))
    below = 0.3 * stats.norm.cdf(logs, 1, 0.5) + 0.7 * stats.norm.cdf(logs, 1 + shift, 0.5)
    np.testing.assert_allclose(below[:, 0], [[0.05] * 4, [0.95] * 4], atol=1e-4)


@pytest.mark.parametrize("effects", ["season(4)", "season(4) + activity + interval"])
def test_a_season_goes_on(effects):
    random, cycle = np.random.default_rng(0), np.array([400, 400, 40, 1000])
    counts = symmetric(random.poisson(np.tile(cycle, 2)[:, None, None], (8, NODES, NODES)))
    fit = ls.fit(ls.Network.from_counts(counts), 0, family="poisson", effects=effects)
    forecast = fit.forecast(6)
    assert (forecast.model_share < 1) == ("activity" in effects)
    np.testing.assert_allclose(forecast.rates()[:, DYADS].mean(1), np.tile(cycle, 2)[:6], rtol=0.1)


def test_a_smooth_walk_goes_on_in_its_direction():
    paths = np.repeat(examples.walk(np.random.default_rng(0))[:1], INTERVALS + 1, 0)
    paths[:, 0, 0] -= 0.12 * np.arange(INTERVALS + 1)
    rates = np.exp(7 - squared_gaps(paths))
    counts = symmetric(np.random.default_rng(0).poisson(rates[:-1]))
    fit = ls.fit(ls.Network.from_counts(counts), walk="smooth", **examples.PLAIN)
    forecast, truth = fit.forecast(), squared_gaps(paths[-1])[0]
    still, ahead = (
        np.abs(squared_gaps(x)[0] - truth).sum() for x in (fit.positions[-1], forecast.positions[0])
    )
    assert ahead < 0.8 * still
    np.testing.assert_allclose(forecast.rates()[0, 0, 1:], rates[-1, 0, 1:], rtol=0.15)


def test_questions_about_some_pairs_agree_with_the_arrays(lively):
    forecast, labels = lively.forecast(2), np.array(lively.nodes)
    arrays = np.array([forecast.rates(), *forecast.rate_interval(0.8)])
    assert (arrays[1] < arrays[0])[:, DYADS].all() and (arrays[0] < arrays[2])[:, DYADS].all()
    table = forecast.predict([("a", "c"), ("f", "b")], level=0.8)
    assert table.interval.tolist() == [8, 9, 8, 9]
    expected = arrays[:, [0, 1, 0, 1], [0, 0, 5, 5], [2, 2, 1, 1]]
    np.testing.assert_allclose(table[["rate", "lower", "upper"]].T, expected)
    np.testing.assert_allclose(forecast.predict(table[::-1]).rate, table.rate[::-1])
    assert forecast.predict([]).empty

    best = np.argsort(-arrays[0], axis=2)[..., :3]
    assert forecast.partners("c", 3).partner.tolist() == labels[best[0, 2]].tolist()
    incoming = forecast.partners("c", 99, interval=9, role="receiver")
    np.testing.assert_allclose(incoming.rate, np.sort(arrays[0, 1, :, 2])[:0:-1])
    top = forecast.to_frame(0.8, top=3)
    assert top.receiver.tolist() == labels[best].ravel().tolist()
    pd.testing.assert_frame_equal(top, forecast.predict(top, 0.8))


def test_two_modes_are_forecast_only_across():
    fit = ls.load(Path(__file__).with_name("data") / "format2.lsrem")
    forecast, sends = fit.forecast(), fit.network.modes == 0
    rates, labels = forecast.rates()[0], np.array(fit.nodes)
    np.testing.assert_array_equal(rates > 0, sends[:, None] & ~sends)
    assert len(forecast.to_frame()) == np.count_nonzero(rates)
    assert forecast.to_frame(top=1).receiver.tolist() == labels[rates[sends].argmax(1)].tolist()
    item = np.argmin(sends)
    assert forecast.partners(labels[item], 1).partner[0] == labels[rates[:, item].argmax()]


def test_a_large_network_is_forecast_without_a_visit_to_all_pairs(monkeypatch):
    nodes, visited, rates_at = 300, [], ForecastStep.rates_at
    monkeypatch.setattr(ranking, "ALL_PAIRS", 10_000)
    forecast = assumed_fit(nodes, 4).forecast()
    monkeypatch.setattr(
        ForecastStep, "rates_at", lambda *x: visited.append(len(x[1][0])) or rates_at(*x)
    )
    top = forecast.to_frame(top=3)
    assert sum(visited) < 100 * nodes
    assert top.sender.tolist() == np.repeat(range(nodes), 3).tolist()
    exact = pd.concat([forecast.partners(node, 3) for node in range(0, nodes, 10)])
    assert len(exact.merge(top, on=["sender", "receiver"])) >= 0.95 * len(exact)

    monkeypatch.setenv("LSREM_MEMORY_GB", "0.001")
    for dense_answer in (forecast.rates, forecast.count_interval, forecast.to_frame):
        with pytest.raises(ls.InputError, match=r"predict.*partners.*--top"):
            dense_answer()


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
        (lambda fit: fit.forecast().to_frame(top=0), "top"),
        (lambda fit: fit.forecast().predict([(0, 1, 3)]), "No interval starts at 3"),
        (lambda fit: fit.forecast().partners(77), "no node"),
    ],
)
def test_bad_forecasts_are_refused(plain, question, message):
    with pytest.raises(ls.InputError, match=message):
        question(plain)
