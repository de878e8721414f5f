"""Starting values, from multidimensional scaling of the counts pooled over time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.effects.blocks import Block
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.problem.responses import Responses


class Guess(NamedTuple):
    """A rough static fit.

    Attributes:
        positions: (p, d).
        information: (n, p) about how precisely one interval places one node.
        intercept: The level that goes with those positions.
        unit: The variance of the linear predictor that counts as ordinary: one, unless the link
            is the identity.
    """

    positions: np.ndarray
    information: np.ndarray
    intercept: float
    log_dispersion: float
    unit: float


def guess(
    responses: Responses, blocks: Sequence[Block], dim: int, distance: Distance, seed: int | None
) -> Guess:
    """Embed the pooled linear predictors. With a `seed`, jitter the result for another start."""
    family, value = responses.family, responses.value
    (intervals, nodes, _), directed = responses.network.shape, responses.network.directed
    sent, offered = _pooled(responses)
    total, exposure = sent + sent.T, offered + offered.T
    mean = value.sum() / responses.count
    variance = max((value**2).sum() / responses.count - mean**2, 1e-12 * mean**2)
    unit = float(np.sqrt(variance)) if family.link == "identity" else 1.0

    positions = np.zeros((nodes, 0))
    if dim:
        affinity = _affinity(total, exposure, family.link, value)
        if columns := _lasting_columns(blocks, nodes):
            one_way = _affinity(sent, offered, family.link, value)
            affinity -= _explained(one_way if directed else affinity, offered > 0, columns)
        if distance.degree != 2:
            affinity = -((affinity.max() - affinity) ** (2 / distance.degree))
        positions = _embed(affinity, dim, unit)
        if distance.rotation_invariant and not distance.shift_invariant:
            positions *= 2
        if seed is not None:
            noise = np.random.default_rng(seed).normal(size=positions.shape)
            positions = 0.7 * positions + 0.7 * noise * np.sqrt(np.mean(positions**2))
    norms = (positions**2).sum(1)
    gaps = norms[:, None] + norms[None] - 2 * positions @ positions.T
    gaps = np.maximum(gaps, 0) ** (distance.degree / 2)
    if not distance.shift_invariant:
        gaps *= 0
    if family.link == "identity":
        intercept = (total.sum() + np.sum(exposure * gaps)) / exposure.sum()
    else:
        intercept = np.log(total.sum() / np.sum(exposure * np.exp(-gaps)))
    if family.link == "logit":
        intercept -= np.log1p(-min(total.sum() / exposure.sum(), 0.99))

    # A dispersion that starts high keeps bursts from dragging the first steps about.
    dispersion = {
        "count": (variance - mean) / mean**2,
        "nonnegative": variance / mean if mean else 1,
    }
    dispersion |= {"positive": variance / mean**2 if mean else 1, "real": variance}
    start = dispersion.get(family.support, 1.0) if family.dispersed else 1.0
    if family.support == "count" and family.dispersed:
        start = np.clip(start, 0.1, 3)
    activity = (total.sum(1) / intervals)[None].repeat(intervals, 0)
    partners = (nodes - 1) * (1 + directed)
    weight = {
        "count": activity / (1 + family.dispersed * start * np.abs(activity) / partners),
        "nonnegative": activity / start,
        "positive": np.full_like(activity, partners / start),
        "real": np.full_like(activity, partners * unit / start),
    }.get(family.support, 0.5 * activity)
    information = weight + 10 / (unit * intervals)
    return Guess(positions, information, float(intercept), float(np.log(start)), unit)


def _pooled(responses: Responses) -> tuple[np.ndarray, np.ndarray]:
    """Totals and exposures of each dyad over time; above the diagonal if undirected."""
    intervals, nodes, _ = responses.network.shape
    _, sender, receiver = responses.where
    value = responses.value
    factors: list[Any] = list(responses.masks)
    if responses.family.link != "identity":
        factors += [np.exp(np.clip(offset, -300, 300)) for offset in responses.offsets]
    if responses.trials is not None:
        factors.append(responses.trials)
    flat = sender.astype(np.int64) * nodes + receiver
    total = np.bincount(flat, value, nodes * nodes).reshape(nodes, nodes)
    pooled = np.einsum("kij" + ",kij" * len(factors) + "->ij", np.ones((intervals, 1, 1)), *factors)
    exposure = np.broadcast_to(pooled, (nodes, nodes))
    below = np.tril(exposure, -1) if responses.network.directed else 0
    return total, np.triu(exposure, 1) + below


def _lasting_columns(blocks: Sequence[Block], nodes: int) -> list[np.ndarray]:
    """The covariates of dyads that never change. Left in, they would be taken for distance."""
    usable = (b.columns for b in blocks if b.columns is not None and b.factor is None)
    return [
        column[0] for columns in usable for column in columns if column.shape == (1, nodes, nodes)
    ]


def _explained(affinity: np.ndarray, known: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """The symmetric part of a ridge regression of the known affinities on these columns."""
    design = np.stack([column[known] - column[known].mean() for column in columns])
    gram = design @ design.T
    ridge = np.diag(gram) * len(columns) / known.sum() + 1e-12
    slopes = np.linalg.solve(gram + np.diag(ridge), design @ affinity[known])
    fitted = np.zeros_like(affinity)
    fitted[known] = slopes @ design
    return (fitted + fitted.T) / np.maximum(1.0 * known + known.T, 1)


def _affinity(total: np.ndarray, exposure: np.ndarray, link: str, value: np.ndarray) -> np.ndarray:
    """Each pair's pooled linear predictor, less what the activity of its two nodes explains."""
    if link == "identity":
        level = total.sum() / exposure.sum()
        return np.where(exposure > 0, total / np.where(exposure > 0, exposure, 1) - level, 0)
    activity = (total.sum(axis) / np.maximum(exposure.sum(axis), 1e-300) for axis in (1, 0))
    expected = exposure * np.outer(*activity)
    expected *= total.sum() / expected.sum()
    cushion = 0.5 * value.min()
    return np.log((total + cushion) / (expected + cushion))


def _embed(affinity: np.ndarray, dim: int, unit: float) -> np.ndarray:
    """Classical scaling: −‖x − y‖² is 2 ⟨x, y⟩ plus terms that centring removes."""
    nodes = len(affinity)
    # A node's affinity with itself is not observed; its best partner's stands in.
    np.fill_diagonal(affinity, affinity.max(1) if nodes <= 30 else 0)
    affinity -= affinity.mean(0)
    affinity -= affinity.mean(1, keepdims=True)
    nudge = np.random.default_rng(0).normal(size=(nodes, dim))
    if nodes <= 300:
        values, vectors = np.linalg.eigh(affinity)
    else:
        from scipy.sparse.linalg import eigsh

        values, vectors = eigsh(affinity + 1e-12, dim, which="LA", v0=nudge[:, 0], tol=1e-8)  # pyright: ignore[reportArgumentType]
    values, vectors = values[::-1][:dim], vectors[:, ::-1][:, :dim]
    vectors = vectors * np.where((vectors**3).sum(0) < 0, -1, 1)
    # All nodes at one point is a saddle that no gradient leaves, so every axis starts open.
    spread = np.sqrt(np.maximum(values / 2, 0.1 * unit * nodes))
    reach = 3 / np.sqrt(nodes)
    positions = np.clip(vectors, -reach, reach) * spread
    flat = values < 1e-9 * unit
    positions[:, flat] = 0.1 * np.sqrt(unit) * nudge[:, flat]
    return positions
