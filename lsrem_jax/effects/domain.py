"""Choose the cells on which each term is evaluated, to avoid p × p arrays in large networks.

In a large network, a term that varies with both nodes takes its scale, levels and knots from a
weighted sample of pairs. Its arrays are lazy: they evaluate the term again for whichever pairs are
requested.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lsrem_jax.common.chunks import slices
from lsrem_jax.effects.formula.syntax import (
    DEGREES,
    HISTORY,
    Term,
    covariates_in,
    factors,
    function_of,
    parts,
)
from lsrem_jax.effects.grids import Grid, PairGrid
from lsrem_jax.effects.specification import DesignSpec
from lsrem_jax.effects.values import Evaluator
from lsrem_jax.network.bypair import ByPair, OverCells, is_large
from lsrem_jax.network.cells import union
from lsrem_jax.network.counting import node_masks
from lsrem_jax.network.lazy import CHUNK_CELLS, find_pairs

#: Each stratum is sampled up to `SAMPLE_CELLS` cells or `FEWEST_PAIRS` pairs, whichever is more.
SAMPLE_CELLS, FEWEST_PAIRS = 2**20, 4000
#: The most combinations of a sender's group with a receiver's group that the sample can cover.
MOST_COMBINATIONS = 2**18

_ENDS = ("sender", "receiver")


@dataclass(frozen=True, eq=False)
class Computed(ByPair):
    """A lazy array over cells: it calls `compute` with an evaluator for the requested pairs."""

    size: tuple[int, ...]
    dtype: np.dtype
    grid: Grid
    evaluator: Evaluator
    compute: Callable[[Evaluator], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size

    def on_pairs(self, sender: np.ndarray, receiver: np.ndarray) -> np.ndarray:
        values = np.empty((*self.size[:-2], len(sender)), self.dtype)
        for chunk in slices(len(sender), max(2 * CHUNK_CELLS // math.prod(self.size[:-2]), 1)):
            points = PairGrid(self.grid, sender[chunk], receiver[chunk])
            values[..., chunk] = self.compute(replace(self.evaluator, points=points))[..., 0]
        return values


@dataclass(frozen=True, eq=False)
class Domain:
    """A design's specification, with the grid of cells on which it is to be evaluated."""

    spec: DesignSpec
    grid: Grid

    @property
    def is_lazy(self) -> bool:
        """Whether arrays over pairs are lazy. With spells they are not: those cover all cells."""
        return is_large(self.grid.shape[1]) and not self.spec.learned.changing

    def evaluator(self, whole: Term, inputs: Iterable[Term]) -> Evaluator:
        """An evaluator for the parts `inputs` of the term `whole`.

        It uses the sample of pairs if the domain is lazy and the parts vary with both nodes, and
        otherwise the full grid.
        """
        is_sampled = self.is_lazy and len(self.ends(inputs)) == 2
        points = self.sample if is_sampled else self.grid
        return Evaluator(whole, points, self.spec.covariates, self.spec.learned)

    def over_cells(
        self,
        evaluator: Evaluator,
        compute: Callable[[Evaluator], np.ndarray],
        values: np.ndarray | None = None,
    ) -> OverCells:
        """`compute(evaluator)` for all cells. `values` is that result, if it is known already."""
        values = compute(evaluator) if values is None else values
        if evaluator.points is self.grid:
            return values
        shape = (*values.shape[:-2], *self.grid.shape[1:])
        return Computed(
            shape, values.dtype, self.grid, replace(evaluator, points=self.grid), compute
        )

    def ends(self, terms: Iterable[Term]) -> set[str]:
        """Which of the sender and the receiver these terms vary with."""
        found: set[str] = set()
        for part in parts(terms):
            name = function_of(part)
            if name in (*_ENDS, *DEGREES):
                found.add(name.split("_")[-1])
            elif name in ("node", "dyad", "same", "difference", "pair", *HISTORY) or (
                part.is_covariate and self.spec.covariates[part.name].scope == "dyad"
            ):
                found.update(_ENDS)
        return found

    @cached_property
    def sample(self) -> PairGrid:
        """All pairs if they are few, and otherwise a stratified sample with a fixed seed.

        A simple random sample would miss rare kinds of pair, so these have their own strata: one
        pair for each combination of groups, the pairs that each dyad table lists, and the pairs
        with at least one event.
        """
        (n, p, _), random = self.grid.shape, np.random.default_rng(0)
        senders, receivers = (np.flatnonzero(self._presence[end]) for end in _ENDS)
        size, total = max(SAMPLE_CELLS // n, FEWEST_PAIRS), len(senders) * len(receivers)
        if total <= 2 * size:
            return PairGrid(self.grid, *(x.ravel() for x in np.meshgrid(senders, receivers)))
        taken = union([np.zeros(0, np.int64), *self._one_of_each_kind()])
        keys, weights = [taken], [np.ones(len(taken))]
        listed = [x.keys for x in self.spec.covariates.values() if x.scope == "dyad"]
        cells = self.grid.network.cells
        for stratum in (
            *sorted(listed, key=len),
            cells.sender.astype(np.int64) * p + cells.receiver,
        ):
            stratum = union([stratum, stratum % p * p + stratum // p])
            stratum = stratum[find_pairs(taken, *np.divmod(stratum, p), p) == len(taken)]
            taken = union([taken, stratum])
            keys.append(random.choice(stratum, min(size, len(stratum)), replace=False))
            weights.append(np.full(len(keys[-1]), len(stratum) / max(len(keys[-1]), 1)))
        i, j = random.choice(senders, size), random.choice(receivers, size)
        keys.append((i * p + j)[find_pairs(taken, i, j, p) == len(taken)])
        weights.append(np.full(len(keys[-1]), total / size))
        return PairGrid(self.grid, *np.divmod(np.concatenate(keys), p), np.concatenate(weights))

    def combinations(self, terms: Sequence[Term]) -> int:
        """The number of groups of senders that these terms distinguish, times that of receivers."""
        return math.prod(len(self._examples(terms, end)[0]) for end in _ENDS)

    @cached_property
    def _presence(self) -> dict[str, np.ndarray]:
        """In how many intervals each node can send, and in how many it can receive."""
        masks = node_masks(self.grid.factors, self.grid.shape)
        return {end: mask.sum(axis=0) for end, mask in zip(_ENDS, masks, strict=True)}

    def _one_of_each_kind(self) -> Iterator[np.ndarray]:
        """Yield keys (sender · p + receiver) of pairs that cover every level of every grouping."""
        covariates, p = self.spec.covariates, self.grid.shape[1]
        for part in parts(self.spec.terms):
            name, used = function_of(part), [covariates[x] for x in covariates_in([part])]
            terms = part.arguments if name == "random" else self._categories(part)
            if terms and self.combinations(terms) <= MOST_COMBINATIONS:
                (i, _), (j, other) = (self._examples(terms, end) for end in _ENDS)
                yield (i[:, None] * p + np.where(i[:, None] == j, other, j)).ravel()
            for covariate in (x for x in used if x.scope == "dyad"):
                if covariate.levels is not None or name in ("random", "factor"):
                    first = np.unique(covariate.values, return_index=True)[1]
                    yield covariate.keys[first[:MOST_COMBINATIONS]]

    def _categories(self, term: Term) -> list[Term]:
        """The factors of a term that put nodes or pairs into groups."""
        found, covariates = [], self.spec.covariates
        for part in factors(term):
            name, used = function_of(part), [covariates[x] for x in covariates_in([part])]
            is_bare = part is not term and not part.arguments
            has_levels = is_bare or any(covariate.levels is not None for covariate in used)
            if name in ("factor", "pair") or (name in (*_ENDS, "node") and has_levels):
                found.append(part)
        return found

    def _examples(self, terms: Sequence[Term], end: str) -> tuple[np.ndarray, np.ndarray]:
        """For each group of senders or of receivers, the two nodes that are most often at risk.

        In a group of one node, both are that node.
        """
        presence = self._presence[end]
        nodes = np.argsort(-presence, kind="stable")[: np.count_nonzero(presence)]
        traits = [np.zeros((1, len(nodes)))]
        for part in parts(terms):
            if function_of(part) in (end, "node", "dyad", "pair"):
                traits += [] if part.arguments else [nodes[None]]
                for name in covariates_in([part]):
                    values = self.grid.covariate(self.spec.covariates[name], nodes[None, :, None])
                    traits.append(np.nan_to_num(values[..., 0], nan=np.inf))
        kind = np.unique(np.concatenate(traits), axis=1, return_inverse=True)[1].ravel()
        nodes, counts = nodes[np.argsort(kind, kind="stable")], np.bincount(kind)
        first = np.cumsum(counts) - counts
        return nodes[first], nodes[first + (counts > 1)]
