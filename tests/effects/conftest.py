import numpy as np
import pandas as pd
import pytest

from lsrem_jax.network.network import Network
from lsrem_jax.reading.reader import read_events


@pytest.fixture(scope="session")
def event_network():
    """Bins (time, sender, receiver[, weight]) rows into unit intervals from 0 to `end`."""

    def make(rows, end, directed=True, start=0):
        frame = pd.DataFrame(rows)
        frame.columns = ["time", "sender", "receiver", "weight"][: frame.shape[1]]
        return read_events(frame).to_network(interval=1, directed=directed, start=start, end=end)

    return make


@pytest.fixture
def net():
    counts = np.random.default_rng(0).poisson(2.0, (6, 5, 5))
    return Network.from_counts(counts, directed=True, nodes=list("abcde"))


@pytest.fixture
def undirected(net):
    return Network.from_counts(net.counts + net.counts.swapaxes(1, 2), nodes=net.nodes)


@pytest.fixture
def people():
    return pd.DataFrame(
        {"node": list("edcba"), "age": [50.0, 41, 33, 29, 20], "team": list("zyyxx")}
    )


@pytest.fixture
def pairs():
    rows = [(a, b) for a in "abcde" for b in "abcde" if a != b]
    frame = pd.DataFrame(rows, columns=["sender", "receiver"])
    return frame.assign(dist=np.random.default_rng(1).uniform(1, 9, len(rows)))


@pytest.fixture(scope="session")
def raw_columns():
    """Undoes the standardisation: the fixed columns of a design on the user's scale, by label."""

    def undo(design, shape):
        fixed = [block.columns for block in design.blocks if block.kind == "fixed"]
        internal = np.array([np.broadcast_to(column, shape) for x in fixed for column in x])
        size = len(internal)
        raw = np.tensordot(np.linalg.inv(design.natural)[:size, :size].T, internal, 1)
        return dict(zip(design.fixed_labels, raw, strict=False))

    return undo


@pytest.fixture(scope="session")
def by_definition():
    """A history statistic from a matrix of past events, written out as it is defined."""

    def value(name, a, i, j, directed=True):
        nodes = range(len(a))
        degree = {"in": a.sum(axis=0), "out": a.sum(axis=1)}
        degree["total"] = degree["in"] + degree["out"] if directed else degree["in"]
        if "degree" in name:
            way, end = name.split("degree_")
            return sum(degree[way][k] for k in {"sender": [i], "receiver": [j]}.get(end, [i, j]))
        return {
            "inertia": lambda: a[i, j],
            "reciprocity": lambda: a[j, i],
            "otp": lambda: sum(min(a[i, h], a[h, j]) for h in nodes),
            "itp": lambda: sum(min(a[j, h], a[h, i]) for h in nodes),
            "osp": lambda: sum(min(a[i, h], a[j, h]) for h in nodes),
            "isp": lambda: sum(min(a[h, i], a[h, j]) for h in nodes),
            "sp": lambda: sum(min(a[i, h], a[j, h]) for h in nodes),
        }[name]()

    return value
