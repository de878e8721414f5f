import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

import lsrem_jax as ls
from lsrem_jax import plots
from lsrem_jax.plots.page import payload

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1200,900",
    "--virtual-time-budget=20000",
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
LISTENER = """<script>
const faults = [];
addEventListener("error", (event) => faults.push(event.message));
addEventListener("unhandledrejection", (event) => faults.push(String(event.reason)));
addEventListener("securitypolicyviolation", (event) => faults.push(event.blockedURI));
</script>"""
PROBE = """<script>
const get = (id) => document.getElementById(id);
const texts = (query) => [...document.querySelectorAll(query)].map((x) => x.textContent);
const wait = (ms) => new Promise((done) => setTimeout(done, ms));
const set = async (id, value, kind = "input") => {
  get(id).value = value;
  get(id).dispatchEvent(new Event(kind));
  await wait(50);
};
// What the canvas is told to draw, in the map's own coordinates.
const unscaled = (x, y) => [
  (x - picture.width / 2) / picture.scale[0] + picture.centre[0],
  (picture.height / 2 - y) / picture.scale[1] + picture.centre[1],
];
const points = () => [...picture.xs].map((x, k) => unscaled(x, picture.ys[k]));
const click = (node) => {
  const { left, top } = get("map").getBoundingClientRect();
  const place = { clientX: left + picture.xs[node], clientY: top + picture.ys[node] };
  get("map").dispatchEvent(new MouseEvent("click", place));
};
const pixel = (k) => [...picture.pen.getImageData(picture.xs[k], picture.ys[k], 1, 1).data];
(async () => { await wait(50); STEPS })().then((found) => {
  document.documentElement.textContent = JSON.stringify({ ...found, faults });
});
</script>"""


@pytest.fixture
def browse(tmp_path):
    """Opens a fit's report in a browser, runs JavaScript in it, and gives what that returns."""
    names = ("chromium", "chromium-browser", "google-chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        pytest.skip("no Chromium is on PATH")

    def run(fit, steps, **options):
        path = plots.report(fit, tmp_path / "report.html", **options)
        text = path.read_text("utf-8").replace("<style>", LISTENER + "<style>", 1)
        path.write_text(text + PROBE.replace("STEPS", steps), "utf-8")
        command = [browser, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
        done = subprocess.run([*command, path.as_uri()], capture_output=True, timeout=120)
        result = re.search(r'<html lang="en">(\{.*\})</html>', done.stdout.decode(), re.S)
        assert result, done.stderr.decode()[-2000:]
        found = json.loads(html.unescape(result[1]))
        assert found["faults"] == []
        return found

    return run


def near(found, positions):
    """Positions are stored in 16 bits."""
    np.testing.assert_allclose(found, positions, atol=2e-4)


def test_the_slider_moves_the_map_and_labels_stay_text(fit, browse):
    steps = """
    const last = points();
    await set("slider", 2);
    await set("find", "_a");
    const found = {
      last, third: points(), region: picture.nodes.region(2, 0), name: get("name").textContent,
      time: get("time").textContent, key: texts("#key button"), nearest: texts("#nearest a"),
      partners: texts("#partners a"), activity: get("activity").data.map((trace) => trace.y),
      charts: texts("#charts h3"), title: document.title, summary: get("summary").textContent,
      ticks: texts("#charts .xtick"), alert: get("alert").textContent,
    };
    get("play").click();
    await wait(5000);
    return { ...found, played: get("time").textContent };
    """
    found = browse(fit, steps, colour_by=["<i>all</i>"] * 6)
    near(found["last"], fit.positions[-1])
    near(found["third"], fit.positions[2])
    gaps = np.array(found["region"]) - fit.positions[2, 0]
    squares = np.einsum("ka,ab,kb->k", gaps, np.linalg.inv(fit.position_cov[2, 0]), gaps)
    np.testing.assert_allclose(squares, stats.chi2.ppf(0.95, 2), rtol=1e-3)
    assert (found["time"], found["played"]) == ("2024-01-03", "2024-01-08")
    node, counts = fit.nodes.index("_a"), fit.network.counts
    names = np.array([x if len(x) <= 30 else x[:29] + "…" for x in fit.nodes])
    distances = np.linalg.norm(fit.positions[2] - fit.positions[2, node], axis=1)
    assert found["name"] == "_a" and found["nearest"] == list(names[np.argsort(distances)[1:]])
    events = counts[:, node].sum(0) + counts[:, :, node].sum(0)
    assert found["partners"] == list(names[np.argsort(-events, kind="stable")[: sum(events > 0)]])
    near(found["activity"], np.log1p([counts[:, node].sum(1), counts[:, :, node].sum(1)]))
    assert set(names) <= set(found["ticks"])
    assert found["key"] == [" <i>all</i>"]
    assert found["title"].startswith("Latent space fit: 6 nodes")
    assert found["charts"] == ["Fixed effects", "s(time)", "Random effect: sender", "Objective"]
    assert "poisson" in found["summary"].lower() and not found["alert"]


def test_the_page_says_what_was_found_and_a_click_follows_a_node(made_up, browse):
    fit = made_up(30, 8, two_mode=True, groups=3)
    fit.positions[:] = np.stack(np.divmod(np.arange(30), 6), -1)
    fit.positions[:, 29] = 500
    steps = """
    const late = pixel(0);
    await set("slider", 0);
    const [early, outside] = [pixel(0), get("outside").textContent];
    click(0);
    const story = get("story").textContent, nearest = texts("#nearest a");
    const activity = get("activity").data.map((trace) => trace.y);
    document.querySelector("#movers a").click();
    get("whole").click();
    get("names").checked = true;
    get("further").click();
    return { early, late, outside, story, nearest, activity, then: get("outside").textContent,
      named: picture.named.length,
      name: get("name").textContent, findings: texts("#findings li"), checks: texts("#checks td") };
    """
    found = browse(fit, steps)
    assert found["findings"][0].endswith(
        "3 groups, of 11, 10 and 9 nodes at the end. 1 node changes group."
    )
    assert f"2 of 30 nodes moved by more than noise: {fit.nodes[1]} and" in found["findings"][1]
    assert found["findings"][2].endswith(
        "1 of its 3 checks: the <c> (9 in the data, 5 in the model)."
    )
    assert found["checks"][4::5] == ["passes", "close", "fails"]
    np.testing.assert_allclose(found["early"][:3], [31, 119, 180], atol=3)
    assert found["early"][3] > 230 and found["late"][3] < 60 and found["late"][1] > 150
    assert (found["outside"], found["then"]) == ("Nodes out of view: 1.", "")
    assert 1 < found["named"] < 10, "with the far node in view, few names have room"
    assert found["story"].startswith("Group 1, then 3 (from 4).")
    assert found["nearest"][:3] == [str(fit.nodes[k]) for k in (6, 7, 2)]
    np.testing.assert_allclose(found["activity"], [[-1], [1], [0]] - np.arange(8), atol=2e-4)
    assert found["name"] == f"{fit.nodes[1]} ({fit.network.mode_names[0]})"


@pytest.mark.parametrize(("nodes", "intervals", "dim"), [(1899, 28, 3), (10, 1000, 1)])
def test_large_fits_and_other_dimensions(made_up, browse, nodes, intervals, dim):
    fit = made_up(nodes, intervals, dim)
    steps = """
    await set("across", picture.nodes.dim - 1, "change");
    await set("slider", 17);
    get("regions").click();
    get("whole").click();
    return { drawn: picture.shown.length, points: points(), alert: get("alert").textContent };
    """
    found = browse(fit, steps, colour_by=np.arange(nodes) / 7)
    assert found["drawn"] == nodes
    near(np.array(found["points"])[:, 0], fit.positions[17, :, -1])
    assert found["alert"] == "This fit did not converge. It met <b>."


def test_a_hundred_thousand_nodes_fit_on_the_page(made_up, browse, tmp_path):
    fit = made_up(100_000, 10, groups=25)
    steps = """
    await set("find", "99999");
    const node = picture.shown[0];
    return { frames: picture.nodes.frames, last: points().at(-1), pixel: pixel(node) };
    """
    found = browse(fit, steps)
    assert (tmp_path / "report.html").stat().st_size < 30e6 and found["frames"] == 10
    near(found["last"], fit.positions[-1, -1])
    assert found["pixel"][:3] != [255] * 3


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</', path.read_text("utf-8"))[1])


def test_without_a_latent_space_there_is_no_map(made_up, tmp_path):
    data = data_of(plots.report(made_up(6, 8, dim=0), tmp_path / "report.html"))
    assert data["map"] is None and len(data["charts"]) == 2


def test_past_the_size_limit_the_slider_skips_intervals(made_up, tmp_path, monkeypatch):
    monkeypatch.setattr(payload, "_MOST_BYTES", 6 * (4 + 88))
    data = data_of(plots.report(made_up(6, 9), tmp_path / "report.html"))
    assert data["map"]["times"] == ["0", "4", "8"] and data["map"]["roots"] is None


def test_a_report_that_cannot_be_written_leaves_nothing(made_up, tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(ls.InputError, match="Cannot write"):
        plots.report(made_up(6, 8), tmp_path / "taken")
    assert os.listdir(tmp_path) == ["taken"]
