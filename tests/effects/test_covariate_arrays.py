"""Covariates as a dictionary of arrays mean what the same values mean in tidy tables."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lsrem_jax as ls
from lsrem_jax.effects.design import build_design
from tests.results.examples import cell_table, plain_network, symmetric

NODES = np.array(list("abcde"))
AGE, TEAM = np.array([20.0, 29, 33, 41, 50]), np.array(list("xxyyz"))


def drawn(*shape):
    return np.random.default_rng(1).uniform(1, 2, shape)


def tidy(array, *keys):
    """A row for each entry, in reverse order."""
    places = np.indices(array.shape).reshape(array.ndim, -1)
    columns = {k: at if k == "time" else NODES[at] for k, at in zip(keys, places, strict=True)}
    return pd.DataFrame(columns | {"x": array.ravel()})[::-1]


def assert_same_design(effects, network, covariates, tables):
    ours, expected = (build_design(effects, network, x) for x in (covariates, tables))
    assert ours.fixed_labels == expected.fixed_labels
    assert_allclose(ours.natural, expected.natural, rtol=1e-5)
    for block, other in zip(ours.blocks, expected.blocks, strict=True):
        found, wanted = (
            np.broadcast_to(x.columns, (len(x.columns), *network.shape))[:, network.at_risk()]
            for x in (block, other)
        )
        assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray, np.ndarray.tolist])
@pytest.mark.parametrize(
    ("effects", "shape", "keys"),
    [
        ("sender(x) + difference(x)", (5,), ["node"]),
        ("receiver(x)", (6, 5), ["time", "node"]),
        ("log(x)", (5, 5), ["sender", "receiver"]),
        ("x", (6, 5, 5), ["time", "sender", "receiver"]),
        ("x", (6,), ["time"]),
    ],
)
def test_each_shape_is_its_table(net, effects, shape, keys, convert):
    x = drawn(*shape)
    assert_same_design(effects, net, {"x": convert(x)}, tidy(x, *keys))


@pytest.mark.parametrize("shape", [(6, 1, 1), (1, 5, 1), (1, 1, 5), (6, 1, 5), (1, 5, 5)])
def test_three_axes_broadcast(net, shape):
    x = drawn(*shape)
    table = tidy(np.broadcast_to(x, net.shape), "time", "sender", "receiver")
    assert_same_design("x", net, {"x": x}, table)


def test_text_categories_and_tables_go_together(net, people, pairs):
    effects = "sender(age) + receiver(team) + same(team) + dist"
    assert_same_design(effects, net, [{"age": AGE, "team": TEAM}, pairs], [people, pairs])
    ordered = pd.Categorical(TEAM, list("zyx"))
    assert build_design("sender(team)", net, {"team": ordered}).fixed_labels[1:] == (
        "sender(team)[y]",
        "sender(team)[x]",
    )


def test_dates_and_two_modes(raw_columns):
    days = pd.date_range("2020-01-03", periods=24, freq="5D")
    log = pd.DataFrame({"user": list("abc") * 8, "item": list("ab") * 12, "time": days})
    network = ls.read_events(log, two_mode=True).to_network("1M")
    x = np.where(network.at_risk(), drawn(*network.shape), np.nan)
    found = raw_columns(build_design("x", network, {"x": x}), network.shape)["x"]
    assert_allclose(found[network.at_risk()], x[network.at_risk()])


@pytest.mark.parametrize(
    ("effects", "shape", "explicit", "keys"),
    [
        ("same(x)", (5,), np.s_[None, :, None], ["node"]),
        ("x", (5,), np.s_[:, None, None], ["time"]),
        ("receiver(x)", (5, 5), np.s_[:, :, None], ["time", "node"]),
        ("x", (5, 5), np.s_[None], ["sender", "receiver"]),
    ],
)
def test_as_many_intervals_as_nodes_need_three_axes(net, effects, shape, explicit, keys):
    x = drawn(*shape).round(0)
    with pytest.raises(ls.InputError, match=r"ambiguous.*three axes"):
        build_design(effects, net[:5], {"x": x})
    assert_same_design(effects, net[:5], {"x": x[explicit]}, tidy(x, *keys))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.ones(4), r"shape \(4,\).*n = 6.*p = 5"),
        (np.ones((5, 6)), r"shape \(5, 6\)"),
        (np.ones((7, 5, 5)), r"shape \(7, 5, 5\)"),
        (np.ones((1, 6, 5, 5)), "shape"),
        (3.0, r"shape \(\)"),
        ([[1, 2], [3]], "differ in length"),
        (np.ones((5, 5), complex), "numbers or text"),
        (pd.Series(AGE, NODES), "has labels"),
        (pd.DataFrame(drawn(5, 5)), "has labels"),
        (np.where(np.eye(5, k=1), np.nan, 1), "no value for 'a' → 'b'"),
        (np.where(np.eye(5, k=1), np.inf, 1), "no value for 'a' → 'b'"),
        (np.ma.array(drawn(5, 5), mask=np.eye(5, k=1)), "no value for 'a' → 'b'"),
        (AGE, "covariate of nodes"),
    ],
)
def test_a_wrong_array_is_refused(net, x, message):
    with pytest.raises(ls.InputError, match=message):
        build_design("x", net, {"x": x})


def test_an_unknown_name_is_refused_and_an_unused_array_is_not_read(net):
    with pytest.raises(ls.InputError, match="Did you mean 'age'"):
        build_design("sender(ages)", net, {"age": AGE})
    assert build_design("sender(age)", net, {"age": AGE, "other": np.ones(3)}).blocks[1]


def test_values_may_be_missing_where_nothing_is_observed(net):
    observed = drawn(*net.shape) > 1.2
    x = np.where(observed & ~np.eye(5, dtype=bool), drawn(*net.shape), np.nan)
    table = tidy(x, "time", "sender", "receiver")
    assert_same_design("x", net.with_observed(observed), {"x": x}, table)


def test_an_undirected_network_needs_a_symmetric_array(undirected):
    x = symmetric(drawn(5, 5))
    assert_same_design("x", undirected, {"x": x}, tidy(x, "sender", "receiver"))
    for wrong in (np.triu(x), AGE[None, :, None]):
        with pytest.raises(ls.InputError, match="both directions, and is not for 'a' and 'b'"):
            build_design("x", undirected, {"x": wrong})


def test_a_dictionary_with_keys_is_still_a_table(net, people):
    for columns in (
        {"node": NODES[::-1], "age": AGE[::-1]},
        {"who": NODES[::-1], "age": AGE[::-1]},
        people.to_dict("series"),
        people.to_dict("dict"),
    ):
        assert_same_design("sender(age)", net, columns, people)
    weather = {"date": np.arange(6)[::-1], "x": drawn(6)[::-1]}
    assert_same_design("x", net, weather, tidy(drawn(6), "time"))
    with pytest.raises(ls.InputError, match="more than one row"):
        build_design("sender(age)", net, {"node": list("aabcd"), "age": AGE})


def test_codes_of_groups_are_not_taken_for_numbered_nodes():
    network, age = plain_network(), drawn(6)
    table = pd.DataFrame({"node": range(6), "age": age})
    assert_same_design("node(age)", network, {"age": age, "team": np.arange(6) % 4}, table)
    codes = {"team": np.arange(6) % 3, "floor": np.arange(6) // 2}
    assert_same_design("node(age)", network, {"age": age} | codes, table)


def test_a_fit_is_saved_forecast_and_updated_as_with_tables(tmp_path):
    whole, x, age = plain_network(intervals=10), symmetric(drawn(10, 6, 6)), drawn(6)
    model = {"dim": 0, "family": "poisson", "effects": "x + node(age)"}
    tables = [cell_table(x.shape, x=x), pd.DataFrame({"node": range(6), "age": age})]
    expected = ls.fit(whole[:8], covariates=tables, **model)
    ls.fit(whole[:8], covariates={"x": x[:8], "age": age}, **model).save(tmp_path / "fit")
    fit = ls.load(tmp_path / "fit")
    assert_allclose(fit.coefficients, expected.coefficients, rtol=1e-9)
    assert_allclose(fit.predict([(0, 1)]).rate, expected.predict([(0, 1)]).rate, rtol=1e-9)
    later = {"covariates": {"x": x, "age": age}}
    assert_allclose(fit.forecast(2, **later).rates(), expected.forecast(2).rates(), rtol=1e-9)
    assert_allclose(fit.update(whole[8:], **later).rates(), expected.update(whole[8:]).rates())
    with pytest.raises(ls.InputError, match="fitted intervals as well"):
        fit.forecast(2, covariates={"x": x[8:]})
    with pytest.raises(ls.InputError, match="different values"):
        fit.forecast(1, covariates={"x": x[8:9]})
