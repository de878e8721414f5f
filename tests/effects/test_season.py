import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lsrem_jax import effects
from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.reading.reader import read_events


def dated(interval, start, end, zone=None):
    times = pd.date_range(start, end, periods=9)[1:-1].floor("s").astype(str)
    events = read_events(pd.DataFrame({"from": "a", "to": "b", "time": times}), timezone=zone)
    return events.to_network(interval, start=start, end=end)


def phases(design):
    block = design.blocks[1]
    return [block.labels[k] for k in block.index.ravel()]


@pytest.mark.parametrize(
    ("interval", "period", "start", "end", "layout"),
    [
        ("1D", "7D", "2024-03-20", "2024-11-03", "%a"),
        ("1h", "1D", "2024-03-29 09:30", "2024-04-02 09:30", "%H:%M"),
        ("1h", "24h", "2024-10-25", "2024-10-29", "%H:%M"),
        ("1h", "1W", "2024-10-20", "2024-10-27", "%a %H:%M"),
        ("1M", "1Y", "2021-05-01", "2024-02-01", "%b"),
    ],
)
def test_phases_follow_the_local_clock_into_the_future(interval, period, start, end, layout):
    net = dated(interval, start, end, "Europe/Zurich")
    design = build_design(effects.season(period), net)
    assert design.blocks[1].kind == "random"
    assert phases(design) == list(net.intervals.strftime(layout))
    longer, n = net.extended(30), net.shape[0]
    later = Design.from_arrays(*design.to_arrays(), net).apply(longer, start=n)
    assert later.blocks[1].labels == design.blocks[1].labels
    assert phases(later) == list(longer.intervals[n:].strftime(layout))


def test_an_interval_shares_in_the_phases_that_it_spans():
    net = Network.from_counts(np.ones((5, 2, 2)), lengths=[1, 0.5, 1, 4.5, 1])
    block = build_design("season(3)", net).blocks[1]
    expected = [[1, 0, 0], [0, 1, 0], [0, 0.5, 0.5], [2 / 4.5, 1 / 4.5, 1.5 / 4.5], [0, 1, 0]]
    assert_allclose(block.columns[:, :, 0, 0].T, expected)
    coarse = build_design("season(6, k=2)", Network.from_counts(np.ones((8, 2, 2)))).blocks[1]
    assert_array_equal(coarse.index.ravel(), [0, 0, 0, 1, 1, 1, 0, 0])


def test_the_spellings_agree():
    net = dated("1D", "2024-01-01", "2024-02-01")
    for text in ("season(7D)", "season(period='7D')", effects.season("7D")):
        assert build_design(text, net).formula == "season('7D')"


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("season('1D')", "1 times a typical interval"),
        ("season('7D', k=14)", "14 phases need"),
        ("season(7)", "write a duration"),
        ("season('often')", "not a length of time"),
        ("season(x)", "needs a period"),
        ("time:season('7D')", "a term of its own"),
    ],
)
def test_a_period_that_cannot_be_resolved_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        build_design(term, dated("1D", "2024-01-01", "2024-02-01"))
