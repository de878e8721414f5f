"""Small networks drawn with NumPy alone. They have few shapes, since each shape must compile."""

import numpy as np
import pandas as pd

import lsrem_jax as ls

NODES, INTERVALS = 6, 8
PLAIN = {"family": "poisson", "effects": "1"}
FLAT = PLAIN | {"dim": 0}
#: The default model without drift, presence and jumps.
STEADY = {"effects": "sender + receiver + activity + dyad + interval", "walk": "spherical"}
RICH = "sender + receiver + dyad + interval + x + s(z, k=5) + inertia(scale='log1p')"


def squared_gaps(positions):
    return ((positions[..., :, None, :] - positions[..., None, :, :]) ** 2).sum(-1)


def symmetric(values):
    return np.triu(values, 1) + np.triu(values, 1).swapaxes(-1, -2)


def walk(random, intervals=INTERVALS, nodes=NODES):
    angles = 2 * np.pi * np.arange(nodes) / nodes
    start = np.column_stack([0.9 * np.cos(angles), 0.6 * np.sin(angles)])
    start += 0.1 * random.normal(size=start.shape)
    return start + np.cumsum(0.1 * random.normal(size=(intervals, nodes, 2)), 0)


def plain_counts(seed=0, intervals=INTERVALS, nodes=NODES, intercept=4.0):
    random = np.random.default_rng(seed)
    rates = np.exp(intercept - squared_gaps(walk(random, intervals, nodes)))
    return symmetric(random.poisson(rates))


def plain_network(seed=0, **options):
    return ls.Network.from_counts(plain_counts(seed, **options))


def cell_table(shape, **columns):
    """A row for each off-diagonal cell of arrays that broadcast to `shape`."""
    at = np.nonzero(np.broadcast_to(~np.eye(shape[1], dtype=bool), shape))
    keys = dict(zip(("time", "sender", "receiver"), at, strict=True))
    return pd.DataFrame(keys | {k: np.broadcast_to(v, shape)[at] for k, v in columns.items()})


def rich_data(intervals=INTERVALS + 2):
    """A directed network with a mask, exposures and every kind of term, and its covariates."""
    random, shape = np.random.default_rng(3), (intervals, NODES, NODES)
    x, z = random.normal(size=shape), random.uniform(-1, 1, shape)
    exposure = random.uniform(0.5, 2, (intervals, NODES, 1))
    exposure[0, 5] = 0
    eta = 4 - squared_gaps(walk(random, intervals)) + 0.3 * x + 0.6 * np.cos(3 * z)
    for levels in ((NODES, 1), (1, NODES), (NODES, NODES), (intervals, 1, 1)):
        eta = eta + 0.3 * random.normal(size=levels)
    counts = random.poisson(exposure * np.exp(eta) * random.gamma(30, 1 / 30, shape))
    counts *= ~np.eye(NODES, dtype=bool)
    observed = random.random(shape) > 0.1
    network = ls.Network.from_counts(counts, True, observed, exposure)
    return network, cell_table(shape, x=x, z=z)


def lively_network():
    """Directed, with levels that rise and fall, and every one of the default effects."""
    random, shape = np.random.default_rng(5), (INTERVALS, NODES, NODES)
    eta = 3.5 - squared_gaps(walk(random))
    for levels in ((NODES, 1), (1, NODES), (NODES, NODES), (INTERVALS, 1, 1)):
        eta = eta + 0.4 * random.normal(size=levels)
    for role in ((INTERVALS, NODES, 1), (INTERVALS, 1, NODES)):
        eta = eta + 0.2 * random.normal(size=role).cumsum(0) + 0.2 * random.normal(size=role)
    counts = random.poisson(np.exp(eta) * random.gamma(30, 1 / 30, shape))
    return ls.Network.from_counts(counts * ~np.eye(NODES, dtype=bool), True, nodes=list("abcdef"))


def event_log(seed=0, count=600, end=INTERVALS):
    random = np.random.default_rng(seed)
    sender = random.integers(NODES, size=count)
    receiver = (sender + random.choice([1, 1, 1, 2, 2, 3], count)) % NODES
    time = np.concatenate([[0], random.uniform(0, end, count - 1)])
    labels = np.array(list("abcdef"))
    return pd.DataFrame({"sender": labels[sender], "receiver": labels[receiver], "time": time})
