"""Which rows are events, which columns are their ends, and which labels are one node."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

from lsrem_jax.errors import InputError
from lsrem_jax.reading.reader import read_events
from lsrem_jax.tabular import table as tables


def lines(text):
    return text.replace(" / ", "\n") + "\n"


def pairs(events):
    frame = events.to_frame()
    return " ".join(f"{i}>{j}" for i, j in zip(frame["sender"], frame["receiver"], strict=True))


D = [f"2024-03-{day}" for day in range(13, 23)]
MAIL = "From,To,Date / "
# Each file with its events, and a phrase of a note if one is due.
READ = {
    "addresses": (
        f'{MAIL}a@x,"b@x, c@x",{D[0]} / b@x,a@x,{D[1]} / c@x,"a@x, b@x",{D[2]} / a@x,b@x;c@x,{D[3]}',
        "a@x>b@x a@x>c@x b@x>a@x c@x>a@x c@x>b@x a@x>b@x a@x>c@x",
        "list several.*--no-split",
    ),
    "addresses seen nowhere else": (f"{MAIL}a@x,d@x e@x;,{D[0]}", "a@x>d@x a@x>e@x", "several"),
    "addresses with names": (
        f'{MAIL}a@x,"Lund, Bob <b@x>, ""Cy; P"" <c@x>,\n\to\'d@x",{D[0]} / b@x,A <a@x>,{D[1]} / c@x,a@x,{D[2]}',
        "a@x>b@x a@x>c@x a@x>o'd@x b@x>a@x c@x>a@x",
        "are one node",
    ),
    "commas in names": (
        f'{MAIL}"Moss, Ada","Lund, Bob",{D[0]} / "Lund, Bob","Park, Cy",{D[1]} / "Park, Cy","Moss, Ada",{D[2]}',
        "Moss, Ada>Lund, Bob Lund, Bob>Park, Cy Park, Cy>Moss, Ada",
        "^$",
    ),
    "lists of names with commas": (
        f'{MAIL}"M, A","L, B; P, C",{D[0]} / "L, B","M, A, P, C",{D[1]} / "P, C","Q, D",{D[2]}',
        "M, A>L, B M, A>P, C L, B>M, A L, B>P, C P, C>Q, D",
        "several",
    ),
    "known and new names": (
        f'{MAIL}a,"b, c",{D[0]} / b,"a,d",{D[1]} / c,a|b,{D[2]} / c,"Moss, Ada",{D[3]}',
        "a>b a>c b>a b>d c>a c>b c>Moss, Ada",
        "several",
    ),
    "a place with a comma": (
        f'{MAIL}Paris,"Paris, Texas",{D[0]} / Rome,Paris,{D[1]}',
        "Paris>Paris, Texas Rome>Paris",
        "--split",
    ),
    "ids between spaces": ("i,j,t / 1,2 3,1 / 2,1,2 / 3,1 2,3", "1>2 1>3 2>1 3>1 3>2", "several"),
    "ids with thousands": ('i,j,t / 1,"1,234",1 / "1,234",234,2', "1>1,234 1,234>234", "^$"),
    "written lists": (
        "i,j,t / a,\"['b', 'c, d']\",1 / b,['a'],2 / b,[],3 / a,[deleted],4",
        "a>b a>c, d b>a a>[deleted]",
        "1 incomplete row",
    ),
    "JSON lists": ('[{"from": "a", "to": ["b", "c"], "time": 1}]', "a>b a>c", "several"),
    "addresses among names": (
        f"{MAIL}a@x,\"'b@x'; staff, c@x\",{D[0]} / b@x,\"{{a@x,c@x}}\",{D[1]}",
        "a@x>b@x a@x>staff a@x>c@x b@x>a@x b@x>c@x",
        "several",
    ),
    "vectors of R, and tuples": (
        'i,j,t / a,"c(""b"", ""d"")",1 / b,"(\'a\', \'c\')",2 / c,"(5, 6)",3 / c,b,4',
        "a>b a>d b>a b>c c>(5, 6) c>b",
        "several",
    ),
    "a list that ends with node 0": ('i,j,t / 1,"2,0",1 / 2,1,2 / 0,"1,2",3', "1>2 1>0 2>1 0>1 0>2", "several"),
    "ids with decimal commas": ("i;j;t / 1;2,0;1 / 2;0,0;2 / 0;1,0;3", "1>2 2>0 0>1", "one node"),
    "a union": ("i,j,t / a,b and c,1 / b,c,2", "a>b and c b>c", "--split"),
    "a doubtful list": ('i,j,t / a,"b, c",1 / b,a,2', "a>b, c b>a", "--split"),
    "several senders": ("i,j,t / a;b,c,1 / c,a,2 / c,b,3", "a>c b>c c>a c>b", "several"),
    "an unknown list": ("i,j,t / a,b;c,1", "a>b;c", "--split"),
    "a verb": (
        f"A\tmeets\tB\t{D[0]} / B\tblames\tC\t{D[1]} / C\tmeets\tA\t{D[2]} / A\thelps\tC\t{D[3]}",
        "A>B B>C C>A A>C",
        r"column 3 is the receiver \('B', 'C'\)",
    ),
    "one verb, time first": (f"{D[0]},A,calls,B / {D[1]},B,calls,C", "A>B B>C", "column 4"),
    "a verb first": (f"call,A,B,{D[0]} / text,B,C,{D[1]} / call,C,A,{D[2]}", "A>B B>C C>A", ""),
    "a verb between ids": (f"7 asks 8 {D[0]} / 8 tells 9 {D[1]} / 9 asks 7 {D[2]}", "7>8 8>9 9>7", ""),
    "a short file with weights": ("6 2 4 1289241911 / 6 5 2 1289241941 / 1 15 1 1289243140 / 2 6 5 1289254264", "6>2 6>5 1>15 2>6", "column 3 is the weight"),
    "a last column of zeros": ("A meets B 10 0 / B asks C 20 0 / C asks A 30 0", "A>B B>C C>A", ""),
    "a verb under a header": (
        f"subject,predicate,object,date / A,meets,B,{D[0]} / B,blames,A,{D[1]}",
        "A>B B>A",
        "'object' is the receiver",
    ),
    "a head, a relation and a tail": ("head,relation,tail,time / a,r,b,1 / b,s,c,2", "a>b b>c", "^$"),
    "arcs by head and tail": ("head,tail,time / a,b,1 / b,c,2", "b>a c>b", "^$"),
    "the receiver first": ("To Account,FromAccount,t / a,b,1 / b,c,2", "b>a c>b", "'FromAccount' is the sender"),
    "plural names": ("recipients,senders,t / a,b,1 / b,c,2", "b>a c>b", "^$"),
    "a count of receivers": ("from,to,receivers,t / a,b,1,1 / b,c,2,2", "a>b b>c", ""),
    "ids that may be of two kinds": ("1 1 10 / 1 2 20 / 2 1 30 / 3 2 40 / 2 3 50 / 3 1 60", "1>2 2>1 3>2 2>3 3>1", "--two-mode"),
    "a time between": (f"A,{D[0]},B / B,{D[1]},C", "A>B B>C", ""),
    "a meeting number first": (f"4,A,B,{D[0]} / 4,B,C,{D[1]} / 9,C,A,{D[2]}", "A>B B>C C>A", ""),
    "classes": ("20 1 2 X X / 40 2 3 X Y / 60 3 4 Y X / 60 5 4 Y X", "1>2 2>3 3>4 5>4", ""),
    "a commented header": (
        "# timestamp,user_a,user_b,rssi / 0,0,-1,0 / 0,1,2,-80 / 300,2,-2,-90 / 300,1,3,-71 / 600,3,2,-66",
        "0>-1 1>2 2>-2 1>3 3>2",
        "negative",
    ),
    "a header among comments": ("% Calls / % Format: dst, src, time / % --- / 1 2 3 / 2 3 1", "2>1 3>2", "^$"),
    "a commented header of new words": ("#wann;wer;wem / 7;A;B / 3;B;A", "A>B B>A", "'wann' is the time"),
    "a sentence in a comment": ("# Calls per day / 10 A B / 20 B A", "A>B B>A", "no header"),
    "a short header over text": (
        f"from,to,date,subject / a,b,{D[0]},Hi, you, there / b,a,{D[1]},Re / a,c,{D[2]},So",
        "a>b b>a a>c",
        "part of 'subject'",
    ),
    "text of several lines": (
        'from,to,time,"the\ntext"' + "".join(f' / {x},1,"Hi Bob,\n\nso; and, so\nno, yes\n> a, b"' for x in ("a,b", "b,c")),
        "a>b b>c",
        "^$",
    ),
    "a first row of two lines": (f'A,"says\nno",B,{D[0]} / B,asks,C,{D[1]} / C,asks,A,{D[2]}', "A>B B>C C>A", ""),
    "rows that stop early": ("from,to,time,remark / a,b,1 / b,a,2", "a>b b>a", "^$"),
    "removals": ("1 2 + 0 / 2 3 + 1 / 1 2 - 3 / 3 1 + 4 / 2 3 - 5", "1>2 2>3 3>1", "2 rows.*removals"),
    "removals in words": ("i,j,t,op / a,b,1,ADD / c,b,2,Delete / b,a,3,add", "a>b b>a", "1 row"),
    "removals as -1": ("% sym x / 1 2 +1 10 / 2 3 +1 20 / 1 2 -1 30 / 1 2 +1 40", "1>2 2>3 1>2", "removals"),
    "removals after the time": ("10 + 1 2 / 20 + 2 3 / 30 - 1 2 / 40 + 3 1", "1>2 2>3 3>1", "removals"),
    "removals as events": ("i,j,t,event / a,b,1,add / a,b,2,remove", "a>b", "removals"),
    "removals among other kinds": ("i,j,t,op / a,b,1,creation / b,a,2,update / a,b,3,dissolution", "a>b b>a", "1 row"),
    "cases": ("i,j,t,status / a,b,1,case / b,a,1,control", "a>b", "not observed"),
    "flagged controls": ("i,j,t,is_control / a,b,1,0 / b,a,1,1", "a>b", "1 row"),
    "increments": ("time,sender,receiver,increment / 1,a,b,1 / 2,b,a,-1", "a>b", "removals"),
    "signs": ("i,j,t,sign / a,b,1,+ / a,b,2,-", "a>b a>b", "^$"),
    "signed weights": ("A B 1 10 / B C -1 20 / C A -1 30", "A>B B>C C>A", "is the weight"),
    "controls": (
        "IS_OBSERVED,SOURCE,TARGET,TIME / 1,a,b,1 / 0,a,c,1 / 0,c,b,1 / 1,b,a,2",
        "a>b b>a",
        "2 rows.*not observed",
    ),
    "controls in words": ("i,j,t,event / a,b,1,TRUE / b,a,1,FALSE", "a>b", "not observed"),
    "another column of 0 and 1": ("i,j,t,label / a,b,1,1 / b,a,1,0", "a>b b>a", "Each row is one"),
    "ids as floats": ("sender,receiver,time / 1,2.0,1 / 2,,2 / 3,1.0,3 / 1,3.0,4", "1>2 3>1 1>3", "one node"),
    "ids as R writes them": ("i,j,t / 100000,2,1 / 2,1e+05,2", "100000>2 2>100000", "one node"),
    "ids that differ": ("i,j,t / 007,7,1 / 1.1,1.10,2 / 1,1.000,3", "007>7 1.1>1.10 1>1.000", "two nodes"),
    "spaces": ("i,j,t / A M,B L,1 / B\xa0L,A  M,2 / \u200bB\u202fL,A M\xa0,3", "A M>B L B L>A M B L>A M", "one node"),
    "accents": (f"i,j,t / Zoë,b,1 / b,{unicodedata.normalize('NFD', 'Zoë')},2", "Zoë>b b>Zoë", "^$"),
}  # fmt: skip


@pytest.mark.parametrize("name", READ)
def test_what_is_read(saved, name):
    text, expected, note = READ[name]
    events = read_events(saved(lines(text)))
    assert pairs(events) == expected
    assert not events.two_mode
    assert re.search(note, " ".join(events.notes))


REFUSED = {
    "attendance": (
        f"meeting_no,meeting_code,time,participant / 1,2,{D[0]},Ada / 1,2,{D[0]},Bob / 2,3,{D[1]},Ada / 2,3,{D[1]},Cy / 3,1,{D[2]},Bob / 3,1,{D[2]},Cy",
        "not clear.*'meeting_no', 'meeting_code', 'time', 'participant'",
    ),
    "attendance with no header": (
        " / ".join(f"{k + 4},{(k + 1) % 3 + 4},{D[k]},{x}" for k in range(3) for x in "AB"),
        "not clear.*--columns",
    ),
    "three columns of people": (f"A,B,C,{D[0]} / B,C,A,{D[1]} / C,A,B,{D[2]} / A,C,B,{D[3]}", "not clear"),
    "senders that may number the rows": (f"von,an,zahl,tag / 1,2,5,{D[0]} / 2,3,1,{D[1]} / 3,1,2,{D[2]}", "not clear"),
    "no labels in common": (f"A,buys,x,{D[0]} / B,sells,y,{D[1]}", "not clear"),
    "no time": (
        "meeting,person,kind / setup,AA,join / setup,BB,join / setup,TS,join / setup,CC,join / setup,DD,join / 1.1,AA,attend / 1.1,TS,attend / 1.2,BB,attend",
        "no time column.*'meeting', 'person', 'kind'",
    ),
    "an empty column": ("i,j,t / a,b, / b,a,", "nothing is in 't'"),
    "one column": ("1::2::10 / 2::3::20", "one column.*'1::2::10'.*--separator"),
    "no time, and no header": ("1 2 / 2 3", "no time column"),
    "no time, in a comment": ("# FromNodeId\tToNodeId / 1\t2 / 2\t3", "no time column.*FromNodeId"),
    "a long header": (
        "node,src,node,dst,ts,duration / 1,2,1600000000,91 / 2,3,1600090000,30 / 3,1,1600190000,12",
        "6 names.* 4 fields",
    ),
    "a header one too long": ("id,from,to,time,length / 1,2,1600000000,91 / 2,3,1600090000,30", "5 names.* 4 fields"),
    "a short header over unique senders": ("from,to,time / 1,2,1600000000,91 / 2,3,1600090000,30 / 3,1,1600190000,12", "3 names.* 4 fields"),
    "a long header in a comment": ("# node,src,node,dst,ts,duration / 1,2,1600000000,91 / 2,3,1600090000,30", "6 names.* 4 fields"),
    "a short header of new words": ("wer,wem,wann / A,B,1,5,6 / B,A,2,7,8", "3 names.* 5 fields"),
    "a bare comma before the ends": (f"date,from,to,text / {D[0]},Moss, Ada,Bob,hi", "4 names.* 5 fields"),
    "times that differ": (f"t,i,j,datetime / 1600000020,a,b,{D[0]} / 1600090000,b,a,{D[5]}", "--time"),
    "times a day apart": (f"created_at,i,j,sent_at / {D[0]},a,b,{D[1]} / {D[2]},b,a,{D[3]}", "--time"),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_refused(saved, name):
    text, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read_events(saved(lines(text)))


def test_a_numbered_verb(saved):
    rng = np.random.default_rng(0)
    i, step, verb = rng.integers(0, 30, 300), rng.integers(1, 30, 300), rng.integers(0, 6, 300)
    frame = pd.DataFrame({"i": i, "v": verb, "j": (i + step) % 30, "t": np.arange(300) * 24})
    events = read_events(saved(frame.to_csv(sep="\t", header=False, index=False)))
    assert events.to_frame()["receiver"].astype(int).tolist() == frame["j"].tolist()


def test_splitting_on_request(saved):
    path = saved(lines('From,To,Cc,t,n / a,b/c,c,1,2 / b,,"a",2,1 / c,a;b,,3,1'))
    assert "--cc" in " ".join(read_events(path).notes)
    assert pairs(read_events(path, split=False)) == "a>b/c c>a;b"
    events = read_events(path, split="/", cc="Cc")
    assert pairs(events) == "a>b a>c b>a c>a;b"
    assert events.to_frame()["weight"].tolist() == [2, 2, 1, 1]
    frame = pd.DataFrame({"i": [1, 2], "j": [[2, 3], np.array([1])], "t": [1, 2]})
    assert (pairs(read_events(frame)), read_events(frame).nodes) == ("1>2 1>3 2>1", (1, 2, 3))


def test_a_tuple_is_one_label():
    frame = pd.DataFrame({"i": [("a", 1), ("b", 2)], "j": [("b", 2), ("a", 1)], "t": [1, 2]})
    assert read_events(frame).nodes == ("('a', 1)", "('b', 2)")


def test_rows_on_request(saved, monkeypatch):
    monkeypatch.setattr(tables, "_HEAD_ROWS", 5)  # the first removal comes late
    path = saved("i,j,t,op\n" + "a,b,1,add\n" * 20 + "b,a,2,remove\n")
    sizes = [len(read_events(path, where=x)) for x in (None, False, "op=remove", "op=add,remove")]
    assert sizes == [20, 21, 1, 21]
    with pytest.raises(InputError, match="'add', 'remove'"):
        read_events(path, where="op=keep")


def test_a_stated_header_eats_no_event(saved):
    path = saved(lines("# wann wer wem / 10 A B / 20 B A"))
    assert (
        len(read_events(path, header=True)) == len(read_events(path, header=True, comment="#")) == 2
    )
    events = read_events(saved(lines("10 A B / 20 B A / 30 A B")), header=True)
    assert "not an event" in events.notes[0]


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("t\ti\tj\tDateTime / 1600000020\tA\tB\t13/09/2020 12:27 / 1600000040\tA\tC\t13/09/2020 12:27 / 1600090000\tB\tC\t14/09/2020 13:26", "2020-09-13T12:27:00+00:00"),
        ("DateTime,i,j,ts / 02/09/2020 14:00,A,B,1599048015 / 03/09/2020 14:00,B,C,1599134410 / 03/09/2020 14:01,C,A,1599134470", "2020-09-02T12:00:15+00:00"),
        ("time,i,j,timestamp / 2020-09-13,A,B,2020-09-13 10:00 / 2020-09-14,B,C,2020-09-14 23:00 / 2020-09-14,C,A,2020-09-14 23:30", "2020-09-13T10:00:00"),
        ("t,i,j,datetime / 0,A,B,2020-09-13 10:00:05 / 60,B,C,2020-09-13 10:01:05 / 75,C,A,2020-09-13 10:01:20", "2020-09-13T10:00:05"),
        ("A B 2020-09-13 1600000021 / B C 2020-09-13 1600000040 / C A 2020-09-14 1600090000", "2020-09-13T12:27:01+00:00"),
    ],
)  # fmt: skip
def test_of_two_times_that_agree_the_finer_is_read(saved, text, start):
    events = read_events(saved(lines(text)))
    assert [events.describe()[x] for x in ("events", "nodes", "start")] == [3, 3, start]
    assert len(set(events.to_frame()["time"])) == 3


TWO_MODES = {
    "header": ("user_id,item_id,timestamp / 0,0,0 / 1,1,36 / 1,0,77 / 2,1,131 / 0,2,150 / 2,2,153", 6, {"user": 3, "item": 3}),
    "KONECT": ("% bip unweighted / % 6 3 3 / 1 1 1 1600000000 / 2 2 1 1600090000 / 2 1 1 1600190000 / 3 2 1 1600290000 / 1 3 1 1600390000 / 3 3 1 1600490000", 6, {"sender": 3, "receiver": 3}),
    "u and i": ("u,i,ts,label / 0,4,0,0 / 1,5,30,0 / 2,4,70,0 / 3,6,95,0", 4, {"user": 4, "item": 3}),
    "features": ("user_id,item_id,timestamp,label,features / 0,0,0.0,0,0.1,-0.4,0.7 / 1,1,36.0,0,0.2,0.3,-0.1 / 1,0,77.0,0,-0.5,0.1,0.2 / 2,1,131.0,0,0.3,0.9,0.4 / 0,2,150.0,1,0.6,-0.2,0.8", 5, {"user": 3, "item": 3}),
    "two features": ("u,i,ts,features / 0,0,0,0.1,0.4 / 1,0,3,0.2,0.3", 2, {"user": 2, "item": 1}),
    "plurals": ("users,items,t / 1,1,1 / 2,1,2", 2, {"user": 2, "item": 1}),
    "typed names": ("user_id:token,item_id:token,time / 1,1,1 / 2,1,2", 2, {"user": 2, "item": 1}),
    "things first": ("Paper ID,Year,Author / 1,2001,1 / 1,2001,2 / 2,2002,1", 3, {"author": 2, "paper": 2}),
    "ratings": ("userId,movieId,rating,timestamp / 1,1,4.0,964982703 / 2,1,3.5,964981247", 2, {"user": 2, "movie": 1}),
    "labels that do not meet": ("from,to,time / a,x,1 / b,x,2 / b,y,3 / c,y,4", 4, {"sender": 3, "receiver": 2}),
    "new words": (f"bee,flower,date / a,x,{D[0]} / b,x,{D[1]} / b,y,{D[2]} / c,y,{D[3]}", 4, {"bee": 3, "flower": 2}),
}  # fmt: skip


@pytest.mark.parametrize("name", TWO_MODES)
def test_two_modes_are_recognised(saved, name):
    text, size, modes = TWO_MODES[name]
    events = read_events(saved(lines(text)))
    facts, (senders, receivers) = events.describe(), modes.values()
    assert [facts[x] for x in ("events", "nodes", "modes")] == [size, senders + receivers, modes]
    assert "two_mode=False (--one-mode)" in " ".join(events.notes)
    net = events.to_network(directed=False)
    assert len(set(map(str, net.nodes))) == senders + receivers
    assert (net.two_mode, net.mode_names, net.counts.sum()) == (True, tuple(modes), size)
    assert (
        net.at_risk()[0].sum() == net.at_risk()[0, :senders, senders:].sum() == senders * receivers
    )


def test_two_modes_on_request(saved):
    path = saved(lines("from,to,time / 1,1,0 / 1,2,1 / 2,1,2 / 1,1,3"))
    events = read_events(path, two_mode=True)
    assert events.nodes == ("sender:1", "sender:2", "receiver:1", "receiver:2")
    assert (len(events), len(read_events(path))) == (4, 2)
    assert events.busiest(2).to_network(1).modes.tolist() == [0, 1]
    assert events.between(1, 2).nodes == ("sender:1", "receiver:2")
    assert len(read_events(saved(lines(TWO_MODES["header"][0])), two_mode=False).nodes) == 3


def test_a_thread_is_no_second_mode_if_people_answer_people(saved):
    events = read_events(saved(lines("author,answers,thread,time / a,b,x,1 / b,a,x,2 / c,a,y,3")))
    assert (pairs(events), events.two_mode) == ("a>b b>a c>a", False)
