"""Two-mode networks, new nodes, and counting the cells at risk."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lsrem_jax.effects import Covariates
from lsrem_jax.effects.design import build_design
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network

EDITS = np.random.default_rng(0).poisson(1.0, (4, 2, 3))


def edits(**options):
    labels = (["ann", "bo"], ["x", "y", "z"])
    options = {"nodes": labels, "mode_names": ("user", "page")} | options
    return Network.from_counts(EDITS, two_mode=True, **options)


def test_only_cells_across_the_modes_are_at_risk():
    net = edits()
    assert (net.directed, net.two_mode, net.shape) == (True, True, (4, 5, 5))
    assert net.nodes == ("ann", "bo", "x", "y", "z")
    assert_array_equal(net.counts[:, :2, 2:], EDITS)
    assert net.at_risk()[:, :2, 2:].all()
    assert net.at_risk().sum() == net.count_at_risk() == EDITS.size
    assert_array_equal(net.pairs(), np.nonzero(net.at_risk()[0]))
    where = np.nonzero(EDITS)
    sparse = Network.from_cells(*where, EDITS[where], EDITS.shape, two_mode=True)
    assert_array_equal(sparse.counts, net.counts)


def test_labels_that_are_in_both_modes_get_the_name_of_theirs():
    assert edits(nodes=([1, 2], [1, 2, 3])).nodes[1:3] == ("user:2", "page:1")


def test_masks_and_exposures_have_the_shape_of_the_counts():
    net = edits(observed=EDITS != 1, exposure=[[1.0, 2, 3]])
    assert_array_equal(net.at_risk()[:, :2, 2:], EDITS != 1)
    assert_array_equal(net.exposure()[0, :2, 2:], [[1, 2, 3]] * 2)


@pytest.mark.parametrize(
    "same",
    [
        lambda net: net[:1].append(net[1:].subset(net.nodes[::-1])),
        lambda net: net.extended(2)[:4],
        lambda net: net.subset(net.nodes[::-1]).subset(net.nodes),
        lambda net: pickle.loads(pickle.dumps(net)),
        lambda net: Network.from_arrays(*net.to_arrays()),
    ],
)
def test_the_modes_are_kept(same):
    net = same(edits())
    assert (net.modes.tolist(), net.mode_names) == ([0, 0, 1, 1, 1], ("user", "page"))
    assert (len(net.exposures), net.notes) == (2, ())
    assert_array_equal(net.at_risk(), edits().at_risk())
    assert_array_equal(net.counts, edits().counts)


def test_new_nodes_are_at_risk_from_the_appended_intervals_on():
    net = edits().append(edits(nodes=(["cy", "ann"], ["x", "w", "z"])))
    assert net.nodes[5:] == ("cy", "w")
    assert net.modes.tolist() == [0, 0, 1, 1, 1, 0, 1]
    assert net.at_risk().sum(axis=(1, 2)).tolist() == [6] * 4 + [12] * 4
    assert_array_equal(net.counts[4:, 5, 6], EDITS[:, 0, 1])
    again = net.append(edits(nodes=(["di", "ann"], ["x", "w", "z"])))
    assert again.count_at_risk() == 4 * (6 + 12 + 16)


def test_appended_nodes_are_matched_within_their_mode():
    apart, clashing = edits(nodes=([1, 2], [3, 4, 5])), edits(nodes=([1, 3], [1, 3, 4]))
    assert apart.append(clashing).nodes == (1, 2, 3, 4, 5, "user:3", "page:1")
    assert clashing.append(apart).nodes == (*clashing.nodes, "user:2", "page:5")
    assert apart.append(clashing).append(clashing).shape == (12, 7, 7)


def test_tables_may_name_a_mode_and_give_its_own_ids():
    net = edits(nodes=([1, 2], [1, 2, 3]))
    pages = pd.DataFrame({"page_id": [3, 2, 1], "size": [30.0, 20, 10]})
    assert_array_equal(net.with_exposure(pages).exposure()[0, 0, 2:], [10, 20, 30])
    late = net.with_presence(pd.DataFrame({"user": [2], "enter": [0.5]}))
    assert_array_equal(late.exposure()[0, :2, 2], [1, 0.5])
    pairs = pd.DataFrame({"page": [3], "user": [1], "owns": [1.0]})
    tables = [pages, Covariates(pairs, fill=0)]
    offset = build_design("offset(receiver(size)) + offset(owns)", net, tables).offset
    assert_array_equal(offset[0, :2, 2:], [[10, 20, 31], [10, 20, 30]])


def test_what_cannot_be_joined_is_refused():
    with pytest.raises(InputError, match="none is known for 'w'"):
        edits(exposure=[[1, 2, 3]]).append(edits(nodes=(["ann", "bo"], ["x", "y", "w"])))
    with pytest.raises(InputError, match="both modes"):
        edits().subset(["x", "y"])


@pytest.mark.parametrize("shapes", [[], [(3, 1, 1)], [(3, 5, 1), (1, 1, 5)], [(5, 5), (3, 1, 5)]])
def test_the_count_at_risk_is_that_of_the_dense_mask(shapes):
    net, random = Network.from_counts(np.zeros((3, 5, 5)), True), np.random.default_rng(1)
    for shape in shapes:
        net = net.with_exposure(random.random(shape) < 0.7)
    assert net.count_at_risk() == net.at_risk().sum()


def test_the_count_at_risk_needs_no_dense_mask():
    net = Network.from_cells(0, 1, 99_999, 1, (3, 100_000, 100_000), False)
    assert net.count_at_risk() == 3 * 100_000 * 99_999 // 2
