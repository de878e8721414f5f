"""Cluster-robust errors of the fixed effects: the sandwich A⁻¹ B A⁻¹.

Each coefficient defines a direction among all parameters: a change in it, with the other effects
and the states following their conditional means. A is the curvature along those directions. B sums
the outer products of the clusters' scores, and adds what the priors of the random parts contribute.
Without random parts this is the usual estimator of a generalised linear model.
"""

from typing import Any

import numpy as np

from lsrem_jax.engine.chains.pair_chain import PairChain
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.errors import InputError
from lsrem_jax.problem.tabulation import PairIndex
from lsrem_jax.results.analysis import Analysis
from lsrem_jax.results.fitted_values import Tile
from lsrem_jax.results.totals import add_rows
from lsrem_jax.results.uncertainty.pair_effects import (
    by_direction,
    directions_of,
    met_and_sampled,
    paired_subsets,
    pairs_prior,
    with_directions,
)

CLUSTERS = ("pair", "dyad", "sender", "receiver", "node", "interval")


def clustered_cov(analysis: Analysis, by: Any) -> tuple[np.ndarray, int]:
    """The cluster-robust version of `Analysis.coefficient_cov`, and the number of clusters."""
    problem, uncertainty = analysis.problem, analysis.uncertainty
    if not (isinstance(by, str) and by in CLUSTERS):
        raise InputError(f"Cannot cluster by {by!r}. Choose from: {', '.join(CLUSTERS)}.")
    if problem.design.spells is not None:
        raise InputError(
            "Clustered errors need each cluster's score, which a fit does not keep for terms that "
            "change between events. Fit with continuous=False and shorter intervals."
        )
    by = "node" if by in ("sender", "receiver") and not problem.network.directed else by
    curvature, scatter, from_priors, clusters = _sums(analysis, by)
    if clusters < 2:
        raise InputError(f"Clustering by {by} needs two clusters, but there is only one.")

    cells, fixed = problem.responses.count, len(problem.design.fixed_labels)
    scatter *= clusters / (clusters - 1) * (cells - 1) / max(cells - fixed, 1)
    if by == "node":  # a difference of sums, which need not be positive
        values, axes = np.linalg.eigh(scatter)
        scatter = axes * np.maximum(values, 0) @ axes.T
    root = uncertainty.shared.effects[uncertainty.reported]
    bread = root @ np.linalg.pinv(curvature + from_priors, 1e-12, hermitian=True)
    bias = analysis.coefficient_bias
    return bread @ (scatter + from_priors) @ bread.T + np.outer(bias, bias), clusters


def _sums(analysis: Analysis, by: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The cells' part of A and of B, the priors' part of both, and the number of clusters."""
    fitted, uncertainty = analysis.fitted, analysis.uncertainty
    (intervals, nodes, _), size = fitted.network.shape, uncertainty.shared.effects.shape[1]
    directions, from_priors = directions_of(fitted), uncertainty.prior_information
    prior, (pairs, copies) = pairs_prior(fitted), met_and_sampled(fitted, analysis.totals)
    # A pair's dyad effect and drift count as part of its cluster's error if they lie within one
    # cluster.
    nested = by in ("pair", "node") or (by != "interval" and directions == 1)
    groups, pair_count = _pair_groups(with_directions(fitted, pairs), nodes, ordered=by == "dyad")
    groups, curvature = groups.reshape(directions, -1), np.zeros((size, size))
    # Each cluster's score, and last a weighted count of its cells.
    of_pairs = np.zeros((pair_count, size + 1))
    totals = np.zeros((intervals if by == "interval" else nodes, size + 1))

    for rows, subset in paired_subsets(fitted, pairs, size):
        tile, each = fitted.tile(subset), copies[rows]
        changes = by_direction(uncertainty.changes(tile, dyads=False), directions)
        weighted, answer = _eliminated(prior, tile, changes)
        if not nested:
            changes = changes - answer
            from_priors = from_priors + _products(answer * each, weighted)
        curvature += _products(changes * each, weighted)
        score = by_direction(np.where(tile.observed, tile.moments.score, 0), directions)
        scores = np.concatenate([changes * score, by_direction(tile.observed, directions)[None]])
        by_pair = scores.sum(1)
        # A sampled pair represents several independent ones, so its score is weighted by a square
        # root.
        add_rows(
            of_pairs, groups[:, rows].ravel(), (by_pair * np.sqrt(each)).reshape(size + 1, -1).T
        )
        if by == "interval":
            totals += (scores.sum(2) @ each).T
        for end in {"sender": [0], "receiver": [1], "node": [0, 1]}.get(by, []):
            add_rows(
                totals, np.asarray(subset.cells[end]), (by_pair * each).reshape(size + 1, -1).T
            )

    within = of_pairs[:, :-1].T @ of_pairs[:, :-1]
    if by in ("pair", "dyad"):
        stands_for = np.zeros(pair_count)
        np.maximum.at(stands_for, groups, np.broadcast_to(copies, groups.shape))
        return curvature, within, from_priors, round(float(stands_for @ (of_pairs[:, -1] > 0)))
    scatter = totals[:, :-1].T @ totals[:, :-1]
    # Each pair is in the sums of both of its nodes, and must count once.
    return curvature, scatter - within * (by == "node"), from_priors, int((totals[:, -1] > 0).sum())


def _pair_groups(cells: Cells, nodes: int, ordered: bool) -> tuple[np.ndarray, int]:
    """An index of each cell's pair, and the number of distinct pairs."""
    keys = PairIndex(np.zeros(0), nodes, ordered).keys_of(*cells[:2])
    distinct, groups = np.unique(keys, return_inverse=True)
    return groups, len(distinct)


def _eliminated(prior: PairChain | None, tile: Tile, changes: np.ndarray) -> tuple[Any, Any]:
    """W (x − u) and u, for changes x in the predictors and the cells' weights W.

    u is the part of x that the dyad effect and the drift absorb.
    """
    weight = by_direction(np.where(tile.observed, tile.moments.curvature, 0), changes.shape[2])
    if prior is None:
        return weight * changes, 0 * changes
    side_by_side = np.concatenate(list(weight * changes), -1)
    found = prior.filtered(np.tile(weight, len(changes))).means(side_by_side)
    dual, value = (np.stack(np.split(x, len(changes), -1)) for x in (found.dual, found.value))
    return dual, value


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T
