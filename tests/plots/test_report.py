"""The report's contents, in a browser: the map, the verdict, the lists and the colours."""

import base64
import json
import os
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from scipy import stats

import lsrem_jax as ls
from lsrem_jax import plots
from lsrem_jax.plots.colours import PALETTE
from lsrem_jax.plots.page import payload
from lsrem_jax.results.provenance import Provenance

#: Where the nodes are drawn, in the map's own coordinates.
POINTS = """(({ xs, ys, view: { width, height, scale, centre } }) => [...xs].map((x, k) =>
  [(x - width / 2) / scale[0] + centre[0], (height / 2 - ys[k]) / scale[1] + centre[1]])
)(picture)"""


def near(found, positions):
    """Positions are stored in 16 bits."""
    np.testing.assert_allclose(found, positions, atol=2e-4)


def on_a_grid(fit):
    """So that no dot hides another."""
    fit.positions[:] = np.stack(np.divmod(np.arange(len(fit.nodes)), 6), -1)[
        :, : fit.positions.shape[2]
    ]
    fit.position_cov *= 1e-4
    return fit


def rgb(colour):
    return [round(255 * level) for level in to_rgb(colour)]


def test_the_slider_moves_the_map_and_labels_stay_text(fit, browse):
    tab = browse(fit, colour_by=["<i>all</i>"] * 6)
    near(tab(POINTS), fit.positions[-1])
    tab.set("slider", 2)
    near(tab(POINTS), fit.positions[2])
    gaps = np.array(tab("positions.region(2, 0)")) - fit.positions[2, 0]
    squares = np.einsum("ka,ab,kb->k", gaps, np.linalg.inv(fit.position_cov[2, 0]), gaps)
    np.testing.assert_allclose(squares, stats.chi2.ppf(0.95, 2), rtol=1e-3)
    assert tab.text("#time") == "2024-01-03"

    tab.search("_a")
    node, counts, names = fit.nodes.index("_a"), fit.network.counts, np.array(fit.nodes)
    distances = np.linalg.norm(fit.positions[2] - fit.positions[2, node], axis=1)
    assert tab.text("#name") == "_a"
    assert tab.texts("#nearest a") == list(names[np.argsort(distances)[1:]])
    events = counts[:, node].sum(0) + counts[:, :, node].sum(0)
    assert tab.texts("#partners a") == list(
        names[np.argsort(-events, kind="stable")[: sum(events > 0)]]
    )
    bars = tab("byId('events').data.slice(0, 2).map((trace) => trace.y)")
    assert bars == [counts[:, node].sum(1).tolist(), counts[:, :, node].sum(1).tolist()]

    assert {name for name in fit.nodes if len(name) < 20} <= set(tab.texts("#charts .xtick"))
    assert (
        tab.texts("#key button") == ["<i>all</i>"] and tab("document.title") == "Latent space fit"
    )
    assert tab.texts("#charts h3") == [
        "Fixed effects",
        "s(time)",
        "Random effect: sender",
        "Objective",
    ]
    assert "family='poisson'" in tab.text("#origin") and "poisson" in tab.text("#summary")
    tab.set("slider", 6)
    tab.click("#play")
    tab("(async () => { while (controls.timer !== null) await painted(); })()")
    assert tab.text("#time") == "2024-01-08"


@pytest.fixture
def office(made_up):
    """In 20 weeks, 1 leaves, 2 joins, 3 takes a break, 4 has two events, and 5 misses the last."""
    there = np.ones((20, 12), bool)
    there[8:, 1] = there[:12, 2] = there[5:11, 3] = there[:, 4] = there[19:, 5] = False
    there[2:4, 4] = True
    cells = [(k, 0, node, 1 if node == 4 else k + 1) for k, node in np.argwhere(there) if node]

    def make(**story):
        return on_a_grid(made_up(12, 20, cells=cells, labels="abcdefghijkl", **story))

    return make, there


def test_leavers_and_joiners_are_listed_with_their_evidence_and_fade(office, browse):
    make, there = office
    people = pd.DataFrame({"id": [*"abcdefghijkl"], "team": "x", "desk": range(100, 112)})
    tab = browse(make(presence=np.where(there, 1, 0.04)), colour_by=people)
    assert tab.rows("#left") == [["b", "x", "7", "8", "36", "96%", "strong"]]
    assert tab.rows("#maybeLeft") == [
        ["f", "x", "18", "19", "190", "96%", "weak: may be a pause"],
        ["e", "x", "3", "4", "2", "96%", "weak: few events"],
    ]
    assert tab.rows("#joined") == [["c", "x", "12", "12", "132", "96%", "strong"]]
    assert tab.rows("#returned") == [["d", "x", "5", "11", "6", "159", "96%", "strong"]]
    assert "1 node left and did not return: b. For 2 more" in tab.text("#findings")
    assert "model's probability" in tab.text("#turnover")

    is_dark = [tab.pixel(node) == rgb(PALETTE[0]) for node in range(12)]
    assert is_dark == there[-1].tolist() and min(tab.pixel(1)) > 220
    tab.click("#left a")
    facts = tab.facts()
    assert [facts[x] for x in ("team", "desk", "Events", "First event", "Last event")] == [
        *("x", "101", "36", "0", "7")
    ]
    assert facts["Left"].startswith("absent from 8") and tab.text("#now").endswith("absent.")
    tab.click("#numbers summary", at=(30, 8))
    tab("painted()")
    assert tab.rows("#numbers") == [[str(k), str((k + 1) * (k < 8))] for k in range(20)]


def test_without_presence_or_a_map_the_events_say_who_left(office, browse):
    tab = browse(office[0](dim=0))
    assert tab.rows("#left") == [["b", "7", "8", "36", "strong"]]
    assert "no presence term" in tab.text("#turnover") and not tab.texts("#map")
    tab.click("#left a")
    assert tab.facts()["Last event"] == "7"


def test_the_verdict_and_all_warnings_come_first(made_up, browse):
    warnings = {"dimension": "dim=2 is too low: <i>very</i>."}
    fit = made_up(
        30,
        8,
        groups=3,
        warnings=warnings,
        cells=[(0, a, b, 9) for a in range(30) for b in range(a)],
    )
    fit._provenance = Provenance("<mail>.csv", "lsrem fit '<mail>.csv'", ("A row was odd.",))
    tab = browse(on_a_grid(fit))
    assert tab.texts("#findings h3") == [
        "The map: use with care",
        "Groups: use with care",
        "Movers: use with care",
        "Leavers and joiners: inferred from the events",
        "Forecasts: not tested",
        "Match with the data: partial",
    ]
    findings = tab.texts("#findings li")
    assert "3 groups, of 11, 10 and 9 nodes at the end. 1 node changes group." in findings[1]
    assert "2 of 30 nodes moved by more than noise: 1 and 0." in findings[2]
    assert findings[5].endswith("It understates <c>: 9 in the data, but 5 in the model.")
    assert [row[-1] for row in tab.rows("#checks")] == ["passes", "close", "fails"]
    assert tab.texts("#warnings li") == [warnings["dimension"], "A row was odd."]
    assert "--dim auto" in tab.texts("#remedies code")
    assert tab.texts("#origin dd") == ["<mail>.csv", "lsrem fit '<mail>.csv'"]
    assert tab("all('#warnings li').at(-1).getBoundingClientRect().bottom < innerHeight / 2")


def test_a_colour_has_one_meaning(made_up, browse):
    def swatches(query):
        colours = tab(f"all('{query} .swatch').map((x) => getComputedStyle(x).color)")
        return [[int(level) for level in re.findall(r"\d+", colour)] for colour in colours]

    cells = [(k, node, node + 1, 1) for k in range(4) for node in range(11)]
    fit = on_a_grid(made_up(12, 4, groups=2, cells=cells))
    blue, orange = map(rgb, PALETTE[:2])
    tab = browse(fit)
    assert swatches("#groups") == swatches("#key button") == [blue, orange]
    assert [tab.pixel(node) for node in (2, 3, 0)] == [blue, orange, orange]

    # The first group holds the second team, so its own colour would be the wrong one.
    tab = browse(fit, colour_by=[*"ba" * 6])
    assert swatches("#key button") == [blue, orange] and tab.texts("#key button") == ["a", "b"]
    assert [tab.pixel(node) for node in (2, 3)] == [orange, blue]
    assert swatches("#groups td:first-child") == [] and swatches("#groups")[0] == orange
    assert swatches("#moved") == [blue, orange]
    assert {"Group 1", "Group 2"} <= set(tab("picture.labels.map(({ text }) => text)"))
    chart = tab("atob(all('#groups img')[0].src.split(',')[1])")
    ribbons = set(re.findall(r"fill: (#\w+); fill-opacity", chart))
    assert ribbons and not ribbons & set(PALETTE) and PALETTE[1] in chart


def test_two_modes_and_a_node_far_from_the_rest(made_up, browse):
    cells = [
        (k, sender, receiver, 1) for k in range(8) for sender in (0, 1) for receiver in range(28)
    ]
    fit = on_a_grid(made_up(30, 8, two_mode=True, groups=3, cells=cells))
    fit.positions[:, 29] = 500
    tab = browse(fit)
    assert tab.text("#outside") == "Nodes out of view: 1."
    tab.click("#map", at=tab("[picture.xs[0], picture.ys[0]]"))
    facts = tab.facts()
    assert (facts["Kind"], facts["Group"]) == (fit.network.mode_names[0], "1, then 3 from 4")
    assert tab.texts("#nearest a")[:3] == [str(fit.nodes[k]) for k in (6, 7, 2)]
    activity = tab("byId('activity').data.map((trace) => trace.y)")
    near(activity, [[-1], [1], [0]] - np.arange(8))
    tab.click("#whole")
    assert tab.text("#outside") == "" and 1 < tab("picture.labels.length") < 12


@pytest.mark.parametrize(("nodes", "intervals", "dim"), [(1899, 28, 5), (10, 1000, 1)])
def test_large_fits_and_other_dimensions(made_up, browse, nodes, intervals, dim):
    fit = made_up(nodes, intervals, dim)
    tab = browse(fit, colour_by=np.arange(nodes) / 7)
    tab.set("across", dim - 1, "change")
    tab.set("slider", 17)
    tab.click("#regions")
    tab.click("#whole")
    assert tab("picture.shown.length") == nodes
    near(np.array(tab(POINTS))[:, 0], fit.positions[17, :, -1])
    assert tab.texts("#warnings li") == ["It met <b>."]
    assert tab.texts("#findings h3")[0] == "The map: cannot be relied on"


def test_a_hundred_thousand_nodes_fit_on_the_page(made_up, browse, tmp_path):
    nodes = np.arange(100_000)
    cells = np.column_stack([nodes % 9, nodes, (nodes + 1) % len(nodes), nodes % 200 + 1])
    presence = np.tile(np.linspace(0, 0.4, len(nodes)), (10, 1))
    fit = made_up(len(nodes), 10, groups=25, cells=cells, presence=presence, movers=20_000)
    tab = browse(fit)
    assert (tmp_path / "report.html").stat().st_size < 30e6 and tab("nodes.frames") == 10
    tab.search("99999")
    near(tab(POINTS + ".at(-1)"), fit.positions[-1, -1])
    assert tab.facts()["Events"] == "399" and tab.pixel(tab("picture.shown[0]")) != [255] * 3
    tab.click("#moved .controls button")
    tab.click("#moved .controls button:last-child")
    assert "Rows 19,501 to 20,000 of 20,000" in tab.text("#moved .note")
    assert tab.rows("#moved")[-1][0] == "0"


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</', path.read_text("utf-8"))[1])


def test_past_the_size_limit_the_slider_skips_intervals_but_no_event(
    made_up, tmp_path, monkeypatch
):
    fit = made_up(600, 9, cells=[(k, 0, 1, 1) for k in range(9)])
    whole = data_of(plots.report(fit, tmp_path / "report.html"))
    assert "roots" in whole.pop("frames")
    limit = len(json.dumps(whole, separators=(",", ":"))) + 600 * 8 * 3.5 / 0.75
    monkeypatch.setattr(payload, "_MOST_BYTES", int(limit))
    frames = data_of(plots.report(fit, tmp_path / "report.html"))["frames"]
    assert frames["times"] == ["0", "4", "8"] and not {"roots", "activity"} & set(frames)
    assert list(base64.b64decode(frames["events"]["text"])[::600]) == [4, 4, 1]


def test_a_report_that_cannot_be_written_leaves_nothing(made_up, tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(ls.InputError, match="Cannot write"):
        plots.report(made_up(6, 8), tmp_path / "taken")
    assert os.listdir(tmp_path) == ["taken"]
