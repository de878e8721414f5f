import jax
import numpy as np
import pytest
from scipy import special

import lsrem_jax as ls
from tests.results.examples import squared_gaps

SIZE, NODES, INTERVALS = 40, 6, 8
UPPER = np.triu_indices(NODES, 1)


def batch(**options):
    return ls.simulate_batch(SIZE, NODES, INTERVALS, **options)


def stacked(simulations):
    parts = [(s.positions, s.rates, s.network.counts) for s in simulations]
    return [np.stack(part) for part in zip(*parts, strict=True)]


def assert_standard(residuals):
    assert abs(residuals.mean()) < 4 / np.sqrt(residuals.size)
    assert residuals.var() == pytest.approx(1, abs=0.12)


def test_a_batch_comes_from_one_key():
    positions, _, counts = stacked(batch(paths="walk", seed=5))
    np.testing.assert_array_equal(stacked(batch(paths="walk", seed=jax.random.key(5)))[2], counts)
    assert not np.array_equal(stacked(batch(paths="walk", seed=6))[2], counts)
    assert len(np.unique(positions[:, 0, 0, 0])) == SIZE


def test_walks_and_poisson_counts_have_their_moments():
    offset = np.linspace(0, 1, INTERVALS)[:, None, None]
    positions, rates, counts = stacked(
        batch(paths="walk", step_variance=0.01, intercept=4, offset=offset)
    )
    assert_standard(np.diff(positions, axis=1) / 0.1)
    expected = np.exp(4 + offset - squared_gaps(positions)) * (1 - np.eye(NODES))
    np.testing.assert_allclose(rates, expected, rtol=1e-12)
    np.testing.assert_array_equal(counts, counts.swapaxes(2, 3))
    assert_standard((counts - rates)[rates > 1] / np.sqrt(rates[rates > 1]))


def test_logistic_paths_are_monotone_and_clusters_are_tight():
    positions, rates, counts = stacked(
        batch(clusters=2, directed=True, family="negbin", dispersion=0.3, intercept=3)
    )
    steps = np.diff(positions, axis=1)
    assert ((steps > 0).all(1) | (steps < 0).all(1)).all()
    gaps = squared_gaps(positions)
    assert gaps[..., 0, 2].mean() < gaps[..., 0, 1].mean() / 3
    assert (counts != counts.swapaxes(2, 3)).any()
    mean = rates[rates > 1]
    assert_standard((counts[rates > 1] - mean) / np.sqrt(mean + 0.3 * mean**2))


def test_movers_take_up_the_next_cluster_in_turn():
    paths = ls.simulate(NODES, INTERVALS, paths="static", clusters=2, movers=3).positions
    steps = np.diff(paths, axis=0)
    assert np.argwhere(steps.any(-1)).tolist() == [[1, 0], [3, 1], [5, 2]]
    np.testing.assert_allclose([-steps[3, 1], steps[5, 2]], [steps[1, 0]] * 2)
    with pytest.raises(ls.InputError, match="two clusters"):
        ls.simulate(movers=1)


def test_given_paths_and_binomial_trials():
    paths = 0.5 * np.random.default_rng(0).normal(size=(INTERVALS, NODES, 1))
    simulations = batch(paths=paths, family="binomial", trials=7, intercept=1)
    positions, rates, counts = stacked(simulations)
    chance = special.expit(1 - squared_gaps(paths))[:, *UPPER]
    np.testing.assert_array_equal(positions[3], paths)
    np.testing.assert_allclose(rates[3][:, *UPPER], 7 * chance)
    assert_standard((counts[:, :, *UPPER] - 7 * chance) / np.sqrt(7 * chance * (1 - chance)))
    assert (simulations[0].network.exposure() == 7).all()


def test_events_bin_back_to_the_counts():
    simulation = batch(paths="walk", intercept=3)[0]
    log = simulation.events()
    assert log.time.is_monotonic_increasing
    network = ls.read_events(log).to_network(interval=1, directed=False, start=0, end=INTERVALS)
    np.testing.assert_array_equal(network.counts, simulation.network.counts)
    total = simulation.rates.sum() / 2
    assert abs(len(simulation.events(effects={"inertia": 0.0})) - total) < 4 * np.sqrt(total)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": "spiral"}, "Unknown paths"),
        ({"paths": np.ones((3, 3))}, "paths must"),
        ({"offset": np.ones(5)}, "offset must"),
        ({"dispersion": 0}, "dispersion"),
        ({"dim": -1}, "dim"),
        ({"seed": "a"}, "seed"),
        ({"seed": -1}, "seed"),
        ({"distance": "projection"}, "directed"),
        ({"paths": "walk", "intercept": 800}, "Lower the intercept"),
        ({"paths": "walk", "intercept": np.nan}, "not finite"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ls.InputError, match=message):
        batch(**options)
