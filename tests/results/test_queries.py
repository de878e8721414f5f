"""`predict` and `partners`, against the arrays over all cells."""

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from tests.results.examples import INTERVALS


@pytest.mark.parametrize("name", ["lively", "filtered", "rich"])
def test_predictions_are_entries_of_the_dense_answers(name, request):
    fit = request.getfixturevalue(name)
    k, i, j = np.array([[3, 0, 7, 0], [4, 0, 1, 5], [1, 2, 4, 2]])
    labels = np.array(fit.nodes)
    asked = pd.DataFrame({"receiver": labels[j], "sender": labels[i], "interval": k, "own": 1})
    table = fit.predict(asked.set_axis([9, 9, 2, 0]), level=0.8)
    assert list(table) == [*asked, "rate", "lower", "upper"] and list(table.index) == [9, 9, 2, 0]
    expected = np.array([fit.rates(), *fit.rate_interval(0.8)])[:, k, i, j]
    np.testing.assert_allclose(table[["rate", "lower", "upper"]].T, expected)


def test_pairs_without_an_interval_get_every_one(lively, tmp_path):
    table = lively.predict([("a", "c"), ("f", "b")])
    assert table.interval.tolist() == 2 * list(range(INTERVALS))
    np.testing.assert_allclose(table.rate, lively.rates()[:, [0, 5], [2, 1]].T.ravel())
    (tmp_path / "pairs.csv").write_text("sender,receiver\na,c\nf,b\n")
    np.testing.assert_array_equal(lively.predict(tmp_path / "pairs.csv").rate, table.rate)
    assert lively.predict([]).shape == (0, 6)


def test_partners_are_those_with_the_highest_rates(lively):
    rates, labels = lively.rates(), np.array(lively.nodes)
    table = lively.partners("c", 3)
    assert table.partner.tolist() == labels[np.argsort(-rates[-1, 2])[:3]].tolist()
    pd.testing.assert_frame_equal(table, lively.predict(table))
    table = lively.partners("c", 99, interval=2, role="receiver")
    np.testing.assert_allclose(table.rate, np.sort(rates[2, :, 2])[:0:-1])
    assert set(table.receiver) == {"c"} and set(table.interval) == {2}


def test_a_node_has_no_partners_while_it_is_absent(rich):
    assert rich.partners(5, interval=0).empty and len(rich.partners(5, interval=1)) == 5


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit: fit.predict([("a", "z")]), "no node 'z'"),
        (lambda fit: fit.predict([("a", "a")]), "to itself"),
        (lambda fit: fit.predict([("a", "b", 8)]), "No interval starts at 8"),
        (lambda fit: fit.predict([("a",)]), "list of"),
        (lambda fit: fit.predict(pd.DataFrame({"x": ["a"], "y": ["b"]})), "sender and receiver"),
        (lambda fit: fit.predict([("a", "b")], level=95), "level"),
        (lambda fit: fit.partners("z"), "no node 'z'"),
        (lambda fit: fit.partners("a", 0), "k must"),
        (lambda fit: fit.partners("a", role="friend"), "role must"),
    ],
)
def test_bad_questions_are_refused(lively, question, message):
    with pytest.raises(ls.InputError, match=message):
        question(lively)
