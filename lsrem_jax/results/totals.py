"""One pass over the observed cells, for the measures of fit and the nodes' Fisher information."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lsrem_jax.engine.chains.drift import averaged
from lsrem_jax.engine.chains.step_factor import JOINT_LIMIT
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.terms import Dyads
from lsrem_jax.problem import tiling
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.tabulation import is_dyad
from lsrem_jax.results.fitted_values import CellSubset, FittedValues, Tile
from lsrem_jax.runtime import driver

#: Totals are summed over all pairs up to this many cells, and else estimated from a sample. The
#: coefficients' information is summed over all pairs up to a twentieth of that.
EXACT_CELLS = 10_000_000
#: In a sample, a pair whose information w is less than this is kept with probability w / this.
_LEAST_WEIGHT = 0.5


class Sample(NamedTuple):
    """The pairs over which the coefficients' information is summed: all, or a weighted sample.

    Attributes:
        pairs: In sorted order.
        copies: The sampling weight of each pair: the number of pairs that it represents.
        weight: (pair, interval): the Fisher weight of each cell.
        score: The derivative of the log-likelihood in a constant added to the pair's predictor.
        curvature: (pair, interval): the weight that the fit's Newton step uses instead of `weight`.
    """

    pairs: Cells
    copies: np.ndarray
    weight: np.ndarray
    score: np.ndarray
    curvature: np.ndarray

    @property
    def thinned(self) -> bool:
        return bool((self.copies != 1).any())


class Totals(NamedTuple):
    """Sums over the observed cells, at the posterior mean rates.

    A node's state is its position, followed by what it adds to the log-rate in each role.

    Attributes:
        busy_pearson: Pearson's χ² with each cell weighted by min(rate, 1). Cells with low rates say
            almost nothing about the variance, yet would dominate the sum in a sparse network.
        busy_freedom: The expectation of that sum, allowing for the cells' leverages.
        pair_freedom: The effective degrees of freedom of the dyad effects and of the drift, given
            the rest of the model.
        variation: The deviance that each part of the predictor explains: see `_variation_sums`.
        own: (interval, node, state, state): the Fisher information on each node's state.
        mutual: (interval, node, state, node, state): its blocks between nodes, in a small network.
        absorbed: (node, state, state): the information on a constant shift of a node's state that
            is lost by integrating out the dyad effects.
        by_interval: (2, interval): the score and the information of a constant that is added to all
            linear predictors of an interval.
    """

    log_likelihood: float
    pearson: float
    busy_pearson: float
    busy_freedom: float
    pair_freedom: dict[str, float]
    variation: dict[str, float]
    own: np.ndarray
    mutual: np.ndarray | None
    absorbed: np.ndarray
    by_interval: np.ndarray
    sample: Sample


def estimated(problem: Problem) -> bool:
    """Whether sums over all cells are estimated from a sample of the pairs."""
    cells = problem.network.shape[0] * tiling.pair_count(problem.network)
    return cells > EXACT_CELLS and problem.tiled


def weighted_pairs(problem: Problem, seed: int = 0) -> tuple[Cells, np.ndarray]:
    """The pairs to sum over, and their weights. Unless sums are `estimated`, these are all pairs.

    Otherwise they are the pairs with at least one event, and a weighted sample of the others. If
    that is still too many, the pairs with exactly one event are subsampled too.
    """
    network = problem.network
    if not estimated(problem):
        sender, receiver = network.pairs()
        return Cells(sender, receiver), np.broadcast_to(1.0, sender.shape)
    pairs, weight = tiling.weighted_sample(problem.responses, EXACT_CELLS / 2, seed)
    met, row = problem.responses.met
    events = np.append(np.bincount(row, problem.responses.value, len(met)), 0)
    once = np.flatnonzero(events[met.find(*pairs[:2])] == 1)
    stride = max(-(-len(once) * network.shape[0] // EXACT_CELLS), 1)
    weight[once] = stride * (np.arange(len(once)) % stride == seed % stride)
    return Cells(*(end[weight > 0] for end in pairs[:2])), weight[weight > 0]


def gradients(
    fitted: FittedValues, subset: CellSubset, of_rate: bool = False
) -> tuple[np.ndarray, Any]:
    """`fitted.slopes`, with the mean gradient taken in the whole state of both nodes.

    The mean has the shape (pair, interval, 2, state).
    """
    mean, cov = fitted.slopes(subset, of_rate)
    ends = np.eye(1 + fitted.network.directed)[[0, -1]]
    return np.concatenate([mean, np.broadcast_to(ends, (*mean.shape[:3], len(ends[0])))], -1), cov


def pair_variances(fitted: FittedValues) -> tuple[float, float]:
    """Two variances that approximate a pair's dyad effect plus drift, for standard errors.

    That sum is treated as a constant plus noise that is independent between intervals. The
    variances of the two are chosen to give the right variance to its mean over the whole span, and
    to the difference between the two halves of the span. Where a pair's two directions are
    correlated by ρ > 0, the variance is multiplied by 1 + ρ, since they are then treated as
    independent.
    """
    outcome, span = fitted.outcome, max(float(fitted.network.lengths.sum()), 2)
    effects = zip(fitted.problem.blocks, outcome.effects, strict=False)
    constant = sum(float(np.exp(np.asarray(x.log_variance))) for b, x in effects if is_dyad(b))
    if (drift := outcome.drift) is None:
        return constant, 0.0
    own, shared = 1 + np.maximum(drift.correlations, 0)
    half, whole = (
        shared * np.exp(drift.log_variance) * averaged(span / np.array([2, 1]), drift.log_memory)
    )
    noise = span * (half - whole) + 2 * drift.passing
    return float(own * constant + max(2 * whole - half, 1e-30)), float(noise)


def totals(fitted: FittedValues) -> Totals:
    problem, outcome = fitted.problem, fitted.outcome
    on_nodes, rng, sample = _NodeSums(fitted), np.random.default_rng(0), []
    (pairs, weights), thinned = weighted_pairs(problem), estimated(problem)
    sums, parts, (constant, noise) = np.zeros(6), {}, pair_variances(fitted)
    by_interval = np.zeros((2, len(outcome.mean)))
    many = 20 * len(weights) * len(outcome.mean) > EXACT_CELLS and not fitted.spells

    for tile in _prefetched(fitted.tiles(pairs)) if thinned else fitted.tiles(pairs):
        cells, each = tile.moments, weights[tile.rows]
        counted = each[:, None] * tile.observed
        rate, fisher = (np.where(tile.observed, x, 0) for x in (cells.rate, cells.weight))
        squares = (tile.response - rate) ** 2 / np.maximum(cells.variance, 1e-300)
        busy, unabsorbed = np.clip(rate, 0, 1), np.maximum(1 - fisher * cells.eta_variance, 0)
        terms = cells.likelihood, squares, busy * squares, busy * unabsorbed
        sums[:4] += [np.vdot(counted, np.where(tile.observed, x, 0)) for x in terms]
        for name, found in _variation_sums(fitted, tile, counted, rate).items():
            parts[name] = parts.get(name, 0) + found

        by_interval += each @ np.where(tile.observed, [cells.score, cells.weight], 0)
        sums[4:] += _pair_freedom(fitted, tile) @ each
        curvature = np.where(tile.observed, cells.curvature, 0)
        fisher, curvature = (x / (1 + noise * x) for x in (fisher, curvature))
        weight, taken = counted * fisher, 1 - 1 / (1 + constant * fisher.sum(1))
        chance = np.minimum(weight.sum(1) / _LEAST_WEIGHT, 1) if many else np.ones(len(each))
        kept = np.flatnonzero(rng.random(len(each)) < chance)
        ends = [np.asarray(end) for end in tile.subset.cells[:2]]
        columns = *ends, each / np.maximum(chance, 1e-300), fisher, _pair_score(tile), curvature
        sample.append([x[kept] for x in columns])
        if not thinned:
            kept, chance = np.arange(len(each)), np.ones(len(each))
        if len(kept):
            some = Cells(ends[0][kept], ends[1][kept])
            on_nodes.add(some, weight[kept] / chance[kept, None], taken[kept])

    family = problem.options.family
    with driver.engine_context():
        normaliser = driver.compiled(type(family).normaliser)
        sums[0] += float(normaliser(family, problem.responses.tally, outcome.log_dispersion))
    sums[0] += fitted.spells[1].timing if fitted.spells else 0
    variation = {name: _variation(x, family.link) for name, x in parts.items()}
    information = on_nodes.own.swapaxes(0, 1), on_nodes.mutual, on_nodes.absorbed
    sender, receiver, *rest = map(np.concatenate, zip(*sample, strict=True))
    freedom = {"dyad": sums[4], "drift": sums[5]}
    freedom = {
        name: float(x)
        for name, x in freedom.items()
        if any(b.name == name for b in problem.design.blocks)
    }
    sampled = Sample(Cells(sender, receiver), *rest)
    return Totals._make(
        [*sums[:4].tolist(), freedom, variation, *information, by_interval, sampled]
    )


def linearised(fitted: FittedValues, totals: Totals) -> Totals:
    """The totals with the nodes' information taken from the model linearised at the fit.

    Its Jacobian is that of the log posterior mean rates in the mean positions.
    """
    on_nodes, (pairs, copies, *_, weight) = _NodeSums(fitted, of_rate=True), totals.sample
    for rows, subset in fitted.subsets(pairs):
        on_nodes.add(subset.cells, weight[rows] * copies[rows, None], 0 * copies[rows])
    return totals._replace(own=on_nodes.own.swapaxes(0, 1), mutual=on_nodes.mutual)


def _pair_score(tile: Tile) -> np.ndarray:
    """Each pair's `Sample.score`. With a dyad effect u of variance σ², that is u / σ²."""
    for term, effect in zip(tile.terms, tile.effects, strict=True):
        if isinstance(term, Dyads):
            return np.asarray(effect.mean) * np.exp(-np.asarray(effect.log_variance))
    cells = tile.moments
    scale = np.sqrt(cells.weight / np.maximum(cells.variance, 1e-300))
    return np.where(tile.observed, (tile.response - cells.rate) * scale, 0).sum(1)


def _pair_freedom(fitted: FittedValues, tile: Tile) -> np.ndarray:
    """(2, pair): the effective degrees of freedom of the dyad effect, and those the drift adds."""
    found, variance = np.zeros((2, len(tile.response))), 0.0
    for term, effect in zip(tile.terms, tile.effects, strict=True):
        if isinstance(term, Dyads) and effect.information is not None:
            found[0] = effect.variance * np.maximum(effect.information, 0)
            variance = np.asarray(effect.variance)[:, None]
    if fitted.outcome.drift is not None:
        drift = fitted.drift(tile.subset.cells)
        found[1] = np.maximum(
            (drift.information * (drift.variance + variance)).sum(1) - found[0], 0
        )
    return found


def _prefetched(tiles: Iterator[Tile]) -> Iterator[Tile]:
    """Yield the tiles, while a second thread computes the next one."""
    # The limit on BLAS threads is global. Setting it here keeps it in force between the worker's
    # calls.
    with driver.engine_context(), ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, tiles, None)
        while (tile := coming.result()) is not None:
            coming = pool.submit(next, tiles, None)
            yield tile


class _NodeSums:
    """Accumulates `own`, `mutual` and `absorbed` of `Totals`, with the node axis of `own` first."""

    def __init__(self, fitted: FittedValues, of_rate: bool = False) -> None:
        self.fitted, self.of_rate, problem = fitted, of_rate, fitted.problem
        (intervals, nodes, dim), roles = fitted.outcome.mean.shape, 1 + fitted.network.directed
        state, moving = dim + roles, dim * problem.walk.order + roles * problem.has_activity
        joint = 0 < intervals * (nodes * moving) ** 2 <= JOINT_LIMIT or problem.walk.coupled
        self.own = np.zeros((nodes, intervals, state, state))
        self.absorbed = np.zeros((nodes, state, state))
        self.mutual = np.zeros((intervals, nodes, state, nodes, state)) if joint else None

    def add(self, pairs: Cells, weight: np.ndarray, taken: np.ndarray) -> None:
        """`taken` is the share of a constant change in a pair's η that its dyad effect absorbs."""
        slope, spread = gradients(self.fitted, CellSubset(pairs), self.of_rate)
        weighted, dim = weight[..., None, None] * slope, self.fitted.outcome.mean.shape[2]

        def information(a: int, b: int) -> np.ndarray:
            block = np.einsum("pka,pkb->pkab", weighted[:, :, a], slope[:, :, b])
            if spread is not None:
                block[..., :dim, :dim] += weight[..., None, None] * spread[:, :, a, :, b]
            return block

        for end, nodes in enumerate(map(np.asarray, pairs[:2])):
            add_rows(self.own, nodes, information(end, end))
            if taken.any():
                constant = weighted[:, :, end].sum(1)
                share = constant * (taken / np.maximum(weight.sum(1), 1e-300))[:, None]
                add_rows(self.absorbed, nodes, constant[:, :, None] * share[:, None])
        if self.mutual is not None:
            self.mutual[:, pairs.sender, :, pairs.receiver] += information(0, 1)


def add_rows(total: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """`np.add.at`, several times quicker."""
    touched, row = np.unique(places, return_inverse=True)
    adder = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
    total[touched] += (adder @ rows.reshape(len(rows), -1)).reshape(len(touched), *rows.shape[1:])


def _variation_sums(
    fitted: FittedValues, tile: Tile, counted: np.ndarray, rate: np.ndarray
) -> dict[str, np.ndarray]:
    """For each part s of the linear predictor, the sums of 1, s and exp(−s), weighted by the rates.

    They give 2 (E s + log E exp(−s)). That is the Poisson deviance per event between the fitted
    rates and the rates with s replaced by a constant that keeps their total. If s varies little, it
    is about the variance of s. Unlike the variance, it is not dominated by pairs whose log-rate is
    very low. Under the identity link the sums are those of 1, s and s², and give the variance.
    """
    names = dict.fromkeys(("sender", "receiver", "node"), "node effects")
    names |= {"dyad": "dyad effects", "interval": "interval levels"}
    labels = [names.get(block.name, "other effects") for block in fitted.problem.blocks]
    labels += ["other effects"] * bool(fitted.spells) + ["activity"] * fitted.problem.has_activity
    labels += ["drift"] * (fitted.outcome.drift is not None)
    parts = {"map": tile.moments.latent} if fitted.outcome.mean.shape[2] else {}
    for label, share in zip(labels[1:], tile.shares[1:], strict=True):
        parts[label] = parts.get(label, 0) + share
    plain = fitted.problem.options.family.link == "identity"
    weight = counted if plain else counted * rate

    def sums(s: np.ndarray) -> np.ndarray:
        other = s**2 if plain else np.exp(np.minimum(-s, 700))
        return np.array([np.sum(weight * x) for x in (1, s, other)])

    return {name: sums(s) for name, s in parts.items()}


def _variation(sums: np.ndarray, link: str) -> float:
    mean, other = sums[1:] / sums[0]
    return float(max(other - mean**2 if link == "identity" else 2 * (mean + np.log(other)), 0))
