import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.optimize import minimize

from lsrem_jax.effects.design import Design, build_design
from lsrem_jax.effects.thinning import draw_events
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network

# All changes fall on multiples of 1/16, so a midpoint rule on a finer grid never straddles one.
STEPS = 2048
MOOD = pd.DataFrame({"node": [0, 1, 2, 3, 1], "time": [0, 0, 0, 0, 1.25], "mood": [0, 1, 2, 1, 3]})
LOAD = pd.DataFrame({"time": [0, 0.75, 2.0], "load": [0.0, 0.5, -0.3]})


@pytest.fixture
def rows():
    random = np.random.default_rng(5)
    sender = random.integers(4, size=30)
    receiver = (sender + random.integers(1, 4, 30)) % 4
    return list(zip(random.integers(0, 44, 30) / 16, sender, receiver, strict=True))


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("half_life", [0.05, 3.0])
def test_likelihood_against_fine_quadrature(event_network, rows, directed, half_life):
    net = event_network(rows, 2.75, directed)
    observed = np.ones(net.shape, bool)
    observed[0, [0, 1], [1, 0]] = False
    net = net.with_observed(observed)
    triad = "otp" if directed else "sp"
    design = build_design(
        f"inertia(half_life={half_life}) + totaldegree_dyad(window=0.5, scale='log1p') + "
        f"{triad}:node(mood) + offset(load)",
        net,
        [MOOD, LOAD],
        continuous=True,
    )
    time, sender, receiver, _ = net.events
    seen = observed[time.astype(int), sender, receiver]
    dyads = np.zeros((len(time), 4, 4))
    dyads[np.arange(len(time)), sender, receiver] = seen
    dyads = dyads if directed else dyads + dyads.swapaxes(1, 2)

    def columns(at):
        age = at[:, None] - time
        fades = (0.5 ** (abs(age) / half_life), age <= 0.5, 1.0)
        decayed, recent, full = (np.tensordot((age > 0) * fade, dyads, 1) for fade in fades)
        degree = recent.sum(axis=1) + recent.sum(axis=2) * directed
        mood = np.where(at[:, None] < 1.25, [0, 1, 2, 1], [0, 3, 2, 1])
        paths = np.minimum(full[..., None], full[:, None]).sum(axis=2)
        both = [x[:, :, None] + x[:, None] for x in (degree, mood)]
        return np.stack([decayed, np.log1p(both[0]), paths * both[1]], axis=-1)

    natural = np.array([0.0, 1.2, -0.4, 0.05])
    level, *internal = np.linalg.solve(design.natural, natural)
    spells = design.spells
    assert (np.diff(spells.cell) >= 0).all()
    ours = np.bincount(spells.cell, spells.share * np.exp(level + spells.values @ internal), 48)
    ours = ours.reshape(net.shape) * np.exp(design.offset)
    read = ~np.eye(4, dtype=bool) if directed else np.triu(np.ones((4, 4), bool), 1)
    for k, stop in enumerate([1, 2, 2.75]):
        at = (np.arange(k * STEPS, stop * STEPS) + 0.5) / STEPS
        load = np.select([at < 0.75, at < 2], [0, 0.5], -0.3)[:, None, None]
        expected = np.exp(columns(at) @ natural[1:] + load).mean(axis=0)
        assert_allclose(ours[k][read], expected[read], rtol=5e-5)
    at_events = columns(time)[np.arange(len(time)), sender, receiver] @ natural[1:]
    assert_allclose(level * seen.sum() + spells.at_events @ internal, at_events[seen].sum())


def test_spells_grow_with_changes_alone(event_network, rows):
    net = event_network(rows, 3)
    spells = build_design("inertia + reciprocity", net, continuous=True).spells
    assert len(spells.cell) <= 3 * 12 + 2 * len(rows)
    assert_allclose(np.bincount(spells.cell, spells.share, 48), net.at_risk().ravel())
    assert_allclose(spells.share @ spells.values, 0, atol=1e-12)
    assert_allclose(spells.share @ spells.values**2, 36)


def test_nothing_changes_inside_intervals(event_network, rows):
    net, table = event_network(rows, 3), LOAD.assign(time=[0, 1, 2])
    design = build_design("load", net, table, continuous=True)
    assert design.spells is None
    assert_allclose(design.blocks[1].columns, build_design("load", net, table).blocks[1].columns)


def test_apply(event_network, rows):
    net = event_network(rows, 3)
    design = build_design("reciprocity(scale='standard')", net, continuous=True)
    loaded = Design.from_arrays(*design.to_arrays(), net)
    assert_allclose(loaded.spells.at_events, design.spells.at_events)
    late = design.apply(net, start=2).spells
    assert_allclose(late.values, design.spells.values[design.spells.cell >= 32])
    # Without event times, the next interval starts from the same totals.
    timed = design.apply(net.extended(1), start=3).spells
    binned = design.apply(net.append(Network.from_counts(np.full((1, 4, 4), 0.5), True)), start=3)
    assert_allclose(binned.spells.values, timed.values)
    assert_allclose(binned.spells.at_events, 0.5 * timed.values.sum(axis=0))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(inertia)", "would change inside intervals"),
        ("random(sender, by=load)", "would change inside intervals"),
        ("time + indegree_sender + outdegree_sender + totaldegree_sender", "collinear"),
        ("log(inertia)", "log1p"),
    ],
)
def test_refusals(event_network, rows, formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, event_network(rows, 3), LOAD, continuous=True)


@pytest.mark.parametrize("directed", [True, False])
def test_simulated_effects_are_recovered(event_network, directed):
    other = "reciprocity" if directed else "inertia"
    truth = {
        "intercept": 0.5,
        f"{other}(half_life=0.2, scale='log1p')": 0.8,
        "inertia(window=0.5)": -0.3,
        "node(mood)": 0.15,
    }
    drawn = draw_events(np.zeros((60, 4, 4)), truth, directed=directed, seed=1, covariates=MOOD)
    net = event_network(list(zip(*drawn, strict=True)), 60, directed)
    design = build_design(list(truth)[1:], net, MOOD, continuous=True)
    spells = design.spells
    x = np.column_stack([np.ones(len(spells.cell)), spells.values])
    totals = np.array([len(drawn[0]), *spells.at_events])

    def loss(b):
        rates = spells.share * np.exp(x @ b)
        return rates.sum() - totals @ b, rates @ x - totals

    best = minimize(loss, np.zeros(4), jac=True).x
    covariance = np.linalg.inv((x.T * spells.share * np.exp(x @ best)) @ x)
    error = np.sqrt(np.diag(design.natural @ covariance @ design.natural.T))
    assert (abs(design.natural @ best - list(truth.values())) < 3 * error).all()
    assert error.max() < 0.2


def test_waiting_times_follow_the_rate():
    """The rate's integral between events is a unit exponential."""
    log_rates, truth = np.full((300, 2, 2), 1.5), {"inertia(half_life=0.3)": -1.0}
    time, _, _ = draw_events(log_rates, truth, directed=False, seed=2)
    level, waits = 0.0, []
    for gap in np.diff(time, prepend=0):
        fading = 0.5 ** (gap * (np.arange(200) + 0.5) / 200 / 0.3)
        waits.append(gap * np.exp(1.5 - level * fading).mean())
        level = level * 0.5 ** (gap / 0.3) + 1
    assert stats.kstest(waits, "expon").pvalue > 0.01


def test_drawing_without_history():
    groups = pd.DataFrame({"node": [0, 1, 2], "team": list("aab")})
    log_rates = np.full((2, 3, 3), 7.0)
    log_rates[1, 0, 1] = -np.inf
    truth = {"sender(team)[b]": -1.0}
    time, *ends = draw_events(log_rates, truth, directed=True, seed=0, covariates=groups)
    counts = np.zeros((2, 3, 3))
    np.add.at(counts, (time.astype(int), *ends), 1)
    expected = np.exp(log_rates - [[0], [0], [1]]) * (1 - np.eye(3))
    assert (abs(counts - expected) <= 4 * np.sqrt(expected)).all()
    assert (np.diff(time) >= 0).all()


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        ({"inertia": 1.0}, "explodes"),
        ({"inertia(half_life=1)": 3.0}, "explodes"),
        ({"intercept": 900.0}, "explodes"),
        ({"sender": 1.0}, "no single coefficient"),
        ({"inertia(scale='standard')": 1.0}, "cannot be simulated"),
        ({"inertia": np.nan}, "finite"),
    ],
)
def test_drawing_refusals(coefficients, message):
    with pytest.raises(InputError, match=message):
        draw_events(np.zeros((20, 3, 3)), coefficients, directed=True, seed=0)


def test_two_half_lives_against_adaptive_quadrature(event_network):
    net = event_network([(0.1, 0, 1), (0.1, 0, 1), (0.2, 1, 0)], 1)
    formula = "inertia(half_life=0.002) + reciprocity(half_life=0.3)"
    design = build_design(formula, net, continuous=True)
    level, *internal = np.linalg.solve(design.natural, [0, 2.5, -2])
    spells = design.spells
    ours = (spells.share * np.exp(level + spells.values @ internal))[spells.cell == 1].sum()

    def rate(t):
        return np.exp(5 * 0.5 ** ((t - 0.1) / 0.002) - 2 * (t > 0.2) * 0.5 ** ((t - 0.2) / 0.3))

    expected = 0.1 + integrate.quad(rate, 0.1, 1, points=[0.11, 0.2])[0]
    assert ours == pytest.approx(expected, rel=2e-5)
