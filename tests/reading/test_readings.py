"""Choosing among the readings of a table, and saying what was read."""

import pickle

import numpy as np
import pandas as pd
import pytest

from lsrem_jax.errors import InputError
from lsrem_jax.reading.reader import read_events
from lsrem_jax.tabular import table as tables

ROWS = 60
RANDOM = np.random.default_rng(0)
FIRST = RANDOM.integers(0, 8, ROWS)
SECOND = (FIRST + RANDOM.integers(1, 8, ROWS)) % 8
SECONDS = np.sort(RANDOM.integers(0, 10**7, ROWS))
NAMES = np.array(["ann", "bo", "cy", "di", "ed", "flo", "gus", "hal"])
VALUES = {
    "i": NAMES[FIRST],
    "j": NAMES[SECOND],
    "i number": FIRST + 301,
    "j number": SECOND + 301,
    "i class": np.array(list("LLRRLRLR"))[FIRST],
    "j class": np.array(list("LLRRLRLR"))[SECOND],
    "date": (1_600_000_000 + SECONDS).astype("datetime64[s]"),
    "later": (1_600_000_000 + SECONDS + RANDOM.integers(1, 10**5, ROWS)).astype("datetime64[s]"),
    "unix": 1_600_000_000 + SECONDS,
    "seconds": SECONDS / 1000,
    "half": 1 + (SECONDS > 5e6),
    "year": 2001 + np.arange(ROWS) // 20,
    "price": RANDOM.integers(10**9, 10**11, ROWS),
    "small": RANDOM.integers(0, 6, ROWS),
    "other small": RANDOM.integers(0, 6, ROWS),
    "word": RANDOM.choice(["call", "text", "visit"], ROWS),
    "flag": RANDOM.integers(0, 2, ROWS),
    "other flag": RANDOM.integers(0, 2, ROWS),
    "constant": "web",
}


def table(layout):
    """From 'name=kind of values, ...'. The sender, receiver and time are marked by 1, 2 and 3."""
    cells = [x.strip().rpartition("=") for x in layout.split(",")]
    frame = pd.DataFrame({name: VALUES[kind.rstrip("123")] for name, _, kind in cells})
    return frame, [name for k in "123" for name, _, kind in cells if kind.endswith(k)]


@pytest.mark.parametrize(
    "layout",
    [
        "nonce=small, index=other small, from_address=i1, to_address=j2, gas_price=price, block_timestamp=unix3",
        "date=date3, home_score=small, away_score=other small, away_team=j2, home_team=i1",
        "Date=date3, FTHG=small, HomeTeam=i1, AwayTeam=j2",
        "hometeam=i number1, awayteam=j number2, gameday=date3",
        "tourney_date=date3, winner_hand=i class, winner_id=i number1, winner_name=i, loser_hand=j class, loser_id=j number2, loser_name=j",
        "winner=i number1, loser=j number2, round=word, played=date3",
        "ended_at=later, started_at=date3, start_station_id=i number1, end_station_id=j number2",
        "pickup_datetime=date3, dropoff_datetime=later, PULocationID=i number1, DOLocationID=j number2",
        "src_port=small, dst_port=other small, src_ip=i1, dst_ip=j2, ts=seconds3",
        "step=half3, nameOrig=i1, nameDest=j2",
        "iso_o=i1, iso_d=j2, year=year3",
        "Conf1=i class, Conf2=j class, Team1=i1, Team2=j2, season=year3",
        "source=constant, from=i1, to=j2, time=unix3",
        "Period=half, Start Frame=small, Start Time [s]=seconds3, From=i1, To=j2, Start X=small",
        "year=year3, from=i1, to=j2, birth_date=later",
        "sender_flag=flag, target_flag=other flag, wer=i1, wem=j2, wann=date3",
        "V1=small, V2=other small, V3=word, wer=i1, wem=j2, wann=date3",
    ],
)  # fmt: skip
def test_names_come_before_values(layout):
    frame, expected = table(layout)
    assert list(read_events(frame).describe()["roles"].values()) == [*expected, None]


@pytest.mark.parametrize(
    "layout",
    [
        "from_address=i1, to_address=j2, gas_price=price3",
        "home_team=i1, away_team=j2, attendance=small3",
        "from=i1, to=j2, travel_time=small3",
        "from=i1, to=j2, period=half, match_time=seconds3",
        "from=i1, to=j2, week=small, gameday=date3",
        "from=i1, to=j2, date=date3, time=small",
        "from=i1, to=j2, year=year3, month=small",
        "sender=i1, subject=word2, kind=i class, date=date3",
        "user=i number1, item=word2, tag1=i, tag2=j, date=date3",
        "sender=i1, subject=word2, date=date3",
        "onset=seconds3, tail=i number1, terminus=small2",
        "home_score=small1, away_score=other small2, venue=word, date=date3",
        "a=constant, b=constant, subject=i1, behaviour=word2, time=seconds3",
    ],
)
def test_a_weak_guess_is_a_question_that_lists_the_reading(layout):
    frame, (sender, receiver, time) = table(layout)
    with pytest.raises(InputError) as caught:
        read_events(frame)
    assert f"sender={sender!r}, receiver={receiver!r}, time={time!r}" in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("text", "time", "two_mode"),
    [
        ("i,j,t,date\na,b,1,2001-01-01\nb,a,2,2001-02-01\nb,c,3,2001-03-01", "t", False),
        ("user,item,time,direction\na,x,1,in\nb,x,2,out\nb,y,3,in\nc,y,4,out", "time", True),
        ("u,i,ts\n0,0,0\n1,1,36\n1,1,77\n2,2,131\n3,3,160", "ts", True),
        ("dl,n,from,to,time\n1,1,a,b,1", "time", False),
    ],
)
def test_tables_that_only_resemble_another_kind(saved, text, time, two_mode):
    facts = read_events(saved(text)).describe()
    assert (facts["roles"]["time"], facts["two_mode"]) == (time, two_mode)
    assert facts["events"] == text.count("\n")


def test_a_column_that_is_constant_only_in_the_first_rows_has_a_role(saved, monkeypatch):
    monkeypatch.setattr(tables, "_HEAD_ROWS", 10)
    path = saved(table("i=i, j=j, w=half, t=year")[0].to_csv(index=False, header=False))
    assert read_events(path).to_frame()["time"].tolist() == VALUES["year"].tolist()


@pytest.mark.parametrize(("name", "weight"), [("word_count", None), ("call_count", "call_count")])
def test_a_size_is_no_number_of_events(name, weight):
    events = read_events(table(f"from=i, to=j, date=date, {name}=half")[0])
    assert events.describe()["roles"]["weight"] == weight
    assert name in " ".join(events.notes)


@pytest.mark.parametrize(
    ("cells", "nodes"),
    [(["b", "c", "b;ltd"], 4), (["b", "b;c", "c;d"], 4), (["b", "c", "b;c"], 3), (["b;x", "c;y", "b"], 4)],
)  # fmt: skip
def test_a_mark_separates_only_if_all_parts_of_some_cell_are_seen_elsewhere(cells, nodes):
    assert len(read_events({"i": ["a"] * 3, "j": cells, "t": [1, 2, 3]}).nodes) == nodes


def test_every_row_and_node_is_accounted_for(saved):
    path = saved(
        "from,to,time,n,kind\na,b,1,2,call\na,b,2,1,call\nb,c,3,1,call\nc,d,4,1,call\n"
        "e,a,5,1,text\nf,,6,1,call\ng,g,2,1,call\na,c,3,0,call\na,b,3,,call\nh,a,99,1,call\n"
    )
    events = read_events(path, where="kind=call").between(end=50).busiest(3)
    facts = events.describe()
    causes = ["not selected", "incomplete", "outside the period"]
    assert facts["rows_left_out"] == {
        **dict.fromkeys([*causes, "zero count", "missing count"], 1),
        "not among the busiest": 2,
    }
    assert facts["events"] + sum(facts["rows_left_out"].values()) == facts["rows"] == 10
    assert facts["nodes_left_out"] == {**dict.fromkeys(causes, 1), "not among the busiest": 2}
    assert events.summary().splitlines()[:2] == [
        "Read 10 rows, with sender 'from', receiver 'to', time 'time', weight 'n'.",
        "The first event is 'a' to 'b' at 1, with weight 2.",
    ]


@pytest.mark.parametrize("years", [0.05, 0.3, 1.5, 6.4, 30])
@pytest.mark.parametrize("nodes", [20, 3000])
def test_the_suggested_interval_gives_a_useful_number(years, nodes):
    random = np.random.default_rng(1)
    i, j = random.integers(0, nodes, (2, 5000))
    events = read_events({"i": i, "j": j, "t": 1e9 + random.integers(0, years * 3.156e7, 5000)})
    assert 10 <= events.to_network().shape[0] <= 101
