"""Residuals, simulation from a fit, and the summary."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

import lsrem_jax as ls
from lsrem_jax.results import totals
from lsrem_jax.results.analysis import Analysis
from tests.results import dense, examples
from tests.results.examples import FLAT, INTERVALS, NODES, PLAIN, squared_gaps, symmetric

UPPER = np.triu_indices(NODES, 1)
SHAPE = (INTERVALS, NODES, NODES)


def test_studentised_residuals_allow_for_leverage(plain, tmp_path):
    arrays = dense.stored(plain, tmp_path)
    points = dense.sample(arrays["position_mean"][3], dense.joint_cov(arrays)[3], 50_000)
    y, rate = plain.network.counts[3][UPPER], plain.rates()[3][UPPER]
    leverage = rate * squared_gaps(points).var(0)[UPPER]
    expected = (y - rate) / np.sqrt(rate * (1 - leverage))
    np.testing.assert_allclose(plain.residuals()[3][UPPER], expected, rtol=0.02)


def test_deviance_residuals_equal_statsmodels(plain, rich):
    families = sm.families.Poisson(), sm.families.NegativeBinomial(alpha=rich.dispersion)
    for fit, family in zip((plain, rich), families, strict=True):
        cells = dense.counted_cells(fit.network)
        expected = family.resid_dev(fit.network.counts[cells], fit.rates()[cells])
        np.testing.assert_allclose(fit.residuals("deviance")[cells], expected, atol=1e-5)


def test_quantile_residuals_fall_within_the_step_of_their_count(plain):
    y, law = plain.network.counts[:, *UPPER], stats.poisson(plain.rates()[:, *UPPER])
    residuals = plain.residuals("quantile", seed=1)
    share = (special.ndtr(residuals[:, *UPPER]) - law.cdf(y - 1)) / law.pmf(y)
    assert share.min() >= 0 and share.max() <= 1
    assert stats.kstest(share.ravel(), "uniform").pvalue > 0.01
    np.testing.assert_array_equal(residuals, residuals.swapaxes(1, 2))
    np.testing.assert_array_equal(residuals, plain.residuals("quantile", seed=1))


@pytest.mark.parametrize("kind", ["studentised", "deviance", "quantile"])
def test_residuals_are_missing_just_where_nothing_was_observed(rich, kind):
    residuals = rich.residuals(kind)
    np.testing.assert_array_equal(np.isfinite(residuals), rich.network.at_risk())
    assert 0.7 < np.nanstd(residuals) < 1.2


@pytest.mark.parametrize("kind", ["studentised", "deviance", "quantile"])
def test_a_wild_count_has_a_finite_residual(kind):
    counts = np.zeros(SHAPE)
    counts[0, 0, 1] = counts[0, 1, 0] = 1e6
    residuals = ls.fit(ls.Network.from_counts(counts), **FLAT).residuals(kind)[:, *UPPER]
    assert np.isfinite(residuals).all() and residuals[0, 0] > 30 and residuals[1, 0] < -30


def test_simulated_networks_have_the_fitted_mean_and_variance(rich):
    networks = [rich.simulate(seed) for seed in range(100)]
    seen, counts = rich.network.at_risk(), np.array([network.counts for network in networks])
    rate = rich.rates()[seen]
    scores = (counts[:, seen] - rate) / np.sqrt(rate + rich.dispersion * rate**2)
    assert np.abs(scores.mean(0)).max() < 4.5 / np.sqrt(100)
    assert scores.var() == pytest.approx(1, abs=0.04)
    assert not counts[:, ~seen].any()
    np.testing.assert_array_equal(networks[0].at_risk(), seen)


def test_check_finds_reciprocity_that_the_model_lacks():
    counts = symmetric(np.random.default_rng(0).poisson(0.7, SHAPE))
    table = ls.fit(ls.Network.from_counts(counts, directed=True), **FLAT).check(200)
    degrees = (counts > 0).sum(1) + (counts > 0).sum(2)
    zeros, chance = (counts[:, *UPPER] == 0).mean(), np.exp(-counts[:, *UPPER].mean())
    expected = [zeros, degrees.mean(), degrees.mean(0).std(), degrees.max(), 1]
    np.testing.assert_allclose(table.observed, expected)
    row = table.loc["share of zeros"]
    bounds = np.array(stats.binom.interval(0.95, 240, chance)) / 240
    np.testing.assert_allclose([row.simulated, row.lower, row.upper], [chance, *bounds], atol=0.015)
    assert row.p_value > 0.05
    returned = table.loc["share of ties returned"]
    assert returned.simulated == pytest.approx(1 - chance, abs=0.02)
    assert returned.p_value == pytest.approx(2 / 201)


def test_check_averages_the_chance_of_a_tie_over_an_uncertain_rate(lively):
    problem, outcome = lively._analysis.problem, lively._analysis.outcome
    moments = outcome.activity_moments
    vague = moments._replace(mean=moments.mean - 1.5, variance=moments.variance + 0.7)
    fit = ls.Fit(Analysis(problem, outcome._replace(activity_moments=vague)))
    rates, size = fit.rates()[fit.network.at_risk()], 1 / fit.dispersion
    drawn = rates * np.random.default_rng(0).lognormal(-0.7, np.sqrt(1.4), (500, len(rates)))
    zeros, at_the_mean = (np.mean((1 + x / size) ** -size) for x in (drawn, rates))
    assert fit.check(200).simulated["share of zeros"] == pytest.approx(zeros, abs=0.015)
    assert zeros > at_the_mean + 0.08


def test_bad_diagnostics_are_refused(plain):
    with pytest.raises(ls.InputError, match="studentised, deviance or quantile"):
        plain.residuals("pearson")
    with pytest.raises(ls.InputError, match="draws"):
        plain.check(0)


def test_a_sound_fit_has_no_warnings(plain):
    summary = plain.summary()
    assert summary.warnings == () and "Warning" not in summary
    assert "6 nodes, 8 intervals, undirected, 120 observed cells" in summary
    assert f"cAIC {plain.caic:,.1f}" in summary and f"{plain.caic:,.1f}" in plain._repr_html_()
    assert json.loads(json.dumps(summary.to_dict(), allow_nan=False))["converged"] is True


def warnings_for(counts, **options):
    network = ls.Network.from_counts(counts, nodes=["a", "b", "c", "d", "e", "<f>"])
    return ls.fit(network, **PLAIN | options).summary()


@pytest.mark.parametrize(("intercept", "size"), [(4, 2), (1, 0.3), (1, 1e9), (-1, 1e9)])
def test_the_summary_warns_of_overdispersion_even_if_the_walk_absorbs_it(intercept, size):
    random = np.random.default_rng(0)
    rates = np.exp(intercept - squared_gaps(examples.walk(random)))
    counts = symmetric(random.poisson(rates * random.gamma(size, 1 / size, SHAPE)))
    found = [text for text in warnings_for(counts).warnings if "overdispersed" in text]
    assert len(found) == (size < 1e9) and all("negbin" in text for text in found)


def test_the_summary_names_nodes_with_too_little_data():
    counts = examples.plain_counts()
    counts[:, 5] = counts[:, :, 5] = 0
    summary = warnings_for(counts)
    (warning,) = summary.warnings
    assert "too little data to place 1 node" in warning and "'<f>'" in warning
    assert "<f>" not in summary._repr_html_() and "&lt;f&gt;" in summary._repr_html_()


def test_the_summary_warns_of_parts_that_never_interact():
    counts = examples.plain_counts()
    counts[:, :2, 2:] = counts[:, 2:, :2] = 0
    sentence = "2 parts that never interact, whose numbers of nodes are 4, 2"
    assert any(sentence in x for x in warnings_for(counts).warnings)


def test_the_summary_leads_with_a_failure_to_converge():
    with pytest.warns(ls.ConvergenceWarning):
        summary = warnings_for(examples.plain_counts(), max_iterations=3)
    assert "NOT converged" in summary and "max_iterations" in summary.warnings[0]


def test_the_variation_is_the_deviance_of_replacing_each_part_by_a_constant(rich):
    shares, seen = rich.summary().variation, rich.network.at_risk()
    level = {name: rich.random_effects(name).estimate for name in rich.random_terms}
    parts = {
        "map": -squared_gaps(rich.positions),
        "node effects": level["sender"].to_numpy()[:, None] + level["receiver"].to_numpy(),
        "dyad effects": level["dyad"].unstack().to_numpy(),
        "interval levels": level["interval"].to_numpy()[:, None, None],
    }
    rates, expected = rich.rates()[seen], []
    for part in parts.values():
        without_part = rates * np.exp(-np.broadcast_to(part, SHAPE)[seen])
        expected.append(stats.entropy(rates, without_part))
    found = shares[list(parts)]
    np.testing.assert_allclose(found / found.sum(), expected / np.sum(expected), atol=0.01)
    assert shares.sum() == pytest.approx(1)


def test_pairs_whose_rate_is_nil_do_not_rule_the_variation(rich):
    def with_a_node_at(distance):
        analysis = rich._analysis
        mean = analysis.outcome.mean.copy()
        mean[:, 0, 0] = distance
        return totals.totals(analysis.fitted.having(mean=mean)).variation

    near, far = with_a_node_at(7), with_a_node_at(15)
    assert far == pytest.approx(near, rel=1e-6) and far["map"] < 0.95 * sum(far.values())


def test_the_summary_tells_of_movement_activity_and_pairs(lively):
    summary, points = lively.summary(), lively.positions
    motion = ((points - points.mean(0)) ** 2).sum() / (points**2).sum()
    assert summary.facts["motion"] == pytest.approx(motion)
    assert f"{motion:.1%} of its variance is movement" in summary and "Pairs     all" in summary
    assert "activity (sender, persistent)" in summary and summary.variation["activity"] > 0.05
    assert json.loads(json.dumps(summary.to_dict(), allow_nan=False))["pairs"] == "all"


def test_the_summary_names_a_term_that_separates(tmp_path):
    counts, marked = examples.plain_counts(), np.zeros((NODES, NODES))
    counts[:, 0, 1] = counts[:, 1, 0] = 0
    marked[0, 1] = marked[1, 0] = 1
    options = FLAT | {"effects": "feud", "covariates": examples.cell_table(SHAPE, feud=marked)}
    with pytest.warns(UserWarning, match="Separation: the term feud"):
        ls.fit(ls.Network.from_counts(counts), **options).save(tmp_path / "fit")
    assert "Separation: the term feud" in ls.load(tmp_path / "fit").summary().warnings[0]


@pytest.mark.parametrize("trials", [1, 5])
def test_the_likelihood_of_chances_is_at_the_mean_rates(trials):
    random = np.random.default_rng(0)
    levels = random.normal(0, 1.5, (NODES, NODES)) + random.normal(0, 1, (INTERVALS, 1, 1))
    successes = symmetric(random.binomial(trials, special.expit(levels)))
    network = ls.Network.from_counts(successes, exposure=None if trials == 1 else trials)
    fit = ls.fit(network, 0, family="bernoulli" if trials == 1 else "binomial", effects="dyad")
    expected = stats.binom.logpmf(successes[:, *UPPER], trials, fit.rates()[:, *UPPER] / trials)
    np.testing.assert_allclose(fit.log_densities(network)[:, *UPPER], expected)
    assert fit.log_likelihood == pytest.approx(expected.sum())
    assert fit.caic == pytest.approx(2 * fit.degrees_of_freedom - 2 * expected.sum())
    assert "variational, converged" in fit.summary()


def test_only_a_plain_regression_is_called_maximum_likelihood(flat, plain):
    assert "maximum likelihood, converged" in flat.summary()
    assert "maximum" not in plain.summary()
