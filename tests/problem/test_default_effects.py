"""The default effects have drift, unless a log is large and hardly any of its pairs meet again."""

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from lsrem_jax.cli import flags
from lsrem_jax.problem import tiling
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options

WRITTEN_OUT = "sender + receiver + activity + presence + dyad + drift + interval"


def log(pairs, again=0.0, answered=0.0, nodes=5000, intervals=10):
    """Distinct pairs that meet once. These shares meet in a second interval, or answer at once."""
    random = np.random.default_rng(0)
    ends = np.unique(np.sort(random.integers(nodes, size=(pairs, 2))), axis=0)
    ends = random.permutation(ends[ends[:, 0] < ends[:, 1]])
    first = np.column_stack([ends, random.integers(intervals, size=len(ends))])
    later, answers = first[: int(again * len(ends))].copy(), first[: int(answered * len(ends))]
    later[:, 2] = (later[:, 2] + 1) % intervals
    rows = np.concatenate([first, later, answers[:, [1, 0, 2]]])
    events = pd.DataFrame(rows, columns=["sender", "receiver", "time"])
    return ls.read_events(events).to_network(1, directed=True)


def problem_of(network, effects=DEFAULT_EFFECTS):
    return Problem.of(network, effects, None, Options.of(), check_memory=False)


@pytest.mark.parametrize(
    ("scene", "drifts"),
    [
        ({"pairs": 220_000, "again": 0.04}, False),
        ({"pairs": 220_000, "again": 0.07}, True),
        ({"pairs": 220_000, "answered": 0.07}, True),
        ({"pairs": 180_000}, True),
    ],
)
def test_which_logs_have_drift_by_default(scene, drifts):
    assert problem_of(log(**scene)).chains == ("activity", "presence", "drift")[: 2 + drifts]


def test_a_formula_that_names_drift_has_it_at_any_size():
    network = log(220_000)
    default, named = problem_of(network, flags.DEFAULT_EFFECTS), problem_of(network, WRITTEN_OUT)
    assert "drift" in named.chains and "drift" not in default.chains
    cells = 10 * tiling.met_count(network)
    assert 160 * cells < named.bytes_needed() - default.bytes_needed() < 240 * cells


@pytest.mark.filterwarnings("ignore::lsrem_jax.ConvergenceWarning")
def test_the_summary_says_that_drift_was_left_out(monkeypatch, tmp_path):
    monkeypatch.setattr(tiling, "DENSE_CELLS", 100)
    ls.fit(log(60, nodes=30, intervals=3), dim=0, max_iterations=2).save(tmp_path / "fit.lsrem")
    summary = ls.load(tmp_path / "fit.lsrem").summary()
    assert "drift" not in summary.facts["effects"]
    assert "too few pairs meet again" in str(summary)
