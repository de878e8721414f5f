import io
import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network

RICH = (
    "sender + dyad + interval + random(pair(team)) + receiver(team) + s(dist, k=6) + s(time) + "
    "s(time, by=sender(age)) + inertia(half_life=2, scale='standard') + offset(log(dist))"
)


def block_of(design, name):
    return next(block for block in design.blocks if block.name == name)


def share(block, coefficients, shape):
    if block.columns is not None:
        values = np.tensordot(coefficients, block.columns, 1)
    else:
        values = coefficients[block.index]
        values = values + values.swapaxes(1, 2) if block.both_ends else values
    return np.broadcast_to(values * (1 if block.factor is None else block.factor), shape)


def test_default_effects(net, undirected):
    design = build_design("sender + receiver + dyad + interval", net)
    intercept, sender, receiver, dyad, interval = design.blocks
    assert (intercept.name, intercept.columns.tolist()) == ("intercept", [[[[1.0]]]])
    assert (sender.labels, sender.index.shape) == (tuple("abcde"), (1, 5, 1))
    assert (receiver.index.shape, interval.index.shape) == ((1, 1, 5), (6, 1, 1))
    assert dyad.index is dyad.columns is design.spells is design.offset is None
    _, node = build_design("sender + random(receiver)", undirected).blocks
    assert (node.name, node.both_ends) == ("node", True)


def test_no_dense_array_without_covariates():
    net = Network.from_cells([0], [1], [2], [1.0], (10, 5000, 5000), directed=True)
    tracemalloc.start()
    build_design("sender + receiver + dyad + interval", net)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_too_large_is_refused(net, monkeypatch):
    monkeypatch.setenv("LSREM_MEMORY_GB", "1e-6")
    with pytest.raises(InputError, match="The term inertia would need"):
        build_design("inertia", net)


def test_random_groupings(net, undirected, people):
    block = build_design("random(sender(team), receiver(team))", net, people).blocks[1]
    assert block.labels == ("x:x", "x:y", "x:z", "y:x", "y:y", "y:z", "z:x", "z:y")
    assert block.labels[block.index[0, 4, 2]] == "z:y"
    assert block.factor is None
    block = build_design("random(sender(team):receiver(team))", undirected, people).blocks[1]
    assert block.labels == ("x:x", "x:y", "x:z", "y:y", "y:z")
    block = build_design("random(sender(team))", undirected, people).blocks[1]
    assert share(block, np.array([1, 10, 100]), net.shape)[0, 0].tolist() == [2, 2, 11, 11, 101]


def test_random_slope(net, pairs):
    design = build_design("random(sender, by=dist)", net, pairs)
    block = design.blocks[1]
    assert_allclose(block.factor[0, 0, 1] * design.slopes[block.name], pairs.dist[0])


def test_smooth_is_a_p_spline(net, pairs):
    """Ridge regression on the blocks equals the textbook penalised fit."""
    design = build_design("s(dist, k=7)", net, pairs)
    risk = net.at_risk()
    y = net.counts[risk]
    columns = [np.broadcast_to(c, net.shape)[risk] for b in design.blocks for c in b.columns]
    ours, weights = np.column_stack(columns), y + 0.1
    gram = (ours.T * weights) @ ours
    assert_allclose(gram[2:], np.diag(np.diag(gram))[2:], atol=1e-9)

    x = np.tile(pairs.dist, 6)
    knots = x.min() + np.ptp(x) * np.arange(-3, 8) / 4
    basis = BSpline.design_matrix(x, knots, 3, extrapolate=True).toarray()
    differences = np.diff(np.eye(7), 2, axis=0)
    bends = differences @ np.linalg.lstsq(basis, ours[:, 2:])[0]
    assert_allclose(bends.T @ bends, np.eye(5) * (bends[:, 0] @ bends[:, 0]), atol=1e-8)
    penalty = 3 * differences.T @ differences / (bends[:, 0] @ bends[:, 0])
    textbook = basis @ np.linalg.solve(basis.T @ basis + penalty, basis.T @ y)
    ridge = np.linalg.solve(ours.T @ ours + np.diag([0, 0, 3, 3, 3, 3, 3]), ours.T @ y)
    assert_allclose(ours @ ridge, textbook)
    assert 0.5 < np.square(ours[:, 2:]).sum(axis=1).mean() < 3


def test_curve_is_the_varying_coefficient(net, pairs):
    design = build_design("s(time, by=dist, k=5)", net, pairs)
    random = np.random.default_rng(0)
    drawn = {block.name: random.normal(size=len(block.labels)) for block in design.blocks}
    predictor = sum(share(block, drawn[block.name], net.shape) for block in design.blocks)
    curve = design.curve("s(time, by=dist)", points=6)
    values = sum(matrix @ drawn[name] for name, matrix in curve.matrices.items())
    assert_allclose(curve.display, np.arange(0.5, 6))
    slope = (predictor[:, 0, 1] - predictor[:, 0, 2]) / (pairs.dist[0] - pairs.dist[1])
    assert_allclose(values, slope)
    with pytest.raises(InputError, match="not one of the model's smooth terms"):
        design.curve("s(dist)")


def test_curve_and_intercept_make_the_predictor(net):
    design = build_design("s(time)", net)
    level, line, wiggles = 0.3, np.array([0.7]), np.arange(4.0)
    predictor = (
        level
        + share(design.blocks[1], line, net.shape)
        + share(design.blocks[2], wiggles, net.shape)
    )
    matrices = design.curve("time", 6).matrices
    curve = matrices["s(time)[linear]"] @ line + matrices["s(time)"] @ wiggles
    assert_allclose((design.natural @ [level, *line])[0] + curve, predictor[:, 0, 1])


def assert_same(first, second, shape, during=slice(None)):
    assert first.fixed_labels == second.fixed_labels
    assert_array_equal(first.natural, second.natural)
    for a, b in zip(first.blocks, second.blocks, strict=True):
        if a.name not in ("dyad", "interval"):
            coefficients = np.arange(1.0, len(a.labels) + 1)
            expected = share(a, coefficients, shape)[during]
            assert_allclose(share(b, coefficients, expected.shape), expected, atol=1e-12)


def test_apply_freezes_what_was_learned(net, people, pairs):
    design = build_design(RICH, net, [people, pairs])
    assert design.uses_history
    assert_same(design, design.apply(net, start=2), net.shape, slice(2, None))
    future = design.apply(net.extended(2), start=5)
    assert block_of(future, "interval").labels == ("5", "6", "7")
    assert block_of(future, "interval").index.ravel().tolist() == [0, 1, 2]
    for name in ("s(time)", "s(time)[linear]"):
        last = block_of(design, name).columns[:, -1:]
        assert_allclose(block_of(future, name).columns, np.repeat(last, 3, axis=1))
    with pytest.raises(InputError, match="same nodes"):
        design.apply(net.subset(["a", "b", "c"]))


def test_apply_with_new_rows(net, undirected, people):
    prices = pd.DataFrame({"time": range(6), "price": [1.0, 4, 2, 5, 3, 6]})
    later = pd.DataFrame({"time": [7, 8, 9], "price": [6.001, 8.0, 10.0]})
    future = build_design("s(price)", net, prices).apply(net.extended(4), later, start=6)
    edge, near, far, further = future.blocks[2].columns[:, :, 0, 0].T
    assert_allclose([(far - edge) / 2, (further - far) / 2], [(near - edge) / 0.001] * 2)

    moved = pd.DataFrame({"node": ["a"], "time": [7], "team": ["new"]})
    levels = np.array([1.0, 10, 100])
    design = build_design("random(sender(team))", net, people)
    block = design.apply(net.extended(2), moved, start=6).blocks[1]
    assert share(block, levels, (2, 5, 5))[:, 0, 2].tolist() == [1, 0]
    design = build_design("random(node(team))", undirected, people)
    block = design.apply(undirected.extended(2), moved, start=6).blocks[1]
    assert share(block, levels, (2, 5, 5))[:, 0, 2].tolist() == [11, 10]
    with pytest.raises(InputError, match="has not seen"):
        build_design("sender(team)", net, people).apply(net.extended(2), moved, start=6)
    with pytest.raises(InputError, match="different values"):
        build_design("price", net, prices).apply(net, prices.assign(price=0.0))


def test_round_trips(net, people, pairs):
    design = build_design(RICH, net, [people, pairs])
    header, arrays = design.to_arrays()
    stored = io.BytesIO()
    np.savez(stored, allow_pickle=False, **arrays)
    stored.seek(0)
    header = json.loads(json.dumps(header, allow_nan=False))
    loaded = Design.from_arrays(header, dict(np.load(stored)), net)
    for copy in (loaded, pickle.loads(pickle.dumps(design))):
        assert copy.formula == design.formula
        assert_same(design, copy, net.shape)
        assert_array_equal(copy.offset, design.offset)
        longer = net.extended(1)
        assert_same(design.apply(longer), copy.apply(longer), longer.shape)
    with pytest.raises(InputError, match="damaged"):
        Design.from_arrays(header, {}, net)
    with pytest.raises(InputError, match="Upgrade"):
        Design.from_arrays({**header, "format": 2}, arrays, net)


def test_format_1_stays_readable(net):
    header = {
        "format": 1,
        "formula": "x",
        "continuous": False,
        "start": 0,
        "covariates": [
            {"name": "x", "scope": "global", "levels": None, "symmetric": False, "fill": None}
        ],
        "splines": [],
        "scales": {"x": [1.0, 2.0]},
        "statistics": {},
        "slopes": {},
        "levels": {},
        "moving": [],
    }
    arrays = {
        "covariate_0_keys": np.array([0, 0]),
        "covariate_0_times": np.array([0.0, 4.0]),
        "covariate_0_values": np.array([1.0, 5.0]),
    }
    design = Design.from_arrays(header, arrays, net)
    assert design.blocks[1].columns.ravel().tolist() == [0, 0, 0, 0, 2, 2]
    assert design.to_arrays()[0] == header


def test_activity_is_a_term_unless_a_table_can_supply_it(net, pairs, people):
    def kinds(design):
        return [(block.name, block.kind) for block in design.blocks[1:]]

    plain = build_design("sender + activity + dyad", net)
    assert kinds(plain)[1] == ("activity", "dynamic")
    assert plain.formula == "sender + activity + dyad"
    table = pairs.rename(columns={"dist": "activity"})
    both = build_design("activity + activity()", net, table)
    assert kinds(both) == [("activity", "fixed"), ("activity", "dynamic")]
    of_nodes = build_design(
        "activity + sender(activity)", net, people.rename(columns={"age": "activity"})
    )
    assert kinds(of_nodes) == [("activity", "dynamic"), ("sender(activity)", "fixed")]
    for design in (plain, both, of_nodes):
        assert kinds(Design.from_arrays(*design.to_arrays(), net)) == kinds(design)
    assert build_design("activity", net, table).to_arrays()[0]["formula"] == "activity"


def test_a_design_applies_to_a_network_with_new_nodes(net, pairs, raw_columns):
    old = net[:4].subset(list("abcd"))
    grown = old.append(net[4:])
    design = build_design("sender + dist", old, pairs)
    applied = design.apply(grown, pairs[(pairs.sender == "e") | (pairs.receiver == "e")], 4)
    assert applied.blocks[1].labels == tuple("abcde")
    dist = raw_columns(applied, (2, 5, 5))["dist"][0]
    np.testing.assert_allclose(dist[~np.eye(5, dtype=bool)], pairs.dist)
    with pytest.raises(InputError, match="no value for 'a' → 'e'"):
        design.apply(grown, None, 4)
