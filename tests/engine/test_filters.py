"""The filters and their smoother against the dense algorithms of the paper."""

import functools

import numpy as np
import pytest
from scipy import optimize

import lsrem_jax as ls
from tests.engine import textbook

FILTERS = {
    "ekf": (ls.EKF(guarded=False), textbook.extended),
    "ukf": (ls.UKF(guarded=False), textbook.unscented),
}


def assert_equal(found, expected):
    assert found.ok
    for part, reference in zip(found[:4], expected, strict=True):
        np.testing.assert_allclose(part, reference, rtol=0, atol=1e-8)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("directed", "matrices"), [(False, False), (True, True)])
@pytest.mark.parametrize("name", FILTERS)
def test_unguarded_filters_equal_the_paper(name, directed, matrices, masked):
    (method, update), case = FILTERS[name], textbook.case(matrices=matrices)
    observed = np.ones(case.counts.shape, bool)
    if masked:
        observed = np.random.default_rng(1).random(observed.shape) < 0.7
        observed[2] = False
        case.counts[~observed] = case.offset[~observed] = np.nan
    found = ls.smooth(*case, method, directed, observed=observed)
    assert_equal(found, textbook.smooth(update, case, directed, observed))


def test_a_chosen_kappa_in_three_dimensions():
    case = textbook.case(nodes=5, dim=3)
    found = ls.smooth(*case, ls.UKF(guarded=False, kappa=1.0))
    update = functools.partial(textbook.unscented, kappa=1.0)
    assert_equal(found, textbook.smooth(update, case, directed=False))


def test_the_guard_leaves_a_sound_step_alone():
    case = textbook.case(intervals=1)
    found, expected = (
        ls.smooth(*case, "ekf"),
        textbook.smooth(textbook.extended, case, directed=False),
    )
    for part, reference in zip(found[:3], expected[:3], strict=True):
        np.testing.assert_allclose(part, reference, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", FILTERS)
def test_the_guard_climbs_to_the_mode_where_one_step_overshoots(method):
    case = textbook.case(intervals=1)._replace(v0=np.array(0.3))
    case.counts[0, 0, 1] = 200
    case.offset[0, 0, 1] = 5.5
    case.x0[0] = case.x0[1] + 1.5
    (data,), start = textbook.intervals(case, directed=False), case.x0.ravel()

    def loss(state):
        return np.square(state - start).sum() / (2 * 0.31) - data.log_likelihood(state)

    least = optimize.minimize(loss, start).fun
    assert loss(textbook.extended(data, start, 0.31 * np.eye(len(start)))[0]) > least + 100
    assert loss(np.ravel(ls.smooth(*case, method).mean)) < least + 0.05
