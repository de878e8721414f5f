"""Whether nodes came closer, and the warning where a change of rates would look the same."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import lsrem_jax as ls
from lsrem_jax.effects.design import build_design
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.inference import confounding
from tests.results import dense, examples
from tests.results.examples import INTERVALS, NODES, PLAIN, squared_gaps, symmetric

pytestmark = pytest.mark.filterwarnings("ignore::lsrem_jax.errors.ConfoundingWarning")


def test_the_estimate_is_the_change_in_the_mean_distance(plain):
    x = plain.positions
    whole = plain.distance_change()
    assert list(whole.index) == ["estimate", "lower", "upper"]
    assert whole.estimate == pytest.approx(pdist(x[-1]).mean() - pdist(x[0]).mean())
    first, last = (cdist(x[k, :2], x[k, 3:]).mean() for k in (2, 5))
    assert plain.distance_change([0, 1], {3, 4, 5}, 2, 6).estimate == pytest.approx(last - first)
    pair = plain.distance(1, 4).estimate
    assert plain.distance_change(1, 4).estimate == pytest.approx(pair.iloc[-1] - pair.iloc[0])
    within = pdist(x[-1, :3]).mean() - pdist(x[0, :3]).mean()
    assert plain.distance_change(range(3), range(3)).estimate == pytest.approx(within)
    # The pair (0, 1) is in both orders, and counts once.
    pairs = np.mean([plain.distance_change(*x).estimate for x in [(0, 1), (0, 2), (1, 2)]])
    assert plain.distance_change([0, 1], [0, 1, 2]).estimate == pytest.approx(pairs)


def test_the_interval_is_that_of_the_joint_approximation(plain, tmp_path):
    exact = dense.approximation(plain, dense.stored(plain, tmp_path))
    paths = dense.sample(exact.mean, exact.joint[1:, 1:] / 100, 40_000)
    distances = np.sqrt(squared_gaps(paths[:, [0, -1]])[..., :2, 3:]).mean((2, 3))
    change = plain.distance_change([0, 1], [3, 4, 5], level=0.8)
    expected = stats.norm.interval(0.8, change.estimate, 10 * np.diff(distances).std())
    np.testing.assert_allclose(change.iloc[1:] - change.estimate, expected - change.estimate, 0.02)


def test_the_interval_is_of_the_path_without_its_excursions(lively):
    problem, outcome = lively._analysis.problem, lively._analysis.outcome
    excursions = outcome.excursions._replace(variance=np.array(0.03))
    outcome = outcome._replace(excursions=excursions, step_cov=np.full(2 * NODES, 0.002))
    fit = ls.Fit(Analysis(problem, outcome, None, None, 1.0))
    change, draws = fit.distance_change("a", "d"), fit.draws(600)
    spread = np.diff(np.linalg.norm(draws[:, [0, -1], 0] - draws[:, [0, -1], 3], axis=2)).std()
    assert (change.upper - change.estimate) / 1.96 == pytest.approx(spread, rel=0.12)


def doubling(seed):
    """A static map on which all rates double."""
    random = np.random.default_rng(seed)
    level = 4 + np.linspace(0, np.log(2), INTERVALS)[:, None, None]
    rates = np.exp(level - squared_gaps(examples.walk(random)[:1]))
    return ls.Network.from_counts(symmetric(random.poisson(rates)))


def test_rates_that_double_are_no_convergence_once_the_model_has_a_level():
    for seed in range(8):
        bare = ls.fit(doubling(seed), **PLAIN)
        with pytest.warns(ls.ConfoundingWarning, match="no level that varies in time"):
            assert bare.distance_change().upper < 0
        for question in (bare.movers, lambda bare=bare: bare.distance(0, 1)):
            with pytest.warns(ls.ConfoundingWarning, match="drawn as movement"):
                question()
        assert "no level that varies in time" in " ".join(bare.summary().warnings)
        with warnings.catch_warnings(action="error"):
            change = ls.fit(doubling(seed), family="poisson", effects="interval").distance_change()
        assert change.lower <= 0 <= change.upper


def test_real_movement_gets_no_warning_but_on_this_question(plain):
    with warnings.catch_warnings(action="error"):
        plain.movers()
    assert not plain.summary().warnings
    with pytest.warns(ls.ConfoundingWarning):
        plain.distance_change()


@pytest.mark.parametrize(
    ("effects", "has_level"),
    [
        ("interval", True),
        ("time", True),
        ("s(time, k=4)", True),
        ("factor(interval)", True),
        ("factor(sender):factor(interval)", True),
        ("random(sender, interval)", True),
        ("sender + receiver + activity + dyad + drift", False),
        ("wave", False),
        ("x:time", False),
    ],
)
def test_which_terms_are_a_level_in_time(lively, effects, has_level):
    given = {"wave": np.arange(INTERVALS) % 2.0, "x": np.eye(NODES, k=1)}
    given = {name: x for name, x in given.items() if name in effects.split(":")}
    problem, outcome = lively._analysis.problem, lively._analysis.outcome
    problem = replace(problem, design=build_design(effects, problem.network, given or None))
    assert bool(confounding.possible_confounding(Analysis(problem, outcome))) != has_level


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"a": [0, "nobody"]}, "nobody"),
        ({"b": []}, "no node"),
        ({"a": np.ones(NODES, bool)}, "mask"),
        ({"a": 1, "b": [1]}, "no pair"),
        ({"start": 3, "stop": 4}, "two intervals"),
        ({"level": 1}, "level"),
    ],
)
def test_a_change_that_has_no_meaning_is_refused(plain, flat, arguments, message):
    with pytest.raises(ls.InputError, match=message):
        plain.distance_change(**arguments)
    with pytest.raises(ls.InputError, match=r"dim=0|level"):
        flat.distance_change(**arguments)
