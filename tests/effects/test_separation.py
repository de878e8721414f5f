import numpy as np
import pytest

from lsrem_jax.effects.design import build_design
from lsrem_jax.effects.separation import separation_warnings
from lsrem_jax.network import bypair
from lsrem_jax.network.network import Network


@pytest.fixture(params=[1000, 0], ids=["plain", "lazy"], autouse=True)
def size_limit(request, monkeypatch):
    monkeypatch.setattr(bypair, "LAZY_ABOVE", request.param)


def warned(counts, effects, people, exposure=None, observed=None, **options):
    net = Network.from_counts(counts, True, observed, exposure, list("abcde"))
    return " ".join(separation_warnings(build_design(effects, net, people), net, **options))


def test_a_column_that_marks_only_empty_cells_is_named(net, people):
    counts, effects = net.counts, "sender(age) + same(team)"
    assert not warned(counts, effects, people)
    counts[:, [0, 1, 2, 3], [1, 0, 3, 2]] = 0
    assert warned(counts, effects, people).startswith("Separation: the term same(team) marks")
    counts[4, 0, 1] = 1
    assert not warned(counts, effects, people)
    observed = np.arange(6)[:, None, None] != 4
    assert "same(team)" in warned(counts, effects, people, observed=observed)


@pytest.mark.parametrize(("silent", "level"), [([4], "sender(team)[z]"), ([0, 1], "first level")])
def test_a_level_without_events_is_named(net, people, silent, level):
    counts = net.counts
    counts[:, silent] = 0
    assert f"{level}')" in warned(counts, "sender(team) + receiver(team)", people)


def test_full_cells_separate_only_under_a_logit(net, people):
    counts = np.minimum(net.counts, 3)
    counts[:, [0, 1, 2, 3], [1, 0, 3, 2]] = 3
    assert not warned(counts, "same(team)", people)
    assert not warned(counts, "same(team)", people, 4, trials=True)
    assert "only full ones" in warned(counts, "same(team)", people, 3, trials=True)
    assert "only full ones" in warned(counts == 3, "same(team)", people, logit=True)
    assert not warned(counts == 3, "difference(age)", people, logit=True)


def test_a_statistic_that_no_event_follows_is_named_in_continuous_time(event_network):
    net = event_network([(0.5, "a", "b"), (0.7, "a", "b"), (1.2, "c", "a")], end=2)
    design = build_design("inertia + reciprocity", net, continuous=True)
    (warning,) = separation_warnings(design, net)
    assert "term reciprocity " in warning
