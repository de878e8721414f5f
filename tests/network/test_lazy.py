"""Lazy masks and exposures against plain ones, and presence against a fine grid of times."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2_contingency

from lsrem_jax.errors import InputError
from lsrem_jax.network import bypair, counting
from lsrem_jax.network.bypair import ByPair, on_pairs
from lsrem_jax.network.network import Network
from lsrem_jax.reading.reader import read_events

STAYS = pd.DataFrame(
    [
        ("a", 0.9, 2.2),
        ("a", 2.5, 2.7),
        ("a", 2.6, 3.8),
        ("b", 0.9, None),
        ("c", None, 2.5),
        ("d", 2.5, 3.1),
        ("d", 3.6, None),
        ("stranger", 1, 2),
    ],
    columns=["node", "enter", "leave"],
)


def empty(nodes="abcde", directed=True):
    return Network.from_counts(np.zeros((4, len(nodes), len(nodes))), directed, nodes=nodes)


class Upward(ByPair):
    shape = (1, 5, 5)

    def on_pairs(self, sender, receiver):
        return (sender < receiver + 2)[None]


def restricted():
    rows = [(i, j, t) for i in "abcde" for j in "abcde" for t in (0, 2) if i != j]
    table = pd.DataFrame(rows, columns=["sender", "receiver", "time"])
    table["exposure"] = np.random.default_rng(0).choice([0, 0.3, 1], len(rows))
    net = empty().with_presence(STAYS).with_exposure(table).with_held_out(4, 1, seed=3)
    return net.with_observed(Upward())._without(*np.array([[1, 3], [0, 4], [1, 1]]))


def stored(net):
    header, arrays = net.to_arrays()
    return Network.from_arrays(json.loads(json.dumps(header)), arrays)


def across_modes():
    exposure = np.random.default_rng(0).choice([np.nan, 1, 2], (4, 2, 3))
    known = ~np.isnan(exposure)
    return Network.from_counts(1 * known, False, known, exposure, two_mode=True)


@pytest.mark.parametrize("make", [restricted, across_modes])
@pytest.mark.parametrize(
    "change",
    [
        lambda net: net,
        lambda net: net[1:3][1:],
        lambda net: net.extended(2),
        lambda net: net.subset(net.nodes[:0:-1]),
        lambda net: net[:1].append(net[2:].subset(net.nodes[:0:-1])),
        lambda net: stored(net[:2].subset(net.nodes[1:]).append(net[2:]).extended(1)),
        lambda net: pickle.loads(pickle.dumps(stored(net))),
    ],
)
def test_lazy_masks_and_exposures_equal_plain_ones(make, change, monkeypatch):
    plain = change(make())
    monkeypatch.setattr(bypair, "LAZY_ABOVE", 0)
    lazy = change(make())
    assert isinstance(lazy.observed, ByPair)
    assert not isinstance(plain.observed, ByPair)
    risk, (sender, receiver) = plain.at_risk(), plain.pairs()
    assert_array_equal(lazy.at_risk(), risk)
    assert lazy.count_at_risk() == plain.count_at_risk() == risk.sum()
    assert_allclose(lazy.exposure() * risk, plain.exposure() * risk)
    assert_array_equal(lazy.risk_on_pairs(sender, receiver), risk[:, sender, receiver])
    assert on_pairs(lazy.observed, sender, receiver).dtype == bool


def test_a_pair_is_exposed_for_as_long_as_both_are_present():
    times = (np.arange(4000) + 0.5) / 1000
    there = np.zeros((5, 4000))
    there[4] = 1
    for node, enter, leave in STAYS[:-1].fillna({"enter": 0, "leave": 4}).to_numpy():
        there["abcde".index(node), (times >= enter) & (times < leave)] = 1
    there = there.reshape(5, 4, 1000)
    exposure = empty(directed=False).with_presence(STAYS).exposure()
    assert_allclose(exposure, np.einsum("ikt,jkt->kij", there, there) / 1000, atol=1e-12)
    assert exposure[0, 0, 1] == pytest.approx(0.1)
    assert exposure[2, 2, 3] == 0


def test_an_event_outside_a_stay_is_refused_even_within_its_interval():
    def present(time):
        log = pd.DataFrame({"sender": ["b", "b"], "receiver": ["a", "c"], "time": [time, 1.5]})
        return read_events(log).to_network(1, start=0, end=4).with_presence(STAYS)

    for time in (0.5, 2.3, 3.9):
        with pytest.raises(InputError, match=f"1 event outside a node's stay.* at {time}"):
            present(time)
    assert present(0.9).notes == present(2.65).notes
    assert "the very time that a node leaves" in present(2.2).notes[-1]


@pytest.mark.parametrize("directed", [True, False])
def test_the_folds_part_the_cells_at_random(directed):
    net = Network.from_counts(np.zeros((30, 60, 60)), directed)

    def dealt(seed):
        held = np.array([net.with_held_out(5, k, seed, invert=True).at_risk() for k in range(5)])
        assert_array_equal(held.sum(axis=0), net.at_risk())
        assert_array_equal(net.with_held_out(5, 2, seed).at_risk(), net.at_risk() & ~held[2])
        return held.argmax(axis=0)

    fold, (i, j) = dealt(0), net.pairs()
    assert (fold == fold.swapaxes(1, 2)).all() != directed
    fold = fold[:, i, j]
    assert_allclose(np.bincount(fold.ravel()) / fold.size, 0.2, atol=0.01)
    for other in (np.roll(fold, 1, 0), np.roll(fold, 1, 1), dealt(1)[:, i, j]):
        table = np.bincount((5 * fold + other).ravel()).reshape(5, 5)
        assert chi2_contingency(table).pvalue > 1e-3


def test_a_missing_exposure_of_a_pair_is_named(monkeypatch):
    monkeypatch.setattr(bypair, "LAZY_ABOVE", 0)
    table = pd.DataFrame({"sender": ["a", "a"], "receiver": ["b", "c"], "exposure": 1})
    with pytest.raises(InputError, match="missing for the cell 'b' with 'c'"):
        empty("abc", directed=False).with_exposure(table)


def test_a_hundred_thousand_nodes_need_no_array_over_pairs(monkeypatch):
    monkeypatch.setenv("LSREM_MEMORY_GB", "0.2")
    p = 100_000
    stays = pd.DataFrame({"node": [p - 1, p - 2], "enter": [0.9, 0.8]})
    net = Network.from_cells(1, p - 1, p - 2, 1, (3, p, p), False).with_presence(stays)
    net = stored(net.with_held_out(10)[:2].append(net[2:]))
    assert 3 * p * p > counting.MOST_VISITED
    assert net.count_at_risk() == pytest.approx(2.8 * p * (p - 1) / 2, rel=2e-3)
    pair = np.array([p - 1], np.int32), np.array([p - 2], np.int32)
    exposure = np.prod([on_pairs(factor, *pair) for factor in net.exposures], axis=0)
    assert_allclose(exposure.ravel(), [0.1, 1, 1])
