import io
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from lsrem_jax.cli.outputs import check_writable, staged
from lsrem_jax.cli.spreadsheets import write_csv
from lsrem_jax.errors import InputError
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
    assert cache.absorb("Error reading persistent compilation cache entry for 'jit_a': short")
    assert sorted(os.listdir(cache.folder())) == ["jit_b-2-cache", "notes"]


def test_a_cache_that_cannot_be_made_is_left_off(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(os, "environ", {"LSREM_CACHE": str(tmp_path / "file")})
    cache.enable()
    assert list(os.environ) == ["LSREM_CACHE"]
