"""Padding changes no result, and lets nearby shapes share a program."""

import jax
import numpy as np
import pytest

import lsrem_jax as ls
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options
from lsrem_jax.runtime import driver, padding
from tests.results.examples import PLAIN, plain_network, squared_gaps, walk


def restless(seed, intervals=8, nodes=6):
    """Directed counts with some of everything that the default model has."""
    random = np.random.default_rng(seed)
    eta = 2.5 - squared_gaps(walk(random, intervals, nodes))
    for levels in ((intervals, nodes, 1), (1, nodes), (nodes, nodes), (intervals, 1, 1)):
        eta = eta + 0.3 * random.normal(size=levels)
    counts = random.poisson(np.exp(eta) * random.gamma(10, 0.1, eta.shape))
    return ls.Network.from_counts(counts * ~np.eye(nodes, dtype=bool), True)


def problem_of(network, effects=DEFAULT_EFFECTS, **options):
    return Problem.of(network, effects, None, Options.of(**options))


def signature(task):
    leaves, structure = jax.tree.flatten(task)
    return structure, tuple((x.shape, x.dtype) for x in map(np.asarray, leaves))


def assert_equal(fit, other):
    """Extrapolation, which works in single precision, has not yet magnified the rounding."""
    np.testing.assert_allclose(fit.history, other.history, rtol=1e-7)
    found, expected = (jax.tree.leaves(x._analysis.outcome) for x in (fit, other))
    for part, reference in zip(found, expected, strict=True):
        if isinstance(part, np.ndarray | float):
            np.testing.assert_allclose(part, reference, rtol=1e-4, atol=1e-5, strict=True)
    np.testing.assert_allclose(fit.rates(), other.rates(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::lsrem_jax.ConvergenceWarning")
@pytest.mark.parametrize("resumed", [False, True])
def test_members_of_the_default_model_are_padded_to_one_size(resumed):
    networks = [restless(0), restless(1, intervals=10, nodes=7)]
    assert len(set(padding.shared_sizes([problem_of(network) for network in networks]))) == 1
    options = {"max_iterations": 10}
    if resumed:
        options |= {"start": ls.fit(networks[0], **options), "fixed": ["walk", "dispersion"]}
    fit, larger = ls.fit_batch(networks, **options)
    assert_equal(fit, ls.fit(networks[0], **options))
    assert larger.positions.shape == (10, 7, 2) and larger.history[-1] > larger.history[0]
    if resumed:
        assert larger.dispersion == pytest.approx(options["start"].dispersion)


@pytest.mark.filterwarnings("ignore::lsrem_jax.ConvergenceWarning")
def test_a_filter_ends_where_its_data_end(monkeypatch):
    network, options = plain_network(), PLAIN | {"method": "ekf", "max_iterations": 10}
    exact = ls.fit(network, **options)
    monkeypatch.setattr(padding, "size_alone", lambda _: padding.Size(10, 6))
    assert_equal(ls.fit(network, **options), exact)


@pytest.mark.filterwarnings("ignore::lsrem_jax.ConvergenceWarning")
def test_smooth_paths_in_a_batch_end_with_their_own_velocity():
    options = PLAIN | {"walk": "smooth", "max_iterations": 10}
    networks = [plain_network(), plain_network(1, intervals=10, nodes=7)]
    assert_equal(ls.fit_batch(networks, **options)[0], ls.fit(networks[0], **options))


def test_twenty_shapes_in_a_batch_share_one_program():
    random = np.random.default_rng(0)
    shapes = zip(random.integers(20, 36, 20), random.integers(8, 17, 20), strict=True)
    problems = [problem_of(restless(seed, *shape)) for seed, shape in enumerate(shapes)]
    tasks = map(driver.task_of, problems, padding.shared_sizes(problems))
    assert len(set(map(signature, tasks))) == 1


def test_a_rolling_refit_seldom_needs_another_program():
    counts = restless(0, intervals=60, nodes=12).counts
    problems = [problem_of(ls.Network.from_counts(counts[:n], True)) for n in range(30, 60)]
    assert len({signature(driver.task_of(problem)) for problem in problems}) <= 4
    for problem in problems:
        assert padding.size_alone(problem).work < 4 / 3 * padding.Size.of(problem).work
