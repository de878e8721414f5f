"""One pass over the observed cells: the fit's totals, and the information on its nodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.terms import Dyads
from lsrem_jax.problem import sampling
from lsrem_jax.results.surface import Spot, Surface, Tile
from lsrem_jax.runtime import driver

#: Past this many cells, or three for each node and interval, the coefficients' information is
#: summed over a weighted sample of about that size.
MOST_CELLS = 400_000
#: A sampled fit's totals are still summed over all pairs, up to this many cells.
EXACT_CELLS = 10_000_000
#: Nodes are treated jointly while n (p · state)² stays below this. Beyond, their dependence is
#: O(1/p).
JOINT_LIMIT = 6_000_000


class Sample(NamedTuple):
    """Cells with their Fisher weights, each divided by its chance of being here."""

    cells: Cells
    weight: np.ndarray


class Totals(NamedTuple):
    """Sums at the posterior mean rates.

    A node's state, as the data see it, is its position and then its level in each role.

    Attributes:
        busy_pearson: Gives less weight to cells with a rate below one. They hold almost no evidence
            on the variance, and would drown that of the others in a sparse network.
        busy_freedom: Its expectation, once the fit has absorbed its share.
        variation: Of each part of the linear predictor: see `_variation_sums`.
        dyad_freedom: The effective number of dyad effects, given the rest of the model.
        own: (interval, node, state, state): the information on each node's state.
        mutual: (interval, node, state, node, state): that between nodes, in a small network.
        absorbed: (node, state, state): how much of the information on a lasting change of a node's
            state the dyad effects take for themselves.
    """

    log_likelihood: float
    pearson: float
    busy_pearson: float
    busy_freedom: float
    dyad_freedom: float
    variation: dict[str, float]
    own: np.ndarray
    mutual: np.ndarray | None
    absorbed: np.ndarray
    sample: Sample


def weighted_tiles(surface: Surface, seed: int = 0) -> Iterator[tuple[Tile, np.ndarray]]:
    """Tiles with (pair, interval) weights, whose sums are those over all observed cells.

    A large sampled fit gives the pairs that met and a draw of the others, so they are estimates.
    """
    problem, network = surface.problem, surface.network
    if problem.sampled and network.shape[0] * sampling.pairs_visited(network, "all") > EXACT_CELLS:
        drawn, met = next(sampling.draws(problem.responses, seed)), problem.responses.met[0]
        real = drawn.weight > 0
        index, place = met.of_cells(drawn.sender[real], drawn.receiver[real], network)
        pairs, weight = Cells(*index.ends), np.bincount(place, drawn.weight[real])
    else:
        pairs = Cells(*network.pairs())
        weight = np.broadcast_to(1.0, pairs.sender.shape)
    for tile in surface.tiles(pairs):
        yield tile, weight[tile.rows, None] * tile.observed


def gradients(surface: Surface, spot: Spot) -> tuple[np.ndarray, np.ndarray]:
    """`Surface.slopes`, with the mean extended to the whole state: (pair, interval, 2, state)."""
    mean, cov = surface.slopes(spot)
    ends = np.eye(1 + surface.network.directed)[[0, -1]]
    return np.concatenate([mean, np.broadcast_to(ends, (*mean.shape[:3], len(ends[0])))], -1), cov


def totals(surface: Surface) -> Totals:
    problem, outcome = surface.problem, surface.outcome
    (intervals, nodes, dim), roles = outcome.mean.shape, 1 + surface.network.directed
    state, moving = dim + roles, dim * problem.walk.order + roles * problem.has_activity
    joint = intervals * (nodes * max(moving, 1)) ** 2 <= JOINT_LIMIT or problem.walk.coupled
    own, absorbed = np.zeros((nodes, intervals, state, state)), np.zeros((nodes, state, state))
    mutual = np.zeros((intervals, nodes, state, nodes, state)) if joint and moving else None
    sampler, sums, parts = _Sampler(max(MOST_CELLS, 3 * intervals * nodes)), np.zeros(5), {}

    for tile, counted in weighted_tiles(surface):
        cells, (sender, receiver, _) = tile.moments, tile.spot.cells
        rate, fisher = (np.where(tile.observed, x, 0) for x in (cells.rate, cells.weight))
        squares = (tile.response - rate) ** 2 / np.maximum(cells.variance, 1e-300)
        busy, unabsorbed = np.clip(rate, 0, 1), np.maximum(1 - fisher * cells.eta_variance, 0)
        terms = cells.likelihood, squares, busy * squares, busy * unabsorbed
        sums[:4] += [np.vdot(counted, np.where(tile.observed, x, 0)) for x in terms]
        for name, found in _variation_sums(surface, tile, counted, rate).items():
            parts[name] = parts.get(name, 0) + found

        weight, (slope, spread) = counted * fisher, gradients(surface, tile.spot)
        sampler.add(tile.spot.cells, weight)
        pushed = weight[..., None, None] * slope

        def information(a: int, b: int) -> np.ndarray:
            block = pushed[:, :, a, :, None] * slope[:, :, b, None]  # noqa: B023
            block[..., :dim, :dim] += weight[..., None, None] * spread[:, :, a, :, b]  # noqa: B023
            return block

        _add_rows(own, sender, information(0, 0))
        _add_rows(own, receiver, information(1, 1))
        if mutual is not None:
            mutual[:, sender, :, receiver] += information(0, 1)
        for term, effect in zip(tile.terms, tile.effects, strict=True):
            if isinstance(term, Dyads):
                each, lasting = counted.max(1), pushed.sum(1)
                sums[4] += each @ (effect.variance * np.maximum(effect.information, 0))
                precision = weight.sum(1) + np.maximum(each, 1) * np.exp(-effect.log_variance)
                outer = lasting[..., None] * (lasting / precision[:, None, None])[:, :, None]
                _add_rows(absorbed, sender, outer[:, 0])
                _add_rows(absorbed, receiver, outer[:, 1])

    family = problem.options.family
    with driver.engine_context():
        normaliser = driver.compiled(type(family).normaliser)
        sums[0] += float(normaliser(family, problem.responses.tally, outcome.log_dispersion))
    sums[0] += surface.spells[1].timing if surface.spells else 0
    variation = {name: _variation(x, family.link) for name, x in parts.items()}
    return Totals(*sums.tolist(), variation, own.swapaxes(0, 1), mutual, absorbed, sampler.sample())


def _add_rows(total: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """`np.add.at`, several times quicker."""
    touched, row = np.unique(places, return_inverse=True)
    adder = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
    total[touched] += (adder @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])


class _Sampler:
    """Keeps cells with probability min(1, weight / threshold), which is unbiased.

    Most cells of a large network weigh next to nothing, so the sample loses very little.
    """

    def __init__(self, size: int) -> None:
        self.size, self.threshold, self.rng = size, 0.0, np.random.default_rng(0)
        self.kept: list[list[np.ndarray]] = []

    def add(self, pairs: Cells, weight: np.ndarray) -> None:
        priority = weight / (1 - self.rng.random(weight.shape))
        row, interval = chosen = np.nonzero(priority > self.threshold)
        where = np.asarray(pairs.sender)[row], np.asarray(pairs.receiver)[row]
        self.kept.append([*where, interval.astype(np.int32), weight[chosen], priority[chosen]])
        if sum(len(part[0]) for part in self.kept) > 2 * self.size:
            self._thin()

    def sample(self) -> Sample:
        self._thin()
        sender, receiver, interval, weight, _ = self.kept[0]
        return Sample(Cells(sender, receiver, interval), np.maximum(weight, self.threshold))

    def _thin(self) -> None:
        merged = [np.concatenate(column) for column in zip(*self.kept, strict=True)]
        if len(merged[-1]) > self.size:
            self.threshold = np.partition(merged[-1], -self.size)[-self.size]
        self.kept = [[column[merged[-1] > self.threshold] for column in merged]]


def _variation_sums(
    surface: Surface, tile: Tile, counted: np.ndarray, rate: np.ndarray
) -> dict[str, np.ndarray]:
    """For each part s of the linear predictor, the sums of 1, s and exp(−s) over expected events.

    They give the deviance per event between the fitted rates and those with that part levelled.
    For a small part this is its variance. But a pair whose rate is nil counts only for the events
    that it is spared, however far its log-rate falls. Means that are not rates get the variance.
    """
    names = dict.fromkeys(("sender", "receiver", "node"), "node effects")
    names |= {"dyad": "dyad effects", "interval": "interval levels"}
    labels = [names.get(block.name, "other effects") for block in surface.problem.blocks]
    labels += ["other effects"] * bool(surface.spells) + ["activity"] * surface.problem.has_activity
    parts = {"map": tile.moments.latent} if surface.outcome.mean.shape[2] else {}
    for label, share in zip(labels[1:], tile.shares[1:], strict=True):
        parts[label] = parts.get(label, 0) + share
    plain = surface.problem.options.family.link == "identity"
    weight = counted if plain else counted * rate
    return {
        name: np.array(
            [
                weight.sum(),
                (weight * s).sum(),
                (weight * (s**2 if plain else np.exp(np.minimum(-s, 700)))).sum(),
            ]
        )
        for name, s in parts.items()
    }


def _variation(sums: np.ndarray, link: str) -> float:
    mean, other = sums[1:] / sums[0]
    return float(max(other - mean**2 if link == "identity" else 2 * (mean + np.log(other)), 0))
