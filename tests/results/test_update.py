import jax
import numpy as np
import pytest

import lsrem_jax as ls
from tests.results import dense, examples
from tests.results.examples import INTERVALS, NODES, PLAIN, squared_gaps

DYADS = ~np.eye(NODES, dtype=bool)


def assert_past_is_kept(after, before):
    assert after.converged and after.network.shape[0] > INTERVALS
    np.testing.assert_array_equal(after.positions[:INTERVALS], before.positions)
    np.testing.assert_allclose(after.rates(stop=INTERVALS), before.rates(), rtol=1e-10)
    np.testing.assert_array_equal(after.coefficients.estimate, before.coefficients.estimate)
    assert after.variances.equals(before.variances) and after.dispersion == before.dispersion


@pytest.mark.parametrize(("name", "method"), [("plain", "variational"), ("filtered", "ekf")])
def test_new_intervals_are_smoothed_from_the_last_posterior(
    name, method, request, longer, tmp_path
):
    before = request.getfixturevalue(name)
    after = before.update(longer[INTERVALS:])
    assert_past_is_kept(after, before)
    assert before.network.shape[0] == INTERVALS

    arrays = dense.stored(before, tmp_path)
    origin = arrays["position_mean"][-1], dense.joint_cov(arrays)[-1]
    counts, offset = longer.counts[INTERVALS:], before.coefficients.estimate.iloc[0]
    with jax.enable_x64(True):
        expected = ls.smooth(counts, offset, *origin, before.variances["step"], method).mean
    found = squared_gaps(after.positions[INTERVALS:])
    np.testing.assert_allclose(found, squared_gaps(np.asarray(expected)), atol=0.01)


def test_an_update_comes_close_to_a_new_fit(plain, longer):
    after, anew = plain.update(longer[INTERVALS:]), ls.fit(longer, **PLAIN)

    def miss(rates):
        return np.abs(np.log(rates[:, DYADS] / anew.rates(INTERVALS)[:, DYADS])).mean()

    assert miss(after.rates(INTERVALS)) < 0.3 * miss(plain.forecast(2).rates())
    assert after.forecast().intervals.tolist() == [INTERVALS + 2]


def test_counts_without_times_follow_on_and_are_matched_by_label(plain, longer):
    order = [3, 0, 5, 1, 2, 4]
    new = ls.Network.from_counts(longer.counts[INTERVALS:][:, order][:, :, order], nodes=order)
    np.testing.assert_allclose(plain.update(new).rates(), plain.update(longer[INTERVALS:]).rates())


def test_a_skipped_interval_is_unobserved_rather_than_empty(plain, longer):
    after = plain.update(longer[INTERVALS + 1 :])
    assert np.isnan(after.residuals(start=INTERVALS, stop=INTERVALS + 1)).all()
    totals = after.rates(INTERVALS - 1).sum((1, 2))
    assert totals[1] == pytest.approx(totals[[0, 2]].mean(), rel=0.1)


def test_an_update_with_no_events_pushes_the_nodes_apart(plain):
    after = plain.update(ls.Network.from_counts(np.zeros((2, NODES, NODES))))
    assert after.converged and after.rates(-1).sum() < 0.5 * plain.rates(-1).sum()


def test_new_covariates_and_interval_levels(rich, rich_updated):
    assert_past_is_kept(rich_updated, rich)
    levels, before = (fit.random_effects("interval").estimate for fit in (rich_updated, rich))
    assert levels[:INTERVALS].equals(before) and len(levels) == 10
    stale = rich.update(examples.rich_data()[0][INTERVALS:])
    spread = [np.nanstd(fit.residuals("deviance", INTERVALS)) for fit in (rich_updated, stale)]
    assert spread[0] < min(1.2, 0.8 * spread[1])


def test_a_new_node_joins_and_activity_is_carried_forward(lively):
    last, labels = lively.rates()[-1], [*lively.nodes, "new"]
    twin = [*range(NODES), 2]
    counts = np.random.default_rng(0).poisson(last[twin][:, twin], (2, NODES + 1, NODES + 1))
    counts[:, 2, -1] = counts[:, -1, 2] = last[2].max()
    observed = np.ones(counts.shape, bool)
    observed[:, 0] = observed[:, :, 0] = False
    after = lively.update(ls.Network.from_counts(counts, True, observed, nodes=labels))
    assert after.converged and after.nodes == tuple(labels)
    np.testing.assert_array_equal(after.positions[:INTERVALS, :NODES], lively.positions)
    rates = after.rates()
    np.testing.assert_allclose(rates[:INTERVALS, :NODES, :NODES], lively.rates(), rtol=1e-9)
    assert not rates[:INTERVALS, -1].any()
    assert rates[INTERVALS:, -1, 1:].sum() == pytest.approx(counts[:, -1, 1:].sum(), rel=0.15)

    # The first node was not observed, so its activity only decays from where it was.
    before, activity = (fit._analysis.outcome.activity for fit in (lively, after))
    decay = np.exp(-np.arange(1, 3) / np.exp(before.log_memory).reshape(-1, 1))
    expected = before.persistent[-1, :, :1] * decay
    np.testing.assert_allclose(activity.mean[INTERVALS:, :, 0].T, expected, atol=1e-3)
    assert len(after.activity()) == 2 * (INTERVALS + 2) * (NODES + 1)
    assert (after.forecast().partners("new").rate > 0).sum() == NODES


def test_in_continuous_time_the_new_rates_integrate_the_history(timed, timed_network):
    after = timed.update(timed_network[INTERVALS:])
    assert_past_is_kept(after, timed)
    (intercept, slope), events = timed.coefficients.estimate, timed_network.events
    times = events.time[(events.sender == 0) & (events.receiver == 1)]
    ages = INTERVALS + (np.arange(20_000)[:, None] + 0.5) / 10_000 - times
    rate = np.exp(intercept + slope * ((ages > 0) & (ages <= 1)).sum(1))
    np.testing.assert_allclose(after.rates(INTERVALS)[:, 0, 1], rate.reshape(2, -1).mean(1), 1e-3)
    counts = ls.Network.from_counts(timed_network.counts[INTERVALS:], True, nodes=timed.nodes)
    with pytest.raises(ls.InputError, match="event times"):
        timed.update(counts)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda net: net.counts[INTERVALS:], "takes a Network"),
        (lambda net: net[3:5], "interval"),
        (lambda net: ls.Network.from_counts(net.counts, directed=True), "directed=False"),
        (lambda net: ls.Network.from_counts(net.counts / 7), "fractional"),
    ],
)
def test_bad_intervals_are_refused(plain, longer, make, message):
    with pytest.raises(ls.InputError, match=message):
        plain.update(make(longer))
