import html
import io
import os
import re
import signal
import subprocess
import sys
import warnings

import pandas as pd
import pytest

import lsrem_jax as ls
from lsrem_jax.cli.outputs import check_writable, staged
from lsrem_jax.cli.spreadsheets import write_csv
from lsrem_jax.errors import InputError
from lsrem_jax.results.provenance import without_secrets
from lsrem_jax.runtime import cache

EARLIER = {"a": "old", "b": "old", "notes": "mine"}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write(folder, then=lambda: None):
    with staged(folder) as draft:
        for name in "abc":
            (draft / name).write_text("new")
        then()


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def folder(tmp_path, ctrl_c):
    for name, text in EARLIER.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_results_replace_only_their_own_names(folder):
    write(folder)
    assert contents(folder) == {"a": "new", "b": "new", "c": "new", "notes": "mine"}


KILLED = """
import os, pathlib, sys
from lsrem_jax.cli.outputs import staged
with staged(pathlib.Path(sys.argv[1])) as draft:
    (draft / "a").write_text("half")
    os._exit(9)
"""


def test_the_next_run_clears_what_a_killed_one_left_but_not_a_running_one(folder):
    subprocess.run([sys.executable, "-c", KILLED, folder], check=False)
    (folder / ".lsrem-x_1y2z3w").mkdir()  # as earlier releases name it
    assert len(list(folder.glob(".lsrem-*"))) == 2
    with staged(folder) as running:
        write(folder)
        assert list(folder.glob(".lsrem-*")) == [running]
    assert contents(folder) == {"a": "new", "b": "new", "c": "new", "notes": "mine"}


def test_no_message_names_the_hidden_folder(folder):
    def fail():
        raise OSError(f"no room for {next(folder.glob('.lsrem-*')) / 'a'}")

    with pytest.raises(InputError) as caught:
        write(folder, fail)
    assert str(caught.value) == f"Cannot write to {folder}: no room for {folder / 'a'}."


@pytest.mark.parametrize("inside", [".", "new/deeper"])
def test_ctrl_c_while_writing_changes_nothing(folder, inside):
    with pytest.raises(KeyboardInterrupt):
        write(folder / inside, press_ctrl_c)
    assert contents(folder) == EARLIER


def test_ctrl_c_while_moving_waits_for_the_last_file(folder, monkeypatch):
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), press_ctrl_c()))
    with pytest.raises(KeyboardInterrupt):
        write(folder)
    assert contents(folder) == {"a": "new", "b": "new", "c": "new", "notes": "mine"}


def test_a_file_that_cannot_be_replaced_brings_the_others_back(folder, monkeypatch):
    replace = os.replace

    def locked(source, target):
        if source == folder / "b":
            raise PermissionError(13, "Open in another program")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(InputError, match="Open in another program"):
        write(folder)
    assert contents(folder) == EARLIER


def test_the_check_refuses_early_and_leaves_no_trace(folder):
    check_writable(folder / "new" / "deeper", ["a"])
    with pytest.raises(InputError, match="notes is not a folder"):
        check_writable(folder / "notes" / "results", ["a"])
    with pytest.raises(InputError, match="is an input"):
        check_writable(folder, ["a"], [None, folder / "a"])
    with pytest.raises(InputError, match="not a file"):
        check_writable(folder.parent, [folder.name])
    assert contents(folder) == EARLIER


@pytest.mark.parametrize("dtype", [object, "str", "category"])
def test_formulas_are_guarded_and_numbers_are_not(dtype):
    safe = ["-5", "+1.5e3", "007", "<script>", "'t Hart", "a=b"]
    formulas = ["=1+1", "-1+1", "+A1", "@SUM(A1)", " =1", "'=1+1"]
    text = io.StringIO()
    write_csv(pd.DataFrame({"node": pd.Series(safe + formulas, dtype=dtype), "x": -0.5}), text)
    cells = safe + [f"'{formula}" for formula in formulas]
    assert text.getvalue().split("\n") == ["node,x", *(f"{cell},-0.5" for cell in cells), ""]


@pytest.mark.parametrize(
    ("label", "cell"),
    [(x, x) for x in ("a\r=1+1", "x;=2+2", "x\t=3", "a\n=4", "a,=5")] + [("\tx", "'\tx")],
)
def test_a_label_stays_one_cell(label, cell):
    text = io.StringIO()
    write_csv(pd.DataFrame({"t": 1, "node": [label, "b"], "x": [-0.5, None]}), text)
    assert f'\n1,"{cell}",-0.5\n' in text.getvalue()
    table = pd.read_csv(io.StringIO(text.getvalue()))
    assert (table["node"].tolist(), table["x"].sum()) == ([cell, "b"], -0.5)


def test_the_cache_drops_old_and_damaged_programs(tmp_path, monkeypatch):
    monkeypatch.setenv("LSREM_CACHE", str(tmp_path))
    cache.folder().mkdir()
    for age, name in enumerate(["jit_a-1-cache", "jit_b-2-cache", "jit_c-3-cache", "notes"]):
        (cache.folder() / name).write_text("12345")
        os.utime(cache.folder() / name, (1e9 - age, 1e9 - age))
    cache.trim(12)
    assert cache.handle_cache_warning(
        "Error reading persistent compilation cache entry for 'jit_a': short"
    )
    assert sorted(os.listdir(cache.folder())) == ["jit_b-2-cache", "notes"]


def test_a_cache_that_cannot_be_made_is_left_off(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(os, "environ", {"LSREM_CACHE": str(tmp_path / "file")})
    cache.enable()
    assert list(os.environ) == ["LSREM_CACHE"]


def test_a_later_report_has_the_command_its_warnings_and_its_verdict(lsrem, tmp_path, monkeypatch):
    def fit_with_a_warning(*arguments, **options):
        warnings.warn("Something was odd.", stacklevel=1)
        return fit(*arguments, **options)

    fit, url = ls.fit, "https://ann:hunter2@example.org/log?token=hunter2"
    monkeypatch.setattr(ls, "fit", fit_with_a_warning)
    monkeypatch.chdir(tmp_path)
    log = ls.simulate(6, 8, directed=True, seed=1).events()
    log.assign(origin=url).to_csv("log.csv", index=False)
    people = pd.DataFrame({"node": log.sender.unique(), "team": "x", "desk": "by the door"})
    people.to_csv("people.csv", index=False)
    command = "fit log.csv --interval 1 --dim 0 --family poisson --one-mode --effects 1 --out out"
    status, _, said = lsrem(*command.split(), "--where", f"origin={url}")
    assert status == 0 and lsrem("report", "out", "--colour-by", "people.csv").status == 0

    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    top = page[page.index("<body>") : page.index("<noscript>")]
    text = html.unescape(re.sub("<[^>]*>", "", top))
    assert f"lsrem {command} --where" in text and "Something was odd." in text
    assert "hunter2" not in page + str(ls.load("out/fit.lsrem")._provenance)
    assert '"name":"desk"' in page
    said = " ".join(said.split())
    for heading, sentences in re.findall("<li><h3>(.*?)</h3>(.*?)</li>", top):
        assert html.unescape(re.sub("<[^>]*>", "", f"{heading}.{sentences}")) in said


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("https:/ann:p@ss@example.org/a.csv", "https:/***@example.org/a.csv"),
        ("s3://key@bucket/a.csv?X-Signature=abc&v=1", "s3://***@bucket/a.csv?***"),
        ("a.csv#access_token=abc", "a.csv?***"),
        *((x, x) for x in ("C:/mail@home/a.csv", "sender=ann@example.org", "Is it? Yes.")),
    ],
)
def test_secrets_in_a_url_are_not_recorded(text, shown):
    assert without_secrets(text) == shown
