"""What is drawn as movement is movement. benchmarks/movement.py repeats this on real logs.

The networks have the two shapes of test_default_model.py, and so share its compiled programs.
"""

import functools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lsrem_jax as ls
from benchmarks import scenario

NODES, INTERVALS = 40, 30
GROUP = np.arange(NODES) % 4
#: The node, and the interval in which it changes group; those in which node 2 is away.
JUMPS, AWAY = {0: 10, 1: 21}, slice(20, None)
#: Node 3 spends one interval with another group. The last nodes never have an event.
TRIP, EMPTY = 15, 6


@functools.cache
def office(seed=0):
    """True paths without the excursions, and the counts."""
    random, group = np.random.default_rng(seed), np.tile(GROUP, (INTERVALS, 1))
    for node, when in JUMPS.items():
        group[when:, node] += 1
    corners = np.array([[-1.0, -1], [-1, 1], [1, 1], [1, -1]])
    paths = corners[group] + random.normal(0, 0.25, (NODES, 2))
    visited = paths + random.normal(0, 0.15, paths.shape)
    visited[TRIP, 3] = corners[0]
    counts = scenario.undirected_counts(scenario.rates(visited, 0.5), seed)
    counts[AWAY, 2] = counts[AWAY, :, 2] = counts[:, -EMPTY:] = counts[..., -EMPTY:] = 0
    return paths, counts


def fitted(counts, **options):
    fit = ls.fit(ls.Network.from_counts(counts, not (counts == counts.mT).all()), **options)
    assert fit.converged, fit.message
    return fit


@pytest.fixture(scope="module")
def fit():
    return fitted(office()[1])


def by_node(table, column):
    return table.pivot(index="interval", columns="node", values=column).to_numpy()


def test_jumps_are_found_dated_and_drawn_at_their_length(fit):
    movers = fit.movers()
    assert movers.when[movers.moved].to_dict() == JUMPS
    assert movers.when[~movers.moved].isna().all()
    np.testing.assert_allclose(movers.distance[movers.moved], 2, rtol=0.15)
    assert scenario.disparity(office()[0][:, :-EMPTY], fit.positions[:, :-EMPTY]) < 0.01
    assert list(fit.movers(0, 15).query("moved").index) == [0]


def test_excursions_are_left_out_of_the_path_but_not_of_the_rates(fit):
    assert 0.4 < fit.variances["excursion"] / 0.15**2 < 1.2  # variational estimates run low
    assert not fit.movers().moved[3]
    rates = fit.rates()[:, 3, GROUP == 0].sum(1)
    assert rates[TRIP] > 2 * np.median(rates)
    assert np.ptp(fit.positions[:, 5] - fit.positions[:, 9], axis=0).max() < 0.1


def test_an_absent_node_stays_where_it_was_with_growing_errors(fit):
    there, seen = by_node(fit.presence(), "probability"), office()[1].any(1)
    assert list(fit.presence()) == ["interval", "node", "probability"]
    assert (there[seen] == 1).all() and there[AWAY, 2].max() < 0.01 > there[:, -EMPTY:].max()
    relative = fit.positions[19:, 2] - fit.positions[19:, 6]
    assert np.ptp(relative, axis=0).max() < 0.05
    errors = np.trace(fit.position_cov[19:, 2], axis1=1, axis2=2)
    assert (np.diff(errors) > 0).all() and errors[-1] > 5 * errors[0]
    assert fit.rates()[AWAY, 2].sum() < 0.1
    lower, upper = fit.rate_interval()
    assert not lower[AWAY, 2].any() and (fit.rates() <= upper)[AWAY, 2].all()
    assert fit.forecast().rates()[0, 2].sum() < 0.2 * fit.forecast().rates()[0, 6].sum()


def test_the_heat_map_of_activity_shows_absence(fit):
    mesh = ls.plots.activity(fit, [2, 6], ax=Figure().add_subplot()).collections[0]
    assert mesh.get_array().mask.sum(1).tolist() == [10, 0]


def test_draws_of_the_paths_leave_the_excursions_out(fit):
    draws, nodes = fit.draws(12)[:, :, 4:-EMPTY], slice(4, -EMPTY)
    expected = np.trace(fit.position_cov[:, nodes], axis1=2, axis2=3).mean()
    assert draws.var(0, ddof=1).sum(-1).mean() == pytest.approx(expected, rel=0.4)
    assert np.median(np.diff(draws, axis=1) ** 2) < 0.05 * fit.variances["excursion"]


def test_nodes_without_events_shape_no_group_and_get_no_sure_one(fit):
    group, chance = (by_node(fit.groups(), name) for name in ("group", "probability"))
    assert len(set(zip(group[0, :-EMPTY], GROUP, strict=False))) == group.max() == 4
    assert chance[:, -EMPTY:].max() <= 0.25 and chance[0, :-EMPTY].min() > 0.9
    assert (fit.movers().distance[-EMPTY:] == 0).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_nobody_moves_when_the_intervals_are_in_a_random_order(seed):
    assert not fitted(np.random.default_rng(seed).permutation(office()[1])).movers().moved.any()


def test_a_stated_presence_overrides_the_inferred_one():
    stays = pd.DataFrame({"node": [2], "enter": [None], "leave": [25]})
    network = ls.Network.from_counts(office()[1]).with_presence(stays)
    fit = ls.fit(network, 0, effects="presence")
    expected = np.ones((INTERVALS, NODES))
    expected[25:, 2] = 0
    np.testing.assert_array_equal(by_node(fit.presence(), "probability"), expected)
    with pytest.raises(ls.InputError, match="no presence term"):
        ls.fit(ls.Network.from_counts(office()[1]), 0, effects="1").presence()


def test_one_old_burst_leaves_the_forecast_of_other_pairs_alone(fit):
    counts = office()[1].copy()
    counts[24, 4, 8] = counts[24, 8, 4] = 100_000
    others = [x.forecast().rates()[0, 9:, 9:].sum() for x in (fitted(counts), fit)]
    assert others[0] == pytest.approx(others[1], rel=0.1)


@pytest.fixture(scope="module")
def fickle():
    return fitted(scenario.drifting_ties(5)[1])


def test_ties_that_drift_move_nobody(fickle):
    assert scenario.motion(fickle.positions) < 0.005 and not fickle.movers().moved.any()
    assert scenario.disparity(scenario.drifting_ties(5)[0], fickle.positions) < 0.2
    facts = fickle.summary().facts
    assert fickle.variances["drift"] == pytest.approx(0.2, rel=0.3)
    assert facts["drift_memory"] == pytest.approx(25, rel=0.4)
    assert min(facts["reciprocity"].values()) > 0.95


def test_the_models_own_forecast_of_drifting_ties_beats_a_weighted_mean(fickle):
    counts = scenario.drifting_ties(5)[1]
    fit = ls.fit(ls.Network.from_counts(counts[:-1], True), start=fickle, max_iterations=40)
    own = fit.forecast()._steps[0].fitted.gather(lambda tile: tile.moments.rate)[0]
    pairs, baseline = ~np.eye(len(own), dtype=bool), scenario.weighted_mean(counts[:-1])
    assert np.subtract(*(scenario.log_score(counts[-1], x, pairs) for x in (own, baseline))) > 0.01


def test_parts_that_the_data_do_not_want_vanish(fit, fickle):
    assert {"step", "excursion"} <= set(fickle.summary().vanished)
    assert fickle.summary().facts["jumps"] == 0 and fickle.summary().facts["absence"] < 1e-6
    assert fit.variances["drift"] < 0.02


def test_messages_that_are_answered_one_for_one_are_simulated_so(fickle):
    random = np.random.default_rng(0)
    ties = scenario.mirrored(random.lognormal(-2, 1, (1, 35, 35)).repeat(50, 0))
    counts = scenario.mirrored(random.poisson(ties)) + random.poisson(ties / 4)
    answered = fitted(counts)
    for fit in (answered, fickle):
        row, ties = fit.check(20).loc["share of ties returned"], fit.simulate().counts > 0
        assert row.simulated == pytest.approx(row.observed, rel=0.1)
        assert (ties & ties.mT).sum() / ties.sum() == pytest.approx(row.observed, rel=0.1)


@pytest.mark.parametrize("route", ["updated", "ekf", "sampled", "two-mode"])
def test_every_route_finds_the_jump_and_the_absence(route):
    counts = office()[1][4:16, :20, :20].copy()
    counts[8:, 2] = counts[8:, :, 2] = 0
    network = ls.Network.from_counts(counts)
    if route == "two-mode":
        network = ls.Network.from_counts(counts[:, :8, 8:], two_mode=True)
    options = {"ekf": {"method": "ekf"}, "sampled": {"pairs": "sampled"}}.get(route, {})
    fit = (
        ls.fit(network[:5]).update(network[5:])
        if route == "updated"
        else ls.fit(network, **options)
    )
    assert fit.converged and fit.movers().when.iloc[0] == 6 and not fit.movers().moved.iloc[2]
    assert fit.presence().probability.to_numpy().reshape(12, 20)[8:, 2].max() < 0.1
    assert fit.rates().sum() == pytest.approx(network.counts.sum(), rel=0.1)
    assert np.isfinite(fit.forecast().count_interval()).all()
