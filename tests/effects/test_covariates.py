import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lsrem_jax.effects import Covariates
from lsrem_jax.effects.design import build_design
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.reading.reader import read_events

AGE, TEAM = np.array([20.0, 29, 33, 41, 50]), np.array(list("xxyyz"))
OFF_DIAGONAL = ~np.eye(5, dtype=bool)


def test_columns_of_every_kind(net, people, pairs, raw_columns):
    weather = pd.DataFrame({"time": [0, 2, 3.5], "rain": [1.0, 4.0, 2.0]})
    dist = pairs.pivot(index="sender", columns="receiver", values="dist").to_numpy()
    rain = np.array([1, 1, 4, 4, 2, 2.0])[:, None, None]
    expected = {
        "intercept": 1,
        "sender(age)": AGE[:, None],
        "receiver(team)[y]": TEAM == "y",
        "receiver(team)[z]": TEAM == "z",
        "same(team)": TEAM[:, None] == TEAM,
        "difference(age)": abs(AGE[:, None] - AGE),
        "log(dist)": np.log(dist),
        "rain": rain,
        "rain:receiver(log1p(age))": rain * np.log1p(AGE),
        "time": np.arange(0.5, 6)[:, None, None],
    }
    design = build_design(
        "sender(age) + receiver(team) + same(team) + difference(age) + log(dist) + rain + "
        "rain:receiver(log1p(age)) + time + offset(dist) + offset(log(rain))",
        net,
        [people, pairs, weather],
    )
    assert design.fixed_labels == tuple(expected)
    for label, column in raw_columns(design, net.shape).items():
        wanted = np.broadcast_to(expected[label], net.shape)
        assert_allclose(column[:, OFF_DIAGONAL], wanted[:, OFF_DIAGONAL], atol=1e-10, err_msg=label)
    assert_allclose(design.offset[:, OFF_DIAGONAL], (dist + np.log(rain))[:, OFF_DIAGONAL])
    shapes = {block.name: block.columns.shape for block in design.blocks}
    assert (shapes["sender(age)"], shapes["rain"]) == ((1, 1, 5, 1), (1, 6, 1, 1))


def test_undirected(undirected, people, pairs, raw_columns):
    once = pairs[pairs.sender > pairs.receiver]
    design = build_design(
        "sender(age) + receiver(age) + node(team) + dist", undirected, [people, once]
    )
    columns = raw_columns(design, undirected.shape)
    assert_allclose(columns["node(age)"][0], AGE[:, None] + AGE)
    assert_allclose(columns["node(team)[y]"][0, 2], [1, 1, 2, 2, 1])
    assert_allclose(columns["dist"][0, [0, 1], [1, 0]], once.dist.iloc[0])
    with pytest.raises(InputError, match="same in both directions"):
        build_design("dist", undirected, pairs)
    with pytest.raises(InputError, match="no meaning in an undirected"):
        build_design("s(sender(age))", undirected, people)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_wild_scales(net, pairs, scale):
    plain, wild = (build_design("dist", net, pairs.assign(dist=pairs.dist * s)) for s in (1, scale))
    column = wild.blocks[1].columns[0, 0][OFF_DIAGONAL]
    assert_allclose([column.mean(), column.std()], [0, 1], atol=1e-12)
    assert_allclose(wild.natural[1, 1] * scale, plain.natural[1, 1])


def test_labels_match_as_text(tmp_path, raw_columns):
    net = Network.from_counts(np.ones((1, 3, 3)), directed=True, nodes=[7, "007", "NA"])
    path = tmp_path / "nodes.csv"
    path.write_text("who;x;code\n007;1,5;01\nNA;2,5;1\n7;4;1\nstranger;9;2\n")
    columns = raw_columns(build_design("sender(x) + receiver(code)", net, path), net.shape)
    assert_allclose(columns["sender(x)"][0, :, 0], [4, 1.5, 2.5])
    assert_allclose(columns["receiver(code)[1]"][0, 0], [1, 0, 1], atol=1e-12)


def test_ways_to_give_a_table(net, people, tmp_path):
    headerless = tmp_path / "teams.txt"
    headerless.write_text("a\tx\r\nb\tx\r\nc\ty\r\nd\ty\r\ne\tz\r\n")
    indexed = people.set_index("node").rename_axis(None)
    named = Covariates(people.assign(boss=list("abcde"), year=2030), node="node")
    expected = build_design("same(team)", net, people).blocks[1].columns
    for table in (headerless, indexed, indexed.team, named, people.to_dict("list")):
        assert_allclose(build_design("same(team)", net, table).blocks[1].columns, expected)


def test_reference_level_follows_the_categories(net, people):
    people["team"] = pd.Categorical(people.team, ["unused", "z", "x", "y"])
    labels = build_design("sender(team)", net, people).fixed_labels
    assert labels[1:] == ("sender(team)[x]", "sender(team)[y]")


def test_a_list_of_ties(net, raw_columns):
    ties = pd.DataFrame({"from": ["a"], "to": ["c"], "friend": [True]})
    design = build_design("friend", net, Covariates(ties, fill=0, symmetric=True))
    found = raw_columns(design, net.shape)["friend"][0].round(9)
    assert np.argwhere(found).tolist() == [[0, 2], [2, 0]]


def test_gaps_are_allowed_where_nothing_is_at_risk(net, people):
    present = np.arange(5) > 0
    net = net.with_observed(present[:, None] & present)
    column = build_design("sender(age)", net, people[people.node != "a"]).blocks[1].columns.ravel()
    assert_allclose(column, [0, *(AGE[1:] - AGE[1:].mean()) / AGE[1:].std()])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("sender(agee)", None, "Did you mean 'age'"),
        ("recprocity", None, "Did you mean 'reciprocity'"),
        ("age", None, r"covariate of nodes. Write sender\(age\)"),
        ("sender(age)", lambda t: t[1:], r"term sender\(age\).*no value for 'e'"),
        ("same(team)", lambda t: t.assign(team=[None, *"yyxx"]), "no value for 'e'"),
        ("sender(age)", lambda t: pd.concat([t, t[:1]]), "more than one row for node = 'e'"),
        ("sender(age)", lambda t: t.assign(node=range(5)), "No label in the column 'node'"),
        ("sender(age)", lambda t: t.assign(age=0.1), r"sender\(age\) is constant"),
        ("sender(age)", lambda t: t.assign(age=np.inf), "infinite"),
        ("sender(age)", lambda t: t.assign(age=[*"1234", "5o"]), "numbers but also '5o'"),
        ("sender(age)", lambda t: t.assign(time=1), "no value for 'a' in interval 0"),
        ("sender(log(age))", lambda t: t.assign(age=t.age - 20), "not above 0 for 'a'.*log1p"),
        ("difference(team)", None, "must be numeric"),
        ("random(sender(team))", lambda t: t.assign(team="x"), "constant"),
        ("s(same(team))", None, "three distinct values"),
        (
            "sender(age) + same(team) + receiver(age) + difference(age, absolute=False)",
            None,
            r"absolute=False\) is collinear with 'sender\(age\)', 'receiver\(age\)' in",
        ),
        ("sender(age) + s(sender(age))", None, "collinear"),
    ],
)
def test_refusals(net, people, formula, change, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, net, change(people) if change else people)


def test_trade_file_as_its_own_table(real_data, raw_columns):
    path = real_data / "trade.csv.gz"
    table = pd.read_csv(path)
    net = read_events(path).to_network(interval=1, directed=True)
    ends = [pd.Categorical(table[name], net.nodes).codes for name in ("exporter", "importer")]
    design = build_design("s(log(dist)) + cntg + rta", net, path)
    shapes = {block.name: block.columns.shape for block in design.blocks}
    assert shapes["s(log(dist))"] == (8, 1, 69, 69)
    assert shapes["rta"] == (1, 21, 69, 69)
    abroad = (table.exporter != table.importer).to_numpy()
    found = raw_columns(design, net.shape)["rta"][table.year - 1986, *ends]
    assert_allclose(found[abroad], table.rta[abroad], atol=1e-9)


def test_workplace_metadata(real_data, raw_columns):
    net = read_events(real_data / "workplace_InVS_tij.dat.zip").to_network("1D", directed=False)
    path = real_data / "workplace_InVS_metadata.txt"
    department = dict(line.split() for line in path.read_text().splitlines())
    groups = np.array([department[str(node)] for node in net.nodes])
    found = raw_columns(build_design("same(department)", net, path), net.shape)
    assert_allclose(found["same(department)"][0], groups[:, None] == groups, atol=1e-12)
