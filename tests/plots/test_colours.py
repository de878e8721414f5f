import numpy as np
import pandas as pd
import pytest

from lsrem_jax.errors import InputError
from lsrem_jax.plots.attributes import node_attribute, node_attributes
from lsrem_jax.plots.colours import colouring

NODES = ("7", "007", "ann")
TEAMS = {"ann": "x", 7: "y", "007": "z", "other": "w"}


@pytest.mark.parametrize(
    "source",
    [
        TEAMS,
        pd.Series(TEAMS),
        pd.DataFrame({"team": TEAMS}),
        pd.DataFrame({"team": list(TEAMS.values()), "who": list(TEAMS)}),
        ["y", "z", "x"],
    ],
)
def test_an_attribute_is_joined_by_label(source):
    assert node_attribute(source, NODES).tolist() == ["y", "z", "x"]


@pytest.mark.parametrize(
    ("text", "name"),
    [("ann\tx\n7\ty\n007\tz\n", None), ("node;team;age\nann;x;1\n7;y;2\n007;z;3\n", "team")],
)
def test_a_file_with_or_without_a_header(tmp_path, text, name):
    (tmp_path / "people.txt").write_text(text)
    values = node_attribute(tmp_path / "people.txt", NODES)
    assert (values.tolist(), values.name) == (["y", "z", "x"], name)


def test_a_first_row_of_words_is_not_lost(tmp_path):
    (tmp_path / "people.csv").write_text("ann,sales\nbo,legal\ncy,legal\n")
    values = node_attribute(tmp_path / "people.csv", ("ann", "bo", "cy"))
    assert values.tolist() == ["sales", "legal", "legal"]


def test_a_column_of_amounts_gets_a_scale(tmp_path):
    (tmp_path / "people.csv").write_text("node,team,age\nann,x,1.5\n7,y,\n007,z,3\n")
    colours = colouring(NODES, node_attribute(tmp_path / "people.csv", NODES, "age"))
    assert (colours.title, colours.limits) == ("age", (1.5, 3))
    assert colours.colours.tolist() == ["#c4c4c4", "#fde725", "#440154"]


def test_codes_are_groups_and_gaps_are_listed():
    colours = colouring(NODES, {"7": 10, "ann": 2})
    assert [name for name, _ in colours.groups] == ["2", "10", "(unknown)"]
    assert colours.colours.tolist() == [colours.groups[k][1] for k in (1, 2, 0)]


def test_the_smallest_of_very_many_groups_share_a_colour():
    groups = [f"g{k}" for k in np.repeat(range(20), range(20, 0, -1))]
    colours = colouring(range(len(groups)), groups)
    assert [name for name, _ in colours.groups[-2:]] == ["g17", "(2 more)"]
    assert len(set(colours.colours)) == 19


@pytest.mark.parametrize(
    ("source", "column", "message"),
    [
        ({"bo": 1}, None, "match none of the nodes"),
        (pd.Series([1, 2], ["ann", "ann"]), None, "'ann' has more than one value"),
        (pd.DataFrame({"team": TEAMS}), "age", "no column 'age'"),
        (pd.DataFrame({"node": NODES}), None, "a column of values"),
        ([1, 2], None, "each of 3 nodes"),
    ],
)
def test_an_attribute_that_does_not_fit_is_refused(source, column, message):
    with pytest.raises(InputError, match=message):
        node_attribute(source, NODES, column)


def test_the_workplace_departments(real_data):
    from lsrem_jax.reading.reader import read_events

    nodes = read_events(real_data / "workplace_InVS_tij.dat.zip").to_network("1D").nodes
    colours = colouring(nodes, real_data / "workplace_InVS_metadata.txt")
    assert len(colours.groups) == len(set(colours.colours)) == 5


def test_every_column_is_an_attribute_and_several_rows_are_joined():
    table = pd.DataFrame({"who": ["ann", "ann", 7], "team": ["x", "y", "x"], "age": [30, 30, None]})
    assert node_attributes(table, NODES) == {"team": ["x", "", "x, y"], "age": ["", "", "30"]}
    with pytest.raises(InputError, match="holds the nodes"):
        node_attributes(table, ("bo",))
