"""Both linear smoothers, step by step and parallel in time, against one dense normal law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import lsrem_jax as ls
from lsrem_jax.engine import backend
from lsrem_jax.engine.chains.chain import Chain
from lsrem_jax.engine.chains.components import ChainFactor
from lsrem_jax.engine.chains.walks import Smooth, Spherical
from lsrem_jax.engine.filters import filtering, rts
from lsrem_jax.engine.filters.precision import Belief, InformationForm

#: The last interval is padding.
LENGTHS, SIZE = np.array([1, 0.3, 2.5, 1, 0]), 2
RANDOM, SMOOTH = Spherical(), Smooth(np.float64(2))


class Dense:
    """The origin and all states as one vector, under sites on the positions."""

    def __init__(self, walk, sigma, sites):
        random, self.width = np.random.default_rng(0), walk.order * SIZE
        self.origin_cov = np.cov(random.normal(size=(self.width, 20)))
        self.sites, self.forces = sites, random.normal(size=(len(LENGTHS), SIZE))
        rows, noises = [np.eye(self.width, (len(LENGTHS) + 1) * self.width)], [self.origin_cov]
        for k, length in enumerate(map(np.asarray, LENGTHS), 1):
            moved = np.kron(np.array(walk.transition(length), float), np.eye(SIZE)) @ rows[-1]
            rows.append(moved + np.roll(rows[0], k * self.width, 1))
            noises.append(np.kron(np.array(walk.noise(length), float), sigma))
        self.from_noise, self.noise = np.vstack(rows), linalg.block_diag(*noises)
        prior = self.from_noise @ self.noise @ self.from_noise.T
        seen = np.kron(np.eye(len(LENGTHS) + 1)[1:], np.eye(SIZE, self.width))
        self.site, self.force = (
            seen.T @ linalg.block_diag(*sites) @ seen,
            self.forces.ravel() @ seen,
        )
        self.ratio = np.eye(len(prior)) + prior @ self.site
        self.cov = np.linalg.solve(self.ratio, prior)
        self.mean = (self.cov @ self.force).reshape(-1, self.width)

    def blocks(self, lag=0):
        cov, k = (
            self.cov.reshape(2 * (len(LENGTHS) + 1, self.width)),
            np.arange(1, len(LENGTHS) + 1),
        )
        return cov[k - lag, :, k]


def some_sites(negative=False):
    roots = np.random.default_rng(1).normal(size=(len(LENGTHS), SIZE, 4))
    sites = roots @ roots.mT
    sites[2] *= -0.2 if negative else 1
    return sites


def chain_of(dense, walk, sigma):
    """With the intervals along the last axis but one."""
    steps = [
        [np.kron(np.array(part(x), float), inner) for x in map(np.asarray, LENGTHS)]
        for part, inner in ((walk.transition, np.eye(SIZE)), (walk.noise, sigma))
    ]
    return Chain(dense.origin_cov[..., None, None], *map(as_stack, steps))


def as_stack(by_interval):
    return np.moveaxis(np.array(by_interval), 0, -1)[..., None]


@pytest.mark.parametrize("choices", ["NumPy", "CPU", "ACCELERATOR"])
@pytest.mark.parametrize("walk", [RANDOM, SMOOTH], ids=["random", "smooth"])
def test_a_chain_with_a_negative_site(walk, choices):
    sigma = np.diag([0.2, 0.05])
    dense = Dense(walk, sigma, some_sites(negative=True))

    def smooth(chain, sites, forces):
        found = chain.filtered(sites)
        return found.smoothed(forces, True)[::2]

    arguments = (
        chain_of(dense, walk, sigma),
        as_stack(dense.sites),
        as_stack(dense.forces[..., None]),
    )
    with backend.forced(getattr(backend, choices, backend.CPU)):
        states, cov = (smooth if choices == "NumPy" else jax.jit(smooth))(*arguments)
    np.testing.assert_allclose(states, as_stack(dense.mean[1:, :, None]), atol=1e-9)
    np.testing.assert_allclose(cov, as_stack(dense.blocks()[:, :SIZE, :SIZE]), atol=1e-9)


def test_the_prior_variance_of_a_weighted_sum():
    sigma = np.diag([0.2, 0.05])
    dense = Dense(SMOOTH, sigma, 0 * some_sites())
    chain = chain_of(dense, SMOOTH, sigma)._replace(passing=0.3 * np.eye(SIZE)[..., None, None])
    expected = dense.force @ dense.cov @ dense.force + 0.3 * np.sum(dense.forces**2)
    assert chain.variance_of(as_stack(dense.forces[..., None])) == pytest.approx(expected)


def test_draws_from_a_chain_have_its_prior_covariance():
    sigma = np.diag([0.2, 0.05])
    dense = Dense(SMOOTH, sigma, 0 * some_sites())
    chain = chain_of(dense, SMOOTH, sigma)._replace(passing=0.3 * np.eye(SIZE)[..., None, None])
    draws = chain.simulate((SIZE, SIZE, len(LENGTHS), 40_000), np.random.default_rng(0))[:, 0]
    found = np.einsum("aki,bki->kab", draws, draws) / 40_000
    np.testing.assert_allclose(
        found, dense.blocks()[:, :SIZE, :SIZE] + 0.3 * np.eye(SIZE), atol=0.08
    )


@pytest.mark.parametrize("sites", [[-1.5, 9, 1], [-1.5, 0.2, 0.1], [-1.5, 9, -30], [-9, -30, 0]])
def test_a_chain_is_proper_if_its_whole_precision_is_positive_definite(sites):
    """The filter itself may pass through a negative variance on the way."""
    prior, ones = 1 + 0.1 * np.minimum.outer(*[np.arange(1, 4)] * 2), np.ones((1, 1, 3, 1))
    filtered = Chain(ones[:, :, :1], ones, 0.1 * ones).filtered(
        np.reshape(sites, ones.shape) * ones
    )
    proper = np.linalg.eigvalsh(np.linalg.inv(prior) + np.diag(sites))[0] > 0
    expected = np.linalg.slogdet(np.eye(3) + prior * sites)[1] if proper else np.nan
    np.testing.assert_allclose(ChainFactor(filtered).log_determinant(), expected)


class Linear(ls.EKF):
    """Its observations are sites and their forces, for which the filter is exact."""

    def update(self, observation, prior):
        precision = prior.precision + observation[0]
        force = prior.precision @ prior.mean + observation[1]
        return InformationForm(jnp.linalg.solve(precision, force), precision)


@pytest.mark.parametrize(
    ("walk", "choices", "sigma"),
    [
        (RANDOM, "ACCELERATOR", [0.2, 0.05]),
        (SMOOTH, "CPU", [0.2, 0.05]),
        (SMOOTH, "ACCELERATOR", [[0.2, 0.06], [0.06, 0.05]]),
    ],
    ids=["random", "smooth", "coupled"],
)
def test_a_filter_and_its_smoother(walk, choices, sigma, monkeypatch):
    def penalised(observation, prior, x):
        moved = x - prior.mean
        return (
            x @ (observation[1] - 0.5 * observation[0] @ x) - 0.5 * moved @ prior.precision @ moved
        )

    def log_evidence(sigma):
        dense = Dense(walk, sigma, some_sites())
        return 0.5 * (dense.force @ dense.mean.ravel() - np.linalg.slogdet(dense.ratio)[1])

    sigma = np.array(sigma)
    matrix = sigma if sigma.ndim == 2 else np.diag(sigma)
    dense = Dense(walk, matrix, some_sites())

    def smooth(sigma, lengths, origin, observations):
        predictions, last, evidence = Linear(False).run(observations, origin, walk, sigma, lengths)
        found = rts.rts_smoother(last, predictions, walk, sigma, lengths, walk.dynamics(lengths)[1])
        return found, last, evidence

    monkeypatch.setattr(filtering, "penalised", penalised)
    with backend.forced(getattr(backend, choices)):
        origin = Belief(np.zeros(dense.width), dense.origin_cov)
        found, last, evidence = jax.jit(smooth)(sigma, LENGTHS, origin, (dense.sites, dense.forces))
    for part, expected in [
        (found.path.mean, dense.mean[1:, :SIZE]),
        (found.origin.mean, dense.mean[0, :SIZE]),
        (found.path.cov, dense.blocks()[:, :SIZE, :SIZE]),
        (found.lag_cov, dense.blocks(lag=1)[:, :SIZE, :SIZE]),
        (last.mean, dense.mean[-1]),
        (last.cov, dense.blocks()[-1]),
        (evidence, log_evidence(matrix)),
    ]:
        np.testing.assert_allclose(part, expected, atol=1e-9)

    # The steps' sums are the evidence's gradient in Σ.
    change = 1e-6 * (np.array([[1, 2], [2, -1]]) if sigma.ndim == 2 else np.diag([1, -2]))
    gradient = 0.5 * (found.steps.signal - found.steps.information)
    slope = np.sum((gradient if sigma.ndim == 2 else np.diag(gradient)) * change)
    difference = log_evidence(matrix + change) - log_evidence(matrix - change)
    assert slope == pytest.approx(difference / 2, rel=1e-5)
