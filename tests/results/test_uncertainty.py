"""Bands, intervals, draws and errors, against dense matrices and Monte Carlo."""

import copy

import numpy as np
import pytest
from scipy import stats

import lsrem_jax as ls
from lsrem_jax.results import fitted_values, totals
from tests.results import dense, examples
from tests.results.examples import INTERVALS, NODES, squared_gaps

UPPER = np.triu_indices(NODES, 1)


@pytest.fixture(params=["plain", "filtered"])
def fit(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def arrays(fit, tmp_path):
    return dense.stored(fit, tmp_path)


@pytest.fixture
def exact(fit, arrays):
    return dense.approximation(fit, arrays)


def test_rates_are_posterior_means(fit, arrays):
    for k in (0, INTERVALS - 1):
        points = dense.sample(arrays["position_mean"][k], dense.joint_cov(arrays)[k], 50_000)
        expected = np.exp(fit.coefficients.estimate.iloc[0] - squared_gaps(points)).mean(0)
        np.testing.assert_allclose(fit.rates()[k][UPPER], expected[UPPER], rtol=0.005)
    np.testing.assert_array_equal(fit.rates(), fit.rates().swapaxes(1, 2))
    assert not np.einsum("kii->ki", fit.rates()).any()


def test_positions_are_centred_on_their_principal_axes(fit, arrays):
    np.testing.assert_allclose(fit.positions.mean(1), 0, atol=1e-12)
    scatter = np.cov(fit.positions.reshape(-1, 2).T)
    assert scatter[0, 0] > scatter[1, 1] and scatter[0, 1] == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(squared_gaps(fit.positions), squared_gaps(arrays["position_mean"]))
    np.testing.assert_allclose(fit.sigma, fit.variances["step"] * np.eye(2 * NODES), atol=1e-15)


def test_ellipses_and_bands_leave_out_shift_and_rotation(fit, exact):
    cov = np.einsum("kiakib->kiab", dense.identified(fit, exact))
    np.testing.assert_allclose(fit.position_cov, cov, rtol=1e-6, atol=1e-10)
    errors = np.sqrt(np.einsum("kiaa->kia", cov))
    expected = stats.norm.interval(0.8, fit.positions, errors)
    np.testing.assert_allclose(fit.position_interval(0.8), expected, atol=1e-7)
    table = fit.positions_table()
    np.testing.assert_allclose(table[["se_x1", "se_x2"]], errors.reshape(-1, 2), rtol=1e-6)
    assert table.loc[NODES + 2, ["interval", "node", "x2"]].tolist() == [
        1,
        2,
        fit.positions[1, 2, 1],
    ]


def test_draws_are_whole_paths(fit, exact):
    draws, cov = fit.draws(5000), dense.identified(fit, exact).reshape(fit.positions.size, -1)
    errors = np.sqrt(np.diag(cov))
    offsets = (draws - fit.positions).reshape(len(draws), -1) / errors
    assert np.abs(offsets.mean(0)).max() < 0.25
    # All of the matrix, so also how one interval depends on another.
    np.testing.assert_allclose(np.cov(offsets.T), cov / np.outer(errors, errors), atol=0.12)
    np.testing.assert_array_equal(fit.draws(3, seed=1), fit.draws(3, seed=1))
    assert not np.allclose(fit.draws(3, seed=1), fit.draws(3, seed=2))


@pytest.mark.parametrize("pair", [(0, 1), (4, 1)])
def test_distance_bands_hold_their_share_of_draws(fit, exact, pair):
    paths = dense.sample(exact.mean, exact.given_effects, 20_000)
    distances = np.linalg.norm(paths[:, :, pair[0]] - paths[:, :, pair[1]], axis=-1)
    table = fit.distance(*pair, level=0.9)
    np.testing.assert_allclose(table.estimate**2, squared_gaps(fit.positions)[:, *pair])
    # The lower bound errs on the safe side where two nodes nearly meet.
    below = (distances < table.lower.to_numpy()).mean(0)
    assert below.max() < 0.057 and np.median(below) > 0.045
    np.testing.assert_allclose((distances > table.upper.to_numpy()).mean(0), 0.05, atol=0.007)
    assert (fit.distance(2, 2) < 1e-20).all(axis=None)


def test_rate_intervals_hold_their_share_of_draws(fit, exact):
    centre = np.concatenate([fit.coefficients.estimate, exact.mean.ravel()])
    draws = dense.sample(centre, exact.joint, 20_000)
    gaps = squared_gaps(draws[:, 1:].reshape(-1, *exact.mean.shape))[..., *UPPER]
    rates = np.exp(draws[:, :1, None] - gaps)
    lower, upper = (bound[:, *UPPER] for bound in fit.rate_interval(0.9))
    for outside in ((rates < lower).mean(0), (rates > upper).mean(0)):
        np.testing.assert_allclose(outside, 0.05, atol=0.02)
        assert outside.mean() == pytest.approx(0.05, abs=0.006)


def test_a_filters_error_includes_one_newton_step_toward_the_joint_maximum(filtered, tmp_path):
    arrays, row = dense.stored(filtered, tmp_path), filtered.coefficients.loc["intercept"]
    exact, covs = dense.approximation(filtered, arrays), dense.joint_cov(arrays)
    counts, rates, gradient = filtered.network.counts, filtered.rates(), 0 * exact.mean
    for k, i, j in zip(*dense.counted_cells(filtered.network), strict=True):
        to_gap = np.kron(np.eye(NODES)[i] - np.eye(NODES)[j], np.eye(2))
        gap = to_gap @ exact.mean[k].ravel()
        shrunk = np.linalg.solve(np.eye(2) + 2 * to_gap @ covs[k] @ to_gap.T, gap)
        slope = 2 * rates[k, i, j] * shrunk - 2 * counts[k, i, j] * gap
        gradient[k] += (slope @ to_gap).reshape(NODES, 2)
    steps = np.diff(exact.mean, axis=0) / filtered.variances["step"]
    gradient[1:] -= steps
    gradient[:-1] += steps
    bias = exact.joint[0, 1:] @ gradient.ravel()
    assert np.sqrt(row.std_error**2 - exact.joint[0, 0]) == pytest.approx(abs(bias), rel=1e-3)


def test_the_error_of_the_intercept_allows_for_the_positions(plain, tmp_path):
    exact = dense.approximation(plain, dense.stored(plain, tmp_path))
    row = plain.coefficients.loc["intercept"]
    assert row.std_error == pytest.approx(np.sqrt(exact.joint[0, 0]), rel=1e-4)
    assert row.std_error > 1.3 / np.sqrt(exact.on_effects[0, 0])
    assert (row.lower, row.upper) == pytest.approx(stats.norm.interval(0.95, *row.iloc[:2]))


def test_caic(fit, exact):
    cells = dense.counted_cells(fit.network)
    likelihood = stats.poisson.logpmf(fit.network.counts[cells], fit.rates()[cells]).sum()
    freedom = 1 + np.trace(exact.information @ exact.given_effects)
    assert fit.log_likelihood == pytest.approx(likelihood)
    assert fit.degrees_of_freedom == pytest.approx(freedom)
    assert fit.caic == pytest.approx(2 * freedom - 2 * likelihood)


def rich_approximation(fit, folder):
    """Columns on the user's scale: four fixed ones, the random effects, then the spline's."""
    network, covariates = fit.network, examples.rich_data()[1]
    k, i, j = cells = dense.counted_cells(network)
    rows = covariates.set_index(["time", "sender", "receiver"]).loc[list(zip(*cells, strict=True))]
    seen = network.counts * network.at_risk()
    blocks = {block.name: block for block in fit._analysis.problem.design.blocks}
    (smooth,) = fit.smooth_terms
    penalised = {
        "sender": np.eye(NODES)[i],
        "receiver": np.eye(NODES)[j],
        "dyad": np.eye(NODES**2)[i * NODES + j],
        "interval": np.eye(INTERVALS)[k],
        smooth: blocks[smooth].columns[:, *cells].T,
    }
    fixed = [np.ones(len(k)), rows.x, rows.z, np.log1p(seen.cumsum(0) - seen)[cells]]
    precision = [np.full(x.shape[1], 1 / fit.variances[name]) for name, x in penalised.items()]
    design = np.column_stack([*fixed, *penalised.values()])
    arrays = dense.stored(fit, folder)
    return dense.approximation(fit, arrays, design, np.concatenate([np.zeros(4), *precision]))


def test_errors_allow_for_random_effects_smooths_and_positions(rich, tmp_path):
    errors = np.sqrt(np.diag(rich_approximation(rich, tmp_path).joint))
    np.testing.assert_allclose(rich.coefficients.std_error.iloc[1:], errors[1:4], rtol=1e-4)
    slope = rich.coefficients.loc["x"]
    assert slope.lower < 0.3 < slope.upper

    curve = rich.curve("s(z)", points=21)
    truth = 0.6 * np.cos(3 * curve.index.to_numpy())
    miss = curve.estimate - truth
    assert (np.abs(miss - miss.mean()) < 0.02 + 3 * curve.std_error).all()


def test_terms_that_overlap_count_their_freedom_once(rich, tmp_path):
    exact = rich_approximation(rich, tmp_path)
    of_data = exact.on_effects - np.diag(exact.precision)
    of_effects = np.trace(np.linalg.solve(exact.on_effects, of_data))
    of_positions = np.trace(exact.information @ exact.given_effects)
    assert rich.degrees_of_freedom == pytest.approx(of_effects + of_positions + 1, abs=0.5)


def test_the_negative_binomial_likelihood_counts_observed_cells_only(rich):
    cells, size = dense.counted_cells(rich.network), 1 / rich.dispersion
    chance = size / (size + rich.rates()[cells])
    expected = stats.nbinom.logpmf(rich.network.counts[cells], size, chance)
    np.testing.assert_allclose(rich.log_densities(rich.network)[cells], expected)
    assert rich.log_likelihood == pytest.approx(expected.sum())
    unexposed = np.broadcast_to(rich.network.exposure() == 0, rich.network.shape)
    np.testing.assert_array_equal(rich.rates() == 0, unexposed | np.eye(NODES, dtype=bool))


def test_a_large_network_keeps_its_errors_without_joint_matrices(plain, monkeypatch):
    expected = plain.coefficients
    monkeypatch.setattr(totals, "JOINT_LIMIT", 0)
    large = copy.deepcopy(plain)
    np.testing.assert_allclose(large.coefficients, expected, rtol=1e-4)
    assert large._analysis.uncertainty.members == 1
    assert (np.linalg.eigvalsh(large.position_cov) > 0).all()


def test_a_sample_of_the_cells_gives_about_the_same_errors(plain, monkeypatch):
    expected = plain.coefficients.std_error
    monkeypatch.setattr(totals, "EXACT_CELLS", 20 * 55)
    sampled = copy.deepcopy(plain)
    assert len(sampled._analysis.totals.sample.weight) < 60
    total = plain.rates()[:, *UPPER].sum()
    assert sampled._analysis.totals.sample.weight.sum() == pytest.approx(total, rel=0.15)
    np.testing.assert_allclose(sampled.coefficients.std_error, expected, rtol=0.4)


def test_tiles_and_runs_of_intervals_change_nothing(fit, monkeypatch):
    rates, bounds, residuals, caic = fit.rates(), fit.rate_interval(), fit.residuals(), fit.caic
    monkeypatch.setattr(fitted_values, "CELLS_PER_TILE", NODES**2 // 2)
    tiled = copy.deepcopy(fit)
    np.testing.assert_allclose(tiled.rates(2, 5), rates[2:5])
    np.testing.assert_allclose(tiled.rate_interval(start=-2), np.array(bounds)[:, -2:], rtol=1e-6)
    np.testing.assert_allclose(tiled.residuals(stop=3), residuals[:3])
    assert tiled.caic == pytest.approx(caic)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit: fit.rate_interval(95), "level"),
        (lambda fit: fit.position_interval(0), "level"),
        (lambda fit: fit.rates(8), "none of the 8"),
        (lambda fit: fit.rates("2024-01-01"), "count intervals"),
        (lambda fit: fit.draws(0), "count"),
        (lambda fit: fit.draws(10**12), "fewer"),
        (lambda fit: fit.draws(seed=-1), "seed"),
        (lambda fit: fit.distance(0, "nobody"), "nobody"),
        (lambda fit: fit.random_effects("sender"), "not a random term"),
        (lambda fit: fit.curve("s(time)"), "smooth"),
        (lambda fit: fit.log_densities(fit.network.counts), "takes a Network"),
        (lambda fit: fit.log_densities(fit.network[:3]), "intervals"),
    ],
)
def test_bad_questions_are_refused(plain, question, message):
    with pytest.raises(ls.InputError, match=message):
        question(plain)
