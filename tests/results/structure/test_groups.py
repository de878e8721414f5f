"""Groups of made-up posteriors, whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.groups import accuracy, adjusted_rand
from lsrem_jax.results.structure.groups import find_groups, viterbi_path
from lsrem_jax.results.structure.mixtures import Mixture

CORNERS = np.array([[-1.0, -1], [-1, 1], [1, 1], [1, -1]])


def errors(paths, size=0.1):
    return np.tile(size**2 * np.eye(paths.shape[2]), (*paths.shape[:2], 1, 1))


def scatter(centres, seed=0, spread=0.2):
    """Each node keeps its own offset from these (n, p, d) centres."""
    return centres + np.random.default_rng(seed).normal(0, spread, centres.shape[1:])


def test_densities_are_student_t_with_the_errors_added():
    rng = np.random.default_rng(0)
    roots, points = rng.normal(size=(6, 3, 3)), rng.normal(size=(4, 3))
    scales, cov = np.split(roots @ roots.swapaxes(1, 2), [2])
    mixture = Mixture(np.array([0.3, 0.7]), rng.normal(size=(2, 3)), scales)
    expected = [
        [
            np.log(share) + stats.multivariate_t(centre, scale + error, df=12).logpdf(point)
            for point, error in zip(points, cov, strict=True)
        ]
        for share, centre, scale in zip(*mixture, strict=True)
    ]
    np.testing.assert_allclose(mixture.log_terms(points, cov), expected)


def test_the_viterbi_path_is_the_best_of_all_sequences():
    gains = np.random.default_rng(0).random((5, 3, 20))
    every = np.indices([3] * 5).reshape(5, -1)
    worth = gains[np.arange(5)[:, None], every].sum(0)
    worth -= 0.3 * np.count_nonzero(np.diff(every, axis=0), axis=0)[:, None]
    np.testing.assert_array_equal(viterbi_path(gains, 0.3), every[:, worth.argmax(0)])


@pytest.mark.parametrize("dim", [2, 3])
def test_nodes_change_sides_once_although_their_jumps_are_smeared(dim):
    truth = np.tile(np.arange(40) % 4, (16, 1))
    truth[8:, :5] = (truth[0, :5] + [1, 2, 3, 1, 2]) % 4
    centres = np.pad(CORNERS, [(0, 0), (0, dim - 2)])[truth]
    centres[1:-1] = (centres[:-2] + 2 * centres[1:-1] + centres[2:]) / 4
    paths = scatter(centres) + np.random.default_rng(1).normal(0, 0.07, centres.shape)
    group, probability = find_groups(paths, errors(paths))
    assert group.max() == 4 and accuracy(truth, group) > 0.99
    assert np.count_nonzero(np.diff(group, axis=0), axis=0).tolist() == [1] * 5 + [0] * 35
    assert np.median(probability) > 0.99


@pytest.mark.parametrize("nodes", [3, 30, 300])
@pytest.mark.parametrize("shape", ["blob", "long tails", "square", "ring", "line", "point"])
def test_a_map_without_groups_has_one(shape, nodes):
    rng = np.random.default_rng(nodes)
    noise = rng.normal(size=(nodes, 2))
    places = {
        "blob": noise * [2, 1],
        "long tails": rng.standard_t(3, (nodes, 2)),
        "square": rng.uniform(-2, 2, (nodes, 2)),
        "ring": 2 * noise / np.linalg.norm(noise, axis=1, keepdims=True),
        "line": rng.uniform(-2, 2, (nodes, 1)),
        "point": 0 * noise,
    }[shape][None]
    group, probability = find_groups(places, errors(places))
    assert (group == 1).all() and (probability == 1).all()


def test_groups_at_the_corners_of_a_square_are_not_taken_for_a_ring():
    maps = [scatter(0.75 * CORNERS[None, np.arange(40) % 4], seed, 0.25) for seed in range(5)]
    assert [find_groups(paths, errors(paths)).group.max() for paths in maps] == [4] * 5


def test_groups_merge_part_again_and_keep_their_numbers():
    truth = np.repeat([0, 1, 2], [20, 15, 10])
    centres = np.tile(CORNERS[truth], (12, 1, 1))
    centres[4:8, truth == 2] = CORNERS[1]
    paths = scatter(centres)
    expected = np.tile(truth + 1, (12, 1))
    expected[4:8, truth == 2] = 2
    np.testing.assert_array_equal(find_groups(paths, errors(paths)).group, expected)


def test_a_group_is_born_and_groups_that_travel_stay_the_same():
    truth = np.tile(np.repeat([0, 1], [24, 21]), (12, 1))
    truth[6:, [*range(5), *range(40, 45)]] = 2
    turns = np.exp(1j * np.linspace(0, np.pi, 12))[:, None]
    paths = scatter(CORNERS[truth]) @ [1, 1j] * turns
    paths = np.stack([paths.real, paths.imag], -1)
    np.testing.assert_array_equal(find_groups(paths, errors(paths)).group, truth + 1)


def test_uncertain_nodes_form_no_group_and_get_low_probabilities():
    truth = np.arange(60) % 2
    paths = scatter(np.array([[-1.5, 0], [1.5, 0]])[truth][None])
    paths = np.concatenate([paths, scatter(np.zeros((1, 200, 2)), spread=0.05)], axis=1)
    cov = errors(paths)
    cov[:, 60:] *= 150
    group, probability = find_groups(paths, cov)
    assert group.max() == 2 and adjusted_rand(truth, group[0, :60]) == 1
    assert probability[0, :60].min() > 0.99 and probability[0, 60:].max() < 0.65


def test_a_node_on_the_border_does_not_flicker():
    paths = scatter(np.tile(np.array([[-1.0], [1]])[np.arange(61) % 2], (20, 1, 1)))
    paths[:, -1, 0] = 0.04 * np.sin(np.arange(20) / 2)
    cov = errors(paths)
    cov[:, -1] *= 10
    group, probability = find_groups(paths, cov)
    assert group.max() == 2 and not np.diff(group, axis=0).any()
    assert probability[:, -1].min() < 0.5


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_given_number_is_kept_even_in_a_blob(count):
    paths = np.random.default_rng(0).normal(0, [1] + [0.05] * 4, (30, 2, 5)).cumsum(-1)
    paths = paths.transpose(2, 0, 1)
    group = find_groups(paths, errors(paths), count).group
    assert all(set(row) == set(range(1, count + 1)) for row in group)
    assert np.mean(group[1:] != group[:-1]) < 0.05


@pytest.mark.parametrize("count", [2, 3])
def test_a_given_number_cuts_a_single_cluster_into_that_many_parts(count):
    random = np.random.default_rng(0)
    cluster = random.standard_t(5, (600, 2)) + random.normal(0, 0.05, (4, 600, 2))
    cov = random.uniform(0.02, 1, (600, 1, 1)) * np.eye(2) + np.zeros((4, 1, 1, 1))
    for groups in find_groups(cluster, cov, count).group:
        assert np.bincount(groups, minlength=count + 1)[1:].min() > 0.4 * 600 / count
