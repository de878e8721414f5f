import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lsrem_jax as ls
from lsrem_jax.engine import backend
from lsrem_jax.fitting import selection
from tests.results.examples import PLAIN, plain_network, symmetric


@pytest.fixture(autouse=True)
def one_program(monkeypatch):
    """Stragglers stay in the batch, which saves compiling the single fit."""
    monkeypatch.setattr(backend, "CPU", dataclasses.replace(backend.CPU, patience=1000))


def test_a_map_is_chosen_when_there_is_one():
    network = plain_network()
    table = ls.select(network, dim=[0, 2], folds=4, **PLAIN)
    assert list(table) == ["dim", "score", "score_se", "caic", "edf", "converged"]
    assert table.dim.tolist() == [2, 0] and table.converged.all()
    assert table.caic[0] < table.caic[1] and table.edf[1] == 1

    upper = np.triu_indices(6, 1)
    y, fold = network.counts[:, *upper], selection._deal(network, 4, 0)[:, *upper]
    assert np.bincount(fold.ravel()).tolist() == [30] * 4
    scores = [stats.poisson.logpmf(y[fold == k], y[fold != k].mean()) for k in range(4)]
    assert table.score[1] == pytest.approx(np.mean(scores))


def test_no_map_is_chosen_for_noise():
    noise = symmetric(np.random.default_rng(0).poisson(5, (8, 6, 6)))
    table = ls.select(ls.Network.from_counts(noise), dim=[2, 0], folds=4, **PLAIN)
    assert table.dim[0] == 0


def test_a_model_that_finds_a_cell_impossible_comes_last():
    table = pd.DataFrame({"dim": [1, 2, 3], "size": [(1,), (2,), (3,)]})
    scores = np.array([[-1, -np.inf, -1], [-9, -9, -9], [-2, -2, -2]], float)
    ranked = selection._ranked(table, scores, 1)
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
