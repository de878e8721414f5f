"""The parametric bootstrap and the test of movement."""

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from benchmarks import samples, scenario
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.inference import replicates, resampling
from lsrem_jax.runtime import solving
from tests.results import examples
from tests.results.examples import INTERVALS, NODES, PLAIN, squared_gaps, symmetric
from tests.results.test_variances import one_way


def test_the_bootstrap_of_a_balanced_design_has_the_known_bias_and_errors():
    """The fit's variance of n levels is (n − 1) / n times the sample's, less the noise."""
    fit, between, _ = one_way(1.0)
    table, variance = fit.bootstrap(300, seed=0), fit.variances["interval"]
    assert list(table) == ["estimate", "bias", "std_error", "lower", "upper"]
    assert list(table.index) == ["intercept", "interval", "dispersion"]
    assert table.attrs["replicates"] == 300
    assert table.std_error["intercept"] == pytest.approx(np.sqrt(variance / INTERVALS), rel=0.12)
    assert table.bias["interval"] == pytest.approx(-variance / INTERVALS, abs=0.07 * variance)
    error = variance * np.sqrt(2 * (INTERVALS - 1)) / INTERVALS
    assert table.std_error["interval"] == pytest.approx(error, rel=0.15)
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    middle = (np.sqrt(table.lower["interval"]) + np.sqrt(table.upper["interval"])) / 2
    assert middle**2 == pytest.approx(between / 15, rel=0.2)


def test_the_bootstrap_of_a_map_is_repeatable_and_agrees_with_the_model(plain):
    table = plain.bootstrap(40, seed=1)
    pd.testing.assert_frame_equal(table, plain.bootstrap(40, seed=1))
    assert table.estimate["step"] == plain.variances["step"]
    assert abs(table.bias["step"]) < 0.2 * table.estimate["step"]
    expected = plain.coefficients.std_error["intercept"]
    assert table.std_error["intercept"] == pytest.approx(expected, rel=0.35)


def test_replicates_have_new_paths_and_effects_with_the_fitted_variances(lively):
    """On the log scale, at rates so high that the counts show them."""
    problem, outcome = lively._analysis.problem, lively._analysis.outcome
    intercept, *others = outcome.effects
    log_variances = np.log(np.array([0.1, 0.2, 0.3, 0.05]))
    others = [x._replace(log_variance=v) for x, v in zip(others, log_variances, strict=True)]
    drift = {"log_variance": np.log(0.15), "correlations": np.array([0.5, -0.4]), "passing": 0.07}
    outcome = outcome._replace(
        effects=(intercept._replace(mean=np.array([16.0])), *others),
        step_cov=0 * outcome.step_cov + 1e-12,
        excursions=outcome.excursions._replace(variance=np.array(1e-12)),
        activity=outcome.activity._replace(log_variances=np.log([[0.04, 0.06], [0.02, 0.01]])),
        drift=outcome.drift._replace(**drift),
        log_dispersion=-12.0,
    )
    draw = replicates._simulator(
        Analysis(problem, outcome, None, None, 1.0), np.random.default_rng(0)
    )
    counts = np.array([draw().counts for _ in range(400)]) + np.eye(NODES)
    eta = np.log(counts) - 16 + squared_gaps(outcome.path)
    cell, back, same_sender = eta[:, :, 0, 1], eta[:, :, 1, 0], eta[:, :, 0, 2]
    assert abs(cell.mean()) < 0.15
    assert np.mean(cell**2) == pytest.approx(0.65 + 0.13 + 0.22, rel=0.12)
    assert np.mean(cell * same_sender) == pytest.approx(0.1 + 0.06 + 0.05, abs=0.08)
    assert np.mean(cell * back) == pytest.approx(0.05 + 0.15 - 0.06 + 0.07, abs=0.08)


def test_refits_that_fail_are_counted(flat, monkeypatch):
    calls = iter(range(100))
    monkeypatch.setattr(replicates, "_can_be_fitted", lambda _: next(calls) % 3 > 0)
    with pytest.warns(ls.ConvergenceWarning, match="2 of 6"):
        assert flat.bootstrap(6).attrs["replicates"] == 4
    monkeypatch.setattr(replicates, "_can_be_fitted", lambda _: False)
    with pytest.raises(ls.InputError, match="6 of the 6"):
        flat.bootstrap(6)


def test_a_moving_map_is_told_from_a_static_one(plain):
    statistic, p_value = result = plain.test_movement(19)
    static = ls.fit(plain.network, walk="static", **PLAIN)
    assert statistic == pytest.approx(2 * (plain.history[-1] - static.history[-1]), abs=0.1)
    assert p_value == 1 / 20 and result.attrs["replicates"] == 19
    assert static.test_movement(19).tolist() == pytest.approx([statistic, p_value])


def test_the_test_holds_its_level_on_static_maps():
    random, places = np.random.default_rng(0), examples.walk(np.random.default_rng(0))[:1]
    rates = np.exp(4 - squared_gaps(places)).repeat(INTERVALS, 0)
    networks = [ls.Network.from_counts(symmetric(random.poisson(rates))) for _ in range(40)]
    p_values = np.array([x.test_movement(19).p_value for x in ls.fit_batch(networks, **PLAIN)])
    assert (p_values <= 0.1).sum() <= 8 and (p_values < 1).any()


def test_the_static_map_of_a_walk_with_jumps_keeps_its_excursions():
    random = np.random.default_rng(2)
    places = examples.walk(random)[:1] + random.normal(0, 0.15, (INTERVALS, NODES, 2))
    places[4:, 0] *= -1
    network = ls.Network.from_counts(symmetric(random.poisson(np.exp(5 - squared_gaps(places)))))
    options = Options.of(family="poisson", walk="jumps")
    models = resampling._static_and_moving(Problem.of(network, "1", None, options))
    static, moving = map(solving.solve_problem, models)
    assert np.ptp(static.path, axis=0).max() < 1e-6 and moving.excursions.jumps[4, 0]
    assert (
        static.excursions.variance > moving.excursions.variance > 0.01
        and not static.excursions.jumps.any()
    )


@pytest.mark.parametrize("data", ["restless", "drifting ties"])
def test_changing_activity_and_ties_are_no_movement(data):
    if data == "restless":
        networks = [samples.restless(0, seed).network for seed in range(3)]
    else:
        networks = [
            ls.Network.from_counts(scenario.drifting_ties(seed)[1], True) for seed in range(3)
        ]
    assert all(ls.fit(network).test_movement(19).p_value > 0.05 for network in networks)


@pytest.mark.parametrize(
    ("name", "question", "message"),
    [
        ("flat", lambda fit: fit.test_movement(), "dim=0"),
        ("flat", lambda fit: fit.bootstrap(1), "replicates"),
        ("flat", lambda fit: fit.bootstrap(level=2), "level"),
        ("plain", lambda fit: fit.test_movement(seed=-1), "seed"),
        ("timed", lambda fit: fit.bootstrap(), "event times"),
    ],
)
def test_what_cannot_be_resampled_is_refused(name, question, message, request):
    with pytest.raises(ls.InputError, match=message):
        question(request.getfixturevalue(name))
