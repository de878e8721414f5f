import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lsrem_jax as ls
from lsrem_jax.fitting import selection
from lsrem_jax.results import totals
from lsrem_jax.results.analysis import Analysis
from tests.results.assumed import assumed_fit
from tests.results.examples import FLAT, PLAIN, event_log, plain_network, symmetric


def test_a_map_is_chosen_when_there_is_one():
    network = plain_network()
    table = ls.select(network, dim=[0, 2], folds=4, **PLAIN)
    assert list(table) == ["dim", "score", "score_se", "caic", "edf", "converged"]
    assert table.dim.tolist() == [2, 0] and table.converged.all()
    assert table.caic[0] < table.caic[1] and table.edf[1] == 1

    upper = np.triu_indices(6, 1)
    seen = np.array([part.at_risk()[:, *upper] for part in selection._folds(network, 4, 0)])
    y, fold = network.counts[:, *upper], seen.argmin(0)
    assert (seen.sum(0) == 4).all() and seen[-1].all()
    assert np.bincount(fold.ravel()).tolist() == [30] * 4
    scores = [stats.poisson.logpmf(y[fold == k], y[fold != k].mean()) for k in range(4)]
    assert table.score[1] == pytest.approx(np.mean(scores))


def test_the_score_is_that_of_fresh_fits_to_the_other_cells():
    network, upper = plain_network(), np.triu(np.ones((6, 6), bool), 1)
    masks = [part.at_risk() for part in selection._folds(network, 4, 0)[:-1]]
    fresh = [ls.fit(network.with_observed(mask), **PLAIN) for mask in masks]
    scores = [fit.log_densities(network)[upper & ~fit.network.at_risk()] for fit in fresh]
    table = ls.select(network, dim=[2], folds=4, **PLAIN)
    assert table.score[0] == pytest.approx(np.concatenate(scores).mean(), rel=1e-9)


@pytest.mark.parametrize(
    "options", [PLAIN, FLAT | {"effects": "inertia(scale='standard') + totaldegree_dyad"}]
)
def test_a_folds_rates_do_not_depend_on_its_held_out_values(options):
    network = plain_network()
    held = ~selection._folds(network, 2, 0)[0].at_risk()
    other = symmetric(np.random.default_rng(1).poisson(20, network.shape) * (np.arange(6) % 2))
    changed = ls.Network.from_counts(np.where(held, other, network.counts))
    before, after = (
        selection._fit_all(selection._folds(x, 2, 0), options) for x in (network, changed)
    )
    np.testing.assert_array_equal(before[0].rates(), after[0].rates())
    assert not np.allclose(before[1].rates(), after[1].rates())


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fold_holds_no_trace_of_its_held_out_events(lazy, monkeypatch):
    monkeypatch.setattr(selection, "stays_lazy", lambda shape: lazy)
    log = event_log()
    network = ls.read_events(log).to_network(1, directed=True)
    fold = selection._folds(network, 3, 0)[0]
    ends = (pd.Index(network.nodes).get_indexer(log[end]) for end in ("sender", "receiver"))
    seen = fold.at_risk()[log.time.astype(int), *ends]
    np.testing.assert_array_equal(fold.events.time, np.sort(log.time[seen]))
    np.testing.assert_array_equal(fold.counts, network.counts * fold.at_risk())


def test_no_map_is_chosen_for_noise():
    noise = symmetric(np.random.default_rng(0).poisson(5, (8, 6, 6)))
    table = ls.select(ls.Network.from_counts(noise), dim=[2, 0], folds=4, **PLAIN)
    assert table.dim[0] == 0


def test_a_large_network_is_scored_on_a_weighted_sample_of_its_pairs(monkeypatch):
    full = assumed_fit(150, 4)
    problem, outcome = full._analysis.problem, full._analysis.outcome
    monkeypatch.setattr(selection, "stays_lazy", lambda shape: True)
    parts = selection._folds(full.network, 2, 0)[:-1]
    trained = [ls.Fit(Analysis(dataclasses.replace(problem, network=x), outcome)) for x in parts]
    held = [full.network.at_risk() & ~part.at_risk() for part in parts]
    expected = sum(
        f.log_densities(full.network)[x].sum() for f, x in zip(trained, held, strict=True)
    )
    exact = selection._held_out(full, trained, *totals.weighted_pairs(problem), False)
    assert len(exact) == 4 * 150 * 149 and exact.sum() == pytest.approx(expected)
    monkeypatch.setattr(totals, "EXACT_CELLS", 20_000)
    sampled = selection._held_out(full, trained, *totals.weighted_pairs(problem), True)
    assert len(sampled) < 150 * 149 / 2 and sampled.sum() == pytest.approx(expected, rel=0.02)


def test_a_model_that_finds_a_cell_impossible_comes_last():
    table = pd.DataFrame({"dim": [1, 2, 3], "size": [(1,), (2,), (3,)]})
    scores = np.array([[-1, -np.inf, -1], [-9, -9, -9], [-2, -2, -2]], float)
    ranked = selection._ranked(table, scores, 1, 3)
    assert ranked.dim.tolist() == [3, 2, 1] and not ranked.isna().any().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": []}, "empty"),
        ({"dim": [1, -1]}, "dim must"),
        ({"dims": [1, 2]}, "'dims'"),
        ({"family": ["poisson", "gaussian"]}, "one scale"),
        ({"walk": ["static", "full"]}, "couples nodes"),
        ({"folds": 1}, "folds"),
        ({"folds": 100}, "too few"),
    ],
)
def test_bad_candidates_are_refused(options, message):
    with pytest.raises(ls.InputError, match=message):
        ls.select(plain_network(), **options)
