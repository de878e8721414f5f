"""One rule names an interval everywhere. The answers are read off the arrays over all cells."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lsrem_jax as ls
from lsrem_jax import at_place, at_time
from lsrem_jax.effects.design import build_design
from lsrem_jax.network.time.axis import TimeAxis
from lsrem_jax.network.time.naming import interval_slice, intervals_of
from lsrem_jax.network.time.timeline import Timeline
from lsrem_jax.results.analysis import Analysis

pytestmark = pytest.mark.filterwarnings("error::lsrem_jax.errors.AmbiguousIntervalWarning")


def starting_at(fit, first):
    """The same estimates for the times first, first + 1, ..."""
    edges = first + fit.network.edges
    timeline = Timeline.over(TimeAxis(), edges, (edges[0], edges[-1]), None)
    network = dataclasses.replace(fit.network, _timeline=timeline)
    problem = dataclasses.replace(fit._analysis.problem, network=network)
    design = build_design("1", network)
    return ls.Fit(Analysis(dataclasses.replace(problem, design=design), fit._analysis.outcome))


@pytest.fixture(scope="module")
def from_one(plain):
    return starting_at(plain, 1)


def drawn(picture):
    def place(fit, *interval):
        title = picture(fit, *interval, ax=Figure().add_subplot()).get_title()
        return next(k for k, x in enumerate(fit.network.intervals) if f"from {x}" in title)

    return place


def among(values, value):
    (place,) = np.flatnonzero(np.isclose(values, value, rtol=1e-9, atol=0))
    return place


#: Each gives the place of the interval that it was answered for.
QUESTIONS = {
    "predict": lambda fit, x: among(fit.rates()[:, 0, 1], fit.predict([(0, 1, x)]).rate[0]),
    "partners": lambda fit, x: among(fit.rates()[:, 0].max(1), fit.partners(0, interval=x).rate[0]),
    "graph": lambda fit, x: among(fit.positions[:, 0, 0], fit.to_networkx(x).nodes[0]["x1"]),
    "snapshot": drawn(ls.plots.snapshot),
    "groups": drawn(ls.plots.groups),
    "links": drawn(ls.plots.links),
}


def warned_once(question, *arguments):
    with pytest.warns(ls.AmbiguousIntervalWarning) as caught:
        answer = question(*arguments)
    (warning,) = (x for x in caught if x.category is ls.AmbiguousIntervalWarning)
    assert warning.filename == __file__
    return answer, str(warning.message)


@pytest.mark.parametrize("name", QUESTIONS)
def test_every_question_reads_a_number_alike(name, from_one, plain):
    question = QUESTIONS[name]
    place, message = warned_once(question, from_one, 3)
    assert place == 2
    for words in ("at place 2", "at time 4", "as the time", "ls.at_time(3)", "ls.at_place(3)"):
        assert words in message
    clear = [0, -1, 8, at_time(3), at_place(3)]
    assert [question(from_one, x) for x in clear] == [0, 7, 7, 2, 3]
    assert question(plain, 3) == 3


def test_a_value_does_not_depend_on_its_neighbours(from_one, tmp_path):
    rates = from_one.rates()[:, 0, 1]
    table, _ = warned_once(from_one.predict, [(0, 1, x) for x in (3, 0, 4, -2, 8.0)])
    np.testing.assert_allclose(table.rate, rates[[2, 0, 3, 6, 7]])
    (tmp_path / "pairs.csv").write_text("sender,receiver,interval\n0,1,3\n0,1,0\n")
    table, _ = warned_once(from_one.predict, tmp_path / "pairs.csv")
    np.testing.assert_allclose(table.rate, rates[[2, 0]])


def test_cells_and_whole_columns_can_be_explicit(from_one):
    rates = from_one.rates()[:, 0, 1]
    asked = pd.DataFrame({"sender": 0, "receiver": 1, "interval": [3, 1, 3]}, [7, 7, 2])
    for column, places in [
        (at_place(asked.interval), [3, 1, 3]),
        (at_time(asked.interval.to_numpy()), [2, 0, 2]),
        ([at_time(3), 0, at_place(3)], [2, 0, 3]),
    ]:
        table = from_one.predict(asked.assign(interval=column))
        np.testing.assert_allclose(table.rate, rates[places])
        assert table.interval.tolist() == [place + 1 for place in places]


def test_movers_read_both_ends_by_the_rule(from_one, plain):
    expected = plain.movers(2, 6).distance
    for table in (
        warned_once(from_one.movers, 3, 7)[0],
        from_one.movers(at_time(3), at_place(6)),
    ):
        np.testing.assert_array_equal(table.distance, expected)
    assert interval_slice(from_one.network, 0, 9) == interval_slice(plain.network, 0, 8)
    assert interval_slice(from_one.network, None, None) == slice(0, 8)


def test_a_forecast_names_its_own_intervals(plain):
    forecast = starting_at(plain, -7).forecast(3)
    rates = forecast.rates()[:, 0, 1]
    assert forecast.intervals.tolist() == [1, 2, 3]
    table, _ = warned_once(forecast.predict, [(0, 1, 1), (0, 1, 0)])
    np.testing.assert_allclose(table.rate, rates[[0, 0]])
    assert warned_once(lambda: forecast.partners(0, interval=2))[0].interval[0] == 2
    assert forecast.partners(0, interval=at_place(2)).interval[0] == 3


@pytest.mark.parametrize(
    "array",
    [
        lambda fit, *run: fit.rates(*run),
        lambda fit, *run: fit.rate_interval(0.9, *run)[0],
        lambda fit, *run: fit.residuals("deviance", *run),
        lambda fit, *run: fit.network.dense(*run),
    ],
)
def test_integers_slice_an_array_whatever_the_times(array, from_one):
    whole = array(from_one)
    part, message = warned_once(array, from_one, 3, 5)
    np.testing.assert_allclose(part, whole[3:5])
    assert "as the place" in message
    np.testing.assert_allclose(array(from_one, at_time(3), at_place(5)), whole[2:5])
    np.testing.assert_allclose(array(from_one, -2, 99), whole[-2:])
    np.testing.assert_allclose(array(from_one, 0, at_time(9)), whole)


def test_a_network_is_sliced_without_a_warning(from_one):
    assert from_one.network[3:5].intervals.tolist() == [4, 5]
    assert from_one.network[at_time(3) : at_time(5)].intervals.tolist() == [3, 4]


def test_defaults_and_the_packages_own_calls_are_places(plain, tmp_path):
    fit = starting_at(plain, -3)
    assert QUESTIONS["snapshot"](fit) == QUESTIONS["links"](fit) == QUESTIONS["groups"](fit) == 7
    assert len(fit.network.dense()) == len(fit.network.at_risk()) == len(fit.network.counts) == 8
    assert fit.to_networkx().nodes[0]["x1"] == fit.positions[-1, 0, 0]
    assert len(fit.rates()) == len(fit.rate_interval()[0]) == len(fit.residuals()) == 8
    assert fit.partners(0).interval[0] == 4
    ls.plots.residuals(fit, ax=Figure().add_subplot())
    ls.plots.report(fit, tmp_path / "report.html")
    fit.forecast(2).to_frame()


def test_dates_and_places_can_be_mixed():
    days = pd.to_datetime(["2010-01-01", "2011-06-01", "2012-06-01", "2013-12-31"])
    log = pd.DataFrame({"sender": "a", "receiver": "b", "time": days})
    network = ls.read_events(log).to_network("1Y")
    names = ["2011-01-01", 0, 2012, pd.Timestamp("2013"), -2, "1", at_time(np.datetime64("2011"))]
    assert intervals_of(network, pd.Series(names)).tolist() == [1, 0, 2, 3, 2, 1, 1]
    assert network.dense("2011-01-01", "2014-01-01").shape == (3, 2, 2)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit: fit.to_networkx(at_time(0)), "No interval starts at 0"),
        (lambda fit: fit.to_networkx(at_place(8)), "No interval is at place 8"),
        (lambda fit: fit.to_networkx(9), "from 0 to 7.*from 1 to 8"),
        (lambda fit: fit.to_networkx(2.5), "No interval starts at 2.5"),
        (lambda fit: fit.to_networkx([1, 2]), "No interval starts at"),
        (lambda fit: fit.partners(0, interval=[1, 2]), "one number|No interval"),
        (lambda fit: fit.predict([(0, 1, 0), (0, 1, None)]), "No interval starts at"),
        (lambda fit: fit.rates(at_time(0)), "No interval starts at 0"),
        (lambda fit: fit.rates(2010, 2012), "ls.at_time"),
        (lambda _: at_place(1.5), "whole number"),
        (lambda _: at_time(None), "number or a date"),
        (lambda _: at_time(at_place(1)), "number or a date"),
    ],
)
def test_bad_names_are_refused(question, message, from_one):
    with pytest.raises(ls.InputError, match=message):
        question(from_one)
