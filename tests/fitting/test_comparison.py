import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lsrem_jax as ls
from benchmarks import scenario
from lsrem_jax.fitting import comparison
from tests.results.examples import FLAT, PLAIN, plain_network, symmetric

SHAPE = (8, 6, 6)
NETWORK, RATES = plain_network(), np.full(SHAPE, 20.0)


@pytest.fixture(scope="module")
def truths():
    rates = scenario.rates(scenario.logistic_paths(6, 8), 4.0)
    counts = (scenario.undirected_counts(rates * k, k) for k in (1, 2))
    networks = map(ls.Network.from_counts, counts)
    return [ls.Simulation(net, np.zeros(0), rates * k) for k, net in enumerate(networks, 1)]


def test_the_rows_are_those_of_the_fits(truths):
    table = ls.compare(dict(zip("ab", truths, strict=True)), ["ekf", "variational"], **PLAIN)
    assert list(table.columns) == [
        *("network", "method", "compile_seconds", "run_seconds", "iterations", "converged"),
        *("objective", "kl", "intercept", "step_variance", "dispersion", "message"),
    ]
    assert list(table.network + table.method) == ["aekf", "avariational", "bekf", "bvariational"]
    for method, rows in table.groupby("method"):
        fits = ls.fit_batch([truth.network for truth in truths], method=method, **PLAIN)
        for row, fit, truth in zip(rows.itertuples(), fits, truths, strict=True):
            assert (row.converged, row.iterations) == (True, fit.iterations)
            assert row.objective == fit.history[-1]
            assert row.kl == pytest.approx(scenario.kl(truth.rates, fit.rates()))
            assert row.intercept == pytest.approx(fit.coefficients.estimate["intercept"])
            assert row.step_variance == pytest.approx(np.diag(fit.sigma).mean())


def test_one_iteration_compiles_all_that_the_timed_batch_runs(truths, monkeypatch):
    compiled, timed = [], comparison._timed

    def spy(*arguments):
        found = timed(*arguments)
        compiled.append(found[1] > 0)
        return found

    monkeypatch.setattr(comparison, "_timed", spy)
    for _ in range(2):
        table = ls.compare(truths * 16, "variational", **FLAT)  # enough for two threads
    assert compiled[1:] == [False] * 3 and not table.compile_seconds.any()


def test_overlapping_compilations_count_once_and_the_rows_share_the_time(monkeypatch):
    clock = iter([0.0, 10.0, 100.0, 106.0])
    spans = iter([[(2, 3), (1, 5), (4, 8)], [(101, 102)]])

    def fit_batch(networks, **_):
        for span in next(spans):
            jax.monitoring.record_event_time_span("/jax/core/compile/anything", *span)
        jax.monitoring.record_event_time_span("/jax/other", 0, 200)
        return [comparison.Unfitted(network, "No.") for network in networks]

    monkeypatch.setattr(comparison, "fit_batch", fit_batch)
    monkeypatch.setattr(comparison, "time", type("Clock", (), {"time": lambda: next(clock)}))
    with pytest.warns(ls.ConvergenceWarning):
        table = ls.compare([NETWORK] * 2, "ekf")
    assert list(table.compile_seconds) == [4, 4] and list(table.run_seconds) == [2.5, 2.5]


def test_each_form_of_a_truth(truths):
    networks, rates = [x.network for x in truths], [x.rates for x in truths]

    def kl(networks, truth):
        return list(ls.compare(networks, "variational", truth, **FLAT).kl)

    own = kl(truths, None)
    assert own == kl(iter(networks), truths) == kl(networks, rates) == kl(networks, np.stack(rates))
    assert own == kl({"a": networks[0], "b": networks[1]}, {"b": rates[1], "a": truths[0]})
    shared = kl(networks, rates[0])
    assert shared == kl(truths, truths[0]) and shared[0] == own[0] and shared[1] != own[1]
    assert "kl" not in ls.compare(networks, "variational", **FLAT)


def test_a_member_that_fails_keeps_its_row():
    empty = ls.Network.from_counts(np.zeros(SHAPE))
    with pytest.warns(ls.ConvergenceWarning, match="1 of 2.*Network 0 by ekf.*no events") as seen:
        table = ls.compare([empty, NETWORK], "ekf", RATES, **FLAT)
    assert len(seen) == 1 and list(table.converged) == [False, True]
    assert "no events" in table.message[0] and table.columns[-1] == "message"
    assert table[["objective", "kl", "intercept"]].isna().to_numpy().tolist() == [
        [True] * 3,
        [False] * 3,
    ]


def test_methods_are_labelled_by_their_settings():
    methods = ["EKF", ls.EKF(guarded=False), ls.UKF(kappa=1.0)]
    labels = ["ekf", "ekf(guarded=False)", "ukf(kappa=1.0)"]
    assert list(ls.compare(NETWORK, methods, **FLAT).method) == labels
    assert list(ls.compare(NETWORK, {"paper": methods[1]}, **FLAT).method) == ["paper"]


def test_a_coefficient_cannot_take_the_name_of_another_column():
    model = FLAT | {"effects": "objective", "covariates": {"objective": np.arange(8.0) ** 2}}
    (row,), fit = ls.compare(NETWORK, "ekf", **model).itertuples(), ls.fit(NETWORK, **model)
    assert row.objective == pytest.approx(fit.history[-1])
    assert row.objective_coefficient == pytest.approx(fit.coefficients.estimate["objective"])


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (ls.NegativeBinomial(), stats.poisson),
        (ls.Bernoulli(), stats.bernoulli),
        (ls.Binomial(), lambda mean: stats.binom(3, mean / 3)),
        (ls.Gaussian(), stats.norm),
        (ls.Gamma(), lambda mean: stats.expon(scale=mean)),
    ],
)
def test_kl_is_that_of_the_stated_law_in_each_observed_cell(family, law):
    observed = symmetric(np.random.default_rng(0).random(SHAPE) > 0.3)
    network = ls.Network.from_counts(np.zeros(SHAPE), False, observed, exposure=3)
    true, fitted = law(0.3), law(0.6)
    log = "logpmf" if hasattr(true, "pmf") else "logpdf"
    expected = true.expect(lambda y: np.nan_to_num(getattr(true, log)(y) - getattr(fitted, log)(y)))
    means = (np.where(observed, mean, np.nan) for mean in (0.3, 0.6))
    found = comparison._divergences(network, family, *means)
    assert_allclose(found, np.full(observed.sum() // 2, expected), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"networks": []}, "networks is empty"),
        ({"networks": "mail.csv"}, "must be a Network or a Simulation, not str"),
        ({"networks": [NETWORK, ls.Simulation(NETWORK, RATES, RATES)]}, "Only some"),
        ({"methods": []}, "methods is empty"),
        ({"methods": ["ekf", "particle"]}, "Unknown method 'particle'"),
        ({"methods": ["ekf", ls.EKF()]}, "Two methods are called 'ekf'"),
        ({"methods": ["ekf", "variational"], "walk": "full"}, "couples nodes"),
        ({"method": "ekf"}, "methods="),
        ({"famly": "poisson"}, "Unknown option 'famly'"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"truth": [RATES] * 3}, "truth has 3 members, and networks has 2"),
        ({"truth": {0: RATES}}, "lacks 1"),
        ({"truth": [RATES, RATES[1:]]}, r"network 1 has shape \(7, 6, 6\)"),
        ({"truth": "truth.csv"}, "array of rates, not str"),
        ({"truth": NETWORK}, "array of rates, not Network"),
        ({"truth": -RATES}, "not a possible mean"),
        ({"truth": RATES * np.nan}, "missing in an observed cell"),
    ],
)
def test_wrong_input_is_refused_before_anything_is_fitted(arguments, message, monkeypatch):
    monkeypatch.setattr(comparison, "fit_batch", None)
    with pytest.raises(ls.InputError, match=message):
        ls.compare(**{"networks": [NETWORK] * 2} | arguments)
