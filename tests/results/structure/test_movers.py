"""Moves of made-up posteriors, and the tables and graphs of real fits."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lsrem_jax as ls
from lsrem_jax.results.structure import findings
from lsrem_jax.results.structure.movers import find_moves


@pytest.fixture(scope="module")
def saved():
    """Six awkward labels in five local days, from the first file format."""
    return ls.load(Path(__file__).parents[1] / "data" / "format1.lsrem")


def test_still_nodes_have_uniform_p_values_while_a_fifth_jump_and_the_map_turns():
    rng = np.random.default_rng(0)
    roots = 0.05 * (np.eye(2) + rng.uniform(-0.4, 0.4, (1000, 2, 2)))
    first, noise = rng.normal(size=(1000, 2)), (roots @ rng.normal(size=(1000, 2, 1)))[..., 0]
    last = first + noise + (np.arange(1000) < 200)[:, None] * [2.0, 0]
    turn = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    paths = np.stack([first, first, last @ turn + 1, last @ turn + 1])
    moves = find_moves(paths, roots @ roots.swapaxes(1, 2), np.ones(4))
    assert stats.kstest(moves.p_value[200:], "uniform").pvalue > 0.05
    assert moves.p_value[:200].max() < 1e-20 and (moves.fastest[:200] == 2).all()
    truth = 2.0 * (np.arange(1000) < 200)
    assert np.mean((moves.lower <= truth) & (truth <= moves.upper)) > 0.94
    np.testing.assert_allclose(moves.distance[:200].mean(), 2, atol=0.02)


def test_the_band_holds_jumps_that_a_normal_prior_has_shrunk():
    """Five of 200 nodes jump. The posterior is that of a prior with the variance of all moves."""
    rng = np.random.default_rng(0)
    first, truth = rng.normal(size=(200, 2)), (np.arange(200) < 5)[:, None] * [2.0, 0]
    kept = np.mean(truth**2) / (np.mean(truth**2) + 0.05)
    last = first + kept * (truth + rng.normal(0, 0.05**0.5, truth.shape))
    cov = np.tile(kept * 0.05 * np.eye(2), (200, 1, 1))
    moves = find_moves(np.stack([first, last]), cov, np.ones(2))
    assert (moves.distance[:5] < 1.3).all() and (moves.upper[:5] > 2).all()
    assert moves.upper[:5].mean() < 3 and np.mean(moves.lower[5:] == 0) > 0.95


def test_the_fastest_change_allows_for_the_lengths_of_intervals():
    paths = np.array([0, 2, 3.0]).reshape(3, 1, 1)
    moves = find_moves(paths, np.full((1, 1, 1), 4.0), np.array([1, 4, 1]), shift=False, turn=False)
    assert (moves.distance, moves.fastest) == (3, 2)
    np.testing.assert_allclose(moves.p_value, 2 * stats.norm.sf(1.5))


def test_the_covariance_of_a_move_is_that_of_posterior_draws(plain, monkeypatch):
    seen = []
    monkeypatch.setattr(
        findings, "find_moves", lambda *a, **k: (seen.append(a), find_moves(*a, **k))[1]
    )
    plain.movers(1, 5)
    draws = plain.draws(2000)
    first, last = draws[:, 1], draws[:, 4]
    moves = ls.align(last, first, per_interval=True) - first
    np.testing.assert_allclose(np.einsum("iaa->i", seen[0][1]), moves.var(0).sum(-1), rtol=0.15)


def test_the_tables_are_labelled(saved, plain):
    groups, movers = saved.groups(), saved.movers(level=0.9)
    assert list(groups) == ["interval", "node", "group", "probability"]
    pd.testing.assert_frame_equal(groups.iloc[:, :2], saved.positions_table().iloc[:, :2])
    assert set(groups.group) == {1} and set(plain.groups(2).group) == {1, 2}
    assert tuple(movers.index) == saved.nodes and movers.moved.dtype == bool
    assert (movers.moved == (stats.false_discovery_control(movers.p_value) <= 0.9)).all()


def test_intervals_are_places_or_times(plain, saved):
    pd.testing.assert_frame_equal(
        plain.movers(-4, -1), plain.movers(*plain.network.edges[[-5, -2]])
    )
    assert plain.movers(-4, -1).fastest.isin(plain.network.intervals[-3:-1]).all()
    assert nx.utils.graphs_equal(saved.to_networkx("2024-01-03"), saved.to_networkx(2))


def test_without_a_map_there_is_one_group_and_no_mover(flat):
    assert (flat.groups()[["group", "probability"]] == 1).all(axis=None)
    movers = flat.movers()
    assert not movers.moved.any() and not movers.upper.any() and movers.fastest.isna().all()
    with pytest.raises(ls.InputError, match="dim=0"):
        flat.groups(2)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("groups", [0], "at least 1"),
        ("groups", [7], "6 nodes cannot form"),
        ("movers", [2, 3], "needs two intervals"),
        ("movers", [None, None, 5], "false discovery rate"),
        ("movers", [99], "start is a place from 0 to 4"),
        ("to_networkx", ["2030-01-01"], "interval is a place"),
        ("to_gexf", ["no/such/folder.gexf"], "Cannot write"),
    ],
)
def test_bad_arguments_are_named(saved, method, arguments, message):
    with pytest.raises(ls.InputError, match=message):
        getattr(saved, method)(*arguments)


def test_a_graph_has_the_ties_and_positions_of_its_interval(saved):
    graph = saved.to_networkx(1)
    assert tuple(graph) == saved.nodes and graph.is_directed()
    np.testing.assert_array_equal(nx.to_numpy_array(graph), saved.network.counts[1])
    table = pd.DataFrame(dict(graph.nodes.data())).T
    np.testing.assert_array_equal(table[["x1", "x2"]], saved.positions[1])
    np.testing.assert_array_equal(table.group, saved.groups().group[6:12])


def test_gexf_holds_every_interval(saved, tmp_path):
    graph = nx.read_gexf(saved.to_gexf(tmp_path / "fit.gexf"), relabel=True)
    assert tuple(graph) == saved.nodes and graph.graph["mode"] == "dynamic"
    values, starts, ends = zip(*graph.nodes["<b>"]["x2"], strict=True)
    np.testing.assert_allclose(values, saved.positions[:, saved.nodes.index("<b>"), 1])
    assert starts == ends == tuple(f"2024-01-0{day}" for day in range(1, 6))
    assert sum(len(spells) for *_, spells in graph.edges.data("spells")) == np.count_nonzero(
        saved.network.counts
    )
