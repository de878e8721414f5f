"""`fit(start=..., fixed=...)`. The networks have the shapes of the results' examples."""

import numpy as np
import pandas as pd
import pytest

import lsrem_jax as ls
from tests.results import examples
from tests.results.examples import INTERVALS, PLAIN


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A default fit that has been through a file."""
    path = tmp_path_factory.mktemp("start") / "first.lsrem"
    ls.fit(examples.lively_network()).save(path)
    return ls.load(path)


def test_a_fit_started_from_itself_ends_at_once_whatever_the_order_of_nodes(first):
    order = [3, 0, 5, 1, 2, 4]
    again = ls.fit(first.network.subset(first.nodes[k] for k in order), start=first)
    assert again.converged and again.iterations <= 10 < first.iterations
    np.testing.assert_allclose(again.rates(), first.rates()[:, order][:, :, order], rtol=0.01)


@pytest.mark.parametrize("method", ["variational", "ekf"])
def test_the_papers_model_started_from_itself_ends_at_once(method):
    fit = ls.fit(examples.plain_network(), method=method, **PLAIN)
    again = ls.fit(fit.network, method=method, start=fit, **PLAIN)
    assert again.converged and again.iterations <= 10
    np.testing.assert_allclose(again.positions, fit.positions, atol=0.01)


def test_fixed_parts_keep_their_values_and_the_rest_is_estimated(first):
    counts = np.random.default_rng(0).poisson(first.rates() * np.arange(1, 7)[:, None])
    network = ls.Network.from_counts(counts, True, nodes=first.nodes)
    fit = ls.fit(
        network, start=first, fixed=["walk", "dispersion", "activity", "drift", ls.effects.dyad()]
    )
    assert fit.converged and fit.dispersion == pytest.approx(first.dispersion, rel=1e-12)
    held = first.variances.drop(["sender", "receiver", "interval"])
    np.testing.assert_allclose(fit.variances[held.index], held, rtol=1e-12)
    for term, kept in (("dyad", True), ("interval", False)):
        estimates = (x.random_effects(term).estimate for x in (fit, first))
        assert np.allclose(*estimates, rtol=0, atol=1e-12) == kept
    # The senders' new levels need a variance that the start had estimated as nearly zero.
    assert first.variances["sender"] < 1e-3 and fit.variances["sender"] > 0.1
    np.testing.assert_allclose(fit.rates().sum((0, 2)), counts.sum((0, 2)), rtol=0.1)


def test_levels_are_matched_by_label_and_new_ones_are_estimated():
    """The window moves on by two intervals, and one node is new."""
    model = {"dim": 0, "family": "poisson", "effects": "sender + interval"}
    first = ls.fit(examples.lively_network(), **model)
    counts = np.concatenate([first.network.counts[2:], 3 * first.network.counts[-2:]])
    time, sender, receiver = np.nonzero(counts)
    labels = np.array([*"abcde", "g"])
    log = pd.DataFrame({"sender": labels[sender], "receiver": labels[receiver], "time": time + 2})
    events = ls.read_events(log.loc[log.index.repeat(counts[counts > 0])])
    network = events.to_network(1, directed=True)
    fit = ls.fit(network, start=first, fixed="interval + sender", **model)
    levels, before = (x.random_effects("interval").estimate.to_numpy() for x in (fit, first))
    np.testing.assert_allclose(levels[: INTERVALS - 2], before[2:], atol=1e-12)
    assert (levels[-2:] > before[-2:]).all()
    senders, before = (x.random_effects("sender").estimate for x in (fit, first))
    np.testing.assert_allclose(senders[list("abcde")], before[list("abcde")], atol=1e-12)
    assert senders["g"] not in (0, before["f"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": None, "fixed": "walk"}, "needs start"),
        ({"start": "first.lsrem"}, "must be a Fit"),
        ({"starts": 2}, "Give start"),
        ({"fixed": "inertia"}, "Cannot fix 'inertia'"),
        ({"fixed": "walk", "dim": 3}, "Cannot fix 'walk'"),
        ({"fixed": "dispersion", "family": "poisson"}, "Cannot fix 'dispersion'"),
        ({"network": examples.plain_network()}, "directed=False"),
        ({"network": ls.Network.from_counts(examples.plain_counts(), True)}, "matched by label"),
    ],
)
def test_bad_starts_are_refused(first, options, message):
    with pytest.raises(ls.InputError, match=message):
        ls.fit(**{"network": first.network, "start": first} | options)
