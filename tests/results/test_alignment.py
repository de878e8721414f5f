import numpy as np
import pytest
from scipy import linalg, stats

import lsrem_jax as ls
from tests.results import examples
from tests.results.examples import INTERVALS, NODES, PLAIN


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_shifts_turns_and_mirrors_are_undone(dim):
    random = np.random.default_rng(dim)
    target, shifts = random.normal(size=(4, 7, dim)), random.normal(size=(4, 1, dim))
    turns = -np.linalg.qr(random.normal(size=(4, dim, dim)))[0]
    np.testing.assert_allclose(ls.align(target @ turns[0] + shifts, target), target, atol=1e-12)
    each = ls.align(target @ turns + shifts, target, per_interval=True)
    np.testing.assert_allclose(each, target, atol=1e-12)


def test_one_rotation_serves_all_intervals_as_in_scipy(plain):
    truth = examples.walk(np.random.default_rng(0), INTERVALS + 2)[:INTERVALS]
    centre = truth.mean(1, keepdims=True)
    turn, _ = linalg.orthogonal_procrustes(*map(np.concatenate, (plain.positions, truth - centre)))
    np.testing.assert_allclose(plain.aligned(truth), plain.positions @ turn + centre, atol=1e-12)
    assert stats.pearsonr(plain.aligned(truth).ravel(), truth.ravel()).statistic > 0.97


def test_fits_are_matched_by_label(plain):
    order = [3, 0, 5, 1, 2, 4]
    other = ls.fit(plain.network.subset(order), **PLAIN)
    np.testing.assert_allclose(other.aligned(plain), plain.positions[:, order], atol=0.01)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (np.zeros((INTERVALS, NODES, 3)), "shape"),
        (np.full((INTERVALS, NODES, 2), np.nan), "not finite"),
        ("truth.csv", "arrays of numbers"),
    ],
)
def test_a_bad_target_is_refused(plain, target, message):
    with pytest.raises(ls.InputError, match=message):
        plain.aligned(target)
