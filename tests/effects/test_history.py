import numpy as np
import pandas as pd
import pytest

from lsrem_jax.effects import history_table
from lsrem_jax.effects.design import build_design
from lsrem_jax.effects.formula.syntax import HISTORY
from lsrem_jax.effects.history.statistics import UNDIRECTED, statistic
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.reading.reader import read_events

SENDERS, RECEIVERS = [1, 2, 1, 2, 3, 4, 2, 2, 2, 4], [3, 1, 3, 3, 2, 3, 1, 3, 4, 1]
DYADS = [(1, 3), (2, 1), (2, 3), (2, 4), (3, 2), (4, 1), (4, 3)]
REMSTATS = {
    "inertia": [2, 2, 2, 1, 1, 0, 1],
    "reciprocity": [0, 0, 1, 0, 2, 0, 0],
    "otp": [0, 0, 3, 0, 0, 0, 0],
    "itp": [1, 1, 0, 1, 3, 0, 1],
    "osp": [0, 2, 0, 1, 0, 1, 0],
    "isp": [2, 0, 0, 0, 0, 1, 1],
}
MEMORIES = {
    "": lambda age: np.ones_like(age),
    "(window=1.5)": lambda age: 1.0 * (age <= 1.5),
    "(half_life=0.7)": lambda age: 0.5 ** (age / 0.7),
}


def names_for(directed):
    return [name for name in HISTORY if name != "sp"] if directed else UNDIRECTED


@pytest.mark.parametrize("continuous", [False, True])
def test_remstats_values(event_network, continuous):
    rows = [*zip(range(1, 10), SENDERS, RECEIVERS, strict=False), *((10, *d) for d in DYADS)]
    table = history_table(event_network(rows, end=11), list(REMSTATS), continuous)
    last = table[table.iloc[:, 0] == 10].set_index(["sender", "receiver"]).loc[DYADS]
    assert last[list(REMSTATS)].to_dict("list") == REMSTATS


def random_log(event_network, directed):
    """Weighted events with many ties, some exactly a window apart, and unobserved cells."""
    random = np.random.default_rng(3)
    sender = random.integers(5, size=70)
    receiver = (sender + random.integers(1, 5, 70)) % 5
    rows = zip(
        random.integers(0, 20, 70) / 4, sender, receiver, random.uniform(0.5, 2, 70), strict=True
    )
    observed = random.random((5, 5, 5)) < 0.85
    observed = observed if directed else observed & observed.swapaxes(1, 2)
    return event_network(list(rows), 5, directed).with_observed(observed)


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("directed", [True, False])
def test_per_event_against_brute_force(event_network, by_definition, directed, memory):
    net = random_log(event_network, directed)
    table = history_table(net, [name + memory for name in names_for(directed)], continuous=True)
    time, sender, receiver, weight = net.events
    seen = net.observed[time.astype(int), sender, receiver]
    assert len(table) == seen.sum() < len(time)
    for _, row in table.iterrows():
        past = np.zeros((5, 5))
        kept = weight * seen * (time < row.time) * MEMORIES[memory](row.time - time)
        np.add.at(past, (sender, receiver), kept)
        past = past if directed else past + past.T
        for name in names_for(directed):
            expected = by_definition(name, past, int(row.sender), int(row.receiver), directed)
            assert row[name + memory] == pytest.approx(expected, abs=1e-9), name


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("directed", [True, False])
def test_per_interval_against_brute_force(event_network, by_definition, directed, memory):
    log = random_log(event_network, directed)
    net = Network.from_counts(log.counts, directed, log.observed, lengths=[1, 2, 0.5, 1, 1])
    table = history_table(net, [name + memory for name in names_for(directed)])
    assert len(table) == net.at_risk().sum() // (1 if directed else 2)
    spread = net.edges[:-1, None] + np.diff(net.edges)[:, None] * (np.arange(4000) + 0.5) / 4000
    for start, rows in table.groupby("interval"):
        shares = (MEMORIES[memory](start - spread) * (spread < start)).mean(axis=1)
        past = np.tensordot(shares, net.counts * net.observed, 1)
        for name in names_for(directed):
            ends = zip(rows.sender, rows.receiver, strict=True)
            expected = [by_definition(name, past, i, j, directed) for i, j in ends]
            np.testing.assert_allclose(rows[name + memory], expected, rtol=1e-6, atol=1e-12)


def test_triads_of_a_larger_network(by_definition):
    past = np.random.default_rng(0).poisson(0.3, (60, 60)) * (1.0 - np.eye(60))
    for name in ("otp", "itp", "osp", "isp"):
        expected = [by_definition(name, past, 7, j) for j in range(60)]
        np.testing.assert_array_equal(statistic(name, past, True)[7], expected)


def test_triads_over_thousands_of_half_lives(event_network):
    rows = [(0, 0, 1), (0.5, 1, 2), (2, 0, 1), (2.001, 1, 2), (2.002, 0, 2)]
    table = history_table(event_network(rows, 3), "otp(half_life=0.001)", continuous=True)
    np.testing.assert_allclose(table.iloc[:, -1], [0, 0, 0, 0, 0.25], atol=1e-9)


def test_scales(net):
    table = history_table(net, "inertia + inertia(scale='log1p') + inertia(scale='standard')")
    raw, logged, standard = table.iloc[:, -3:].to_numpy().T
    np.testing.assert_allclose(logged, np.log1p(raw))
    np.testing.assert_allclose(standard, (raw - raw.mean()) / raw.std())


def test_standard_scale_in_continuous_time_weighs_by_time(event_network):
    net = event_network([(0.5, 0, 1), (1.0, 1, 0)], 2)
    table = history_table(net, "reciprocity(scale='standard')", continuous=True)
    share = (1.5 + 1.0) / 4
    np.testing.assert_allclose(
        table.iloc[:, -1], (np.arange(2) - share) / np.sqrt(share * (1 - share))
    )


def test_dates():
    times = pd.to_datetime(["2024-03-01 10:00", "2024-03-03 10:00"])
    log = pd.DataFrame({"time": times, "sender": ["a", "b"], "receiver": ["b", "a"]})
    net = read_events(log).to_network(interval="1D", directed=True)
    table = history_table(net, "reciprocity(half_life='1D')", continuous=True)
    assert table.time.tolist() == times.tolist()
    assert table.iloc[:, -1].tolist() == [0, 0.25]


def test_refusals(net, undirected):
    with pytest.raises(InputError, match="reciprocity has no meaning in an undirected"):
        build_design("reciprocity", undirected)
    with pytest.raises(InputError, match="sp is for undirected"):
        build_design("sp", net)
    with pytest.raises(InputError, match=r"In inertia\(window='soon'\)"):
        build_design("inertia(window='soon')", net)
    with pytest.raises(InputError, match="times of the events"):
        build_design("inertia", net, continuous=True)
    with pytest.raises(InputError, match="Did you mean 'reciprocity'"):
        history_table(net, "inertia + recprocity")
    with pytest.raises(InputError, match="no history statistic"):
        history_table(net, "sender")
