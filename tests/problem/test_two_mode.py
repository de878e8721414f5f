"""Users and items share one map, and only the pairs across the modes are at risk."""

import numpy as np
import pytest

import lsrem_jax as ls
from benchmarks import scenario
from tests.problem import truth

USERS, ITEMS = 9, 6
STEPS = np.random.default_rng(1).normal(size=(13, USERS + ITEMS, 2))
PATHS = 0.7 * STEPS[0] + 0.04 * STEPS[1:].cumsum(0)
ACROSS = np.s_[:, :USERS, USERS:]


def test_both_modes_are_placed(method):
    random = np.random.default_rng(0)
    busy = np.exp(random.normal(0, 0.4, USERS + ITEMS))
    rates = (scenario.rates(PATHS, 4.5) * np.outer(busy, busy))[ACROSS]
    counts = random.poisson(rates * random.gamma(50, 1 / 50, rates.shape))
    fit = ls.fit(ls.Network.from_counts(counts, two_mode=True), method=method)
    assert fit.converged, fit.message
    assert len(set(fit.nodes)) == USERS + ITEMS

    fitted = fit.rates()
    assert fitted.sum() == pytest.approx(fitted[ACROSS].sum(), rel=1e-12)
    assert np.abs(fitted[ACROSS] - rates).sum() < 0.13 * rates.sum()
    # Effects per node hide any stretch of one mode that the other undoes, so the data fix only
    # what is left of the distances when each user's and each item's mean is taken out.
    gaps = (truth.distances(paths)[ACROSS] for paths in (PATHS, fit.positions))
    gaps = (x - x.mean(1, keepdims=True) for x in gaps)
    assert np.corrcoef(*((x - x.mean(2, keepdims=True)).ravel() for x in gaps))[0, 1] > 0.9
