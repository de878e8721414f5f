"""The files of other programs, and text in legacy code pages."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from lsrem_jax.errors import InputError
from lsrem_jax.reading.reader import read_events

DAYS = pd.to_datetime(["2020-01-05", "2020-02-09", "2020-03-15"])
FRAME = pd.DataFrame({"time": DAYS, "actor1": ["a", "b", "Zoë"], "actor2": ["b", "Zoë", "a"]})
ROWS = list(zip(FRAME["actor1"], FRAME["actor2"], DAYS, strict=True))


def rows(source, **options):
    frame = read_events(source, **options).to_frame()
    return list(frame[["sender", "receiver", "time"]].itertuples(index=False, name=None))


def r_file(value):
    """`value` in R's text serialisation. A tuple is a vector with its attributes."""

    def words(x):
        x, about = x if isinstance(x, tuple) else (x, {})
        if isinstance(x, dict):
            x, about = list(x.values()), {"names": list(x), **about}
        kind = {str: 16, float: 14, int: 13}.get(type(x[0]), 19)
        yield from (kind + 512 * bool(about) + 256 * ("class" in about), len(x))
        for item in x:
            yield from (
                words(item) if kind == 19 else (262153, len(item), item) if kind == 16 else [item]
            )
        for name, part in about.items():
            yield from (1026, 1, 262153, len(name), name, *words(part))
        yield from [254] * bool(about)

    return "\n".join(map(str, ["A", 2, 262914, 131840, *words(value), ""])).encode()


def r_frame(**columns):
    return columns, {"class": ["tbl_df", "data.frame"], "row.names": [1, 2]}


def test_r_files(saved, tmp_path):
    rdata = pytest.importorskip("rdata")
    numbered = FRAME.assign(time=[1.0, 2.0, 4.0]).astype({"actor1": object, "actor2": object})
    expected = [("a", "b", 1), ("b", "Zoë", 2), ("Zoë", "a", 4)]
    rdata.write_rds(tmp_path / "a.rds", numbered)
    rdata.write_rda(
        tmp_path / "a.rda",
        {"study": {"actors": numbered[["actor1"]], "log": numbered}},
        compression="xz",
    )
    assert rows(tmp_path / "a.rds") == rows(tmp_path / "a.rda") == expected
    assert "'study$log'" in read_events(tmp_path / "a.rda").notes[0]
    rdata.write_rda(tmp_path / "b.rda", {"calls": numbered, "texts": numbered[:1]})
    with pytest.raises(InputError, match=r"'calls', 'texts'.*--sheet"):
        read_events(tmp_path / "b.rda")
    assert rows(tmp_path / "b.rda", sheet="texts") == expected[:1]
    with pytest.raises(InputError, match="damaged"):
        read_events(saved(gzip.decompress((tmp_path / "a.rds").read_bytes())[:-40]))


@pytest.mark.parametrize(
    ("time", "start"),
    [
        (([18266.0, 18267.0], {"class": ["Date"]}), "2020-01-05T00:00:00"),
        (([18266, 18267], {"class": ["IDate", "Date"]}), "2020-01-05T00:00:00"),
        (([1578218400.0, 1578218401.0], {"class": ["POSIXct", "POSIXt"], "tzone": ["Europe/Rome"]}), "2020-01-05T11:00:00+01:00"),
        (([1.5, 2.0], {"class": ["difftime"], "units": ["mins"]}), 90),
    ],
)  # fmt: skip
def test_r_times_and_factors(saved, time, start):
    pytest.importorskip("rdata")
    factor = [2, 1], {"levels": ["a", "b"], "class": ["factor"]}
    events = read_events(saved(r_file(r_frame(time=time, sender=factor, receiver=["a", "b"]))))
    assert (events.describe()["start"], events.to_frame()["sender"].tolist()) == (start, ["b", "a"])


def test_an_r_matrix(saved):
    pytest.importorskip("rdata")
    names = [["x", "y"], ["time", "sender", "receiver"]]
    matrix = [0.5, 0.7, 1.0, 2.0, 2.0, 3.0], {"dim": [2, 3], "dimnames": names}
    assert rows(saved(r_file(matrix))) == [("1", "2", 0.5), ("2", "3", 0.7)]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_files(tmp_path, version):
    frame = FRAME.astype({"actor1": "category"})
    frame.to_stata(tmp_path / "a.dta", convert_dates={"time": "td"}, version=version)
    assert rows(tmp_path / "a.dta") == ROWS


def test_spss_files(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("pyreadstat").write_sav(FRAME, str(tmp_path / "a.sav"))
    assert rows(tmp_path / "a.sav") == ROWS


NAMES = {1: "a", 2: "b", 3: "c"}


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize(
    ("labels", "nodes"),
    [
        ({"sender": NAMES, "receiver": NAMES, "time": {1: "first wave"}}, "abc"),
        ({"sender": NAMES}, "123"),
        ({"sender": NAMES | {2: "a"}, "receiver": NAMES | {2: "a"}}, "123"),
    ],
)
def test_value_labels_neither_split_nor_merge_nodes(tmp_path, kind, labels, nodes):
    frame = pd.DataFrame({"sender": [1, 2, 3], "receiver": [2, 3, 1], "time": [1, 2, 3]})
    if kind == "dta":
        frame.to_stata(tmp_path / "a", value_labels=labels, write_index=False)
    else:
        with warnings.catch_warnings(action="ignore"):
            write = pytest.importorskip("pyreadstat").write_sav
            write(frame, str(tmp_path / "a"), variable_value_labels=labels)
    assert rows(tmp_path / "a") == [(nodes[k], nodes[k - 2], k + 1) for k in range(3)]


@pytest.mark.parametrize("name", ["mail.xls.gz", "mail.ods"])
def test_other_workbooks(request, name):
    pytest.importorskip("python_calamine")
    assert rows(request.path.parent / "data" / name) == ROWS


def test_graphml_and_gexf_from_networkx(tmp_path):
    nx = pytest.importorskip("networkx")
    graph = nx.MultiDiGraph()
    graph.add_nodes_from((k, {"label": name}) for k, name in enumerate("abcd"))
    graph.add_edges_from([(0, 1, {"start": 1.0}), (0, 1, {"start": 3.0}), (2, 0, {"start": 2.0})])
    graph[0][1][0]["weight"] = 2.0
    nx.write_graphml(graph, tmp_path / "a.graphml")
    nx.write_gexf(graph, tmp_path / "a.gexf")
    for path in tmp_path.iterdir():
        assert rows(path) == [("a", "b", 1), ("a", "b", 3), ("c", "a", 2)]
        assert read_events(path).nodes == tuple("abcd")


GEXF = """<?xml version="1.0" encoding="UTF-8"?><!-- by hand -->
<gexf xmlns="http://gexf.net/1.3" version="1.3"><graph mode="dynamic">
<attributes class="edge"><attribute id="0" title="Weight"/><attribute id="1" title="year"/></attributes>
<nodes><node id="a"/><node id="b"/></nodes><edges><edge source="a" target="b" {}</edge></edges>
</graph></gexf>"""


@pytest.mark.parametrize(
    ("edge", "expected"),
    [
        ('timestamp="2001" weight="2">', [[2001, 2]]),
        ('timestamps="&lt;[2001, 2002, 2004]&gt;">', [[2001, 1], [2002, 1], [2004, 1]]),
        ('><spells><spell start="2001" end="2002"/><spell timestamp="2005"/></spells>', [[2001, 1], [2005, 1]]),
        ('><attvalues><attvalue for="0" value="3" start="2001"/><attvalue for="0" value="4" start="2002"/></attvalues>', [[2001, 3], [2002, 4]]),
        ('><attvalues><attvalue for="1" value="2003"/></attvalues>', [[2003, 1]]),
    ],
)  # fmt: skip
def test_times_in_gexf(saved, edge, expected):
    events = read_events(saved(GEXF.format(edge)))
    assert events.to_frame()[["time", "weight"]].to_numpy().tolist() == expected
    assert "undirected" in events.notes[0]
    with pytest.raises(InputError, match="no time column"):
        read_events(saved(GEXF.format(">")))


@pytest.mark.parametrize(
    ("sets", "times"),
    [
        (["<[2001.0, 2003.0]>", "<[2002.0]>", "<[2004.0]>"], [2001, 2003, 2002, 2004]),
        (["<[2001, 2003]; [2005, 2006)>", "<[2002, Infinity]>", "<empty>"], [2001, 2005, 2002]),
        (["<[2020-01-05, 2020-02-09, 2020-03-15]>", "", ""], DAYS),
    ],
)
def test_gephi_timesets(saved, sets, times):
    body = [f'{pair},Directed,{k},,"{sets[k]}",1' for k, pair in enumerate(["a,b", "b,c", "c,a"])]
    path = saved("\n".join(["Source,Target,Type,Id,Label,timeset,Weight", *body]))
    np.testing.assert_array_equal(read_events(path).to_frame()["time"], times)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", "Иван Ольга Яков"),
        ("cp1251", "иванов петров сидоров"),
        ("cp1251", "МОСКВА КИЕВ МИНСК"),
        ("koi8-r", "Иван Ольга Яков"),
        ("gbk", "张三 李四 王五"),
        ("gbk", "北京 上海 深圳"),
        ("shift_jis", "田中 佐藤 さくら"),
        ("shift_jis", "伊藤 渡辺 横浜"),
        ("gbk", "武汉 欧阳锋 西安"),
        ("cp1250", "Kamiński Wójcik Nowak"),
        ("euc_kr", "김철수 이영희 박민수"),
        ("big5", "陳大文 林志玲 黃小明"),
        ("cp1252", "O´Brien D´Arcy Bob"),
        ("cp1252", "Michèle Søren “Al”"),
        ("cp1250", "Łukasz Dvořák Paweł"),
        ("cp1253", "Μαρία Νίκος Ελένη"),
        ("cp1256", "محمد فاطمة علي"),
    ],
)
def test_code_pages_of_short_files(saved, encoding, names):
    a, b, c = names.split()
    events = read_events(saved(f"from,to,time\n{a},{b},1\n{b},{c},2\n".encode(encoding)))
    assert set(events.nodes) == {a, b, c}
    assert "--encoding" in events.notes[0]


def test_a_toss_up_between_code_pages_is_a_question(saved):
    path = saved("from,to,time\nYılmaz,Bob,1\n".encode("cp1254"))
    with pytest.raises(InputError, match=r"may be .*--encoding"):
        read_events(path)
    assert read_events(path, encoding="cp1254").nodes == ("Bob", "Yılmaz")


def gexf(saved, graph, edges, declared=""):
    nodes = "".join(f'<node id="{x}"/>' for x in "abc")
    return saved(
        f'<gexf xmlns="http://gexf.net/1.3"><graph {graph}><attributes class="edge">{declared}'
        f"</attributes><nodes>{nodes}</nodes><edges>{edges}</edges></graph></gexf>"
    )


def test_gexf_defaults_zones_and_mutual_edges(saved):
    path = gexf(
        saved,
        'defaultedgetype="directed" timezone="Asia/Tokyo"',
        '<edge source="a" target="b" type="mutual" timestamp="2020-01-05T09:00:00"/>'
        '<edge source="b" target="c" weight="2" timestamp="2020-01-06T09:00:00"/>',
        '<attribute id="w" title="Weight"><default>5</default></attribute>',
    )
    events = read_events(path)
    found = events.to_frame()[["sender", "receiver", "weight"]].to_numpy().tolist()
    assert found == [["a", "b", 5], ["b", "a", 5], ["b", "c", 2]]
    assert events.describe()["start"] == "2020-01-05T09:00:00+09:00"


def test_gexf_spells_may_be_open_and_share_a_weight(saved):
    path = gexf(
        saved,
        "",
        '<edge source="a" target="b" start="-Infinity" end="3"/><edge source="a" target="c" end="2"/>'
        '<edge source="b" target="c" weight="4"><spells><spell start="1" end="2"/>'
        '<spell start="3" end="Infinity"/></spells></edge>',
    )
    events = read_events(path)
    assert (events.to_frame()["weight"].tolist(), events.to_network().directed) == ([2, 2], False)
    assert events.to_network(directed=True).directed
    counts = read_events(path, until="end").to_network(1).counts
    assert counts[:, [0, 0, 1], [1, 2, 2]].T.tolist() == [[1, 1, 0], [1, 0, 0], [2, 0, 2]]


def test_gephi_intervals_as_spells(saved):
    path = saved('Source,Target,Type,timeset\na,b,Undirected,"<[1, 3]; [4, 5]>"\n')
    net = read_events(path, until="timeset").to_network(1)
    assert (net.counts[:, 0, 1].tolist(), net.directed) == ([1, 1, 0, 1], False)


def test_pajek_ranges_and_edges(saved):
    text = '% x\r\n*Network n\r\n*Vertices 3\r\n1 "A a" 0.1 0.2\r\n2 B\r\n3 "C"\r\n*Arcs\r\n1 2 2 [1-2,4]\r\n'
    path = saved(text + "*Edges\r\n2 3 [3-*]\r\n")
    assert rows(path) == [("A a", "B", 1), ("A a", "B", 4), ("B", "C", 3), ("C", "B", 3)]
    counts = read_events(path, until="end").to_network(1).counts
    assert counts[:, [0, 2], 1].T.tolist() == [[2, 2, 0, 2], [0, 0, 1, 1]]
    with pytest.raises(InputError, match=r"Pajek.*Line 10, in \*Matrix"):
        read_events(saved(text + "*Matrix\n0 1 0\n"))


def test_gml_and_feather(tmp_path):
    nx = pytest.importorskip("networkx")
    graph = nx.MultiDiGraph([("a", "b", {"time": 1}), ("a", "b", {"time": 2})])
    nx.write_gml(graph, tmp_path / "a")
    assert rows(tmp_path / "a") == [("a", "b", 1), ("a", "b", 2)]
    pytest.importorskip("pyarrow")
    FRAME.to_feather(tmp_path / "b")
    assert rows(tmp_path / "b") == ROWS


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("13/12/2024, 08:07 - Ann: one, two\n13/12/2024, 08:09 - Bo: hi\n", "chat export"),
        ("\ufeff[13.12.24, 08:07:18] Ann: hi\n", "chat export"),
        (f"commit {'3a' * 20} (HEAD -> main)\nAuthor: A <a@x>\nDate:   Mon\n\n    a, b\n", "git log"),
        ("dl n=3 format=edgelist1\ndata:\n1 2 1\n2 3 1\n", "UCINET"),
        ("*Vertices 2\n1 a\n2 b\n*Arcs\n1 2 1\n", "no time column"),
        ("Message-ID: <1@x>\nFrom: a@x\nTo: b@x\n\nHi, you\n", "single e-mail"),
        (b"SQLite format 3\0\x10\0", "SQLite"),
    ],
)  # fmt: skip
def test_a_known_kind_of_file_is_named(saved, text, kind):
    with pytest.raises(InputError, match=kind):
        read_events(saved(text))


def test_labels_that_are_bytes_or_hold_a_line_break(tmp_path):
    pytest.importorskip("pyarrow")
    labels = ["Zoë".encode(), b"\xff\x01"]
    frame = pd.DataFrame({"i": labels, "j": ["a\nb", "Zoë"], "t": [b"2020-01-05", b"2020-02-09"]})
    frame.to_parquet(tmp_path / "a")
    expected = [("Zoë", "a\nb", DAYS[0]), ("0xff01", "Zoë", DAYS[1])]
    assert rows(tmp_path / "a") == rows(frame) == expected


def test_a_quoted_label_may_hold_a_line_break_but_not_a_row(saved):
    assert rows(saved('i,j,t\n"a\nb",c,1\nc,d,2\n'))[0] == ("a\nb", "c", 1)
    with pytest.raises(InputError, match="quote"):
        read_events(saved('i,j,t\n"a,b,1\nb",c,1\nc,d,2\n'))


def test_early_dates_and_long_integers_of_r(saved):
    pytest.importorskip("rdata")
    days = (np.array(["1600-03-01", "1601-03-01"], "datetime64[D]").astype(float)).tolist()
    ids = np.array([2**53 + 1, -(2**63)]).view(float).tolist()
    table = r_frame(
        time=(days, {"class": ["Date"]}),
        sender=(ids, {"class": ["integer64"]}),
        receiver=["a", "b"],
    )
    events = read_events(saved(r_file(table)))
    facts = events.describe()
    assert (facts["start"], facts["incomplete_rows"]) == ("1600-03-01T00:00:00", 1)
    assert events.nodes == (str(2**53 + 1), "a")


@pytest.mark.parametrize("layout", ["MOYR8", "QYR6", "WKYR10"])
def test_the_periods_of_spss(tmp_path, layout):
    first = pd.to_datetime(["2020-01-01", "2021-01-01", "2022-01-01"])
    frame = FRAME.assign(
        time=(first.to_numpy("datetime64[s]") - np.datetime64("1582-10-14")).astype(float)
    )
    with warnings.catch_warnings(action="ignore"):
        write = pytest.importorskip("pyreadstat").write_sav
        write(frame, str(tmp_path / "a"), variable_format={"time": layout})
    assert [row[2] for row in rows(tmp_path / "a")] == first.tolist()
