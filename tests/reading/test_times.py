"""Reading times, and binning them."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lsrem_jax.errors import InputError
from lsrem_jax.reading.reader import read_events
from lsrem_jax.tabular import table as tables


def events_at(times, **options):
    return read_events(pd.DataFrame({"sender": "a", "receiver": "b", "time": times}), **options)


def totals(net):
    return net.counts.sum(axis=(1, 2)).tolist()


@pytest.mark.parametrize(
    ("times", "options", "first"),
    [
        (["2024-02-01", "2024-02-13 10:00"], {}, "2024-02-01T00:00:00"),
        (["2024/2/1 9:05"], {}, "2024-02-01T09:05:00"),
        (["01/02/2024", "13/02/2024"], {}, "2024-02-01T00:00:00"),
        (["01/02/2024 2:30 PM", "01/13/2024 9:00 AM"], {}, "2024-01-02T14:30:00"),
        (["01.02.24"], {"date_order": "dmy"}, "2024-02-01T00:00:00"),
        (["1 Feb 2024", "March 3, 2024"], {}, "2024-02-01T00:00:00"),
        (["Thu, 01 Feb 2024 10:00:00 -0800 (PST)"], {}, "2024-02-01T10:00:00-08:00"),
        (["2024-02-01T10:00:00.5Z"], {}, "2024-02-01T10:00:00.500000+00:00"),
        (["2024-02-01T23:00Z"], {"timezone": "Asia/Tokyo"}, "2024-02-02T08:00:00+09:00"),
        (["2024-02-01 10:00+01:00", "2024-07-01 10:00+02:00"], {}, "2024-02-01T10:00:00+01:00"),
        (["Thu Feb 01 10:00:00 +0000 2024"], {}, "2024-02-01T10:00:00+00:00"),
        (["2024Q2"], {}, "2024-04-01T00:00:00"),
        (["2024-W05"], {}, "2024-01-29T00:00:00"),
        (["2024-02"], {}, "2024-02-01T00:00:00"),
        (["01|02|2024"], {"time_format": "%d|%m|%Y"}, "2024-02-01T00:00:00"),
        ([20240201], {}, "2024-02-01T00:00:00"),
        ([1706745600], {}, "2024-02-01T00:00:00+00:00"),
        ([1706745600_250], {}, "2024-02-01T00:00:00.250000+00:00"),
        ([45323.5], {"time_unit": "excel"}, "2024-02-01T12:00:00"),
        (pd.period_range("2024-02", periods=2, freq="M"), {}, "2024-02-01T00:00:00"),
        (["10:30:15"], {}, 37815),
        ([1999], {}, 1999),
        (["15MAR55", "1 January 03"], {}, "1955-03-15T00:00:00"),
        (["March 15, '72 10:30"], {}, "1972-03-15T10:30:00"),
        (["Wed, 15 Mar 72 10:00:00 -0800"], {}, "1972-03-15T10:00:00-08:00"),
        (["15MAR72:10:30:00"], {}, "1972-03-15T10:30:00"),
        (["Mar 72", "Apr-01"], {}, "1972-03-01T00:00:00"),
        (["72-Mar-15"], {"date_order": "ymd"}, "1972-03-15T00:00:00"),
        (["15-Mar-24"], {}, "2024-03-15T00:00:00"),
        (["15-Mar-24"], {"first_year": 1900}, "1924-03-15T00:00:00"),
        (["15/03/65"], {}, "1965-03-15T00:00:00"),
        (["65|03"], {"time_format": "%y|%m"}, "1965-03-01T00:00:00"),
    ],
)
def test_ways_to_write_a_time(times, options, first):
    assert events_at(times, **options).describe()["start"] == first


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024", "03/04/2024"], "ambiguous.*date_order"),
        (["13/02/24"], "ambiguous"),
        (["Mar-15", "Apr-16"], "'Mar-15'"),
        (["72-Mar-15"], "cannot be read"),
        (["13/02/2024", "02/14/2024"], "not a date in the order"),
        (["2024-01-02", "2024-13-02"], "'2024-13-02' in row 1"),
        (["2024-01-02", "today"], "'today'"),
        (["2024-01-02 10:00 EST"], "cannot be read"),
        (["2 Jan 2024 10:00 GMT+1"], "cannot be read"),
        (["2024-01-02 10:00Z", "2024-01-02 11:00"], "timezone="),
        ([1706745600, 1706745600_000, 1706745700_000], "another unit"),
        ([1.0, np.inf], "infinite"),
    ],
)
def test_unclear_times_are_refused(times, message):
    with pytest.raises(InputError, match=message):
        events_at(times)


@pytest.mark.parametrize("head", ["", "from to time\n", "from to date time\n"])
def test_a_date_and_a_clock_in_two_columns(saved, head):
    events = read_events(saved(head + "a b 2024-02-01 10:30:00\nb a 2024-02-02 11:00:00\n"))
    assert events.describe()["start"] == "2024-02-01T10:30:00"


def test_a_late_zone_in_a_long_file_is_not_lost(saved, monkeypatch):
    monkeypatch.setattr(tables, "_HEAD_ROWS", 5)
    text = "i,j,t\n" + "a,b,2024-02-01 10:30:00\n" * 20
    assert read_events(saved(text)).describe()["end"] == "2024-02-01T10:30:00"
    with pytest.raises(InputError, match="timezone="):
        read_events(saved(text + "a,b,2024-02-01 10:30:00Z\n"))


def test_days_follow_daylight_saving():
    hours = pd.date_range("2024-03-30", "2024-04-01 23:00", freq="h", tz="Europe/Zurich")
    for events in (events_at(hours), events_at(hours.astype(str))):
        net = events.to_network("1D")
        assert totals(net) == [24, 23, 24]
        assert_allclose([net.lengths, net.coverage], [[1, 23 / 24, 1]] * 2)


@pytest.mark.parametrize(
    ("interval", "first"),
    [
        *[("7D", "2024-02-14"), ("1W", "2024-02-12"), ("month", "2024-02-01")],
        ("1Q", "2024-01-01"),
        (pd.offsets.YearBegin(month=7), "2023-07-01"),
        (pd.offsets.YearEnd(month=6), "2023-07-01"),
        ("Y-JUN", "2023-07-01"),
        (pd.offsets.QuarterBegin(startingMonth=2), "2024-02-01"),
        (pd.offsets.QuarterEnd(startingMonth=2), "2023-12-01"),
        (pd.offsets.Week(weekday=2), "2024-02-14"),
        ("2W-THU", "2024-02-08"),
        (pd.DateOffset(months=1), "2024-02-01"),
        (np.timedelta64(1, "M"), "2024-02-01"),
        (np.timedelta64(1, "Y"), "2024-01-01"),
    ],
)
def test_where_calendar_intervals_begin(interval, first):
    net = events_at(["2024-02-14 10:00", "2024-05-01 09:00"]).to_network(interval)
    assert net.intervals[0] == pd.Timestamp(first)


def test_an_anchor_holds_beside_a_stated_start():
    net = events_at(["2024-02-14", "2024-08-01"]).to_network("YS-JUL", start="2024-01-01")
    assert net.intervals.strftime("%Y-%m").tolist() == ["2023-07", "2024-07"]
    assert net.coverage[0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("freq", ["Y-JUN", "Q-NOV", "W-WED"])
def test_periods_are_their_own_intervals(freq):
    periods = pd.period_range("2020-08-05", periods=4, freq=freq)
    net = events_at(periods).to_network()
    assert (net.intervals.tolist(), totals(net)) == (periods.start_time.tolist(), [1] * 4)
    assert_allclose(net.coverage, 1, atol=0.03)


def test_two_digit_years_get_a_note():
    events = events_at(["15-Mar-72", "02-Jun-75", "20-Jan-78", "09-Nov-84"])
    assert events.to_frame()["time"].dt.year.tolist() == [1972, 1975, 1978, 1984]
    assert "1940 to 2039" in events.notes[0]
    assert not events_at(["15-Mar-1972"]).notes


def test_intervals_are_half_open_despite_rounding():
    net = events_at([k / 10 for k in range(40)]).to_network(0.1)
    assert totals(net) == [1] * 40
    assert_array_equal([net.lengths, net.coverage], 1)
    assert_array_equal(net.events.time, net.edges[:-1])


@pytest.mark.parametrize(
    ("times", "interval", "coverage"),
    [
        ([1970, 1980, 1990], 10, [1, 1, 1]),
        ([1970, 1980, 1990], "20Y", [1, 0.5]),
        (range(2000, 2007), 5, [1, 0.4]),
        (range(2000, 2006), 5, [1, 0.2]),
        (pd.date_range("2024-01-01", periods=10), "7D", [1, 3 / 7]),
        (pd.date_range("2024-01-01", periods=15, freq="B"), "1W", [1, 1, 1]),
        (["2023-01-31", "2023-03-31"], "1M", [1, 28 / 31, 1]),
        (np.linspace(0.25, 3.5, 3000), 1, [0.75, 1, 1, 0.5]),
        (np.linspace(0, 3, 3000), 1, [1, 1, 1, 0.01]),
    ],
)
def test_the_default_period(times, interval, coverage):
    assert_allclose(events_at(times).to_network(interval).coverage, coverage, atol=0.003)


def test_a_stated_period_and_stated_edges():
    events = events_at([0, 1, 4, 5, 9, 10])
    net = events.to_network(4, start=1, end=10)
    assert (totals(net), net.span, net.coverage.tolist()) == ([2, 1, 1], (1, 10), [1, 1, 0.25])
    assert "Left out 2 events" in net.notes[0]
    assert totals(events.between(1, 9).to_network(4)) == [2, 1]
    assert totals(events.to_network(1, start=20, end=22)) == [0, 0]
    net = events.to_network([0, 2, 4, 10])
    assert (totals(net), net.lengths.tolist()) == ([2, 0, 3], [1, 1, 3])


def test_history_keeps_the_events_before_the_start():
    events = events_at([0, 1, 2, 5, 6, 9])
    for net in (
        events.to_network(2, start=4, history=True),
        events.between(1).between(4).to_network(2, history=True),
        events.to_network([4, 6, 8, 10], history=True),
    ):
        assert (totals(net), net._history.time.tolist()) == ([1, 1, 1], [0, 1, 2])
    assert events.to_network(2, start=4)._history is None


def test_durations_on_bare_numbers():
    assert totals(events_at([30_000, 86_399, 86_400]).to_network("1D")) == [2, 1]
    assert totals(events_at([1, 23, 24], time_unit="h").to_network("1D")) == [2, 1]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2023-01-01 00:00:01", "2024-01-01"], {"interval": "1s"}, "31,536,000 intervals.*GB"),
        (["2023-01-01", "2023-01-09"], {"interval": 7}, "bare number counts seconds"),
        ([2001, 2002], {"interval": "7D"}, "years"),
        ([45_000, 45_100], {"interval": "7D"}, "excel"),
        ([1, 2], {"interval": "1m"}, "minutes or months"),
        ([1, 2], {"interval": "W-WED"}, "needs dates"),
        ([1, 2], {"interval": np.timedelta64(1)}, "not a length"),
        ([1, 2], {"interval": 0}, "not a length"),
        ([1, 2], {"interval": [3, 1]}, "rising"),
        ([1, 2], {"start": 2, "end": 1}, "after its start"),
        ([1, 2], {"start": 5}, "no events"),
        ([1, 2], {"start": "2024-01-01"}, "bare numbers"),
    ],
)
def test_impossible_intervals_are_refused(times, options, message):
    with pytest.raises(InputError, match=message):
        events_at(times).to_network(**options)


def test_the_busiest_nodes():
    frame = pd.DataFrame({"i": ["n10", "n2", "n2", "x"], "j": ["n2", "n10", "y", "n10"], "t": 1})
    events = read_events(frame).busiest(2)
    assert (events.nodes, len(events)) == (("n2", "n10"), 2)


@pytest.mark.parametrize(("weighted", "nodes"), [(False, 30), (True, 30), (False, 150)])
def test_many_events_equal_a_plain_tally(weighted, nodes):
    rng = np.random.default_rng(0)
    i, j, t, w = (rng.integers(0, top, 300_000) for top in (nodes, nodes, 1000, 3))
    frame = pd.DataFrame({"i": i, "j": j, "t": t, "w": w if weighted else 1})
    expected = np.zeros((143, nodes, nodes))
    np.add.at(expected, (t // 7, i, j), frame["w"] * (i != j))
    assert_array_equal(read_events(frame).to_network(7).counts, expected)


NODE = st.integers(0, 4)
EVENTS = st.lists(st.tuples(NODE, NODE, st.integers(-50, 500)), max_size=30)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(EVENTS, st.integers(1, 90), st.booleans(), st.sampled_from([1e-3, 0.1, 1 / 60, 1000]))
def test_binning_loses_nothing_whatever_the_order_and_unit(rows, width, directed, unit):
    frame = pd.DataFrame([(0, 1, 7), *rows], columns=["i", "j", "t"])
    net = read_events(frame).to_network(width, directed)
    first = frame["t"].min() // width
    expected = Counter(
        (t // width - first, *((i, j) if directed else sorted((i, j))))
        for i, j, t in frame.itertuples(index=False)
        if i != j
    )
    cells = {
        (k, net.nodes[i], net.nodes[j]): value for k, i, j, value in zip(*net.cells, strict=True)
    }
    assert cells == expected
    assert ((net.coverage > 0.005) & (net.coverage <= 1)).all()
    assert net.span[0] <= net.events.time[0] <= net.events.time[-1] < net.span[1]

    reordered = read_events(frame[::-1]).to_network(width, directed)
    assert_array_equal(reordered.events, net.events)
    rescaled = read_events(frame.assign(t=frame["t"] * unit)).to_network(width * unit, directed)
    for other in (reordered, rescaled):
        assert other.nodes == net.nodes
        assert_array_equal(other.counts, net.counts)
        assert_allclose(other.coverage, net.coverage, rtol=1e-6)
