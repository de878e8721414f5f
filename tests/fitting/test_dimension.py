"""`dim="auto"`, the warning that a dimension is too low, and pictures of a wider space."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import lsrem_jax as ls
from benchmarks import scenario

MODEL = {"family": "poisson", "effects": "1", "walk": "static"}
GROUP = np.arange(30) % 6


def network_in(dim):
    """Six groups: at the corners of an octahedron, or of a hexagon."""
    angles = np.pi / 3 * np.arange(6)
    centres = (
        np.vstack([np.eye(3), -np.eye(3)]) if dim == 3 else np.c_[np.cos(angles), np.sin(angles)]
    )
    places = centres[GROUP] + np.random.default_rng(0).normal(0, 0.1, (30, dim))
    return ls.Network.from_counts(
        scenario.undirected_counts(scenario.rates(np.stack([places] * 4), 2))
    )


@pytest.fixture(scope="module")
def chosen():
    return ls.fit(network_in(3), "auto", **MODEL)


def test_axes_are_added_while_they_gain(chosen, tmp_path):
    assert chosen.converged and chosen.positions.shape[2] == 3
    np.testing.assert_array_equal(chosen.positions, ls.fit(network_in(3), 3, **MODEL).positions)
    assert ls.fit(network_in(2), "auto", **MODEL).positions.shape[2] == 2
    chosen.save(tmp_path / "fit")
    assert "3 dimensions (chosen by the fit)" in ls.load(tmp_path / "fit").summary()


def test_each_member_of_a_batch_gets_its_own_dimension():
    fits = ls.fit_batch([network_in(3), network_in(2)], dim="auto", **MODEL)
    assert [fit.positions.shape[2] for fit in fits] == [3, 2]


def test_a_dimension_that_is_too_low_is_reported(tmp_path):
    low = ls.fit(network_in(3), **MODEL)
    assert "dim=2 is too low" in low.summary()
    assert "<li><b>dim=2 is too low" in ls.plots.report(low, tmp_path / "report.html").read_text(
        "utf-8"
    )
    for dim in (2, 3):
        assert "too low" not in ls.fit(network_in(dim), dim, **MODEL).summary()


def test_a_picture_of_three_dimensions_keeps_neighbours_together_and_says_what_it_is(chosen):
    ax = ls.plots.snapshot(chosen, ax=Figure().add_subplot())
    regions, dots = ax.collections[:2]
    assert "projection of 3 dimensions" in ax.get_xlabel()
    # Each of the five members of a group has four others.
    assert scenario.purity(np.asarray(dots.get_offsets())[None], GROUP) == pytest.approx(0.8)
    assert all(
        x.contains_point(y) for x, y in zip(regions.get_paths(), dots.get_offsets(), strict=True)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dim": "best"}, "'auto'"), ({"dim": "auto", "walk": np.ones((30, 2))}, "cannot be 'auto'")],
)
def test_what_cannot_be_chosen_is_refused(options, message):
    with pytest.raises(ls.InputError, match=message):
        ls.fit(network_in(2), **options)
