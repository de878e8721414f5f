"""A file as users save it gives the same events as a clean one, or a message."""

import bz2
import gzip
import io
import json
import lzma
import random
import sys
import tarfile
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest

from lsrem_jax.errors import InputError
from lsrem_jax.reading.reader import read_events
from lsrem_jax.tabular import delimited, sources
from lsrem_jax.tabular import table as tables
from lsrem_jax.tabular.table import parse_numbers, read_table

ROWS = [("Zoë", "007", 10, 1.5), ("7", "NA", 30, 2), ("007", "Zoë", 20, 1200), ("7", "NA", 30, 2)]
FRAME = pd.DataFrame(ROWS, columns=["sender", "receiver", "time", "weight"])
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


def rows(source, **options):
    return list(read_events(source, **options).to_frame().itertuples(index=False, name=None))


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return stream.getvalue()


def tarred(contents):
    stream, member = io.BytesIO(), tarfile.TarInfo("a.csv")
    member.size = len(contents)
    with tarfile.open(fileobj=stream, mode="w:gz") as bundle:
        bundle.addfile(member, io.BytesIO(contents))
    return stream.getvalue()


SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "stray spaces": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace("1200.", "1 200.").replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": CLEAN.replace("1200.0", '"1,200.0"'),
    "comments": f"# made, by, hand, today\n{HEADER}\n% a, b, c, d, e, f\n{BODY}// end\n",
    "header in a comment": "# Nodes: 4\n# " + CLEAN,
    "title": "Mail log\nExported,2024\n\n" + CLEAN,
    "padded title": "Mail log,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "index column": FRAME.to_csv(),
    "row names": HEADER + "\n" + FRAME.to_csv(header=False),
    "other names": "SRC,Target_ID,Time Stamp,Count\n" + BODY,
    "other order": FRAME.iloc[:, ::-1].to_csv(index=False),
    "text over lines": FRAME.assign(body="Hi,\n\nbye").to_csv(index=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "tar": tarred(CLEAN.encode()),
    "zip": zipped({"a/mail.csv": CLEAN, "__MACOSX/._mail.csv": "", "README": ""}),
    **{x: FRAME.to_json(orient=x) for x in ("records", "columns", "split", "index", "table")},
    "JSON lines": "// mail\n" + FRAME.to_json(orient="records", lines=True),
    "wrapped JSON": json.dumps({"nodes": [{"id": 1}], "links": FRAME.to_dict("records")}),
}


@pytest.mark.parametrize("name", SAME)
def test_forms_of_one_file(saved, name):
    assert rows(saved(SAME[name])) == ROWS


def test_parquet_and_workbooks(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    pytest.importorskip("openpyxl")
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.to_excel(tmp_path / "a.xlsx", startrow=2)
    assert rows(tmp_path / "a.parquet") == rows(tmp_path / "a.xlsx") == ROWS
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        FRAME[:2].to_excel(book, sheet_name="old")
        FRAME.to_excel(book, sheet_name="new")
    with pytest.raises(InputError, match="sheet="):
        read_events(tmp_path / "two.xlsx")
    assert rows(tmp_path / "two.xlsx", sheet="new") == ROWS
    for module, name in [("pyarrow.parquet", "a.parquet"), ("openpyxl", "a.xlsx")]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=r"lsrem-jax\[io\]"):
            read_events(tmp_path / name)


def test_frames_keep_their_labels_and_are_not_shared():
    frame = pd.DataFrame({"i": [10, 2, None], "j": [2, 10, 3], "t": [1.0, 2.0, 3.0]})
    events = read_events(frame)
    frame.loc[0, "t"] = 99
    assert (events.nodes, events.to_frame()["time"].tolist()) == ((2, 10), [1, 2])
    assert rows(FRAME.set_index("time")) == rows(FRAME.astype("category")) == ROWS
    assert rows(pytest.importorskip("polars").DataFrame(FRAME.to_dict("list"))) == ROWS


def test_graphs_with_timed_edges():
    graph = pytest.importorskip("networkx").MultiDiGraph()
    graph.add_edge("a", "b", time=[1, 2])
    graph.add_edge("b", "a", time=5)
    graph.add_node("silent")
    assert rows(graph) == [("a", "b", 1, 1), ("a", "b", 2, 1), ("b", "a", 5, 1)]
    assert read_events(graph).nodes == ("a", "b", "silent")


@pytest.mark.parametrize("order", ["tij", "ijt", "ijwt", "ijtw", "tijw", "tijcc"])
@pytest.mark.parametrize("labels", [(3, 7, 12, 5), ("ann", "bo", "cy", "di")])
def test_roles_are_found_with_no_header(saved, order, labels):
    pairs = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 0), (1, 0), (2, 1)]
    events = [(labels[i], labels[j], 100 + 20 * k, 1 + i % 2) for k, (i, j) in enumerate(pairs)]
    lines = [
        " ".join(str(dict(zip("ijtwc", (*x, "HR"), strict=True))[c]) for c in order) for x in events
    ]
    path = saved("\n".join(lines))
    assert rows(path) == [(str(i), str(j), t, w if "w" in order else 1) for i, j, t, w in events]
    assert f"column {order.index('t') + 1} is the time" in read_events(path).notes[0]


def test_options_settle_unclear_columns(saved):
    path = saved("1 2 3\n2 3 1\n3 1 2\n")
    with pytest.raises(InputError, match="--columns"):
        read_events(path)
    assert (
        rows(path, columns="t,i,j")[0]
        == rows(path, time=1, sender=2, receiver=3)[0]
        == ("2", "3", 1, 1)
    )
    assert {row[3] for row in rows(saved(CLEAN), weight=False)} == {1}


def test_rows_that_are_left_out_are_counted(saved):
    events = read_events(saved("from,to,time\na,b,1\na,a,2\n,b,3\nc,d,\nb,a\nb,a,4\n"))
    facts = events.describe()
    assert [facts[x] for x in ("events", "nodes", "self_loops", "incomplete_rows")] == [2, 2, 1, 3]
    assert "line 4" in events.notes[0]


def test_a_hashtag_is_a_label(saved):
    assert rows(saved("from,to,time\n#a,b,1\nb,#a,2\n"))[0] == ("#a", "b", 1, 1)
    path = saved("from,to,time\na,b,1\n#a,b,2\n")
    with pytest.raises(InputError, match=r"Line 3.*comment='#'"):
        read_events(path)
    assert (len(rows(path, comment="#")), len(rows(path, comment=""))) == (1, 2)


def test_wide_tables(saved):
    text = "CITING,YEAR,a,B,REFS\nA,2001,1,2,50\nB,2001,NA,NA,NA\nA,2002,1,0,60\nB,2002,4,5,70\n"
    net = read_events(saved(text), exposure="REFS").to_network()
    assert net.nodes == ("A", "B")
    assert net.counts.tolist() == [[[0, 2], [0, 0]], [[0, 0], [4, 0]]]
    assert net.at_risk().sum(axis=2).tolist() == [[1, 0], [1, 1]]
    assert net.exposure()[:, :, 0].tolist() == [[50, 0], [60, 70]]
    assert rows(saved(text.replace("CITING", "CITED")))[0] == ("B", "A", 2001, 2)
    assert ("A", "REFS", 2001, 50) in rows(saved(text), receivers="a,B,REFS")
    by_time = saved("from,to,2001,2002\na,b,1,2\nb,a,0,3\n")
    assert rows(by_time) == [("a", "b", 2001, 1), ("a", "b", 2002, 2), ("b", "a", 2002, 3)]


def test_tables_stay_as_typed(saved):
    table = read_table(saved("id;size;land\n007;1,5;NA\n7;;CH\n"))
    assert table["id"].tolist() == ["007", "7"]
    assert table["land"].tolist() == ["NA", "CH"]
    assert parse_numbers(table["size"]).tolist() == pytest.approx([1.5, float("nan")], nan_ok=True)


@pytest.mark.parametrize(
    "late", ["a,b,5", "a-longer-label,b,5", "a,b,NA", "a,b,2.5", ' "a", "b", 5', "", '"a,\tb",c,5']
)
def test_long_files_are_read_in_blocks(saved, monkeypatch, late):
    lines = [f"0{k % 7},{k % 5},{k}" for k in range(300)]
    path = saved("\n".join(["i,j,t", *lines, late, *lines]))
    expected = rows(path)
    monkeypatch.setattr(tables, "_HEAD_ROWS", 20)
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 500)
    assert rows(path) == expected
    assert expected[:300] == [(f"0{k % 7}", str(k % 5), k, 1) for k in range(300)]
    with pytest.raises(InputError, match="Line 302"):
        read_events(saved("\n".join(["i,j,t", *lines, "a,b,1,2,3", *lines])))


REFUSED = {
    "is empty": "\n\n",
    "no rows": HEADER,
    "Line 6 .* 5 fields": CLEAN + "Lee, Ann,7,40,1\n",
    "quote.* line 6": CLEAN + '"a,b,1,1\nb,a,2,1\n',
    "quote.* line 2": 'i,j,t,x\na,b,1,"so\nb,a,2,y\na,b,3,"z\n' + "a,b,4,z\n" * 3,
    "'many' in line 6": CLEAN + "a,b,1,many\n",
    "'many' in line 4": 'i,j,t,n,x\na,b,1,1,"two\nlines"\na,b,2,many,\n',
    "decimal=": "i;j;t;n\na;b;1;1.200\nb;a;2;3\n",
    "the time": "from,to,count\na,b,3\n",
    "any of the columns": "source,from,to,time\na,b,c,1\n",
    "3 names.* 4 fields": "i,j,t\na,b,1,5\nb,a,2,5\n",
    "Two columns": "from,to,time,time\na,b,1,2\n",
    "zero bytes": bytes(range(256)),
    "damaged or encrypted|python_calamine": b"\xd0\xcf\x11\xe0\x00",
    "mixes UTF-8": CLEAN.encode() + "José,7,1,1\n".encode("cp1252"),
    "damaged": gzip.compress(CLEAN.encode())[:-9],
    "several files": zipped({"a.csv": CLEAN, "b.csv": CLEAN}),
    "3 times over": gzip.compress(gzip.compress(gzip.compress(gzip.compress(CLEAN.encode())))),
    "levels deep": "[" * 100_000,
    "20 levels": '[{"a":' + '{"a":' * 30 + "1" + "}" * 31 + "]",
    "not valid JSON": '[{"from": "a"',
    "holds lists": '[{"from": "a", "to": "b", "time": 1, "weight": [1, 2]}]',
    "bytes long": "a" * 1_100_000,
    "20,000 columns": "a," * 21_000,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(saved, message):
    with pytest.raises(InputError, match=message):
        read_events(saved(REFUSED[message]))


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_files_that_unpack_too_far_are_refused(saved, monkeypatch, pack):
    path = saved(pack(b"a,b,1\n" * 1_000_000))
    monkeypatch.setattr(sources, "RATIO_APPLIES_FROM", 1e6)
    with pytest.raises(InputError, match="over 200 times"):
        read_events(path)
    monkeypatch.setenv("LSREM_MEMORY_GB", "0.01")
    with pytest.raises(InputError, match="of memory"):
        read_events(path)


def mutated(rng):
    dated = "i,j,t\na,b,13/01/2024 10:00\nb,c,14/02/2024 11:30+01:00\n"
    contents = rng.choice([*SAME.values(), dated, BODY, "1 2 30\n2 3 40\n3 1 55\n"])
    data = bytearray(contents.encode() if isinstance(contents, str) else contents)
    pieces = [
        *(bytes([x]) for x in b',;\t\n "#-.:0e[{\xff'),
        b"1e999",
        b"9" * 30,
        b"NA",
        b"null",
        b"",
    ]
    for _ in range(rng.randint(1, 5)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 0, 1, 3, 12])] = rng.choice(pieces)
    return bytes(data)


def test_damaged_files_are_read_or_refused(saved):
    rng = random.Random(0)
    for _ in range(120):
        try:
            events = read_events(saved(mutated(rng)))
            total = events.to_network().cells.value.sum()
        except InputError:
            continue
        assert total == pytest.approx(json.loads(json.dumps(events.describe()))["total_weight"])


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("nodes", [4, 20_000])
def test_a_missing_count_leaves_only_its_cell_unobserved(directed, nodes, monkeypatch):
    monkeypatch.setenv("LSREM_MEMORY_GB", "0.2")  # too little for a mask of all cells
    frame = pd.DataFrame({"i": range(nodes - 1), "j": range(1, nodes), "t": 0, "n": 1.0})
    frame.loc[1, ["t", "n"]] = 1, np.nan
    net = read_events(frame).to_network(1, directed)
    risk = net.risk_on_pairs(np.array([1, 2, 0]), np.array([2, 1, 1]))
    assert risk.tolist() == [[True, True, True], [False, directed, True]]
