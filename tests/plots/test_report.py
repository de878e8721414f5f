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
from lsrem_jax.plots import page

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
const points = (uid) => get("map").data.filter((trace) => trace.uid?.startsWith(uid))
  .flatMap((trace) => trace.x.map((x, k) => [x, trace.y[k]]));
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


def test_the_slider_moves_the_map_and_labels_stay_text(fit, browse):
    steps = """
    const last = points("nodes");
    await set("slider", 2);
    await set("find", "_a");
    const found = {
      last, third: points("nodes"), ring: points("ring"), regions: points("regions"),
      time: get("time").textContent, names: texts("#map .textpoint"), key: texts(".legendtext"),
      charts: texts("#charts h3"), title: document.title, summary: get("summary").textContent,
      ticks: texts("#charts .xtick"), alert: get("alert").textContent,
    };
    get("play").click();
    await wait(5000);
    return { ...found, played: get("time").textContent };
    """
    found = browse(fit, steps, colour_by=["<i>all</i>"] * 6)
    np.testing.assert_allclose(found["last"], fit.positions[-1], atol=1e-6)
    np.testing.assert_allclose(found["third"], fit.positions[2], atol=1e-6)
    np.testing.assert_allclose(found["ring"][0], fit.positions[2, fit.nodes.index("_a")], atol=1e-6)
    gaps = np.array(found["regions"][:48]) - fit.positions[2, 0]
    squares = np.einsum("ka,ab,kb->k", gaps, np.linalg.inv(fit.position_cov[2, 0]), gaps)
    np.testing.assert_allclose(squares, stats.chi2.ppf(0.95, 2), rtol=1e-3)
    assert (found["time"], found["played"]) == ("2024-01-03", "2024-01-08")
    assert found["names"] == [x if len(x) <= 30 else x[:29] + "…" for x in fit.nodes]
    assert set(found["names"]) <= set(found["ticks"])
    assert found["key"] == ["<i>all</i>"]
    assert found["title"].startswith("Latent space fit: 6 nodes")
    assert found["charts"] == ["Fixed effects", "s(time)", "Random effect: sender", "Objective"]
    assert "poisson" in found["summary"].lower() and not found["alert"]


@pytest.mark.parametrize(("nodes", "intervals", "dim"), [(1899, 28, 3), (10, 1000, 1)])
def test_large_fits_and_other_dimensions(made_up, browse, nodes, intervals, dim):
    fit = made_up(nodes, intervals, dim)
    steps = """
    await set("across", get("across").length - 1, "change");
    await set("slider", 17);
    const drawn = document.querySelectorAll("#map .point").length;
    return { drawn, points: points("nodes"), alert: get("alert").textContent };
    """
    found = browse(fit, steps, colour_by=np.arange(nodes) / 7)
    assert found["drawn"] == nodes
    np.testing.assert_allclose(np.array(found["points"])[:, 0], fit.positions[17, :, -1], atol=1e-6)
    assert found["alert"] == "This fit did not converge. It met <b>."


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</', path.read_text("utf-8"))[1])


def test_without_a_latent_space_there_is_no_map(made_up, tmp_path):
    data = data_of(plots.report(made_up(6, 8, dim=0), tmp_path / "report.html"))
    assert data["map"] is None and len(data["charts"]) == 2


def test_past_the_size_limit_the_slider_skips_intervals(made_up, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_MOST_NUMBERS", 6 * 6 * 3)
    data = data_of(plots.report(made_up(6, 9), tmp_path / "report.html"))
    assert data["map"]["times"] == ["0", "4", "8"]


def test_a_report_that_cannot_be_written_leaves_nothing(made_up, tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(ls.InputError, match="Cannot write"):
        plots.report(made_up(6, 8), tmp_path / "taken")
    assert os.listdir(tmp_path) == ["taken"]
