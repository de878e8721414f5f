"""The lazy designs of large networks, against the plain arrays of the same networks."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lsrem_jax.effects import Covariates, domain
from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.effects.separation import separation_warnings
from lsrem_jax.errors import InputError
from lsrem_jax.network import bypair
from lsrem_jax.network.bypair import ByPair, on_pairs
from lsrem_jax.network.network import Network

EITHER = [
    "dist + tie + same(team) + difference(age) + node(age) + log(dist):time",
    "pair(team) + offset(log(dist)) + offset(time)",
    "node(team) + s(dist) + s(time, by=tie) + s(node(age), by=time)",
    "random(pair(team), interval) + random(node(team), by=dist) + random(interval, by=inertia)",
    "inertia(half_life=2) + inertia(window=1.5, scale='log1p') + totaldegree_dyad",
]
DIRECTED = [
    "reciprocity + otp + itp(window=2) + osp(half_life=1) + isp + indegree_receiver",
    "sender(team):receiver(team) + dist:sender(team) + receiver(team):time",
    "sender(team):receiver(age) + random(sender, receiver(team)) + outdegree_sender:dist",
]
CASES = [(x, True) for x in EITHER + DIRECTED] + [(x, False) for x in [*EITHER, "sp(half_life=3)"]]


def world(directed, p=40):
    random = np.random.default_rng(0)
    entries = random.integers(5, size=400), *random.integers(p, size=(2, 400))
    net = Network.from_cells(*entries, random.integers(1, 4, 400), (5, p, p), directed)
    team = ["x", "y"] * (p // 2 - 1) + ["rare"] * 2
    people = pd.DataFrame({"node": range(p), "team": team, "age": random.uniform(20, 60, p)})
    pairs = pd.DataFrame(dict(zip(["sender", "receiver"], net.pairs(), strict=True)))
    ties = pairs[::97].assign(time=lambda x: np.arange(len(x)) % 4, tie=1)
    tables = [people, pairs.assign(dist=random.uniform(1, 9, len(pairs))), Covariates(ties, fill=0)]
    return net.with_held_out(10), tables


def arrays_of(design, net):
    """Every array of a design in the cells at risk, with ones for a factor that is None."""
    sender, receiver = net.pairs()
    risk = net.risk_on_pairs(sender, receiver)
    found = [design.offset]
    for block in design.blocks:
        found += [
            block.columns,
            block.index,
            np.ones((1, 1, 1)) if block.factor is None else block.factor,
        ]
    return [on_pairs(x, sender, receiver) * risk for x in found if x is not None]


def assert_same(lazy, plain, net):
    assert [b.labels for b in lazy.blocks] == [b.labels for b in plain.blocks]
    for first, second in zip(arrays_of(lazy, net), arrays_of(plain, net), strict=True):
        assert_allclose(first, second, atol=1e-8)


@pytest.fixture
def large(monkeypatch):
    """Makes every network large from then on, with about this many pairs in each stratum."""

    def switch(pairs):
        monkeypatch.setattr(bypair, "LAZY_ABOVE", 0)
        monkeypatch.setattr(domain, "SAMPLE_CELLS", 0)
        monkeypatch.setattr(domain, "FEWEST_PAIRS", pairs)

    return switch


@pytest.mark.parametrize(("effects", "directed"), CASES)
def test_a_lazy_design_equals_the_plain_one(effects, directed, large):
    net, tables = world(directed)
    plain = build_design(effects, net, tables)
    ahead = plain.apply(net.extended(2), start=4)
    large(pairs=10_000)
    net, _ = world(directed)
    lazy = build_design(effects, net, tables)
    arrays = [x for b in lazy.blocks for x in (b.columns, b.index, b.factor) if x is not None]
    assert any(isinstance(x, ByPair) for x in arrays)
    assert all(isinstance(x, ByPair) or min(x.shape[-2:]) == 1 for x in arrays)
    assert_same(pickle.loads(pickle.dumps(lazy)), plain, net)
    large(pairs=30)
    assert_same(Design.from_arrays(*plain.to_arrays(), net), plain, net)
    assert_same(plain.apply(net.extended(2), start=4), ahead, net.extended(2)[4:])


@pytest.mark.parametrize("directed", [True, False])
def test_a_sample_finds_every_level_and_about_the_right_scales(directed, large):
    net, tables = world(directed, p=200)
    effects = "dist + tie + inertia + pair(team) + random(pair(team), by=dist)"
    plain = build_design(effects, net, tables)
    large(pairs=2000)
    lazy = build_design(effects, net, tables)
    assert [b.labels for b in lazy.blocks] == [b.labels for b in plain.blocks]
    assert "rare:rare" in lazy.blocks[-1].labels
    assert_allclose(np.diag(lazy.natural)[:4], np.diag(plain.natural)[:4], rtol=0.05)


def test_a_sample_finds_the_rare_combinations_and_the_aliased_ones(large):
    net, tables = world(True, p=200)
    effects = "sender(team):receiver(team) + sender(team):interval + receiver(team):interval + tie"
    plain = build_design(effects, net, tables)
    large(pairs=100)
    assert build_design(effects, net, tables).fixed_labels == plain.fixed_labels
    assert "sender(team)[rare]:receiver(team)[rare]" in (*plain.fixed_labels, *plain.aliased)


def test_faults_are_named_in_a_large_network_too(large):
    net, (people, pairs, _) = world(True)
    large(pairs=30)
    with pytest.raises(InputError, match="no value for '7'"):
        build_design("same(team)", net, people.drop(index=7))
    with pytest.raises(InputError, match=r"node\(age\) is collinear with 'sender\(age\)'"):
        build_design("sender(age) + receiver(age) + node(age)", net, people)
    with pytest.raises(InputError, match="no value for '0' → '4'"):
        arrays_of(build_design("dist", net, pairs.drop(index=3)), net)
    assert len(build_design("factor(sender) + receiver(age)", net, people).fixed_labels) == 41


def test_a_hundred_thousand_nodes_need_no_array_over_pairs(large):
    large(pairs=2000)
    p, last = 100_000, 99_999
    entries = [0, 0, 1, 1], [last, 70_000, last, 5], [70_000, last - 1, last - 1, 6], [2, 3, 1, 1]
    net = Network.from_cells(*entries, (2, p, p), True).with_held_out(1000)
    people = pd.DataFrame({"node": range(p), "age": np.arange(p) % 50})
    ties = Covariates(pd.DataFrame({"sender": [last], "receiver": [3], "tie": [1]}), fill=0)
    effects = "otp + tie + difference(age) + s(sender(age)) + outdegree_sender + sender + dyad"
    tracemalloc.start()
    design = build_design(effects, net, [people, ties])
    warnings = separation_warnings(design, net)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    assert len(warnings) == 1
    assert "term tie " in warnings[0]
    pairs = np.array([[last, last], [last - 1, 3]], np.int32)
    internal = np.array([on_pairs(block.columns, *pairs)[0, -1] for block in design.blocks[1:4]])
    raw = np.linalg.inv(design.natural)[:4, 1:4].T @ np.vstack([np.ones(2), internal])
    assert_array_equal(raw.round(6), [[2, 0], [0, 1], [1, 46]])
