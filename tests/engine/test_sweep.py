"""The sweep against the bound summed over dense arrays, and against its finite differences."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import lsrem_jax as ls
from benchmarks import scenario
from lsrem_jax.engine import backend
from lsrem_jax.engine.dynamics.activity import ActivityPosterior
from lsrem_jax.engine.likelihood.sweep import sweep
from lsrem_jax.engine.likelihood.unmet import unmet_effect
from lsrem_jax.engine.model.covariance import JointCovariance, NodeCovariance
from lsrem_jax.engine.model.families import NegativeBinomial
from lsrem_jax.engine.model.moments import Known, PlusNormal
from lsrem_jax.engine.model.parameters import Effect
from lsrem_jax.problem import sampling
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime import driver
from tests.engine import dense

INTERVALS, DYAD_VARIANCE = 3, 0.8
LENGTHS = np.array([1, 0.4, 2.5])


@pytest.fixture(autouse=True)
def small_tiles():
    """Several tiles, the last of them partly filled."""
    with backend.forced(replace(backend.CPU, tile_cells=13)):
        yield


class Beliefs(NamedTuple):
    """A posterior that is no fit's, so that no gradient vanishes. Pairs' entries are dense."""

    mean: np.ndarray
    cov: np.ndarray
    levels: np.ndarray
    level_variances: np.ndarray
    intervals: np.ndarray
    dyads: np.ndarray
    dyad_variances: np.ndarray
    log_dispersion: np.ndarray

    @classmethod
    def of(cls, network, intercept=0.5):
        random, nodes = np.random.default_rng(1), len(network.nodes)
        roots = 0.15 * random.normal(size=(INTERVALS, nodes, 2, 4))
        levels = (INTERVALS, 1 + network.directed, nodes)
        return cls(
            0.5 * random.normal(size=(INTERVALS, nodes, 2)),
            roots @ roots.mT,
            0.3 * random.normal(size=levels),
            random.uniform(0.05, 0.3, levels),
            intercept + 0.3 * random.normal(size=INTERVALS),
            0.3 * random.normal(size=(nodes, nodes)),
            random.uniform(0.05, 0.3, (nodes, nodes)),
            np.array(-0.7),
        )

    def bounds(self, network, family, latent=None):
        """Of every cell; zero in those that the likelihood leaves out."""
        exposure, counted = network.exposure() * network.coverage[:, None, None], network.at_risk()
        mean = dense.both_ends(self.levels) + self.dyads + self.intervals[:, None, None]
        mean = mean + (family != "gaussian") * np.log(np.where(counted, exposure, 1))
        variance = dense.both_ends(self.level_variances) + self.dyad_variances
        latent = latent or dense.latent_moments(self.mean, self.cov)
        cells = dense.cell_bounds(
            family, network.counts, latent, mean, variance, self.log_dispersion
        )
        return np.where(counted if network.directed else np.triu(counted), cells, 0)

    def swept(self, model, cov=None):
        """The model's terms are the intercept, `dyad` and `interval`."""
        pairs, log_variance = model.data.pairs, np.log(DYAD_VARIANCE)
        at = pairs.sender[: pairs.listed], pairs.receiver[: pairs.listed]
        effects = (
            Effect(np.zeros(1)),
            Effect(self.dyads[at], 1 / self.dyad_variances[at] - 1 / DYAD_VARIANCE, log_variance),
            Effect(self.intervals),
        )
        activity = ActivityPosterior(self.levels, self.level_variances, self.level_variances[-1])
        cov = cov or NodeCovariance(self.cov)
        arguments = model, effects, activity, self.mean, cov, self.log_dispersion
        return jax.device_get(driver.compiled(_sweep)(*arguments))


def _sweep(model, effects, activity, mean, cov, log_dispersion):
    predictor = model.predictor(effects, activity)
    return sweep(model, predictor, mean, cov, log_dispersion, with_forces=True)


def network_of(kind, nodes=6, rate=2.0, exposed=True):
    """With a mask, unequal intervals and exposures, some of them zero."""
    random = np.random.default_rng(0)
    shape = (INTERVALS, nodes - 2, 2) if kind == "two-mode" else (INTERVALS, nodes, nodes)
    busy = np.outer(*(np.linspace(0.3, 1.7, size) for size in shape[1:]))
    counts, observed = random.poisson(rate * busy, shape), random.random(shape) > 0.15
    exposure = random.choice([0, 0.5, 1, 1, 3], shape)
    if kind == "undirected":
        counts, observed, exposure = map(scenario.mirrored, (counts, observed, exposure))
    if kind != "two-mode":
        counts *= ~np.eye(nodes, dtype=bool)
    extra = {"exposure": exposure, "lengths": LENGTHS} if exposed else {}
    counts *= (exposure > 0) | (not exposed)
    return ls.Network.from_counts(
        counts, kind != "undirected", observed, two_mode=kind == "two-mode", **extra
    )


def problem_of(network, **options):
    return Problem.of(network, "activity + dyad + interval", None, Options.of(**options))


def gradient(sums, model, beliefs):
    """The derivatives that the sweep reports, laid out like the beliefs."""
    pairs, (lower, (off, upper)) = model.data.pairs, sums.forces.cov
    by_pair = np.zeros((2, *beliefs.dyads.shape))
    for total, part in zip(by_pair, (sums.score, sums.weight), strict=True):
        np.add.at(total, (pairs.sender, pairs.receiver), part.pair.sum(1))
    return Beliefs(
        np.stack(sums.forces.mean, -1),
        np.moveaxis([[lower[0], off / 2], [off / 2, upper]], (0, 1), (-2, -1)),
        sums.activity[0],
        -sums.activity[1] / 2,
        sums.score.time[0],
        by_pair[0],
        -by_pair[1] / 2,
        sums.dispersion[0] if sums.dispersion else 0.0,
    )


@pytest.mark.parametrize(
    ("kind", "family"),
    [("directed", "negbin"), ("undirected", "poisson"), ("two-mode", "gaussian")],
)
def test_all_pairs_give_the_dense_bound_and_its_derivatives(kind, family):
    network = network_of(kind, exposed=family != "gaussian")
    model, beliefs = problem_of(network, family=family).task()[0].model, Beliefs.of(network)
    sums, random = beliefs.swept(model), np.random.default_rng(2)
    assert len(model.data.pairs.sender) > model.data.pairs.size * model.data.pairs.directions
    assert sums.likelihood == pytest.approx(beliefs.bounds(network, family).sum(), rel=1e-12)

    for name, slope in gradient(sums, model, beliefs)._asdict().items():
        here = getattr(beliefs, name)
        change = 1e-6 * random.normal(size=here.shape)
        change = change + change.mT if name == "cov" else change
        up, down = (beliefs._replace(**{name: here + by}) for by in (change, -change))
        expected = (up.bounds(network, family) - down.bounds(network, family)).sum() / 2
        assert np.sum(slope * change) == pytest.approx(expected, rel=1e-6), name


def test_nodes_that_are_correlated_have_a_surer_gap():
    network = network_of("directed")
    model, beliefs = problem_of(network, family="poisson").task()[0].model, Beliefs.of(network)
    roots = 0.1 * np.random.default_rng(3).normal(size=(INTERVALS, 12, 14))
    blocks = (roots @ roots.mT).reshape(INTERVALS, 6, 2, 6, 2).swapaxes(2, 3)
    latent = dense.latent_moments(
        beliefs.mean, np.einsum("kiiab->kiab", blocks), blocks + blocks.mT
    )
    found = beliefs.swept(model, JointCovariance(roots @ roots.mT, 2)).likelihood
    assert found == pytest.approx(beliefs.bounds(network, "poisson", latent).sum(), rel=1e-12)


def with_best_unmet_effects(beliefs, network, unmet):
    """Each such pair's mean and variance where its own Poisson bound is stationary."""
    blank = beliefs._replace(dyads=0 * beliefs.dyads, dyad_variances=0 * beliefs.dyads)
    expected = -blank.bounds(network, "poisson").sum(0)
    mean, variance = beliefs.dyads.copy(), beliefs.dyad_variances.copy()

    def moments(events):
        return -DYAD_VARIANCE * events, 1 / (1 / DYAD_VARIANCE + events)

    def excess(events, pair):
        return events - expected[pair] * np.exp(np.dot(moments(events), [1, 0.5]))

    for pair in zip(*np.nonzero(unmet), strict=True):
        mean[pair], variance[pair] = moments(optimize.brentq(excess, 0, 100, (pair,)))
    return beliefs._replace(dyads=mean, dyad_variances=variance)


@pytest.mark.parametrize(("level", "prior"), [(-8.0, 6.0), (-2.0, 0.3), (0.0, 2.0), (1.5, 2.0)])
def test_a_busy_pair_that_never_met_gets_nearly_the_best_effect_for_bursty_counts(level, prior):
    family, log_dispersion = NegativeBinomial(), np.log(6.0)
    means = jnp.linspace(level - 2, level + 1, 10)[None]
    eta = PlusNormal(Known(0 * means), means, 0.5)

    @jax.jit
    def loss(x):
        mean, variance = x[0], jnp.exp(x[1])
        cells = family.expected(0 * means, 1.0, PlusNormal(eta, mean, variance), log_dispersion)
        return 0.5 * ((mean**2 + variance) / prior - x[1]) - cells.sum()

    best = optimize.minimize(loss, np.zeros(2), jac=jax.jit(jax.grad(loss))).x
    found = unmet_effect(family, eta, 1.0, True, log_dispersion, jnp.log(prior))
    ours = np.array([found.mean.item(), np.log(found.variance.item())])
    assert -1e-9 < loss(ours) - loss(best) < 0.03 * abs(loss(best))


@pytest.mark.parametrize("kind", ["directed", "undirected", "two-mode"])
def test_drawn_pairs_are_unbiased_for_all_pairs(kind):
    network, count = network_of(kind, nodes=12, rate=0.2), 300
    unmet = ~(network.counts * network.at_risk()).any(0)
    beliefs = with_best_unmet_effects(Beliefs.of(network, intercept=-1), network, unmet)
    bounds = beliefs.bounds(network, "poisson")

    problem = problem_of(network, family="poisson", pairs="sampled")
    models = map(problem.model, itertools.islice(sampling.draws(problem.responses, 0), count))
    drawn = [(sums := beliefs.swept(model), gradient(sums, model, beliefs)) for model in models]
    values = np.array([sums.likelihood for sums, _ in drawn])
    error = values.std() / np.sqrt(count)
    assert abs(values.mean() - bounds.sum()) < 4 * error < 0.03 * -bounds[:, unmet].sum()

    for name in ("mean", "levels"):
        here, slopes = getattr(beliefs, name), np.array([getattr(x, name) for _, x in drawn])
        expected = optimize.approx_fprime(
            here.ravel(),
            lambda flat, name=name, shape=here.shape: (
                beliefs._replace(**{name: flat.reshape(shape)}).bounds(network, "poisson").sum()
            ),
        )
        errors = slopes.std(0).ravel() / np.sqrt(count) + 1e-5
        assert_allclose((slopes.mean(0).ravel() - expected) / errors, 0, atol=4.5, err_msg=name)


def test_many_drawn_cells_lose_nothing_by_single_precision(monkeypatch):
    network = network_of("directed", nodes=12, rate=0.2)
    model, beliefs = problem_of(network, pairs="sampled").task()[0].model, Beliefs.of(network)
    double = beliefs.swept(model)
    monkeypatch.setattr("lsrem_jax.engine.likelihood.sweep._MANY_CELLS", 0)
    with backend.forced(backend.CPU):  # other choices, so that it is traced again
        single = beliefs.swept(model)
    assert single.likelihood != double.likelihood
    for found, expected in zip(*map(jax.tree.leaves, (single, double)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5, strict=True)
