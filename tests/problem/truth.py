"""Networks drawn with NumPy from a known model. They share one shape, since each shape compiles."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import spatial, special

import lsrem_jax as ls
from benchmarks import scenario

NODES, INTERVALS = 10, 30
DYADS = ~np.eye(NODES, dtype=bool)
PATHS = scenario.logistic_paths(NODES, INTERVALS)
#: Half the travel. With activity to explain the rest, so few nodes cannot follow the whole of it:
#: from any start, the fitted map flips to its mirror image on the way.
CALM_PATHS = (PATHS + PATHS.mean(0)) / 2
EFFECTS, SLOPE, TRIALS = "x + s(z)", 0.5, 12
DISPERSIONS = {"negbin": 0.2, "quasipoisson": 2.5, "gaussian": 0.3, "gamma": 0.2}
#: Each node's activity as a sender and as a receiver: a slow wave, (interval, role, node).
LEVELS = 0.6 * np.sin(
    np.linspace(0, 9, INTERVALS)[:, None, None] + np.random.default_rng(5).uniform(0, 7, (2, NODES))
)


def curve(z):
    return 0.6 * np.sin(2 * np.pi * z)


def distances(paths, name="squared"):
    sender, receiver = paths[:, :, None], paths[:, None]
    if name == "projection":
        return -(sender * receiver).sum(3) / np.linalg.norm(sender, axis=3)
    squared = np.square(sender - receiver).sum(3)
    return {"squared": squared, "euclidean": squared**0.5, "heavy": 2 * np.log1p(squared)}[name]


def mean_of(family, predictor):
    if family in ("bernoulli", "binomial"):
        return special.expit(predictor) * (TRIALS if family == "binomial" else 1)
    return predictor if family == "gaussian" else np.exp(predictor)


def draw(family, mean, random):
    spread = DISPERSIONS.get(family, 1.0)
    return {
        "poisson": lambda: random.poisson(mean),
        "negbin": lambda: random.poisson(random.gamma(1 / spread, mean * spread)),
        "quasipoisson": lambda: spread * random.poisson(mean / spread),
        "bernoulli": lambda: random.binomial(1, mean),
        "binomial": lambda: random.binomial(TRIALS, mean / TRIALS),
        "gaussian": lambda: random.normal(mean, spread**0.5),
        "gamma": lambda: random.gamma(1 / spread, mean * spread),
    }[family]() * DYADS


class Truth(NamedTuple):
    network: ls.Network
    covariates: pd.DataFrame
    mean: np.ndarray
    paths: np.ndarray


def with_effects(family="poisson", distance="squared", seed=0, active=False):
    """A directed network whose dyads have a linear effect of x and a curved one of z."""
    random, paths = np.random.default_rng(seed), CALM_PATHS if active else PATHS
    x, z = random.normal(size=DYADS.shape), random.random(DYADS.shape)
    effects = 2 + SLOPE * x + curve(z) + active * (LEVELS[:, 0, :, None] + LEVELS[:, 1, None])
    mean = mean_of(family, effects - distances(paths, distance))
    exposure = TRIALS if family == "binomial" else None
    network = ls.Network.from_counts(draw(family, mean, random), True, exposure=exposure)
    sender, receiver = np.nonzero(DYADS)
    table = pd.DataFrame({"sender": sender, "receiver": receiver, "x": x[DYADS], "z": z[DYADS]})
    return Truth(network, table, mean * DYADS, paths)


def activity_correlation(fit, levels=LEVELS):
    """Between the true and the fitted levels, apart from each node's mean and each interval's."""
    table = fit.activity()
    found = table.pivot_table("estimate", "interval", ["role", "node"], sort=False, observed=True)
    found = np.stack([found[role].to_numpy() for role in table.role.unique()], 1)
    centred = (x - x.mean(0) for x in (levels, found))
    return np.corrcoef(*((x - x.mean(2, keepdims=True)).ravel() for x in centred))[0, 1]


def disparity(true, fitted):
    """The Procrustes disparity of whole paths, each interval centred: 0 is equal, 1 unrelated."""
    centred = (paths - paths.mean(1, keepdims=True) for paths in (true, fitted))
    return spatial.procrustes(*(paths.reshape(-1, paths.shape[2]) for paths in centred))[2]
