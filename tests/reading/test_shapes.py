"""Participants, directions, spells, mailboxes and seasons."""

import itertools
import mailbox
from collections import Counter
from email.message import EmailMessage

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lsrem_jax.cli.reading import BinningOptions, ReadingOptions, load_network
from lsrem_jax.errors import InputError
from lsrem_jax.reading.reader import read_events


def pairs(events):
    frame = events.to_frame()
    return " ".join(f"{i}>{j}" for i, j in zip(frame["sender"], frame["receiver"], strict=True))


@pytest.mark.parametrize("form", ["lists", "written lists", ";", " and ", ", ", "rows"])
def test_participants_give_all_their_pairs(form):
    random = np.random.default_rng(0)
    people = [random.choice(list("abcdefg"), random.integers(1, 6)).tolist() for _ in range(40)]
    frame = pd.DataFrame({"who": people, "year": 2000 + np.arange(40) % 3, "n": 1 + np.arange(40)})
    expected = Counter()
    for who, year, weight in frame.itertuples(index=False):
        for pair in itertools.combinations(sorted(set(who)), 2):
            expected[year - 2000, *pair] += weight
    options = {}
    if form == "rows":  # an id stands for another meeting in each year
        frame = (
            frame.assign(meeting=np.arange(40) // 3).explode("who").sample(frac=1, random_state=0)
        )
        options = {"group": "meeting"}
    elif form != "lists":
        frame["who"] = frame["who"].map(str if form == "written lists" else form.join)
    events = read_events(frame, participants="who", **options)
    net = events.to_network(1)
    found = {(t, net.nodes[i], net.nodes[j]): x for t, i, j, x in zip(*net.cells, strict=True)}
    assert (found, net.directed) == (expected, False)
    alone = [x for x in people if len(set(x)) == 1]
    rows = sum(map(len, alone)) if form == "rows" else len(alone)
    assert events.describe()["rows_left_out"] == {"no partner": rows}


def test_the_group_may_be_the_time_and_a_lone_participant_is_counted():
    frame = pd.DataFrame({"who": ["Moss, A", "Lund, B", "Park, C", None], "day": [1, 1, 2, 1]})
    events = read_events(frame, participants="who", group="day")
    assert pairs(events) == "Moss, A>Lund, B"
    assert events.describe()["nodes_left_out"] == {"no partner": 1}


@pytest.mark.parametrize("options", [{"participants": "i"}, {"split": ";"}])
def test_a_list_whose_pairs_would_not_fit_is_refused(saved, monkeypatch, options):
    many = ";".join(map(str, range(3000)))
    path = saved(f"i,j,t\n1;2,3,1\n{many},{many},2\n")
    monkeypatch.setenv("LSREM_MEMORY_GB", "0.2")
    with pytest.raises(
        InputError, match=r"(3,000 are in the list of line 3|events listed).*longest"
    ):
        read_events(path, separator=",", **options)


CALLS = "{},{},direction,time\na,b,Outgoing,1\na,c,Incoming,2\nb,c,missed,3\n"


@pytest.mark.parametrize(
    ("names", "options", "expected"),
    [
        ("owner other", {}, "a>b c>a c>b"),
        ("ego alter", {}, "a>b c>a c>b"),
        ("owner other", {"direction": False}, "a>b a>c b>c"),
        ("owner other", {"sender": "owner"}, "a>b a>c b>c"),
        ("owner other", {"sender": 1, "receiver": 2, "direction": 3}, "a>b c>a c>b"),
        ("from to", {}, "a>b a>c b>c"),
        ("caller_number callee_number", {}, "a>b a>c b>c"),
    ],
)
def test_incoming_rows_are_reversed_unless_it_is_said_who_sends(saved, names, options, expected):
    events = read_events(saved(CALLS.format(*names.split())), **options)
    assert pairs(events) == expected
    assert "-direction" in " ".join(events.notes) or options.get("direction") is False


def test_a_row_with_no_direction_is_counted(saved):
    facts = read_events(saved(CALLS.format("ego", "alter") + "a,d,,4\n")).describe()
    assert facts["rows_left_out"] == facts["nodes_left_out"] == {"no direction": 1}


@pytest.mark.parametrize("period", [(None, None), (3.5, 17), (-5, 40)])
def test_spells_count_by_their_overlap(period):
    random = np.random.default_rng(0)
    start = random.uniform(0, 20, 50)
    end = start + random.exponential(3, 50)
    low, high = period[0] or start[2:].min(), period[1] or max(end[[0, *range(3, 50)]].max(), 0)
    start[:2], end[1:3] = -np.inf, [np.inf, np.nan]
    i, weight = random.integers(0, 3, 50), random.integers(1, 4, 50)
    frame = pd.DataFrame({"i": i, "j": (i + 1) % 3, "onset": start, "stop": end, "n": weight})
    net = read_events(frame, until="stop").to_network(2, start=period[0], end=period[1])
    expected = np.zeros(net.shape)
    for k, (a, b) in enumerate(itertools.pairwise(np.clip(net.edges, low, high))):
        overlap = np.fmin(end, b) - np.maximum(start, a)
        np.add.at(expected[k], (i, (i + 1) % 3), weight * overlap.clip(0))
    assert net.span == (low, high)
    assert_allclose(net.counts, expected, atol=1e-7)


def test_spells_of_whole_days_count_days(saved):
    path = saved(
        "i,j,start,end\na,b,2024-01-20,2024-03-02\nb,c,2024-02-28,\nc,a,2024-02-01,2024-02-01\n"
        "a,c,2024-03-10,present\n"
    )
    net = load_network(path, ReadingOptions(until="end"), BinningOptions("1M"))
    assert net.counts[:, [0, 1, 0], [1, 2, 2]].T.tolist() == [[12, 29, 1], [0, 2, 10], [0, 0, 1]]
    events = read_events(path, until="end")
    assert events.describe()["rows_left_out"] == {"no length": 1}
    assert events.to_frame()["end"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("spell", "interval", "counts"),
    [("1600000000,1600090000", "1D", [41600, 48400]), ("-Inf,4", 1, [1]), ("2,", 1, [1])],
)
def test_spells_keep_round_edges_and_an_open_one_is_never_lost(saved, spell, interval, counts):
    net = read_events(saved(f"i,j,start,end\na,b,{spell}\n"), time=3, until=4).to_network(interval)
    assert net.counts[:, 0, 1].tolist() == counts


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("i,j,t,e\na,b,1,2\na,b,5,4\n", {"until": "e"}, "line 3 .* ends before it starts"),
        ("i,j,t,e\na,b,1,1\n", {"until": "e"}, "ends as it starts"),
        ("i,j,t\na,b,1\n", {"time": "t", "until": "t"}, "column of its own"),
        ("i,j,t\na,b,1\n", {"group": "i"}, "needs participants"),
        ("i,j,t\na,b,1\n", {"participants": "i", "receiver": "j"}, "no sender, receiver"),
        ("i,j,t\na,b,1\n", {"participants": "i"}, "no second participant"),
        ('i,t\n"a, b and c",1\n', {"participants": "i"}, "--split"),
        (CALLS.format("ego", "alter") + "a,b,both,4\n", {}, "'both' in line 5.*--no-direction"),
    ],
)
def test_what_a_shape_refuses(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        read_events(saved(text), **options)


@pytest.mark.parametrize("kind", [mailbox.mbox, mailbox.Maildir])
def test_mailboxes(tmp_path, kind):
    box = kind(tmp_path / "mail")
    for sender, to, cc, date in [
        ('"Moss, Zoë" <A@x.org>', "Bob <b@x.org>, " * 9 + "c@x.org", "d@x.org", "1 Jan 2024 10:00 +0100"),
        ("b@x.org", "undisclosed-recipients:;", "a@x.org", "Tue, 2 Jan 2024 10:00:00 -0000"),
        ("c@x.org", "a@x.org", "", None),
    ]:  # fmt: skip
        message = EmailMessage()
        for key, value in {"From": sender, "To": to, "Cc": cc, "Date": date}.items():
            if value:
                message[key] = value
        message.set_content("From here on\nFrom: e@x.org\nTo: f@x.org\n")
        box.add(message)
    box.close()
    events = read_events(tmp_path / "mail")
    assert sorted(pairs(events).replace("@x.org", "").split()) == ["a>b", "a>c", "a>d", "b>a"]
    facts = events.describe()
    assert (facts["start"], facts["incomplete_rows"]) == ("2024-01-01T09:00:00+00:00", 1)
    assert len(read_events(tmp_path / "mail", receiver="to")) == 2


@pytest.mark.parametrize(
    ("times", "start"),
    [
        (["2011-12", "2012-13"], 2011),
        (["1999/00", "2000/01", "2001"], 1999),
        (["1999–2000", None, "2003–2004"], 1999),
        (["2011-12", "2012-01"], "2011-12-01T00:00:00"),
    ],
)
def test_seasons_are_told_from_months(times, start):
    assert read_events({"i": "a", "j": "b", "t": times}).describe()["start"] == start
