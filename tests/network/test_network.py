import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lsrem_jax.common import memory
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.reading.reader import read_events

OFF_DIAGONAL = ~np.eye(4, dtype=bool)
COUNTS = np.random.default_rng(0).poisson(1.0, (5, 4, 4)) * OFF_DIAGONAL
SYMMETRIC = COUNTS + COUNTS.swapaxes(1, 2)


def monthly(**options):
    rows = [("a", "b", "2023-12-01"), ("b", "c", "2024-01-20"), ("c", "a", "2024-01-31")]
    frame = pd.DataFrame(rows, columns=["from", "to", "date"])
    return read_events(frame, **options).to_network("1M")


@pytest.mark.parametrize(("counts", "directed"), [(COUNTS, True), (SYMMETRIC, False)])
def test_counts_come_back(counts, directed):
    net = Network.from_counts(counts, directed)
    assert_array_equal(net.counts, counts)
    assert net.counts.dtype.kind == "i"
    assert_array_equal(net.dense(1, 3), counts[1:3])
    assert_array_equal(net.cells[:3], np.nonzero(counts if directed else np.triu(counts)))
    assert [part.dtype for part in net.cells] == [np.int32] * 3 + [np.float64]
    assert_array_equal([net.lengths, net.coverage], 1)
    assert (net.nodes, net.shape, net.events) == ((0, 1, 2, 3), (5, 4, 4), None)


def test_nothing_can_be_changed():
    mask = np.ones((5, 4, 4), bool)
    net = pickle.loads(pickle.dumps(Network.from_counts(COUNTS, True, mask)))
    mask[:] = False
    assert net.observed.all()
    with pytest.raises(ValueError, match="read-only"):
        net.cells.value[0] = 7
    with pytest.raises(AttributeError):
        net.directed = False


def test_sparse_entries_add_up_and_loops_are_reported():
    net = Network.from_cells(
        [1, 1, 0, 0], [0, 2, 1, 0], [2, 0, 1, 1], [1, 2, 9, 0], (2, 3, 3), False
    )
    assert [part.tolist() for part in net.cells] == [[1], [0], [2], [3]]
    assert "total of 9" in net.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directed": False}, "not symmetric.*directed=True"),
        ({"counts": COUNTS[0]}, r"counts\[None\]"),
        ({"counts": COUNTS[:, :1, :1]}, "two nodes"),
        ({"counts": np.where(COUNTS == 2, np.nan, COUNTS)}, "nan.*observed"),
        ({"counts": COUNTS.astype(str)}, "real numbers"),
        ({"observed": np.ones((5, 4))}, "shape"),
        ({"observed": np.full((4, 4), 0.5)}, "True and False"),
        ({"exposure": np.ones(4)}, "for senders"),
        ({"exposure": -np.ones((5, 4, 1))}, "not negative"),
        ({"exposure": np.zeros((5, 4, 1))}, "exposure is zero: the cell 0 to"),
        ({"exposure": np.full((5, 4, 1), np.nan)}, "missing for the cell 0 to 1"),
        ({"nodes": "abca"}, "more than once"),
        ({"lengths": [1, 1, 0, 1, 1]}, "positive"),
        ({"counts": SYMMETRIC, "directed": False, "observed": np.tri(4)}, "not symmetric"),
        ({"counts": SYMMETRIC, "directed": False, "exposure": np.tri(4)}, "not symmetric"),
    ],
)
def test_bad_arrays_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Network.from_counts(**{"counts": COUNTS, "directed": True, **options})


def test_unobserved_cells_keep_their_values_and_may_be_nan():
    observed = np.random.default_rng(1).random(COUNTS.shape) < 0.7
    assert_array_equal(Network.from_counts(COUNTS, True, observed).counts, COUNTS)
    for counts, mask in [
        (np.where(observed, COUNTS, np.nan), observed),
        (np.ma.array(COUNTS, mask=~observed), None),
    ]:
        assert_array_equal(
            Network.from_counts(counts, True, mask).at_risk(), observed & OFF_DIAGONAL
        )


def test_lengths_are_relative_to_the_median():
    net = Network.from_counts(COUNTS, True, lengths=[2, 2, 4, 2, 1])
    assert_array_equal([net.lengths, net.coverage], [[1, 1, 2, 1, 0.5]] * 2)
    assert_array_equal(net[2:4].lengths, [2, 1])


def test_a_negative_row_is_named_although_its_cell_is_positive(saved):
    net = read_events(saved("# log\ni,j,t,n\na,b,1,5\n\na,b,1,-2\nb,a,2,1\n")).to_network(1)
    for network in (net, Network.from_arrays(*net.to_arrays())):
        with pytest.raises(InputError, match=r"poisson.*line 5 of events\.csv.*negative value -2"):
            network.require_counts("poisson")
    net[1:].require_counts("poisson")
    with pytest.raises(InputError, match=r"cell 'a' to 'b' in interval 0.*fractional value 0\.5"):
        Network.from_counts([[[0, 0.5], [1, 0]]], True, nodes="ab").require_counts("negbin")


def test_slices_append_to_the_whole():
    exposure = np.random.default_rng(2).uniform(1, 2, (5, 4, 1))
    net = Network.from_counts(COUNTS, True, COUNTS < 3, exposure, nodes="abcd")
    joined = net[:2].append(net[2:].subset(["d", "b", "a", "c"]))
    assert_array_equal(joined.counts, COUNTS)
    assert_array_equal(joined.observed, COUNTS < 3)
    assert_array_equal(joined.exposure(), exposure)
    assert_array_equal(net.append(net).edges, np.arange(11))
    with pytest.raises(InputError, match="None of the nodes"):
        net.append(Network.from_counts(COUNTS, True))
    with pytest.raises(InputError, match="start=3"):
        net[:3].append(net[2:])


def test_a_gap_before_appended_intervals_is_unobserved():
    later = read_events(pd.DataFrame({"from": ["c"], "to": ["b"], "date": ["2024-03-05"]}))
    net = monthly().append(later.to_network("1M"))
    assert net.at_risk().any(axis=(1, 2)).tolist() == [True, True, False, True]
    assert (net.counts[3, 2, 1], len(net.events.time)) == (1, 4)


def test_extended_follows_the_calendar_and_keeps_the_exposure():
    net = monthly(timezone="Europe/Zurich").with_exposure(np.array([1.0, 3.0])[:, None, None])
    future = net.with_observed(np.eye(3) + np.tri(3) > 0).extended(2)[2:]
    assert [str(day) for day in future.intervals.date] == ["2024-02-01", "2024-03-01"]
    assert_allclose(future.coverage, [29 / 31, (31 - 1 / 24) / 31])
    assert_array_equal(future.exposure().ravel(), [3, 3])
    assert future.at_risk().sum() == 12
    assert future.counts.sum() == 0


def test_times_and_durations_land_on_the_axis():
    net = monthly(timezone="Europe/Zurich")
    new_year = pd.Timestamp("2024-01-01", tz="Europe/Zurich")
    for value in ("2024-01-01", 2024, "2024", new_year, "2023-12-31T23:00Z", new_year.timestamp()):
        assert net.to_time(value) == net.edges[1]
    assert (net.to_duration("30D"), net.to_duration(5)) == (30 * 86400, 5)


def test_exposure_tables_join_by_label(saved):
    net = Network.from_counts(SYMMETRIC[:2], True, nodes=[7, 8, 9, 10])
    rows = [(node, t, node + t) for node in (10, 9, 8, 7, 99) for t in (0, 1)]
    table = pd.DataFrame(rows, columns=["Sender", "time", "patents"])
    expected = np.array([[7, 8, 9, 10], [8, 9, 10, 11]])
    assert_array_equal(
        net.with_exposure(saved(table.to_csv(index=False))).exposure()[..., 0], expected
    )
    per_node = net.with_exposure(table.rename(columns={"Sender": "node"}))
    assert_array_equal(per_node.exposure(), expected[:, :, None] * expected[:, None, :])
    with pytest.raises(InputError, match="missing for the cell 10 to 7 in interval 0"):
        net.with_exposure(table[1:])
    with pytest.raises(InputError, match="differs"):
        net.with_exposure(table.drop(columns="time"))
    pairs = pd.DataFrame({"i": [0, 2, 1], "j": [1, 0, 2], "exposure": [2, 3, 4]})
    undirected = Network.from_counts(np.zeros((2, 3, 3))).with_exposure(pairs)
    assert_array_equal(undirected.exposure(), [[[0, 2, 3], [2, 0, 4], [3, 4, 0]]])


def test_presence_is_the_fraction_of_each_interval(saved):
    stays = saved("node,enter,leave\na,1.5,\nb,,1\nb,0.5,1.25\nb,2,\n")
    net = Network.from_counts(np.zeros((3, 3, 3)), nodes="abc").with_presence(stays)
    assert_array_equal(net.exposures[0][:, :, 0].T, [[0, 0.5, 1], [1, 0.25, 1], [1, 1, 1]])
    assert net.at_risk(0, 1).sum() == 2
    with pytest.raises(InputError, match="exposure is zero"):
        Network.from_counts(np.ones((3, 3, 3)), nodes="abc").with_presence(stays)


def test_arrays_round_trip_without_pickle(tmp_path):
    net = (
        monthly(timezone="Asia/Tokyo").with_observed(np.tri(3)).with_exposure(np.full((2, 3, 1), 2))
    )
    header, arrays = net.to_arrays()
    np.savez(tmp_path / "net.npz", **arrays)
    with np.load(tmp_path / "net.npz", allow_pickle=False) as stored:
        back = Network.from_arrays(json.loads(json.dumps(header, allow_nan=False)), stored)
    for name in ("nodes", "notes", "span", "counts", "observed", "exposures", "coverage", "events"):
        assert_array_equal(getattr(back, name), getattr(net, name))
    assert back.extended(3).intervals.equals(net.extended(3).intervals)
    for damaged in ({}, arrays | {"cell_sender": arrays["cell_sender"] + 5}):
        with pytest.raises(InputError, match="damaged"):
            Network.from_arrays(header, damaged)


def test_a_dense_array_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setenv("LSREM_MEMORY_GB", "3")
    net = Network.from_cells([0], [1], [2], [1], (100, 5000, 5000), True)
    with pytest.raises(InputError, match=r"20\.0 GB.*3\.0 GB is available"):
        _ = net.counts


def test_a_control_group_limits_the_memory(tmp_path, monkeypatch):
    files = {
        "self/cgroup": "0::/job/step",
        "job/step/memory.max": "max",
        "job/memory.max": "9000",
        "job/memory.current": "5000",
        "job/memory.stat": "inactive_file 1000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.delenv("LSREM_MEMORY_GB", raising=False)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.available_memory() == 5000


def test_stays_of_unknown_labels_get_a_note():
    net = Network.from_counts(np.zeros((3, 3, 3)), nodes="abc")
    stays = pd.DataFrame({"node": ["a", "C", "C"], "enter": [1, 0, 2], "leave": [None, 1, None]})
    (note,) = net.with_presence(stays).notes
    assert "2 rows" in note and "'C'" in note
    assert not net.with_presence(stays[:1]).notes
