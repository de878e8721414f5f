from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lsrem_jax as ls
from lsrem_jax.plots import checks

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
    log = ls.simulate(6, 8, directed=True, seed=1, offset=np.linspace(-1, 1, 6)[:, None]).events()
    names = dict(zip(sorted({*log.sender, *log.receiver}), NODES, strict=True))
    start = pd.Timestamp("2024-01-01", tz="Asia/Tokyo")
    log = log.assign(
        sender=log.sender.map(names),
        receiver=log.receiver.map(names),
        time=start + pd.to_timedelta(log.time, unit="D"),
    )
    network = ls.read_events(log).to_network("1D", directed=True)
    return ls.fit(network, family="poisson", effects="sender + s(time)")


@pytest.fixture
def made_up(monkeypatch):
    """Makes what the pictures need of a fit, at any size and with nothing to compile."""
    monkeypatch.setattr(
        checks, "_residuals_at", lambda _, __, at: np.random.default_rng(0).normal(size=at.shape[1])
    )

    def make(nodes, intervals, dim=2, two_mode=False, groups=1):
        """With several groups, node 0 leaves the first for the last one halfway."""
        random = np.random.default_rng(0)
        roots = random.normal(size=(intervals, nodes, dim, dim)) / 10
        positions = random.normal(size=(intervals, nodes, dim))
        sides = (2, nodes - 2) if two_mode else (nodes, nodes)
        network = ls.Network.from_cells(
            [0], [0], [1], [1], (intervals, *sides), two_mode, two_mode=two_mode
        )
        group = np.tile(np.arange(nodes) % groups + 1, (intervals, 1))
        group[intervals // 2 :, 0] = groups
        moves = {"distance": np.arange(nodes) / 2, "lower": 0.0, "upper": 9.0, "when": 0}
        moves |= {"left": group[0], "joined": group[-1], "moved": np.arange(nodes) < 2}
        table = {"observed": [1, 2, 9], "simulated": [1, 1.9, 5], "lower": 0.5}
        table = pd.DataFrame(table | {"upper": [2, 1.95, 6]}, index=["a", "b", "<c>"])
        table.attrs["nodes"] = min(nodes, 1000)
        # The log activity of node i in interval k is i / nodes - k.
        interval, node = np.divmod(np.arange(intervals * nodes), nodes)
        level = node / nodes - interval
        activity = pd.DataFrame({"interval": interval, "role": "node", "estimate": level}).assign(
            node=pd.Index(network.nodes)[node], lower=level - 1, upper=level + 1
        )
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
            _analysis=SimpleNamespace(
                problem=SimpleNamespace(has_activity=True), knows_presence=False
            ),
            activity=lambda: activity,
            _findings=SimpleNamespace(
                membership=lambda _: (group, np.ones(group.shape)),
                projected=positions[..., -2:],
                projected_cov=lambda k: (roots @ roots.swapaxes(-1, -2))[k][..., -2:, -2:],
            ),
            movers=lambda: pd.DataFrame(moves),
            check=lambda _: table,
            smooth_terms=(),
            random_effects=lambda _: levels,
            residuals=lambda _, start, stop: random.normal(size=(stop - start, nodes, nodes)),
            summary=lambda: SimpleNamespace(
                _repr_html_=lambda: "<p>Made up</p>", vanished=(), warnings=()
            ),
        )

    return make


@pytest.fixture
def ax():
    return Figure(figsize=(5, 4), dpi=50).add_subplot()
