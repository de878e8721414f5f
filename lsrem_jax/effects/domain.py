"""Where the terms of a design are evaluated, so that a large network needs no array of all pairs.

There, a term that varies with both nodes learns its scale, levels and knots from a weighted sample
of pairs. Its arrays are lazy: they evaluate it again for whichever pairs are asked for.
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
from lsrem_jax.effects.places import Grid, PairGrid
from lsrem_jax.effects.recipe import Recipe
from lsrem_jax.effects.values import Evaluator
from lsrem_jax.network.bypair import ByPair, OverCells, is_large
from lsrem_jax.network.cells import union
from lsrem_jax.network.counting import node_masks
from lsrem_jax.network.lazy import CHUNK_CELLS, find_pairs

#: Each stratum of the sample has this many cells, but at least the second number of pairs.
SAMPLE_CELLS, FEWEST_PAIRS = 2**20, 4000
#: The most combinations of a kind of sender with a kind of receiver that a grouping may have.
MOST_COMBINATIONS = 2**18

_ENDS = ("sender", "receiver")


@dataclass(frozen=True, eq=False)
class Computed(ByPair):
    """What `compute` gives with the evaluator moved to some pairs."""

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
            places = PairGrid(self.grid, sender[chunk], receiver[chunk])
            values[..., chunk] = self.compute(replace(self.evaluator, places=places))[..., 0]
        return values


@dataclass(frozen=True, eq=False)
class Domain:
    """A recipe on the cells of a network."""

    recipe: Recipe
    grid: Grid

    @property
    def is_lazy(self) -> bool:
        """Spells cover every cell anyway, so nothing is lazy beside them."""
        return is_large(self.grid.shape[1]) and not self.recipe.learned.moving

    def evaluator(self, whole: Term, inputs: Iterable[Term]) -> Evaluator:
        """An evaluator for these parts of the term `whole`: on the grid, or else on the sample."""
        is_sampled = self.is_lazy and len(self.ends(inputs)) == 2
        places = self.sample if is_sampled else self.grid
        return Evaluator(whole, places, self.recipe.covariates, self.recipe.learned)

    def over_cells(
        self,
        evaluator: Evaluator,
        compute: Callable[[Evaluator], np.ndarray],
        values: np.ndarray | None = None,
    ) -> OverCells:
        """`compute(evaluator)` for all cells. `values` is that result, if it is known already."""
        values = compute(evaluator) if values is None else values
        if evaluator.places is self.grid:
            return values
        shape = (*values.shape[:-2], *self.grid.shape[1:])
        return Computed(
            shape, values.dtype, self.grid, replace(evaluator, places=self.grid), compute
        )

    def ends(self, terms: Iterable[Term]) -> set[str]:
        """Which of the sender and the receiver these terms vary with."""
        found: set[str] = set()
        for part in parts(terms):
            name = function_of(part)
            if name in (*_ENDS, *DEGREES):
                found.add(name.split("_")[-1])
            elif name in ("node", "dyad", "same", "difference", "pair", *HISTORY) or (
                part.is_covariate and self.recipe.covariates[part.name].scope == "dyad"
            ):
                found.update(_ENDS)
        return found

    @cached_property
    def sample(self) -> PairGrid:
        """All pairs if they are few, and else a stratified sample with a fixed seed.

        What is rare among all pairs has strata of its own: one pair for each combination of groups,
        the pairs that a dyad table lists, and those that ever met.
        """
        (n, p, _), random = self.grid.shape, np.random.default_rng(0)
        senders, receivers = (np.flatnonzero(self._presence[end]) for end in _ENDS)
        size, total = max(SAMPLE_CELLS // n, FEWEST_PAIRS), len(senders) * len(receivers)
        if total <= 2 * size:
            return PairGrid(self.grid, *(x.ravel() for x in np.meshgrid(senders, receivers)))
        taken = union([np.zeros(0, np.int64), *self._one_of_each_kind()])
        keys, weights = [taken], [np.ones(len(taken))]
        listed = [x.keys for x in self.recipe.covariates.values() if x.scope == "dyad"]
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
        """How many kinds of sender times kinds of receiver these terms tell apart."""
        return math.prod(len(self._examples(terms, end)[0]) for end in _ENDS)

    @cached_property
    def _presence(self) -> dict[str, np.ndarray]:
        """In how many intervals each node can send, and in how many it can receive."""
        masks = node_masks(self.grid.factors, self.grid.shape)
        return {end: mask.sum(axis=0) for end, mask in zip(_ENDS, masks, strict=True)}

    def _one_of_each_kind(self) -> Iterator[np.ndarray]:
        """The keys of pairs among which every level of every grouping occurs."""
        covariates, p = self.recipe.covariates, self.grid.shape[1]
        for part in parts(self.recipe.terms):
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
        found, covariates = [], self.recipe.covariates
        for part in factors(term):
            name, used = function_of(part), [covariates[x] for x in covariates_in([part])]
            is_bare = part is not term and not part.arguments
            has_levels = is_bare or any(covariate.levels is not None for covariate in used)
            if name in ("factor", "pair") or (name in (*_ENDS, "node") and has_levels):
                found.append(part)
        return found

    def _examples(self, terms: Sequence[Term], end: str) -> tuple[np.ndarray, np.ndarray]:
        """For each kind of node at this end, the one most often at risk, and the next if any."""
        presence = self._presence[end]
        nodes = np.argsort(-presence, kind="stable")[: np.count_nonzero(presence)]
        traits = [np.zeros((1, len(nodes)))]
        for part in parts(terms):
            if function_of(part) in (end, "node", "dyad", "pair"):
                traits += [] if part.arguments else [nodes[None]]
                for name in covariates_in([part]):
                    values = self.grid.covariate(self.recipe.covariates[name], nodes[None, :, None])
                    traits.append(np.nan_to_num(values[..., 0], nan=np.inf))
        kind = np.unique(np.concatenate(traits), axis=1, return_inverse=True)[1].ravel()
        nodes, counts = nodes[np.argsort(kind, kind="stable")], np.bincount(kind)
        first = np.cumsum(counts) - counts
        return nodes[first], nodes[first + (counts > 1)]
