"""Sampled fits: estimates against sums over all pairs, and nothing of size p² at 50,000 nodes."""

import copy
import tracemalloc

import numpy as np
import pytest

import lsrem_jax as ls
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.results import diagnostics, totals
from lsrem_jax.results.uncertainty import information
from tests.results.assumed import assumed_fit

NODES = 50_000


@pytest.fixture(scope="module")
def medium():
    return assumed_fit(150, 4)


@pytest.fixture(scope="module")
def huge():
    return assumed_fit(NODES, 1, proposals=1.0)


def test_estimated_totals_are_near_the_sums_over_all_pairs(medium, monkeypatch):
    exact, errors = medium.summary(), medium.positions_table().se_x1
    assert "Pairs     sampled with seed 0" in exact and "estimates" not in exact
    monkeypatch.setattr(totals, "EXACT_CELLS", 80_000)
    monkeypatch.setattr(information, "DENSE_WORK", 0)
    sampled = copy.deepcopy(medium)
    summary = sampled.summary()
    assert "Fit and Spread are estimates" in summary
    for name, tolerance in (("log_likelihood", 0.02), ("degrees_of_freedom", 0.05)):
        assert summary.facts[name] == pytest.approx(exact.facts[name], rel=tolerance)
    np.testing.assert_allclose(summary.variation, exact.variation, atol=0.02)
    np.testing.assert_allclose(summary.coefficients, exact.coefficients, rtol=0.05)
    # Noise in a node's information makes its errors a little larger on the whole.
    assert 1 < (sampled.positions_table().se_x1 / errors).median() < 1.1


def test_a_large_fit_is_checked_among_some_of_its_nodes(medium, monkeypatch):
    whole = medium.check(40)
    monkeypatch.setattr(diagnostics, "CHECKED_CELLS", 150 * 149)
    part = medium.check(40)
    assert (whole.attrs["nodes"], part.attrs["nodes"]) == (150, 75)
    for table in (whole, part):
        ties = 1 - table.loc["share of zeros"]
        assert ties.observed == pytest.approx(ties.simulated, rel=0.15)
    assert part.observed["mean degree"] == pytest.approx(whole.observed["mean degree"] / 2, rel=0.3)


def test_every_sparse_answer_is_given_in_linear_memory(huge, tmp_path, monkeypatch):
    monkeypatch.setattr(diagnostics, "CHECKED_CELLS", 100_000)
    monkeypatch.setattr(totals, "EXACT_CELLS", 90_000)
    # Compiling is slow while memory is traced.
    huge._analysis.fitted.at(lambda tile: tile.moments.rate, Cells(*np.array([[0], [1]])))
    tracemalloc.start()
    summary, levels, checks = huge.summary(), huge.activity(), huge.check(2)
    tables = huge.positions_table(), huge.effects_table(), huge.random_effects("dyad"), levels
    huge.save(tmp_path / "fit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < NODES**2 / 4
    assert summary.facts["cells"] == NODES * (NODES - 1) and checks.notna().all(axis=None)
    assert all(np.isfinite(x.select_dtypes(float)).all(axis=None) for x in tables)
    loaded = ls.load(tmp_path / "fit")
    np.testing.assert_array_equal(
        loaded._analysis.outcome.dyads.ends, huge._analysis.outcome.dyads.ends
    )


def test_pairs_past_the_range_of_int32_get_their_own_rates(huge):
    outcome, node = huge._analysis.outcome, NODES - 1
    levels, gaps = outcome.activity.mean[-1], outcome.mean[-1] - outcome.mean[-1, node]
    expected = 1.0 / NODES * np.exp(levels[0, node] + levels[1] - (gaps**2).sum(1))
    expected[node] = 0
    table = huge.partners(node, 5)
    np.testing.assert_allclose(table.rate, np.sort(expected)[:-6:-1], rtol=0.05)
    np.testing.assert_allclose(table.rate, expected[table.partner], rtol=0.05)
    assert ((table.lower < table.rate) & (table.rate < table.upper)).all()
    interval, sender, receiver, value = huge.network.cells
    assert int(sender[-1]) * NODES > 2**31
    last = Cells(sender[-1:], receiver[-1:], interval[-1:])
    assert huge._analysis.fitted.at(lambda tile: tile.response, last) == value[-1]


@pytest.mark.parametrize("question", ["rates", "rate_interval", "residuals", "simulate"])
def test_a_dense_answer_is_refused_with_a_pointer(huge, question, monkeypatch):
    monkeypatch.setenv("LSREM_MEMORY_GB", "16")
    with pytest.raises(ls.InputError, match=r"predict\(pairs\) or partners\(node\)"):
        getattr(huge, question)()
