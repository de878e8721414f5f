"""Activity and random effects, against the inverse of the whole information matrix."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, stats

import lsrem_jax as ls
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.results import totals
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.uncertainty import random_terms
from tests.results import dense
from tests.results.examples import INTERVALS, NODES, STEADY


@pytest.fixture(scope="module")
def varied(lively):
    """With every variance well above zero. From so few data, several are estimated as zero."""
    problem, outcome = lively._analysis.problem, lively._analysis.outcome
    intercept, *random = outcome.effects
    effects = intercept, *(x._replace(log_variance=np.log(np.array(0.05))) for x in random)
    plain = dict.fromkeys(["excursions", "drift", "presence"])
    outcome = outcome._replace(effects=effects, step_cov=np.full(2 * NODES, 0.01), **plain)
    problem = Problem.of(problem.network, STEADY["effects"], None, Options.of(walk="spherical"))
    return ls.Fit(Analysis(problem, outcome, step_factor=1.0))


def errors_at_known_variance(fit, name):
    return np.sqrt(fit._analysis.level_errors.of_term(name, variance_known=True))


@pytest.fixture(scope="module")
def reference(varied, tmp_path_factory):
    """Each term's errors, and the (interval, node, role) means and errors of the whole levels."""
    arrays = dense.stored(varied, tmp_path_factory.mktemp("dense"))
    k, i, j = dense.counted_cells(varied.network)
    pair = np.unique(i * NODES + j, return_inverse=True)[1]
    indices = {"sender": i, "receiver": j, "dyad": pair, "interval": k}
    columns = {name: np.eye(index.max() + 1)[index] for name, index in indices.items()}
    precision = {name: np.eye(x.shape[1]) / varied.variances[name] for name, x in columns.items()}
    lags = np.abs(np.subtract.outer(np.arange(INTERVALS), np.arange(INTERVALS)))
    for role, node in (("sender", i), ("receiver", j)):
        persistent, passing = (
            varied.variances[f"activity ({role}, {part})"] for part in ("persistent", "passing")
        )
        cov = persistent * np.exp(-lags / np.exp(arrays["activity/log_memory"]))
        columns[f"{role} activity"] = np.eye(INTERVALS * NODES)[k * NODES + node]
        precision[f"{role} activity"] = np.kron(
            np.linalg.inv(cov + passing * (lags == 0)), np.eye(NODES)
        )
    design = np.column_stack([np.ones(len(k)), *columns.values()])
    cov = dense.approximation(
        varied, arrays, design, linalg.block_diag(0, *precision.values())
    ).joint
    edges = np.cumsum([1, *(x.shape[1] for x in columns.values())])
    rows = dict(zip(columns, np.split(np.eye(len(cov)), edges)[1:], strict=False))
    errors = {name: np.sqrt(np.diag(rows[name] @ cov @ rows[name].T)) for name in indices}
    roles = ("sender", "receiver")
    whole = [rows[f"{role} activity"] + np.tile(rows[role], (INTERVALS, 1)) for role in roles]
    errors["activity"] = np.sqrt([np.diag(x @ cov @ x.T) for x in whole]).T.ravel()
    # Bands of positions take the intercept as known.
    given = cov - np.outer(cov[0], cov[0]) / cov[0, 0]
    paths = SimpleNamespace(
        rotation=arrays["rotation"], given_effects=given[edges[-1] :, edges[-1] :]
    )
    errors["positions"] = np.sqrt(np.einsum("kiakia->kia", dense.identified(varied, paths)))
    own = np.array([varied.random_effects(role).estimate for role in roles])
    mean = arrays["activity/persistent"] + arrays["activity/passing"] + own
    return errors | {"intercept": np.sqrt(cov[0, 0])}, mean.swapaxes(1, 2).ravel()


def activity_errors(fit):
    table = fit.activity(0.9)
    return (table.upper - table.lower) / (2 * stats.norm.ppf(0.95))


def test_the_activity_table_holds_each_nodes_whole_level(varied, reference):
    table = varied.activity()
    assert list(table) == ["interval", "node", "role", "estimate", "lower", "upper"]
    assert table.iloc[2 * NODES + 3, :3].tolist() == [1, "b", "receiver"]
    np.testing.assert_allclose(table.estimate, reference[1])
    np.testing.assert_allclose((table.lower + table.upper) / 2, table.estimate, atol=1e-12)


def test_errors_allow_for_every_other_part_of_the_model(varied, reference):
    errors = reference[0]
    assert varied.coefficients.std_error.iloc[0] == pytest.approx(errors["intercept"], rel=1e-4)
    for name in ("sender", "receiver", "interval"):
        np.testing.assert_allclose(errors_at_known_variance(varied, name), errors[name], rtol=1e-3)
    np.testing.assert_allclose(errors_at_known_variance(varied, "dyad"), errors["dyad"], rtol=0.2)
    np.testing.assert_allclose(activity_errors(varied), errors["activity"], rtol=0.15)


def test_the_approximations_for_large_networks_are_close_even_for_six_nodes(
    varied, reference, monkeypatch
):
    monkeypatch.setattr(random_terms, "DENSE_WORK", 0)
    monkeypatch.setattr(totals, "JOINT_LIMIT", 0)
    large, errors = copy.deepcopy(varied), reference[0]
    for name in large.random_terms:
        np.testing.assert_allclose(errors_at_known_variance(large, name), errors[name], rtol=0.25)
    np.testing.assert_allclose(activity_errors(large), errors["activity"], rtol=0.25)


def test_ellipses_and_draws_allow_for_node_and_dyad_effects(varied, reference):
    expected = reference[0]["positions"]
    varied._analysis.level_errors.dyad_factor = 1.0
    given = np.sqrt(np.einsum("kiaa->kia", varied._analysis.position_cov))
    for errors in (np.sqrt(np.einsum("kiaa->kia", varied.position_cov)), varied.draws(2000).std(0)):
        assert (
            np.abs(np.log(errors / expected)).mean() < 0.6 * np.abs(np.log(given / expected)).mean()
        )
        assert np.median(errors / expected) == pytest.approx(1, abs=0.1)


def test_bands_widen_for_a_dyad_variance_that_the_fit_puts_too_low(varied):
    fit, known = (copy.deepcopy(varied) for _ in range(2))
    known._analysis.level_errors.dyad_factor = 1.0
    assert fit._analysis.level_errors.dyad_factor > 1
    wide, narrow = (x.distance("a", "d").eval("upper - lower") for x in (fit, known))
    assert (wide > narrow).all()


def test_a_term_whose_variance_is_estimated_as_zero_keeps_an_error(varied):
    problem, outcome = varied._analysis.problem, varied._analysis.outcome
    intercept, sender, *others = outcome.effects
    gone = sender._replace(mean=0 * sender.mean, log_variance=np.array(-20.0))
    fit = ls.Fit(Analysis(problem, outcome._replace(effects=(intercept, gone, *others))))
    assert "sender" in fit.summary().vanished
    assert fit.random_effects("sender").std_error.between(0.1, 0.5).all()


def test_a_fit_without_the_term_has_no_activity(plain, lively):
    with pytest.raises(ls.InputError, match="no activity term"):
        plain.activity()
    with pytest.raises(ls.InputError, match=r"call activity\(\)"):
        lively.random_effects("activity")


def test_rates_have_bands_without_a_map(lively):
    fit = ls.fit(lively.network, 0, effects="activity")
    lower, upper = fit.rate_interval()
    assert (lower <= fit.rates()).all() and (fit.rates() <= upper).all()
