"""The objective is the ELBO of docs/model.md, recomputed here in dense NumPy, and never falls."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import lsrem_jax as ls
from lsrem_jax.engine.em.state import Status
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.engine.pairs.tiles import in_rows
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options
from lsrem_jax.runtime import driver
from tests.engine import dense
from tests.problem import hard

STEPS = 40


def visited(problem):
    """The parameters that EM holds after each iteration, and the objective that it reports."""
    task = driver.task_of(problem)
    with driver.engine_context():
        placed, state = jax.device_put((task, driver.first_state(task)))
        while state.status == Status.RUNNING:
            program = driver.compiled(driver.iterate, 1, driver.effort_for(task))
            state, _ = program(placed, state, np.int32(1))
            yield jax.tree.map(np.array, state.best.parameters), float(state.best.objective)


def pair_prior(scales, middles):
    """The covariance of a pair's effects, with the intervals of one direction after the other's."""
    decay = np.exp(-np.abs(middles[:, None] - middles) / np.exp(scales.memory))
    if len(scales.drift) == 1:
        return np.exp(scales.constant) + np.exp(scales.drift) * decay
    prior = np.kron(np.ones((2, 2)), np.exp(scales.passing) * np.eye(len(middles)))
    for (shared, opposed), shape in zip(np.exp(scales[:2]), (1 + 0 * decay, decay), strict=True):
        variance, correlation = shared + opposed, (shared - opposed) / (shared + opposed)
        prior += variance * np.kron([[1, correlation], [correlation, 1]], shape)
    return prior


def dense_bound(problem, pairs, parameters):
    """The ELBO, and the size of its terms, which sets the rounding."""
    network, family = problem.network, problem.options.family.name
    y, sites, log_dispersion = network.counts, dict(parameters.sites), parameters.log_dispersion
    (intervals, nodes, _), moments = y.shape, np.zeros((2, *y.shape))
    moments[0] += np.log(network.lengths)[:, None, None]
    middles = np.cumsum(network.lengths) - network.lengths / 2

    def cropped(name):
        return Sites._make(
            x[..., :intervals, :nodes] if isinstance(x, np.ndarray) else x for x in sites.pop(name)
        )

    mean, variance, divergence = dense.positions(cropped("positions"), network.lengths)
    cov = variance.transpose(1, 2, 0)[..., None] * np.eye(2)
    latent = dense.latent_moments(mean.transpose(1, 2, 0), cov)
    if "activity" in sites:
        levels = cropped("activity")
        priors = dense.activity_priors(levels.log_scales, network.lengths).sum(1)
        *found, own = dense.chains(priors, levels)
        moments, divergence = (
            moments + [dense.both_ends(x.swapaxes(0, 1)) for x in found],
            divergence + own,
        )
    there = np.ones((intervals, nodes))
    if "presence" in sites:
        evidence, scales = sites["presence"].shift[:intervals, :nodes], sites.pop("presence")[2]
        seen, gaps = y.any(1) | y.any(2), np.diff(middles, prepend=0)
        there, marginal = dense.two_states(scales, evidence, seen, gaps)
        # The prior of the rates is logistic: the square root of its density counts.
        prior = stats.logistic.logpdf(np.ravel(scales), [-7, 0, -7]).sum() / 2
        divergence += np.vdot(there, evidence) - marginal - prior
    if "drift" in problem.chains:
        precision, shift, scales, _ = sites.pop("dyads")
        prior, ends = pair_prior(scales, middles), (pairs.sender, pairs.receiver)
        by_cell = np.zeros((2, nodes, nodes, intervals))
        for whole, part in zip(by_cell, (precision, shift), strict=True):
            whole[tuple(x[pairs.counted] for x in ends)] = in_rows(part)[pairs.counted, :intervals]
        for i, j in zip(*np.triu_indices(nodes, 1), strict=True):
            both = ([i, j], [j, i]) if network.directed else ([i], [j])
            mean, cov, own = dense.with_sites(prior, *by_cell[:, *both].reshape(2, -1))
            moments[..., *both] += np.reshape([mean, np.diag(cov)], (2, -1, intervals)).mT
            divergence += own
    for name, (precision, shift, log_variance, _) in sites.items():
        mean, variance = shift / np.maximum(precision, 1e-300), 0 * shift
        if log_variance is not None:
            prior = np.exp(log_variance)
            variance = 1 / (1 / prior + precision)
            mean = variance * shift
            divergence += np.sum((mean**2 + variance) / prior - 1 - np.log(variance / prior)) / 2
        for total, x in zip(moments, (mean, variance), strict=True):
            if name == "dyads":
                np.add.at(total, np.s_[:, pairs.sender, pairs.receiver], x * pairs.counted)
            else:
                total += x[:intervals, None, None]

    parts = [
        dense.cell_bounds(family, y, latent, *moments, log_dispersion),
        -special.gammaln(y + 1),
    ]
    if family == "negbin":
        size = np.exp(-log_dispersion)
        rising = np.cumsum(np.log1p(np.arange(y.max() + 1) / size))
        parts.append(np.append(0, rising)[y.astype(int)])
    cells = np.triu(parts, 1) + network.directed * np.tril(parts, -1)
    cells = cells * there[:, :, None] * there[:, None]
    return cells.sum() - divergence, np.abs(cells).sum()


@pytest.mark.parametrize("case", [hard.silent_nodes, hard.one_burst, hard.sudden_jump, hard.star])
@pytest.mark.parametrize(("family", "effects"), [("poisson", "1"), ("negbin", DEFAULT_EFFECTS)])
def test_the_bound_never_falls(case, family, effects):
    assert_it_is_the_bound(ls.Network.from_counts(case()), family, effects)


def test_the_bound_of_a_directed_network_with_unequal_intervals():
    counts = hard.sudden_jump()
    counts = np.random.default_rng(0).poisson(counts)
    counts[-6:, 0] = counts[-6:, :, 0] = 0
    lengths = np.resize([1, 0.5, 1, 2], len(counts))
    network = ls.Network.from_counts(counts, directed=True, lengths=lengths)
    assert_it_is_the_bound(network, "negbin", DEFAULT_EFFECTS)


def assert_it_is_the_bound(network, family, effects):
    options = Options.of(family=family, max_iterations=STEPS)
    problem = Problem.of(network, effects, None, options)
    pairs, bounds = driver.task_of(problem).model.data.pairs, []
    for parameters, reported in visited(problem):
        bound, size = dense_bound(problem, pairs, parameters)
        assert reported == pytest.approx(bound, rel=0, abs=1e-9 * size)
        assert bound >= max(bounds, default=-np.inf) - 1e-12 * size
        bounds.append(bound)
    assert len(set(bounds)) > 10
