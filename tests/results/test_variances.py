"""The step variance, the intervals of variances, and the errors of levels that allow for them."""

import copy

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import lsrem_jax as ls
from benchmarks import scenario
from lsrem_jax.results import totals
from lsrem_jax.results.uncertainty import restricted
from lsrem_jax.results.uncertainty.covariances import Covariances, Vectors
from lsrem_jax.results.uncertainty.unknown_variance import UnknownVariance
from lsrem_jax.results.uncertainty.working_model import WorkingModel
from tests.results import dense
from tests.results.examples import INTERVALS, NODES, PLAIN, symmetric

PAIRS = NODES * (NODES - 1) // 2


def dense_step_variance(fit, arrays):
    """The maximum of the linearised model's marginal likelihood, for Poisson counts."""
    mean, cov = arrays["position_mean"], dense.joint_cov(arrays)
    cells, size = dense.counted_cells(fit.network), NODES * 2
    slopes = np.zeros((len(cells[0]), INTERVALS, size))
    for row, (k, i, j) in enumerate(zip(*cells, strict=True)):
        to_gap = np.kron(np.eye(NODES)[i] - np.eye(NODES)[j], np.eye(2))
        inflated = np.eye(2) + 2 * to_gap @ cov[k] @ to_gap.T
        slopes[row, k] = -2 * np.linalg.solve(inflated, to_gap @ mean[k].ravel()) @ to_gap
    slopes = slopes.reshape(len(slopes), -1)
    information = slopes.T * fit.rates()[cells] @ slopes
    steps = 1 + np.minimum.outer(np.arange(INTERVALS), np.arange(INTERVALS))

    def prior(variance):
        return np.kron(arrays["spread"] + variance * steps, np.eye(size))

    moves = (mean - mean[0]).ravel()
    shift = np.linalg.solve(prior(arrays["step_cov"][0]), moves) + information @ moves

    def loss(log_variance):
        inner = np.eye(len(moves)) + prior(np.exp(log_variance)) @ information
        fitted = np.linalg.solve(inner, prior(np.exp(log_variance)) @ shift)
        return np.linalg.slogdet(inner)[1] - shift @ fitted

    return np.exp(optimize.minimize_scalar(loss, bounds=(-8, 0), method="bounded").x)


def test_the_step_variance_maximises_the_joint_likelihood(plain, filtered, tmp_path):
    arrays = dense.stored(plain, tmp_path)
    expected = dense_step_variance(plain, arrays)
    assert plain.variances["step"] == pytest.approx(expected, rel=0.02)
    assert filtered.variances["step"] == pytest.approx(expected, rel=0.05)
    assert expected > 1.2 * arrays["step_cov"][0]


def test_nodes_taken_one_at_a_time_give_about_the_same_step_variance(plain, monkeypatch):
    expected = plain.variances["step"]
    monkeypatch.setattr(totals, "JOINT_LIMIT", 0)
    assert copy.deepcopy(plain).variances["step"] == pytest.approx(expected, rel=0.15)


def test_one_step_variance_is_reported_everywhere(plain, longer):
    step = plain.variances["step"]
    assert plain.summary().variances["step"] == plain.variance_intervals().estimate["step"] == step
    np.testing.assert_allclose(np.diag(plain.sigma), step)
    assert plain.update(longer[INTERVALS:]).variances["step"] == pytest.approx(step)
    held = ls.fit(plain.network, start=plain, fixed="walk", **PLAIN)
    np.testing.assert_allclose(held.variance_intervals().loc["step"], step)
    np.testing.assert_allclose(held.rates(), plain.rates(), rtol=0.005)
    first, second = (x.fitted.outcome.cov.own() for x in plain.forecast(2)._steps)
    np.testing.assert_allclose(np.einsum("kiaa->kia", second - first), step)


def walks(count, seed):
    random = np.random.default_rng(seed)
    for k in range(count):
        paths = random.normal(0, 0.6, (10, 2)) + random.normal(0, 0.1, (30, 10, 2)).cumsum(0)
        counts = scenario.undirected_counts(scenario.rates(paths, 1.5), 1000 * seed + k)
        yield ls.Network.from_counts(counts)


def test_the_step_variance_is_right_on_average():
    """EM's own is a quarter too low. The Monte Carlo error is 0.025."""
    fits = ls.fit_batch(walks(80, seed=11), **PLAIN)
    assert np.mean([fit.variances["step"] for fit in fits]) == pytest.approx(0.01, rel=0.08)


@pytest.mark.parametrize("method", ["variational", "ekf", "ukf"])
def test_intervals_of_the_step_variance_cover(method):
    fits = ls.fit_batch(walks(100, seed=12), method=method, **PLAIN)
    estimate, lower, upper = np.transpose([fit.variance_intervals().loc["step"] for fit in fits])
    assert estimate.mean() == pytest.approx(0.01, rel=0.08)
    assert 0.88 <= np.mean((lower < 0.01) & (upper > 0.01)) < 1


def one_way(spread, seed=0):
    """Normal values with a level for each interval, and the two mean squares of their ANOVA."""
    random = np.random.default_rng(seed)
    values = random.normal(0, spread, (INTERVALS, 1, 1)) + random.normal(
        3, 0.5, (INTERVALS, NODES, NODES)
    )
    cells = values[:, *np.triu_indices(NODES, 1)]
    fit = ls.fit(
        ls.Network.from_counts(symmetric(values)), 0, family="gaussian", effects="interval"
    )
    return fit, PAIRS * cells.mean(1).var(ddof=1), cells.var(1, ddof=1).mean()


def test_a_balanced_design_has_the_intervals_of_the_analysis_of_variance(monkeypatch):
    monkeypatch.setattr(restricted, "_SIMULATIONS", {10**6: 800})
    fit, between, within = one_way(1.0)
    table = fit.variance_intervals(0.9)
    assert list(table) == ["estimate", "lower", "upper"]
    assert list(table.index) == [*fit.variances.index, "dispersion"]
    assert table.estimate.tolist() == [fit.variances["interval"], fit.dispersion]
    levels, errors = INTERVALS - 1, INTERVALS * (PAIRS - 1)
    expected = (between * levels / stats.chi2.ppf([0.95, 0.05], levels) - within) / PAIRS
    np.testing.assert_allclose(table.loc["interval"].iloc[1:], expected, rtol=0.06)
    expected = within * errors / stats.chi2.ppf([0.95, 0.05], errors)
    np.testing.assert_allclose(table.loc["dispersion"].iloc[1:], expected, rtol=0.02)


def test_a_variance_estimated_as_zero_has_an_upper_bound():
    fit, between, within = one_way(0.0, seed=3)
    assert between < within and "interval" in fit.summary().vanished
    row = fit.variance_intervals().loc["interval"]
    assert row.lower == 0 and within / PAIRS < row.upper < 10 * within / PAIRS


def test_a_large_network_has_intervals_about_its_own_estimates(plain, monkeypatch):
    expected = plain.variance_intervals().loc["step"]
    monkeypatch.setattr(restricted, "_SIMULATIONS", {})
    np.testing.assert_allclose(copy.deepcopy(plain).variance_intervals().loc["step"], expected, 0.3)


def test_a_model_without_variances_has_no_rows(flat):
    assert flat.variance_intervals().shape == (0, 3)
    with pytest.raises(ls.InputError, match="level"):
        flat.variance_intervals(95)


@pytest.mark.filterwarnings("ignore:The search behind")
def test_the_default_model_has_an_interval_for_every_variance(lively):
    table = lively.variance_intervals()
    assert list(table.index) == [*lively.variances.index, "dispersion"]
    assert ((table.lower <= table.estimate) & (table.estimate < table.upper)).all()
    # Six nodes cannot tell the map from the dyad effects, but they do show these.
    for name, truth in {"interval": 0.16, "drift": 0, "dispersion": 1 / 30}.items():
        assert table.lower[name] <= truth < table.upper[name] < 3


@pytest.fixture(scope="module")
def working(lively):
    """Of the default model, with every part well above zero."""
    analysis = lively._analysis
    model = WorkingModel(analysis.fitted, analysis.totals, analysis.fitted_variances)
    values = {name: 0.02 * (k + 1) for k, name in enumerate(model.em_values)}
    return Covariances(model, values | {"(activity memory)": 2.0, "(drift memory)": 3.0})


def as_matrix(vectors):
    return np.concatenate([x.reshape(-1, x.shape[-1]) for x in vectors])


def unit_vectors(like):
    sizes = [x[..., 0].size for x in like]
    parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    return Vectors._make(x.reshape(*y.shape[:-1], -1) for x, y in zip(parts, like, strict=True))


def test_draws_of_the_working_model_have_its_covariance(working):
    draws = working.simulated(20_000, np.random.default_rng(0))
    cov, cells = as_matrix(working.times(unit_vectors(draws))), working.linear.weight.size
    cov[-cells:, -cells:] += np.diag(1 / working.linear.weight.ravel())
    scale = np.sqrt(np.outer(*[np.maximum(np.diag(cov), 1e-30)] * 2))
    np.testing.assert_allclose(np.cov(as_matrix(draws)) / scale, cov / scale, atol=0.05)


def test_the_working_model_is_solved_as_by_whole_matrices(working):
    model, response = working.model, working.simulated(2, np.random.default_rng(1))
    units, cells = unit_vectors(response), working.linear.weight.size
    sender, receiver = (np.reshape(x, (2, -1)) for x in model.cells[:2])
    slopes, k = model.system.slopes.reshape(2, PAIRS, INTERVALS, 2, -1), np.arange(INTERVALS)
    places = np.cumsum([1, NODES, NODES])
    design = units.cells + units.effects[0] + units.effects[places[2] + k][:, None, None]
    for end, nodes in enumerate((sender, receiver)):
        design += units.effects[places[end] + nodes]
        design += np.einsum("dpka,kdpac->kdpc", slopes[:, :, :, end], units.states[:, nodes])
    design = design.reshape(cells, -1)
    cov = design @ as_matrix(working.times(units)) @ design.T
    cov += np.diag(1 / working.linear.weight.ravel())
    contrasts = linalg.null_space(np.ones((1, cells)))
    projected = contrasts @ np.linalg.solve(contrasts.T @ cov @ contrasts, contrasts.T)
    expected = design.T @ projected @ design @ as_matrix(response)
    np.testing.assert_allclose(as_matrix(working.weighted_residuals(response)), expected, atol=0.02)


@pytest.mark.parametrize("spread", [1.0, 0.1, 0.0])
def test_errors_of_levels_are_those_of_the_posterior_with_an_unknown_variance(spread):
    """Against quadrature, for group means with a flat prior on their common mean."""
    count, noise = 8, 0.04
    values = np.random.default_rng(1).normal(0, (spread**2 + noise) ** 0.5, count)
    values -= values.mean()

    def given(variance):
        kept = variance / (variance + noise)
        return kept * values, variance * (1 - kept * (1 - 1 / count))

    def density(deviation):
        total = deviation**2 + noise
        prior = deviation / (1 + deviation**2) ** 1.5
        return prior * np.exp(-values @ values / (2 * total)) / total ** (count / 2 - 0.5)

    fitted = max(values.var() - noise, 1e-12)
    mean, variance = given(fitted)

    def squared_error(deviation):
        centre, own = given(deviation**2)
        return density(deviation) * (own + (centre - mean) ** 2)

    expected = integrate.quad_vec(squared_error, 0, 50)[0] / integrate.quad(density, 0, 50)[0]
    information = np.full(count, (1 - 1 / count) / noise)
    found = UnknownVariance(mean, variance + 0 * mean, fitted, information, 1.0).squared_errors
    np.testing.assert_allclose(np.sqrt(found), np.sqrt(expected), rtol=0.08)
    assert (found > variance).all()
