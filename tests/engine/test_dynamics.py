"""The walks, the nodes' chains and the activity against dense normal laws, in unequal intervals."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import lsrem_jax as ls
from lsrem_jax.engine.chains.jumps import evidence_for_change
from lsrem_jax.engine.chains.scoring import scale_score, scale_step
from lsrem_jax.engine.chains.walks import WALKS, Fixed, Smooth
from lsrem_jax.engine.model.covariance import JointCovariance, NodeCovariance, Snapshot
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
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


def component_with_sites(name, effects, **options):
    """With sites and scales that are no fit's."""
    task, random = problem_of(effects, **options).task(), np.random.default_rng(1)
    precision, shift, scales, jumps = task.parameters.sites[name]
    precision, shift = random.uniform(0, 4, precision.shape), random.normal(size=shift.shape)
    precision[:, 2] = -0.3  # as for a node that met nobody
    scales = jax.tree.map(lambda x: random.normal(-1, 0.5, x.shape), scales)
    if name == "activity":
        scales = scales._replace(memory=np.log(np.array(MEMORY)))
    if jumps is not None:
        jumps = (random.random(jumps.shape) < 0.2) & (np.arange(len(jumps)) > 2)[:, None]
    return task.model.components[name], Sites(precision, shift, scales, jumps)


@jax.jit
def inferred(component, sites):
    posterior = component.posterior(sites)
    found = component.objective_term(sites, posterior), component.estimate(sites, posterior)
    return posterior.mean, posterior.variance, *found


@pytest.mark.parametrize("name", ["spherical", "smooth", "jumps"])
def test_the_positions_are_their_prior_times_their_sites(name):
    component, sites = component_with_sites("positions", "1", walk=ALL_WALKS.get(name, name))
    mean, variance, objective_term, _ = inferred(component, sites)
    expected = dense.positions(sites, component.lengths, memory_of(component.walk))
    assert_allclose(mean, expected[0], rtol=1e-7)
    assert_allclose(variance, expected[1][:1], rtol=1e-7)
    assert objective_term == pytest.approx(-expected[2], rel=1e-7)


@pytest.mark.parametrize("effects", ["activity", "sender + receiver + activity"])
def test_the_activity_is_its_prior_times_its_sites(effects):
    component, sites = component_with_sites("activity", effects)
    parts = dense.activity_priors(sites.log_scales, problem_of("1").network.lengths)
    parts[:, 0] *= "sender" in effects
    mean, variance, objective_term, (effect, _, constants) = inferred(component, sites)
    expected = dense.chains(parts.sum(1), sites)
    assert_allclose(mean, expected[0])
    assert_allclose(variance, expected[1])
    assert objective_term == pytest.approx(-expected[2], rel=1e-10)
    by_part = np.einsum("rpkl,rli->pkri", parts, sites.shift - sites.precision * expected[0])
    assert_allclose(constants.mean, by_part[0, 0], atol=1e-12)
    assert_allclose([effect.persistent, effect.passing], by_part[1:], atol=1e-12)


@pytest.mark.parametrize("name", ["positions", "activity"])
def test_the_scales_score_is_the_gradient_of_the_sites_marginal_likelihood(name):
    component, sites = component_with_sites(name, "sender + receiver + activity")
    lengths, (flat, unravel) = problem_of("1").network.lengths, ravel_pytree(sites.log_scales)

    def marginal(flat):
        moved = sites._replace(log_scales=jax.tree.map(np.asarray, unravel(flat)))
        if name == "positions":
            mean, variance, divergence = dense.positions(moved, lengths)
        else:
            priors = dense.activity_priors(moved.log_scales, lengths).sum(1)
            mean, variance, divergence = dense.chains(priors, moved)
        return np.sum(sites.shift * mean - sites.precision * (mean**2 + variance) / 2) - divergence

    @jax.jit
    def scored(component, sites):
        found = scale_score(component, sites)
        return found.score, scale_step({name: sites.log_scales}, {name: found}, None, 1e-9)[0]

    score, step = scored(component, sites)
    expected = optimize.approx_fprime(np.asarray(flat), marginal)
    assert_allclose(ravel_pytree(score)[0], expected, atol=1e-4)
    assert marginal(flat + 0.5 * ravel_pytree(step)[0]) > marginal(flat)


def test_the_evidence_for_a_jump_is_the_change_in_the_dense_marginal_likelihood():
    component, sites = component_with_sites("positions", "activity")
    sites, lengths = sites._replace(precision=np.abs(sites.precision)), component.lengths
    assert sites.jumps.any()

    def marginal(jumps):
        mean, variance, divergence = dense.positions(sites._replace(jumps=jumps), lengths)
        return np.sum(sites.shift * mean - sites.precision * (mean**2 + variance) / 2) - divergence

    walk, spread = component.chain(component.by_chain(sites.log_scales)), sites.log_scales[1]
    found = evidence_for_change(walk, 2 * np.exp(spread), sites.jumps, *sites[:2])
    found += np.where(sites.jumps, 1, -1) * component.cost()
    for place in list(np.ndindex(sites.jumps.shape))[sites.jumps.shape[1] :]:
        changed = sites.jumps.copy()
        changed[place] ^= True
        assert found[place] == pytest.approx(marginal(changed) - marginal(sites.jumps), abs=1e-7)


def test_presence_is_the_posterior_of_a_markov_chain_and_its_score_is_the_gradient():
    task, random = problem_of("presence").task(), np.random.default_rng(2)
    component, sites = task.model.components["presence"], task.parameters.sites["presence"]
    seen = random.random(component.seen.shape) < 0.4
    component = dataclasses.replace(component, seen=seen)
    sites = sites._replace(shift=-random.exponential(2, seen.shape) * ~seen)
    flat, unravel = ravel_pytree(sites.log_scales)

    def marginal(flat):
        own = dense.two_states(unravel(flat), sites.shift, seen, component.gaps)[1]
        return own + float(component.log_hyperprior(unravel(flat)))

    mean, _, objective_term, _ = inferred(component, sites)
    assert_allclose(mean, dense.two_states(sites.log_scales, sites.shift, seen, component.gaps)[0])
    assert objective_term + np.vdot(mean, sites.shift) == pytest.approx(marginal(flat))
    score = jax.jit(lambda *x: scale_score(*x).score)(component, sites)
    expected = optimize.approx_fprime(np.asarray(flat), marginal)
    assert_allclose(ravel_pytree(score)[0], expected, atol=1e-4)
