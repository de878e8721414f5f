"""Programs written against version 0.1.0 keep working. Its saved files are in test_storage."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from lsrem_jax.effects.design import build_design
from tests.released.interface import interface

FOLDER = Path(__file__).with_name("released")
RELEASED = json.loads((FOLDER / "0.1.0.json").read_text("utf-8"))
#: What only the package itself calls: the steps of EM, and constructors that take private parts.
INTERNAL = re.compile(
    r"ls\.(EKF|UKF|Variational|engine\.filtering\.Filter)\."
    r"(advance|infer|joint|monotone|needs_forces|objective|pace|run|start)"
    r"|.*\.unearned|ls\.(Fit|Forecast)"
)
#: Defaults that were corrected. Under the old effects and walk the map drew false moves, and two
#: coordinates of a wider space hid its groups. `--dim` is text, since it may be "auto". Events that
#: a file calls undirected were binned as directed.
NEW_DEFAULTS = [
    (
        "sender + receiver + dyad + interval",
        "sender + receiver + activity() + presence() + dyad + drift() + interval",
    ),
    ("walk='spherical'", "walk='auto'"),
    ("value='spherical'", "value='auto'"),
    ("dims=Ellipsis", "dims=None"),
    ("interval=None, directed=True", "interval=None, directed=None"),
]


def parsed(parameters):
    return list(inspect.signature(eval(f"lambda {parameters}: 0")).parameters.values())


def accepts_every_call(now, before):
    """Old parameters keep their kind, place and default, and new ones are optional."""
    now, before = parsed(now), parsed(before)
    by_name, names = {p.name: p for p in now}, {p.name for p in before}
    for place, old in enumerate(before):
        new = by_name.get(old.name)
        if new is None or old.default not in (old.empty, new.default):
            return False
        by_place = old.kind == old.POSITIONAL_OR_KEYWORD
        if by_place and (new.kind != old.kind or now[place] is not new):
            return False
    stars = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return all(p.name in names or p.default is not p.empty or p.kind in stars for p in now)


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        ("a, b=1, d=0, *, c=2", True),
        ("a, b=1, c=2", True),
        ("a, d=0, b=1, *, c=2", False),
        ("a, *, b=1, c=2", False),
        ("a, b=3, *, c=2", False),
        ("a, b=1, *, c=2, d", False),
        ("a, b=1", False),
    ],
)
def test_the_comparison_sees_a_broken_call(now, kept):
    assert accepts_every_call(now, "a, b=1, *, c=2") == kept


def test_every_released_name_argument_and_flag_is_kept():
    present, broken = interface(), []
    for name, before in RELEASED.items():
        now = present.get(name, "missing")
        for change in NEW_DEFAULTS + [("=2", "='2'")] * (name == "lsrem fit --dim"):
            before = before and before.replace(*change)
        if INTERNAL.fullmatch(name) or now == before:
            continue
        comparable = now not in (None, "missing") and before is not None and " -" not in name
        if not (comparable and accepts_every_call(now, before)):
            broken.append(f"{name}: {before} is now {now}")
    assert not broken, "\n".join(broken)


@pytest.mark.filterwarnings("error::lsrem_jax.errors.ConvergenceWarning")
def test_the_released_examples_of_a_family_and_a_filter_run():
    source = FOLDER / "0.1.0-examples.txt"
    namespace = {"__name__": "__main__"}
    exec(compile(source.read_text("utf-8"), str(source), "exec"), namespace)
    assert namespace["fit"].converged


def test_a_node_group_can_be_crossed_with_a_senders():
    people = pd.DataFrame({"node": range(4), "x": list("aabb"), "y": list("uvuv")})
    network = ls.Network.from_counts(np.ones((2, 4, 4)) - np.eye(4), True)
    block = build_design("random(node(x), sender(y))", network, people).blocks[1]
    assert block.both_ends
    assert [block.labels[k] for k in block.index.ravel()] == ["a:u", "a:v", "b:u", "b:v"]
