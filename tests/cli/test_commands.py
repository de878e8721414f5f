import inspect
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import lsrem_jax as ls
from benchmarks import scenario
from lsrem_jax.cli.fitting import RESULTS
from lsrem_jax.cli.flags import FittingOptions, ModelOptions

MODEL = ["--interval", "1", "--family", "poisson", "--effects", "sender"]
NODES = ["007", "=1+1", "<script>", "$x$", "_a", "-5"]
#: Runs the command, and lists on the last line of standard error what it imported.
TRACED = (
    "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr)); "
    "from lsrem_jax.cli import main; main()"
)


def traced(*arguments, **options):
    command = [sys.executable, "-c", TRACED, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", **options)
    assert done.returncode == 0, done.stderr
    *said, modules = done.stderr.splitlines()
    return SimpleNamespace(out=done.stdout, err="\n".join(said), modules=set(modules.split()))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with an event log and a table of teams."""
    folder = tmp_path_factory.mktemp("home")
    log = ls.simulate(6, 8, directed=True, seed=1).events()
    names = dict(zip(sorted({*log.sender, *log.receiver}), NODES, strict=True))
    log = log.assign(sender=log.sender.map(names), receiver=log.receiver.map(names))
    log.to_csv(folder / "events.csv", index=False)
    teams = pd.DataFrame({"node": NODES, "team": list("xxxyyy"), "site": list("uvuvuv")})
    teams.to_csv(folder / "teams.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def first_run(home):
    """`lsrem fit` as a process of its own, which writes `home / "results"`."""
    arguments = ["fit", "events.csv", *MODEL, "--out", "results", "--colour-by", "teams.csv"]
    environment = os.environ | {"LSREM_CACHE": str(home / "cache"), "PYTHONUTF8": "1"}
    return traced(*arguments, cwd=home, env=environment)


@pytest.fixture(scope="module")
def fit(home, first_run):
    return ls.load(home / "results" / "fit.lsrem")


@pytest.fixture
def results(home, first_run, tmp_path):
    """A copy of the results, with a file of the user's among them."""
    folder = shutil.copytree(home / "results", tmp_path / "results")
    (folder / "notes.txt").write_text("mine")
    return folder


def test_fit_writes_its_results(home, first_run, fit):
    folder = home / "results"
    assert sorted(os.listdir(folder)) == sorted(RESULTS)
    assert json.loads((folder / "summary.json").read_text())["converged"] is True
    positions = pd.read_csv(folder / "positions.csv", dtype={"node": str})
    np.testing.assert_allclose(positions[["x1", "x2"]], fit.positions.reshape(-1, 2))
    assert set(positions.node) == {"007", "'=1+1", "<script>", "$x$", "_a", "-5"}
    groups, movers = (pd.read_csv(folder / f"{name}.csv") for name in ("groups", "movers"))
    np.testing.assert_allclose(groups.probability, fit.groups().probability)
    np.testing.assert_allclose(movers.distance, fit.movers().distance)
    assert "'=1+1" in set(groups.node) & set(movers.node)
    effects = pd.read_csv(folder / "effects.csv")
    np.testing.assert_allclose(effects.estimate, fit.effects_table().estimate)
    assert "'=1+1" in set(effects.level)
    with Image.open(folder / "paths.png") as picture:
        shades = {shade[:3] for _, shade in picture.getcolors(10**6)}
    assert {(31, 119, 180), (255, 127, 14)} <= shades and (44, 160, 44) not in shades
    assert first_run.out.strip() == str(fit.summary()).strip()
    assert "6 nodes, 8 intervals" in first_run.err


def test_fit_keeps_what_it_compiled_and_imports_little(home, first_run):
    assert list((home / "cache" / "compiled").glob("*-cache"))
    assert not {"plotly", "matplotlib.pyplot", "networkx"} & first_run.modules


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_help_imports_nothing_heavy(command):
    done = traced(*command, "--help", env=os.environ | {"PYTHONUTF8": "1"})
    assert "Usage" in done.out
    assert not {"jax", "pandas", "numpy", "matplotlib"} & done.modules


def test_the_defaults_are_those_of_the_library():
    from lsrem_jax.problem.options import Options

    known = inspect.signature(Options.of).parameters | inspect.signature(ls.fit).parameters
    defaults = ModelOptions().keywords() | FittingOptions().keywords()
    assert defaults == {name: known[name].default for name in defaults}


def test_a_fit_that_did_not_converge_is_written_and_says_why(lsrem, home, results):
    options = ["--interval", 1, "--dim", 0, "--family", "poisson", "--max-iterations", 1]
    options += ["--effects", "sender + same(team)", "--covariates", home / "teams.csv"]
    status, _, err = lsrem("fit", home / "events.csv", *options, "--out", results)
    fit = ls.load(results / "fit.lsrem")
    assert status == 0 and err.count(fit.message) == 1 and "same(team)" in fit.coefficients.index
    assert json.loads((results / "summary.json").read_text())["converged"] is False
    before, after = contents(home / "results"), contents(results)
    same = {name for name in RESULTS if after[name] == before[name]}
    assert same <= {"groups.csv", "activity.csv", "presence.csv"} and after["notes.txt"] == b"mine"


def test_every_model_option_reaches_the_fit(lsrem, home, fit, monkeypatch, tmp_path):
    seen = {}
    monkeypatch.setattr(ls, "fit", lambda _, **options: seen.update(options) or fit)
    options = "--dim 3 --method ekf --family poisson --effects 1 --distance euclidean --walk 0.5"
    options += " --covariates a --covariates b --continuous --starts 4 --tolerance 0.1"
    options += " --max-iterations 7 --dtype float32 --pairs all --seed 9"
    assert lsrem("fit", home / "events.csv", "--out", tmp_path, *options.split()).status == 0
    assert [path.name for path in seen.pop("covariates")] == ["a", "b"]
    expected = ["ekf", 3, "poisson", "1", "euclidean", 0.5, True, 0.1, 7, "float32"]
    assert list(seen.values()) == [*expected, "all", 9, 4, False]


def test_a_fit_starts_from_an_earlier_one_in_the_same_folder(lsrem, home, results, fit):
    earlier = ["--start-from", results, "--fixed", "walk,sender"]
    assert lsrem("fit", home / "events.csv", *MODEL, *earlier, "--out", results).status == 0
    again = ls.load(results / "fit.lsrem")
    assert again.converged and again.iterations <= 10 < fit.iterations
    np.testing.assert_allclose(again.variances, fit.variances, rtol=1e-12)


def test_compare_tabulates_files(lsrem, home, fit, tmp_path):
    out = tmp_path / "methods.csv"
    arguments = [home / "events.csv", *MODEL, "--methods", "variational", "--out", out]
    status, printed, _ = lsrem("compare", *arguments)
    (row,) = pd.read_csv(out).itertuples()
    assert status == 0 and printed.splitlines()[1].split()[:3] == ["variational", "1", "1"]
    assert row.network == str(home / "events.csv") and not hasattr(row, "kl")
    assert row.intercept == pytest.approx(fit.coefficients.estimate["intercept"], abs=1e-4)


def test_compare_scores_simulated_networks(lsrem, tmp_path):
    options = "--simulate 1 --nodes 6 --intervals 8 --undirected --family poisson --effects 1"
    status, printed, _ = lsrem("compare", *options.split(), "--seed", 3, "--out", tmp_path / "a")
    table, truth = pd.read_csv(tmp_path / "a"), ls.simulate(6, 8, seed=3)
    assert status == 0 and list(table.method) == ["ekf", "ukf"]
    rates = ls.fit(truth.network, method="ekf", family="poisson", effects="1").rates()
    assert table.kl[0] == pytest.approx(scenario.kl(truth.rates, rates))
    assert printed.splitlines()[1].endswith(f"{table.kl[0]:.4g}")


def test_two_mode_keeps_equal_labels_apart(lsrem, home, fit, monkeypatch, tmp_path):
    seen = []
    monkeypatch.setattr(ls, "fit", lambda network, **_: seen.append(network) or fit)
    assert lsrem("fit", home / "events.csv", "--two-mode", "--out", tmp_path).status == 0
    assert seen[0].two_mode and len(seen[0].nodes) == 2 * len(NODES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv --out results", "absent.csv"),
        ("fit events.csv --interval soon --out results", "not a length of time"),
        ("fit events.csv --family normal --out results", "Unknown family"),
        ("fit events.csv --effects same(age) --out results", "age"),
        ("fit events.csv --colour-by teams.csv --colour-column age --out results", "'site'"),
        ("fit events.csv --colour-column age --out results", "--colour-by"),
        ("fit absent.csv --out teams.csv/results", "teams.csv is not a folder"),
        ("fit results/effects.csv --out results", "is an input"),
        ("fit events.csv --fixed walk --out results", "--start-from"),
        ("fit events.csv --start-from absent --out results", "absent"),
        ("fit events.csv --pairs some --out results", "Unknown pairs"),
        ("forecast results --top 0", "top"),
        ("fit events.csv", "Missing option"),
        ("select events.csv --dim 1,two", "whole numbers"),
        ("compare", "either files"),
        ("compare events.csv --simulate 2", "either files"),
        ("compare events.csv events.csv", "twice"),
        ("compare events.csv --nodes 5", "--nodes applies only to --simulate"),
        ("compare --simulate 2 --interval 1", "--interval applies only to files"),
        ("compare events.csv --methods ekf,pf", "Unknown method 'pf'"),
        ("compare events.csv --effects same(age)", "age"),
        ("compare teams.csv events.csv --out events.csv", "is an input"),
        ("forecast events.csv", "events.csv"),
        ("forecast results --steps 0", "steps"),
        ("forecast results --level 95", "level"),
        ("report absent", "absent"),
        ("report results --out results/fit.lsrem", "is an input"),
        ("simulate --paths wavy", "wavy"),
        ("simulate --out results", "not a file"),
    ],
)
def test_bad_input_exits_with_2_and_changes_nothing(
    lsrem, home, first_run, monkeypatch, arguments, message
):
    monkeypatch.chdir(home)
    before = contents(home / "results")
    status, out, err = lsrem(*arguments.split())
    assert (status, out) == (2, "") and message in err
    assert contents(home / "results") == before


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_leaves_earlier_results(home, results, ctrl_c, number):
    before = contents(results)
    command = [sys.executable, "-m", "lsrem_jax", "fit", home / "events.csv", "--out", results]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"LSREM_CACHE": str(home / "cache")},
    ) as process:
        next(line for line in process.stderr if line.startswith("Fitting"))
        process.send_signal(number)
        said = process.stderr.read()
    assert (process.returncode, said.strip()) == (128 + number, "Stopped.")
    assert contents(results) == before


def test_forecast(lsrem, results, fit):
    status, out, _ = lsrem("forecast", results, "--steps", 2, "--level", 0.5)
    table, expected = pd.read_csv(io.StringIO(out)), fit.forecast(2).to_frame(level=0.5)
    numbers = ["interval", "rate", "lower", "upper"]
    np.testing.assert_allclose(table[numbers], expected[numbers])
    assert status == 0 and len(table) == 60 and "'=1+1" in set(table.receiver)
    top = pd.read_csv(io.StringIO(lsrem("forecast", results, "--top", 2).out))
    np.testing.assert_allclose(top.rate, -np.sort(-fit.forecast().rates()[0])[:, :2].ravel())


def test_report_can_be_coloured_again(lsrem, home, results):
    colours = ["--colour-by", home / "teams.csv", "--colour-column", "site"]
    assert lsrem("report", results / "fit.lsrem", *colours).status == 0
    assert '"title":"site","entries":[["u",' in (results / "report.html").read_text("utf-8")


def test_simulate_writes_a_log_that_reads_back(lsrem, tmp_path):
    path = tmp_path / "new" / "events.csv"
    assert lsrem("simulate", "--nodes", 6, "--intervals", 8, "--seed", 3, "--out", path).status == 0
    expected = ls.simulate(6, 8, directed=True, seed=3).network.counts
    np.testing.assert_array_equal(ls.read_events(path).to_network(1).counts, expected)
    assert json.loads(lsrem("inspect", path, "--json").out)["events"] == expected.sum()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--family poisson", {"dim": [1, 2, 3], "family": "poisson"}),
        ("--dim 0,1 --dim 4", {"dim": [0, 1, 4]}),
        ("--walk static,0.5 --folds 3", {"walk": ["static", 0.5], "folds": 3, "dim": None}),
        ("--effects 1 --effects s(time,k=5)", {"effects": ["1", "s(time,k=5)"]}),
    ],
)
def test_select_varies_what_is_listed(lsrem, home, monkeypatch, tmp_path, options, expected):
    seen, table = {}, pd.DataFrame({"dim": [2, 1], "score": [-1.5, -2.5]})
    monkeypatch.setattr(ls, "select", lambda _, **options: seen.update(options) or table)
    out = lsrem("select", home / "events.csv", *options.split(), "--out", tmp_path / "t.csv").out
    assert {name: seen.get(name) for name in expected} == expected
    assert out.split() == ["dim", "score", "2", "-1.5", "1", "-2.5"]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), table)


def test_presence_is_written_but_never_over_the_table_of_stays(home, tmp_path, lsrem):
    stays, text = tmp_path / "presence.csv", "node,enter,leave\n007,0,\n"
    stays.write_text(text)
    arguments = ["fit", home / "events.csv", *MODEL, "--dim", 0, "--presence", stays, "--out"]
    assert lsrem(*arguments, tmp_path).status == 0 and stays.read_text() == text
    assert lsrem(*arguments, tmp_path / "apart").status == 0
    table = pd.read_csv(tmp_path / "apart" / "presence.csv")
    assert list(table) == ["interval", "node", "probability"] and table.probability.sum() == 6 * 8
