from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lsrem_jax as ls
from lsrem_jax.plots import checks
from tests.plots.chromium import Chromium, find_browser

NODES = [
    "</script><script>document.title='run'</script>",
    "$x$",
    "_a",
    "=1+1",
    r"$\b<b>&lt;$",
    "007",
]
FACTS = {"family": "negbin", "link": "log", "effects": "1", "method": "ekf", "distance": "squared"}
FACTS |= {"walk": "jumps", "chosen_dim": False, "continuous": False, "few_repeats": False}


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

    def make(nodes, intervals, dim=2, two_mode=False, groups=1, **story):
        """With several groups, node 0 leaves the first for the last one halfway.

        The `story` may have `labels`; (interval, sender, receiver, value) `cells`; a number of
        `movers`; (interval, node) probabilities of `presence`; and `warnings` by their cause.
        """
        random = np.random.default_rng(0)
        roots = random.normal(size=(intervals, nodes, dim, dim)) / 10
        positions = random.normal(size=(intervals, nodes, dim))
        sides = (2, nodes - 2) if two_mode else (nodes, nodes)
        cells = np.transpose(story.get("cells", [(0, 0, 1, 1)]))
        network = ls.Network.from_cells(*cells, (intervals, *sides), two_mode, two_mode=two_mode)
        network = replace(network, nodes=tuple(story.get("labels", network.nodes)))
        terms = {"activity", "drift", *["presence"] * ("presence" in story)}
        warnings = story.get("warnings", {"convergence": "It met <b>."})
        group = np.tile(np.arange(nodes) % groups + 1, (intervals, 1))
        group[intervals // 2 :, 0] = groups
        moves = {"distance": np.arange(nodes) / 2, "lower": 0.0, "upper": 9.0, "when": 0}
        moves |= {
            "left": group[0],
            "joined": group[-1],
        }
        moves["moved"] = np.arange(nodes) < story.get("movers", 2)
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
            _provenance=None,
            _analysis=SimpleNamespace(
                problem=SimpleNamespace(
                    has_activity=True,
                    chains=terms,
                    options=SimpleNamespace(dim=dim, max_iterations=2000),
                    design=SimpleNamespace(_spec=SimpleNamespace(covariates={})),
                    responses=SimpleNamespace(at_risk=np.ones((intervals, nodes), bool)),
                ),
                knows_presence="presence" in story,
                presence=story.get("presence"),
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
                _repr_html_=lambda: levels[:3].set_axis(list(network.nodes[:3])).to_html(),
                facts=FACTS,
                variation={},
                vanished=(),
                warnings=tuple(warnings.values()),
                _causes=frozenset(warnings),
            ),
        )

    return make


@pytest.fixture
def ax():
    return Figure(figsize=(5, 4), dpi=50).add_subplot()


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    if (program := find_browser()) is None:
        pytest.skip("no Chromium is on PATH, or this is not a POSIX system")
    browser = Chromium(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def browse(chromium, tmp_path):
    """Opens a fit's report in a new tab. The test fails if the page has an error."""
    tabs = []

    def opened(fit, width=1200, touch=False, **options):
        path = ls.plots.report(fit, tmp_path / "report.html", **options)
        tabs.append(chromium.open(path, width, touch))
        return tabs[-1]

    yield opened
    faults = [fault for tab in tabs for fault in tab.close()]
    assert faults == []
