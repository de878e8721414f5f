import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lsrem_jax.errors import InputError
from lsrem_jax.reading import datasets
from lsrem_jax.reading.reader import read_events

FIRMS = b'[{"decade": 1970, "source": "a", "target": "b", "citation_count": 5}]'


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up file in place of the firms' data, on a local server."""
    file = datasets._File("firms.json", hashlib.sha256(FIRMS).hexdigest(), "Nobody.", "firms.json")
    (tmp_path / file.name).write_bytes(FIRMS)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setitem(datasets._FILES, "firms", file)
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr("platformdirs.user_cache_path", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("LSREM_DATA", raising=False)
        yield tmp_path / file.name
        server.shutdown()


def test_a_download_is_cached(served):
    assert datasets.firms().notes[0] == "Data: Nobody."
    served.unlink()
    assert datasets.firms().describe()["total_weight"] == 5


def test_changed_and_missing_files_are_refused(served, monkeypatch):
    served.write_bytes(FIRMS + b" ")
    with pytest.raises(InputError, match="checksum"):
        datasets.firms()
    with pytest.raises(InputError, match="no public copy"):
        datasets.trade()
    with monkeypatch.context() as patch:
        patch.setenv("LSREM_DATA", str(served.parent))
        with pytest.raises(InputError, match="checksum"):
            datasets.firms()
    served.unlink()
    with pytest.raises(InputError, match=r"404.*LSREM_DATA"):
        datasets.firms()


@pytest.mark.parametrize(
    ("name", "nodes", "events", "intervals"),
    [
        ("workplace", 92, 9827, 12),
        ("email", 167, 82927 - 51, 39),
        ("firms", 30, 3328, 6),
        ("trade", 69, 99981 - 69 * 21 - 8475, 21),
        ("college_messages", 1899, 59835, 28),
        ("wikipedia", 8227 + 1000, 157474, 14),
    ],
)
def test_real_files_open_with_no_options(real_data, monkeypatch, name, nodes, events, intervals):
    monkeypatch.setenv("LSREM_DATA", str(real_data))
    read = read_events(datasets.path(name))
    assert (len(read), read.to_network().shape) == (events, (intervals, nodes, nodes))
    assert read.to_frame().equals(getattr(datasets, name)().to_frame())


def test_workplace_days_begin_at_midnight(real_data, monkeypatch):
    monkeypatch.setenv("LSREM_DATA", str(real_data))
    net = datasets.workplace().to_network("1D", directed=False)
    seconds = pd.read_csv(datasets.path("workplace"), sep=" ", header=None)[0]
    assert_array_equal(net.counts.sum(axis=(1, 2)), 2 * np.bincount(seconds // 86400))
    assert_array_equal(net.coverage, 1)
    assert set(datasets.workplace_metadata()["node"]) == set(net.nodes)


def test_journals_equal_their_table(real_data, monkeypatch):
    monkeypatch.setenv("LSREM_DATA", str(real_data))
    net = datasets.journals(exposure=True).to_network("1Y")
    table = pd.read_csv(real_data / "crossrefs.csv").sort_values(["YEAR", "CITING"])
    counts = table[list(net.nodes)].to_numpy().reshape(111, 7, 7)
    assert_array_equal(net.at_risk(), ~np.isnan(counts) & ~np.eye(7, dtype=bool))
    assert_array_equal(net.counts, np.where(net.at_risk(), counts, 0))
    assert_array_equal(net.exposure().ravel(), table["TOTAL_REFS"].fillna(0))


def test_a_football_season_runs_from_july_and_has_its_conferences(real_data, monkeypatch):
    monkeypatch.setenv("LSREM_DATA", str(real_data))
    games, table = datasets.football(), pd.read_csv(datasets.path("football"))
    days = pd.to_datetime(table.timestamp, unit="s")
    season = games.between("2011", "2012").to_network("1Y", directed=False)
    assert (len(games), len(games.nodes)) == (68313, 787)
    assert season.counts.sum() == 2 * days.between("2011-07-01", "2012-07-01").sum()
    known = datasets.football_conferences().set_index(["node", "season"]).conference
    assert known["Nebraska"][[2010, 2011]].tolist() == ["Big 12", "Big Ten"]
