"""What must not matter to a fit."""

import jax
import numpy as np
import pytest

import lsrem_jax as ls
from tests.results.examples import INTERVALS, NODES, PLAIN, plain_counts, plain_network


def log_of(seed):
    """The plain network's counts as events, with letters for labels."""
    network = plain_network(seed, intercept=3.0)
    log = ls.Simulation(network, np.zeros(0), np.zeros(0)).events(seed)
    return relabelled(log, dict(enumerate("abcdef")))


def relabelled(log, labels):
    return log.assign(sender=log.sender.map(labels), receiver=log.receiver.map(labels))


def fitted(log, unit=1.0):
    events = ls.read_events(log)
    network = events.to_network(interval=unit, directed=False, start=0, end=INTERVALS * unit)
    return ls.fit(network, **PLAIN)


@pytest.mark.parametrize("seed", range(3))
def test_labels_row_order_and_unit_of_time(seed):
    log = log_of(seed)
    fit = fitted(log)
    assert fit.converged
    shuffled = fitted(log.sample(frac=1, random_state=seed))
    np.testing.assert_array_equal(shuffled.rates(), fit.rates())
    slower = fitted(log.assign(time=log.time * 0.37), 0.37)
    np.testing.assert_allclose(slower.rates(), fit.rates(), rtol=1e-6)

    order = np.random.default_rng(seed).permutation(NODES)
    renamed = fitted(
        relabelled(log, dict(zip("abcdef", np.array(list("uvwxyz"))[order], strict=True)))
    )
    np.testing.assert_allclose(renamed.rates()[:, order][:, :, order], fit.rates(), rtol=1e-3)
    np.testing.assert_allclose(renamed.positions[:, order], fit.positions, atol=1e-3)


def test_the_same_input_gives_the_same_fit():
    first, second = (ls.fit(ls.Network.from_counts(plain_counts()), **PLAIN) for _ in range(2))
    np.testing.assert_array_equal(first.history, second.history)
    np.testing.assert_array_equal(first.positions, second.positions)
    assert str(first.summary()) == str(second.summary())


def test_a_second_fit_of_the_same_shape_compiles_nothing(caplog):
    def use(seed, **options):
        fit = ls.fit(plain_network(seed), **PLAIN, **options)
        fit.summary(), fit.rate_interval(), fit.forecast(2).rates()
        ls.fit_batch([plain_network(seed + k) for k in range(2 + seed)], **PLAIN)

    use(0)
    with jax.log_compiles():
        use(1, tolerance=1e-5, max_iterations=500)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
