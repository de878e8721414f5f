"""Small invented files in the layouts of public logs, each with its right reading."""

import json
import re
import shlex
from pathlib import Path

import pytest

from lsrem_jax.cli.app import run

CASES = Path(__file__).with_name("data") / "cases"
# A command, the facts that it must find, and a phrase that it must say.
READ = [
    ("weight_unannounced.csv", {"events": 2, "total_weight": 1450, "rows_left_out": {"zero count": 3}}, "as much as its 'value'.*3 rows with a weight of zero"),
    ("weight_unannounced.csv --unweighted", {"events": 5}, "no weight"),
    ("ledger_wrong_roles.csv", {"events": 8, "nodes": 13, "roles": {"sender": "from_address", "receiver": "to_address", "time": "block_timestamp", "weight": None}}, ""),
    ("period_beats_time.csv", {"start": 0.5, "end": 5400.6}, "without 'Period'"),
    ("yymmdd_event_code.tsv --time-format %y%m%d", {"start": "1998-04-15T00:00:00", "end": "2001-06-30T00:00:00", "total_weight": 5}, ""),
    ("pajek.net", {"events": 4, "start": 1, "end": 4, "first_event": "'A' to 'B' at 1"}, ""),
    ("pajek.net --columns _,sender,receiver,weight,time", {"events": 4, "start": 1, "end": 4}, ""),
    ("coauthors.csv", {"events": 10, "modes": {"author": 4, "paper": 4}}, "list several"),
    ("coauthors.csv --split ';'", {"events": 10, "nodes": 8}, ""),
    ("coauthors.csv --sender authors --receiver authors --split ';'", {"events": 8, "nodes": 4, "directed": False}, "'a' with 'b' at 2001"),
    ("coauthors.csv --participants authors", {"events": 8, "nodes": 4}, "split at ';'"),
    ("u_i_one_mode.csv", {"nodes": 4, "two_mode": False}, ""),
    ("seasons_short.csv", {"start": 2008, "end": 2011, "suggested_interval": 1}, "seasons"),
    ("seasons_short.csv --start 2009-10", {"events": 3, "start": 2009}, ""),
    ("seasons.csv", {"events": 3, "start": 1998, "end": 2000}, "seasons"),
    ("loop_only_node.txt", {"nodes_without_events": 1}, "1 node with no event: 'd'"),
    ("dyad_year_panel.csv", {"events": 12}, "exactly once in each period.*--weight"),
    ("gephi_merged_edges.csv", {"events": 4, "total_weight": 4}, "share"),
    ("gephi_dated_weights.csv", {"events": 4, "total_weight": 36}, "dated weight"),
    ("konect_sym.txt", {"directed": False}, "undirected"),
    ("konect_ratings.txt", {"events": 6, "total_weight": 6}, "'multiweighted' marks ratings"),
    ("konect_ratings.txt --weight 3", {"total_weight": 16}, ""),
    ("stata_leap_seconds.dta", {"start": "2020-03-28T23:30:00", "end": "2020-10-25T00:30:00"}, "leap"),
    ("semicolon_in_label.csv", {"events": 4, "nodes": 4}, ""),
    ("stray_zero_time.csv", {"events": 41}, "1970-01-01.* in line 2 .* is far from"),
    ("own_call_log.csv", {"events": 5, "nodes": 3}, "Reversed 3 rows"),
    ("transfers_in_out.csv", {"events": 5, "nodes": 3, "first_event": "'South' to 'North' at 2001"}, "2 events may be logged by both"),
    ("spells_long.csv", {"events": 4, "end": 9}, "ends in 'terminus' are not read"),
    ("spells_long.csv --until terminus", {"events": 4, "end": 30}, "from 0 until 30"),
    ("spells_infinite.csv", {"events": 3, "rows_left_out": {"open start": 1}}, "networkDynamic"),
    ("mail.mbox", {"events": 3, "nodes": 3}, ""),
    ("total_row.csv", {"events": 3, "total_weight": 71, "rows_left_out": {"total": 1}}, "total.*line 5"),
    ("integer64.rds", {"events": 3, "nodes": 3, "start": "2020-09-13T12:26:40+00:00"}, ""),
    ("source_target_prefix.tsv", {"events": 4, "nodes": 8}, "sender 'SOURCE_FORUM'"),
    ("home_away.csv", {"events": 5, "nodes": 3}, "sender 'home_team', receiver 'away_team'"),
    ("trips.csv", {"events": 4, "nodes": 3}, "sender 'start_station_id'.* time 'start_time'"),
    ("trips_id_as_time.csv", {"events": 4, "nodes": 3}, "time 'Start date'"),
]  # fmt: skip


def inspect(capsys, command, folder=CASES):
    name, *flags = shlex.split(command)
    return run(["inspect", str(folder / name), "--json", *flags]), *capsys.readouterr()


@pytest.mark.parametrize(("command", "facts", "phrase"), READ, ids=[x[0] for x in READ])
def test_a_case_is_read(capsys, command, facts, phrase):
    status, out, said = inspect(capsys, command)
    assert status == 0, said
    assert {name: json.loads(out)[name] for name in facts} == facts
    assert re.search(phrase, said, re.DOTALL)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("constant_columns.tsv", "no receiver"),
        ("yymmdd_event_code.tsv", "--time-format %y%m%d"),
        ("chat.txt", "a chat export, which names no receiver"),
        ("ucinet.dl", "UCINET"),
        ("ucinet.dl --columns time,sender,receiver", "UCINET"),
    ],
)
def test_a_case_is_refused_for_its_own_cause(capsys, command, cause):
    status, _, said = inspect(capsys, command)
    assert status == 2
    assert cause in said


@pytest.mark.parametrize(
    ("text", "flags", "roles"),
    [
        ("who is,to whom,cc'd,sent,seen\na,b,c,2024-01-01,2024-01-09\nb,c,a,2024-01-02,2024-02-03\n", "--sender 'who is' --receiver 2", [("who is", "to whom", "sent"), ("who is", "to whom", "seen")]),
        ("1 2 3\n2 3 1\n3 1 2\n", "", [("column1", "column2", "column3"), ("column2", "column3", "column1")]),
    ],
)  # fmt: skip
def test_each_command_in_a_question_can_be_copied(capsys, saved, text, flags, roles):
    path = saved(text, "my log.csv")
    status, _, said = inspect(capsys, f"'my log.csv' {flags}", path.parent)
    found = []
    for line in said.splitlines()[1:]:
        program, *arguments = shlex.split(line)
        assert (status, program, run(arguments)) == (2, "lsrem", 0)
        found.append(tuple(json.loads(capsys.readouterr().out)["roles"].values())[:3])
    assert found[:2] == roles
