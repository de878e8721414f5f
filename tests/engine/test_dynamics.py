"""The walks, the nodes' chains and the activity against dense normal laws, in unequal intervals."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import lsrem_jax as ls
from lsrem_jax.engine.dynamics.activity import Activity
from lsrem_jax.engine.dynamics.walks import WALKS, Fixed, Smooth
from lsrem_jax.engine.model.covariance import JointCovariance, NodeCovariance, Snapshot
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime import driver
from tests.engine import dense

LENGTHS, NODES, DIM, MEMORY = np.array([1, 0.05, 3.5, 1, 0.6]), 3, 2, 2.0
ALL_WALKS = {name: walk() for name, walk in WALKS.items()} | {
    "smooth": Smooth(np.float64(MEMORY)),
    "fixed": Fixed(0.1),
}


def memory_of(walk):
    return MEMORY if walk.name == "smooth" else None


def problem_of(effects, **options):
    counts = np.ones((len(LENGTHS), 1, 1)) - np.eye(NODES)
    network = ls.Network.from_counts(counts, True, lengths=LENGTHS)
    return Problem.of(network, effects, None, Options.of(**options))


@pytest.mark.parametrize("name", ALL_WALKS)
def test_a_step_solves_the_walks_differential_equation(name):
    walk = ALL_WALKS[name]
    for length in (1e-3, 0.199, 0.201, 1, 12):  # the smooth walk changes formula at 0.2
        transition, noise = dense.step(length, memory_of(walk))
        assert_allclose(np.array(walk.transition(np.array(length)), float), transition, rtol=1e-9)
        assert_allclose(np.array(walk.noise(np.array(length)), float), noise, rtol=1e-6)


def test_a_smooth_walks_velocity_starts_stationary():
    walk, (transition, noise) = ALL_WALKS["smooth"], dense.step(1.7, MEMORY)
    (variance,) = walk.prior()
    assert transition[1, 1] ** 2 * variance + noise[1, 1] == pytest.approx(variance)


@pytest.mark.parametrize("name", ["spherical", "smooth"])
def test_the_step_weights_rebuild_the_covariance_of_the_path(name):
    walk, last = ALL_WALKS[name], 0.0
    states, _ = dense.path_root(LENGTHS, 0, 1, memory_of(walk))
    weights = np.moveaxis(np.array(walk.step_weights(LENGTHS), float), -1, 0)
    for length, weight, state in zip(LENGTHS, weights, states, strict=True):
        transition, _ = dense.step(length, memory_of(walk))
        last = np.dot(np.dot(transition, last), transition.T) + weight
        assert_allclose(last, state @ state.T, rtol=1e-6)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("name", ["spherical", "smooth"])
def test_a_forecast_carries_the_whole_state_forward(name, joint):
    walk, random = ALL_WALKS[name], np.random.default_rng(0)
    width, order = walk.order * DIM, walk.order
    mean, root = random.normal(size=(NODES, width)), random.normal(size=(NODES * width, 20))
    cov, sigma = root @ root.T, np.cov(random.normal(size=(NODES * DIM, 20)))
    now = Snapshot(mean, JointCovariance(cov[None], width))
    if not joint:
        now, sigma = Snapshot(mean, NodeCovariance(now.cov.own())), np.diag(np.diag(sigma))
        cov = linalg.block_diag(*now.cov.values[0])

    # A node's state is its position and then its velocity, and Σ is ordered node by node.
    transition, unit = dense.step(2.7, memory_of(walk))
    moved = np.kron(np.eye(NODES), np.kron(transition, np.eye(DIM)))
    node, entry, axis = np.indices((NODES, order, DIM)).reshape(3, -1)
    noise = unit[np.ix_(entry, entry)] * sigma[np.ix_(node * DIM + axis, node * DIM + axis)]

    given = sigma if joint else np.diag(sigma)
    in_two = walk.forecast(walk.forecast(now, given, 0.7), given, 2.0)
    for later in (walk.forecast(now, given, 2.7), in_two):
        found = later.cov.values[0] if joint else linalg.block_diag(*later.cov.values[0])
        assert_allclose(later.mean.ravel(), moved @ mean.ravel())
        assert_allclose(found, moved @ cov @ moved.T + noise, atol=1e-9)


@pytest.mark.parametrize("name", ["spherical", "smooth"])
def test_the_nodes_chains_are_their_prior_times_their_sites(name):
    problem, random = problem_of("1", walk=ALL_WALKS[name]), np.random.default_rng(1)
    model, first, *_ = problem.task()[0]
    paths = jax.tree.map(lambda x: 0.1 * random.normal(size=x.shape), first.latent)
    for row in paths.sites:
        row[-1] += 3
        row[-1][2] = -0.3  # as for a node that met nobody
    parameters = first._replace(latent=paths, walk=np.log(0.2) + 0 * first.walk)

    def infer(model, parameters):
        found = model.method.infer(model, parameters, model.predictor(parameters.effects), None)
        return found.mean, found.cov.own(), found.log_weight

    found = driver.compiled(infer)(model, parameters)
    mean, cov, divergence = dense.positions(
        paths, problem.network.lengths, 0.2, memory_of(model.walk)
    )
    assert_allclose(found[0], mean, rtol=1e-9)
    assert_allclose(found[1], cov, rtol=1e-7)
    assert found[2] == pytest.approx(dense.spread_prior(paths.log_spread) - divergence, rel=1e-7)


@pytest.mark.parametrize("constant", [1e-300, 0.7])
def test_the_activity_is_its_prior_times_its_sites(constant):
    problem, random = problem_of("sender + receiver + activity"), np.random.default_rng(2)
    model, first, *_ = problem.task()[0]
    effect = jax.tree.map(lambda x: random.normal(size=x.shape), first.activity)
    effect = effect._replace(information=4 * effect.information.clip(0), log_memory=np.log(MEMORY))

    effects = tuple(x._replace(log_variance=np.log(constant)) for x in first.effects)
    posterior, log_weight, _ = driver.compiled(Activity.infer)(model.activity, effect, effects)
    variance, last, divergence = dense.activity(effect, problem.network.lengths, constant)
    assert_allclose(posterior.mean, effect.persistent + effect.passing)
    assert_allclose(posterior.variance, variance)
    assert_allclose(posterior.last_variance, last)
    assert log_weight == pytest.approx(-divergence, rel=1e-10)
