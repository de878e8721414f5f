"""The sweep and the curvature against a dense sum for the bound, and its finite differences."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import optimize

import lsrem_jax as ls
from benchmarks import scenario
from lsrem_jax.engine import backend
from lsrem_jax.engine.em.model import Model
from lsrem_jax.engine.model.covariance import JointCovariance
from lsrem_jax.engine.model.families import NegativeBinomial
from lsrem_jax.engine.model.moments import Normal
from lsrem_jax.engine.pairs import leverage
from lsrem_jax.engine.pairs.sweep import Predictor
from lsrem_jax.engine.pairs.tiles import Pairs, PredictorParts, Tiles
from lsrem_jax.engine.pairs.unmet import unmet_effect
from lsrem_jax.engine.variational.curvature import Curvature
from lsrem_jax.problem import tiling
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from tests.engine import dense

INTERVALS, DYAD_VARIANCE = 3, 0.8
LENGTHS = np.array([1, 0.4, 2.5])


@pytest.fixture(autouse=True)
def small_tiles():
    """Several tiles, the last of them partly filled. Ten nodes are gathered, and six are not."""
    with backend.forced(replace(backend.CPU, tile_cells=13, few_nodes=8)):
        yield


class Beliefs(NamedTuple):
    """A posterior that is no fit's, so that no gradient vanishes. Pairs' entries are dense."""

    mean: np.ndarray
    variance: np.ndarray
    levels: np.ndarray
    level_variances: np.ndarray
    intervals: np.ndarray
    dyads: np.ndarray
    dyad_variances: np.ndarray
    log_dispersion: np.ndarray

    @classmethod
    def of(cls, network, intercept=0.5):
        random, nodes = np.random.default_rng(1), len(network.nodes)
        levels = (INTERVALS, 1 + network.directed, nodes)
        both_ways = np.copy if network.directed else lambda x: (x + x.T) / 2
        return cls(
            0.5 * random.normal(size=(INTERVALS, nodes, 2)),
            random.uniform(0.02, 0.2, (INTERVALS, nodes)),
            0.3 * random.normal(size=levels),
            random.uniform(0.05, 0.3, levels),
            intercept + 0.3 * random.normal(size=INTERVALS),
            both_ways(0.3 * random.normal(size=(nodes, nodes))),
            both_ways(random.uniform(0.05, 0.3, (nodes, nodes))),
            np.array(-0.7),
        )

    def bounds(self, network, family, latent=None):
        """Of every cell; zero in those that the likelihood leaves out."""
        exposure, counted = network.exposure() * network.coverage[:, None, None], network.at_risk()
        mean = dense.both_ends(self.levels) + self.dyads + self.intervals[:, None, None]
        mean = mean + (family != "gaussian") * np.log(np.where(counted, exposure, 1))
        variance = dense.both_ends(self.level_variances) + self.dyad_variances
        latent = latent or dense.latent_moments(
            self.mean, self.variance[..., None, None] * np.eye(2)
        )
        cells = dense.cell_bounds(
            family, network.counts, latent, mean, variance, self.log_dispersion
        )
        return np.where(counted if network.directed else np.triu(counted), cells, 0)

    def predictor(self, model, cov=None):
        """With the intervals' levels in the senders' table, as the model would have them."""
        pairs = model.data.pairs
        at = pairs.stored().sender, pairs.stored().receiver
        levels, variances = self.levels.swapaxes(0, 1), self.level_variances.swapaxes(0, 1)
        found = Predictor(
            PredictorParts(
                self.mean.transpose(2, 0, 1),
                levels[0] + self.intervals[:, None],
                levels[-1],
                None,
                self.dyads[at][:, None],
            ),
            PredictorParts(
                self.variance[None],
                variances[0],
                variances[-1],
                None,
                self.dyad_variances[at][:, None],
            ),
            dyad_log_variance=np.log(DYAD_VARIANCE),
        )
        return found if cov is None else found.with_positions(self.mean, cov, pairs)

    def swept(self, model, cov=None):
        return jax.device_get(sweep(model, self.predictor(model, cov), self.log_dispersion))


sweep = jax.jit(Model.sweep)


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


def model_of(network, layout="list", **options):
    problem = Problem.of(network, "activity + dyad + interval", None, Options.of(**options))
    model = problem.task().model
    pairs = model.data.pairs
    if layout == "consecutive":
        pairs = Pairs((Tiles.covering(len(network.nodes), INTERVALS, 1 + network.directed),))
    elif layout != "list":
        listed, tiles = tiling.Tiling(problem.responses, 0, layout == "single").pairs(np.inf).groups
        pairs = Pairs((listed, replace(tiles, stored=layout != "solved")))
    return replace(model, data=problem.tabulated(pairs).data, components={})


def gradient(sums, model):
    """The derivatives that the sweep reports, laid out like the beliefs."""
    pairs, both = model.data.pairs.stored(), (sums.on_mean, sums.on_variance)
    by_pair = np.zeros((2, model.data.nodes, model.data.nodes))
    for total, part in zip(by_pair, both, strict=True):
        np.add.at(total, (pairs.sender, pairs.receiver), part.dyad[:, 0])
    roles = (np.stack([x.sender, x.receiver], 1) for x in both)
    return Beliefs(
        sums.on_mean.position.transpose(1, 2, 0),
        sums.on_variance.position[0],
        *(x if model.data.directed else x.sum(1, keepdims=True) for x in roles),
        sums.on_mean.sender.sum(1),
        *by_pair,
        sums.dispersion[0],
    )


def change_in(beliefs, name, model, random):
    change = random.normal(size=getattr(beliefs, name).shape)
    return change + change.T if name.startswith("dyad") and not model.data.directed else change


CASES = [
    ("directed", "negbin", "list"),
    ("directed", "negbin", "tiles"),
    ("directed", "poisson", "consecutive"),
    ("undirected", "poisson", "tiles"),
    ("undirected", "negbin", "consecutive"),
    ("two-mode", "gaussian", "list"),
    ("two-mode", "poisson", "tiles"),
]


@pytest.mark.parametrize(("kind", "family", "layout"), CASES)
def test_all_pairs_give_the_dense_bound_and_its_derivatives(kind, family, layout):
    network = network_of(kind, 10, 0.3, exposed=family != "gaussian")
    model, beliefs = model_of(network, layout, family=family), Beliefs.of(network)
    sums, random = beliefs.swept(model), np.random.default_rng(2)
    assert sum(len(group.rows) for group in model.data.pairs.groups) > 1
    assert sums.likelihood == pytest.approx(beliefs.bounds(network, family).sum(), rel=1e-12)

    for name, slope in gradient(sums, model)._asdict().items():
        here, change = getattr(beliefs, name), 1e-6 * change_in(beliefs, name, model, random)
        up, down = (beliefs._replace(**{name: here + by}) for by in (change, -change))
        expected = (up.bounds(network, family) - down.bounds(network, family)).sum() / 2
        assert np.sum(slope * change) == pytest.approx(expected, rel=1e-6), name


@pytest.mark.parametrize(
    ("kind", "family", "layout", "distance"),
    [(*CASES[k], "squared") for k in (1, 4, 5)] + [(*CASES[0], "projection")],
)
def test_the_curvature_is_the_derivative_of_the_gradient(kind, family, layout, distance):
    network, random = (
        network_of(kind, 10, 0.3, exposed=family != "gaussian"),
        np.random.default_rng(3),
    )
    model, beliefs = (
        model_of(network, layout, family=family, distance=distance),
        Beliefs.of(network),
    )
    here = beliefs.predictor(model)
    change = jax.tree.map(lambda x: random.normal(size=x.shape), here[:2])
    curvature = Curvature(model, here, beliefs.swept(model).cells)

    def fall(change, dispersion_step=0.0):
        def slope(h):
            moved = jax.tree.map(lambda x, by: x + h * by, here[:2], change)
            log_dispersion = beliefs.log_dispersion + h * dispersion_step
            return sweep(model, Predictor(*moved, *here[2:]), log_dispersion).on_mean

        return jax.tree.map(lambda a, b: (a - b) / 2e-6, slope(-1e-6), slope(1e-6))

    times = jax.jit(Curvature.times)
    for found, expected in zip(
        *map(jax.tree.leaves, (times(curvature, *change), fall(change))), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-5)

    # Eliminated, each dyad effect moves to where the gradient and that of its prior cancel.
    force, held = random.normal(size=here.mean.dyad.shape), change[0]._replace(dyad=None)
    inverse = 1 / (2 - curvature.by_pair().mm[:, None])
    for dispersion_step, part in ((0.0, "position"), (0.7, "sender")):
        found = times(curvature, held, change[1], inverse, force, dispersion_step)
        expected = fall((held._replace(dyad=found.dyad), change[1]), dispersion_step)
        assert_allclose(expected.dyad + 2 * found.dyad, force, atol=1e-5)
        assert_allclose(getattr(found, part), getattr(expected, part), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("layout", ["list", "tiles"])
def test_the_incidence_matrix_of_few_nodes_gives_what_gathering_does(layout):
    network = network_of("directed", 10, 0.3)
    model, beliefs = model_of(network, layout, family="negbin"), Beliefs.of(network)
    gathered = beliefs.swept(model)
    with backend.forced(replace(backend.current(), few_nodes=10)):
        multiplied = beliefs.swept(model)
    for found, expected in zip(*map(jax.tree.leaves, (multiplied, gathered)), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def test_nodes_that_are_correlated_have_a_surer_gap():
    network = network_of("directed")
    model, beliefs = model_of(network, family="poisson"), Beliefs.of(network)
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
    expected = expected if network.directed else expected + expected.T
    mean, variance = beliefs.dyads.copy(), beliefs.dyad_variances.copy()

    def moments(events):
        return -DYAD_VARIANCE * events, 1 / (1 / DYAD_VARIANCE + events)

    def excess(events, pair):
        return events - expected[pair] * np.exp(np.dot(moments(events), [1, 0.5]))

    for pair in zip(*np.nonzero(unmet), strict=True):
        mean[pair], variance[pair] = moments(optimize.brentq(excess, 0, 100, (pair,)))
    return beliefs._replace(dyads=mean, dyad_variances=variance)


@pytest.mark.parametrize(("level", "prior"), [(-8.0, 6.0), (-2.0, 0.3), (0.0, 2.0), (1.5, 2.0)])
def test_a_busy_pair_that_never_met_gets_the_best_effect_for_bursty_counts(level, prior):
    family, log_dispersion = NegativeBinomial(), np.log(6.0)
    means = jnp.linspace(level - 2, level + 1, 10)[None]
    eta = Normal(means, 0.5)

    @jax.jit
    def loss(x):
        mean, variance = x[0], jnp.exp(x[1])
        cells = family.expected(
            0 * means, 1.0, Normal(means + mean, 0.5 + variance), log_dispersion
        )
        return 0.5 * ((mean**2 + variance) / prior - x[1]) - cells.sum()

    best = optimize.minimize(loss, np.zeros(2), jac=jax.jit(jax.grad(loss))).x

    def evaluate(eta):
        cells = lambda *x: family.expected(0 * means, 1.0, Normal(*x), log_dispersion).sum()  # noqa: E731
        return *jax.grad(cells, (0, 1))(eta.mean, eta.variance + 0 * means), None

    found = unmet_effect(family, eta, 1.0, log_dispersion, jnp.log(prior), evaluate)[0]
    ours = np.array([found.mean.item(), np.log(found.variance.item())])
    assert abs(loss(ours) - loss(best)) < 1e-7


def with_penalty(beliefs, model, sums):
    """The sweep's likelihood, less the divergence of the stored dyad effects too."""
    pairs = model.data.pairs.stored()
    mean, variance = (x[pairs.sender, pairs.receiver][pairs.counted] for x in beliefs[5:7])
    ratio = variance / DYAD_VARIANCE
    return sums.likelihood - np.sum(mean**2 / DYAD_VARIANCE + ratio - 1 - np.log(ratio)) / 2


@pytest.mark.parametrize("kind", ["directed", "undirected", "two-mode"])
def test_tiles_that_solve_for_their_dyad_effects_are_exact_and_a_sample_of_them_unbiased(kind):
    network, count = network_of(kind, nodes=40, rate=0.02), 200
    problem = Problem.of(network, "activity + dyad + interval", None, Options.of(family="poisson"))
    tiles, every = (
        tiling.Tiling(problem.responses, 0),
        tiling.pair_count(network),
    )
    unmet, listed = np.ones(network.shape[1:], bool), tiles.pairs(every).listed()
    unmet[listed.sender, listed.receiver] = False
    unmet = unmet if network.directed else unmet & unmet.T
    beliefs = with_best_unmet_effects(Beliefs.of(network, intercept=-3), network, unmet)
    whole, roomy = problem.task().model, tiles.pairs(every)

    def summary(pairs):
        model = replace(whole, data=problem.tabulated(pairs).data, components={})
        sums = beliefs.swept(model)
        return np.r_[with_penalty(beliefs, model, sums), sums.on_mean.position.sum(1).ravel()]

    exact = summary(whole.data.pairs)
    assert_allclose(summary(roomy), exact, rtol=1e-6, atol=1e-6)
    drawn = np.array(
        [summary(tiles.pairs(0.5 * every, draw, roomy.groups[-1])) for draw in range(count)]
    )
    errors = drawn.std(0) / np.sqrt(count) + 1e-5
    assert_allclose((drawn.mean(0) - exact) / errors, 0, atol=4.5)
    assert 1e-4 < errors[0] < 0.02 * abs(exact[0])


@pytest.mark.parametrize("kind", ["directed", "undirected", "two-mode"])
def test_pairs_drawn_by_leverage_give_nearly_the_curvature_of_all(kind, monkeypatch):
    monkeypatch.setattr(leverage, "TUNING", replace(leverage.TUNING, sampled_pairs=100))
    network = network_of(kind, nodes=20, rate=0.05)
    model, beliefs = model_of(network, "solved"), Beliefs.of(network, intercept=-1)
    predictor, (listed, tiles) = beliefs.predictor(model), model.data.pairs.groups
    random = np.random.default_rng(0)
    change = jax.tree.map(lambda x: random.normal(size=x.shape), predictor.mean._replace(dyad=None))

    @jax.jit
    def product(model, predictor):
        cells = model.sweep(predictor, beliefs.log_dispersion).cells
        return ravel_pytree(Curvature(model, predictor, cells).times(change))[0]

    whole = replace(model.data, pairs=Pairs((listed, replace(tiles, stored=True))))
    exact = product(replace(model, data=whole), predictor)
    drawn = product(*jax.jit(leverage.subsampled)(model, predictor, beliefs.swept(model).cells[1]))
    assert 0 < np.linalg.norm(drawn - exact) < 0.05 * np.linalg.norm(exact)


def test_empty_cells_lose_nothing_by_single_precision():
    network = network_of("directed", nodes=10, rate=0.3)
    double, single = (Beliefs.of(network).swept(model_of(network, x)) for x in ("tiles", "single"))
    assert 0 < abs(single.likelihood - double.likelihood) < single.rounding
    for found, expected in zip(*(jax.tree.leaves(x[2:6]) for x in (single, double)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5, strict=True)
