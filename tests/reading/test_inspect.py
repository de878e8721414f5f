import json
import subprocess
import sys

import typer
from typer.testing import CliRunner

from lsrem_jax.cli.reading import BinningOptions, ReadingOptions, inspect, load_network

LOG = "100 3 7\n120 7 12\n140 3 12\n400 12 5\n520 5 5\n900 7 3\n"


def run(*arguments):
    app = typer.Typer()
    app.command()(inspect)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_json_goes_to_stdout_and_assumptions_to_stderr(saved):
    result = run(saved(LOG), "--json")
    facts = json.loads(result.stdout)
    assert [facts[x] for x in ("events", "nodes", "start", "end")] == [5, 4, 100, 900]
    assert "column 1 is the time" in result.stderr
    assert "1 self loop" in result.stderr


def test_a_time_range_and_the_busiest_nodes(saved):
    lines = run(saved(LOG), "--start", 120, "--end", 900, "--busiest", 2).stdout.splitlines()
    assert [line.split() for line in lines[:2]] == [["Events", "1"], ["Nodes", "2"]]


def test_options_make_a_network(saved):
    path = saved("from,to,t,size\na,b,0,2\nb,a,0,3\na,b,3,4\nb,a,3,5\n")
    net = load_network(path, ReadingOptions(), BinningOptions("0,1,4", exposure="size"))
    assert (net.edges.tolist(), net.exposure().ravel().tolist()) == ([0, 1, 4], [2, 3, 4, 5])
    sizes = saved("node,size\na,2\nb,3\n", "sizes.csv")
    net = load_network(path, ReadingOptions(), BinningOptions("3", True, str(sizes)))
    assert (net.counts[:, 0, 1].tolist(), net.exposure()[0, 0, 1]) == ([2, 2], 6)


def test_the_flags_for_modes_rows_and_history(saved):
    path = saved("from,to,t,op\n3,1,0,+\n1,1;2,1,+\n2,1,2,+\n2,1,3,-\n")
    sizes = [
        [json.loads(run(path, "--json", *flags).stdout)[x] for x in ("events", "nodes")]
        for flags in ([], ["--two-mode"], ["--no-split", "--all-rows"])
    ]
    assert sizes == [[3, 3], [4, 5], [4, 4]]
    net = load_network(path, ReadingOptions(start="1"), BinningOptions("1", history=True))
    assert (net.nodes, net._history.sender.tolist()) == (("1", "2", "3"), [2])


def test_the_options_import_nothing_heavy():
    code = "import sys, lsrem_jax.cli.reading; assert not {'jax', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
