import pytest

import lsrem_jax as ls
from tests.results import examples
from tests.results.examples import FLAT, INTERVALS, PLAIN, RICH


@pytest.fixture(scope="session")
def longer():
    """The plain network, and two more intervals."""
    return examples.plain_network(intervals=INTERVALS + 2)


@pytest.fixture(scope="session")
def plain(longer):
    return ls.fit(longer[:INTERVALS], **PLAIN)


@pytest.fixture(scope="session")
def filtered(longer):
    return ls.fit(longer[:INTERVALS], method="ekf", **PLAIN)


@pytest.fixture(scope="session")
def flat(longer):
    return ls.fit(longer[:INTERVALS], **FLAT)


@pytest.fixture(scope="session")
def rich():
    network, covariates = examples.rich_data()
    known = covariates[covariates.time < INTERVALS]
    return ls.fit(network[:INTERVALS], effects=RICH, covariates=known)


@pytest.fixture(scope="session")
def lively():
    return ls.fit(examples.lively_network())


@pytest.fixture(scope="session")
def rich_updated(rich):
    network, covariates = examples.rich_data()
    return rich.update(network[INTERVALS:], covariates=covariates[covariates.time >= INTERVALS])


@pytest.fixture(scope="session")
def timed_network():
    log = examples.event_log(end=INTERVALS + 2)
    return ls.read_events(log).to_network(interval=1, directed=True, start=0, end=INTERVALS + 2)


@pytest.fixture(scope="session")
def timed(timed_network):
    effects = "inertia(window=1)"
    return ls.fit(timed_network[:INTERVALS], 0, family="poisson", effects=effects, continuous=True)
