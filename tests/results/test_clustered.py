"""Cluster-robust errors, against statsmodels and against whole matrices."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm

import lsrem_jax as ls
from lsrem_jax.results import fitted_values, totals
from lsrem_jax.results.uncertainty import pair_effects
from tests.results import dense
from tests.results.examples import INTERVALS, NODES, cell_table, symmetric

SHAPE = (INTERVALS, NODES, NODES)
FAMILIES = {
    "quasipoisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def regression(family, effects="x + z", directed=True, pair_scale=0.7, seed=0):
    """Amounts with a constant effect of each pair, a covariate of pairs x and one of cells z."""
    random = np.random.default_rng(seed)
    x, own = (symmetric(random.normal(size=SHAPE[1:])) for _ in range(2))
    z = random.normal(size=SHAPE)
    values = np.exp(1 + 0.3 * x + 0.2 * z + pair_scale * own) * random.gamma(10, 0.1, SHAPE)
    values, z = (v * (1 - np.eye(NODES)) if directed else symmetric(v) for v in (values, z))
    network = ls.Network.from_counts(values, directed)
    fit = ls.fit(network, 0, family=family, effects=effects, covariates=cell_table(SHAPE, x=x, z=z))
    k, i, j = cells = dense.counted_cells(network)
    return fit, values[cells], np.column_stack([np.ones(len(k)), x[i, j], z[cells]]), cells


def groups_of(by, cells):
    k, i, j = cells
    pair = np.minimum(i, j) * NODES + np.maximum(i, j)
    return {"pair": pair, "dyad": i * NODES + j, "sender": i, "receiver": j, "interval": k}[by]


@pytest.mark.parametrize("family", FAMILIES)
def test_errors_without_a_map_are_those_of_statsmodels(family):
    fit, values, columns, cells = regression(family)
    for by in ("pair", "dyad", "sender", "receiver", "interval"):
        groups, model = groups_of(by, cells), sm.GLM(values, columns, FAMILIES[family])
        expected = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, tol=1e-12)
        table = fit.clustered(by, level=0.9)
        np.testing.assert_allclose(table.std_error, expected.bse, rtol=1e-4, err_msg=by)
        np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int(0.1), atol=1e-4)
        assert table.attrs["clusters"] == len(set(groups))
    assert table.estimate.equals(fit.coefficients.estimate)
    assert list(table) == list(fit.coefficients)


def sandwich(columns, inverse, residuals, together, clusters):
    scores, bread = columns.T * (inverse @ residuals), np.linalg.inv(columns.T @ inverse @ columns)
    correction = clusters / (clusters - 1) * (len(columns) - 1) / (len(columns) - 3)
    values, axes = np.linalg.eigh(bread @ scores @ together @ scores.T @ bread * correction)
    return np.sqrt(np.diag(axes * values @ axes.T))


def test_in_an_undirected_network_pairs_that_share_a_node_are_dependent():
    fit, values, columns, (_, i, j) = regression("gaussian", directed=False, seed=2)
    share = sum(np.equal.outer(a, b) for a in (i, j) for b in (i, j)) > 0
    residuals = values - columns @ fit.coefficients.estimate
    expected = sandwich(columns, np.eye(len(i)), residuals, share, NODES)
    # Negative eigenvalues, which so few nodes can give, are raised to zero.
    assert (fit.clustered("node").std_error >= expected - 1e-6).all()
    np.testing.assert_allclose(fit.clustered("node").std_error, expected, rtol=0.1)
    assert fit.clustered("sender").equals(fit.clustered("node"))


def test_a_dyad_effect_gives_the_sandwich_of_generalised_least_squares():
    fit, values, columns, cells = regression("gaussian", "x + z + dyad")
    dyad, pair = (np.equal.outer(*[groups_of(by, cells)] * 2) for by in ("dyad", "pair"))
    noise = np.exp(fit._analysis.outcome.log_dispersion)
    inverse = np.linalg.inv(fit.variances["dyad"] * dyad + noise * np.eye(len(values)))
    residuals = values - columns @ fit.coefficients.estimate
    expected = sandwich(columns, inverse, residuals, pair, NODES * (NODES - 1) // 2)
    np.testing.assert_allclose(fit.clustered("pair").std_error, expected, rtol=1e-3)
    # Across intervals the dyad effect remains, with the variance that the model gives it.
    ratio = fit.clustered("interval").std_error / fit.coefficients.std_error
    assert ratio["x"] == pytest.approx(1, abs=0.05)


def test_under_the_right_model_clustering_changes_little(rich):
    for by in ("pair", "sender", "interval"):
        ratio = rich.clustered(by).std_error / rich.coefficients.std_error
        assert ratio.between(0.5, 1.6).all(), by
    assert "Clustered" not in rich.summary()


def test_the_summary_warns_of_larger_clustered_errors():
    (warning,) = regression("quasipoisson")[0].summary().warnings
    assert "Clustered by pair" in warning and "'x'" in warning and "'z'" not in warning
    assert not regression("quasipoisson", pair_scale=0)[0].summary().warnings


def test_pieces_and_samples_of_the_pairs_give_the_same_errors(monkeypatch):
    fit = regression("quasipoisson")[0]
    expected = fit.clustered("sender")
    for module in (fitted_values, pair_effects):
        monkeypatch.setattr(module, "CELLS_PER_TILE", 4 * INTERVALS)
    monkeypatch.setattr(totals, "EXACT_CELLS", 20 * 55)
    np.testing.assert_allclose(copy.deepcopy(fit).clustered("sender"), expected, rtol=1e-6)


def test_clusters_that_cannot_be_formed_are_refused(flat, timed):
    with pytest.raises(ls.InputError, match="Choose from: pair"):
        flat.clustered("country")
    with pytest.raises(ls.InputError, match="change between events"):
        timed.clustered()
    seen = np.arange(INTERVALS)[:, None, None] == 0
    once = ls.fit(flat.network.with_observed(seen), 0, family="poisson", effects="1")
    with pytest.raises(ls.InputError, match="only one"):
        once.clustered("interval")
