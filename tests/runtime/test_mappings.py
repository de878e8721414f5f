from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lsrem_jax as ls
from lsrem_jax.runtime import mappings
from lsrem_jax.runtime.mappings import MAPPINGS, Mappings

MAPS = Path("/proc/self/maps")
linux = pytest.mark.skipif(not MAPS.exists(), reason="only Linux limits the mappings")


def count():
    return len(MAPS.read_text().splitlines())


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """Sets the limit that the package reads, and lets it count at every call."""
    (tmp_path / "sys/vm").mkdir(parents=True)
    (tmp_path / "self").symlink_to("/proc/self")
    monkeypatch.setattr(mappings, "_PROC", tmp_path)
    monkeypatch.setattr(mappings, "_SECONDS_BETWEEN_COUNTS", 0.0)
    monkeypatch.setattr(MAPPINGS, "next_count", 0.0)
    monkeypatch.setattr(MAPPINGS, "kept", 0)
    return lambda most: (tmp_path / "sys/vm/max_map_count").write_text(f"{most}\n")


@pytest.fixture
def releases(monkeypatch):
    """Records each release, and frees nothing."""
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    return calls


@linux
def test_programs_that_would_pass_the_limit_stay_below_it(limit):
    program = jax.jit(lambda x: jnp.sin(jnp.sort(jnp.cos(x))).sum())
    program(np.ones(2))
    limit(1)
    watch = Mappings()
    watch.make_room()
    limit(most := count() + 200)
    added = []
    for size in range(3, 60):
        watch.make_room()
        before = count()
        program(np.ones(size))
        added.append(count() - before)
        assert count() < most
    assert sum(added) > 200


@linux
def test_nothing_is_released_while_there_is_room(limit, releases):
    limit(2 * count())
    Mappings().make_room()
    assert not releases


@linux
def test_a_release_that_frees_nothing_is_not_repeated(limit, releases):
    limit(count() + 100)
    watch = Mappings()
    for _ in range(3):
        watch.make_room()
    assert len(releases) == 1


def test_a_system_without_the_limit_is_left_alone(limit, releases):
    Mappings().make_room()
    assert not releases


@linux
def test_a_fit_makes_room_and_gives_the_same_answer(limit):
    network = ls.simulate(nodes=5, intervals=4, seed=0).network
    model = {"family": "poisson", "effects": "1"}
    limit(10**9)
    first, before = ls.fit(network, **model), count()
    limit(before)
    second = ls.fit(network, **model)
    assert 0 < MAPPINGS.kept < before
    np.testing.assert_array_equal(first.positions, second.positions)


@linux
def test_a_release_inside_a_derivative_leaves_it_right(limit):
    truth = ls.simulate(nodes=5, intervals=4, seed=0)
    counts, positions = truth.network.counts, truth.positions

    def slope():
        return jax.grad(
            lambda offset: ls.functional.log_joint(
                positions, counts, offset, positions[0], 0.5, 0.1
            )
        )(2.0)

    limit(10**9)
    wanted = slope()
    limit(1)
    assert slope() == wanted
    assert MAPPINGS.kept > 0
