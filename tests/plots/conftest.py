from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lsrem_jax as ls

NODES = [
    "</script><script>document.title='run'</script>",
    "$x$",
    "_a",
    "=1+1",
    r"$\b<b>&lt;$",
    "007",
]


@pytest.fixture(scope="session")
def fit():
    """Six awkward labels in eight local days, with a random effect and a smooth."""
    log = ls.simulate(6, 8, directed=True, seed=1).events()
    names = dict(zip(sorted({*log.sender, *log.receiver}), NODES, strict=True))
    start = pd.Timestamp("2024-01-01", tz="Asia/Tokyo")
    log = log.assign(
        sender=log.sender.map(names),
        receiver=log.receiver.map(names),
        time=start + pd.to_timedelta(log.time, unit="D"),
    )
    network = ls.read_events(log).to_network("1D", directed=True)
    return ls.fit(network, family="poisson", effects="sender + s(time)")


@pytest.fixture(scope="session")
def made_up():
    """Makes what the pictures need of a fit, at any size and with nothing to compile."""

    def make(nodes, intervals, dim=2, directed=False):
        random = np.random.default_rng(0)
        roots = random.normal(size=(intervals, nodes, dim, dim)) / 10
        positions = random.normal(size=(intervals, nodes, dim))
        network = ls.Network.from_cells([0], [0], [1], [1], (intervals, nodes, nodes), directed)
        estimates = random.normal(size=nodes)
        levels = pd.DataFrame(
            {"estimate": estimates, "lower": estimates - 1, "upper": estimates + 1}
        )
        return SimpleNamespace(
            network=network,
            nodes=network.nodes,
            positions=positions,
            position_cov=roots @ roots.swapaxes(-1, -2),
            converged=False,
            message="It met <b>.",
            iterations=1,
            history=np.array([-3.0]),
            coefficients=levels[:1],
            random_terms=("node",),
            smooth_terms=(),
            random_effects=lambda _: levels,
            residuals=lambda _, start, stop: random.normal(size=(stop - start, nodes, nodes)),
            summary=lambda: SimpleNamespace(_repr_html_=lambda: "<p>Made up</p>"),
        )

    return make


@pytest.fixture
def ax():
    return Figure(figsize=(5, 4), dpi=50).add_subplot()
