"""The tables of a two-mode fit: nine users and seven items that share their numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls

USERS, ITEMS = [f"user:{k}" for k in range(9)], [f"item:{k}" for k in range(7)]


@pytest.fixture(scope="module")
def fit():
    return ls.load(Path(__file__).parent / "data" / "format2.lsrem")


def test_tables_name_each_nodes_mode(fit):
    assert list(fit.nodes) == USERS + ITEMS
    for table in (fit.positions_table(), fit.activity()):
        assert table.node.tolist() == 5 * (USERS + ITEMS)
        assert table["mode"].tolist() == 5 * (["user"] * 9 + ["item"] * 7)
    assert (fit.activity().role == "sender").tolist() == 5 * ([True] * 9 + [False] * 7)
    assert list(fit.random_effects("sender").index) == USERS
    assert list(fit.random_effects("receiver").index) == ITEMS
    modes = fit.effects_table().groupby("term")["mode"].agg(set).to_dict()
    assert modes == {"intercept": {""}, "interval": {""}, "sender": {"user"}, "receiver": {"item"}}
    assert "two-mode (9 user and 7 item), 315 observed cells" in fit.summary()


def test_questions_cross_the_modes(fit):
    rates = fit.rates()
    assert np.count_nonzero(rates) == 315 and rates[:, :9, 9:].all()
    table = fit.predict(pd.DataFrame({"user": [1], "item": [1]}))
    np.testing.assert_allclose(table.rate, rates[:, 1, 10])
    assert set(fit.partners("user:1", 99).partner) == set(ITEMS)
    np.testing.assert_allclose(fit.partners("item:2", 99).rate, np.sort(rates[-1, :9, 11])[::-1])
    with pytest.raises(ls.InputError, match="no item 'user:2'"):
        fit.predict([("user:1", "user:2")])


def test_checks_count_only_pairs_across_the_modes(fit):
    table = fit.check(20)
    assert table.observed["share of zeros"] == pytest.approx(
        (fit.network.counts[:, :9, 9:] == 0).mean()
    )
    assert "share of ties returned" not in table.index
    assert not fit.simulate().counts[:, 9:].any()
