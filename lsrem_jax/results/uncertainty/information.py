"""The Fisher information of all effects and states together, plus their prior precision.

The matrix is never formed: the engine's curvature operator multiplies by it. It is summed over a
weighted sample of the pairs, which in a small network is all of them. Its inverse is applied by
conjugate gradients, with the dyad effects eliminated.
"""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lsrem_jax.engine.chains.chain import Filtered
from lsrem_jax.engine.chains.components import Coefficients
from lsrem_jax.engine.em.model import DYADS, Model
from lsrem_jax.engine.numerics.matrices import product
from lsrem_jax.engine.pairs.sweep import Predictor
from lsrem_jax.engine.pairs.tiles import Pairs, PredictorParts, Tiles
from lsrem_jax.engine.variational.fisher import MAX_STEPS, FisherSystem, solve_fisher
from lsrem_jax.problem.tabulation import PairIndex
from lsrem_jax.problem.translation import name_of
from lsrem_jax.results.totals import pair_variances
from lsrem_jax.results.uncertainty.states import States
from lsrem_jax.runtime import driver

#: A block of coefficients is inverted whole while their number times the cells stays below this.
DENSE_WORK = 300_000_000
_CELLS_AT_ONCE = 2**17


class CovFactor(NamedTuple):
    """A factor F of a covariance F F' of all coefficients and states. The column axis is last.

    Attributes:
        effects: (coefficient, column), as `Information.places` lays them out.
        states: (interval, node, state, column).
        prior_gradients: K⁻¹ times `states`, for the states' prior covariance K.
    """

    effects: np.ndarray
    states: np.ndarray
    prior_gradients: np.ndarray


def _block(system: FisherSystem, core: Array, column: Array) -> tuple[Array, Array]:
    """A column of the coefficients' block, and its derivative in the dyads' prior precision."""

    def applied(inverse: Array | None) -> Array:
        unit = jnp.zeros_like(system.prior).at[core].set(column)
        return system._replace(inverse=inverse).times(unit, None)[0][0][core]

    if system.inverse is None:
        return applied(None), 0 * column
    return jax.jvp(applied, (system.inverse,), (-(system.inverse**2),))


def _drawn(system: FisherSystem, solver: tuple, noise: tuple) -> Array:
    """A posterior draw of the states' errors.

    If b has the covariance A, then A⁻¹ b has the covariance A⁻¹. The states' prior precision, which
    is part of A, cannot be applied, so the solve is for the difference from a draw of that prior.
    """
    path, on_effects, on_dyads, on_cells, positions = noise
    filtered: Filtered = solver[0]
    zero, mean = 0 * on_effects, system.predictor.mean._replace(position=positions)
    # With gradients at positions drawn from the posterior, the covariance of b is the information
    # averaged over that posterior.
    predictor = system.predictor._replace(mean=mean)
    slopes = system._replace(predictor=predictor, weight=on_cells, inverse=None)
    (effects, states), on_pairs = _from_cells(slopes, zero, path)
    shift = states - product(filtered.precision, path)
    start = path + (move := filtered.values(shift))
    gradient = None if system.inverse is None else on_pairs + on_dyads
    applied = system.times(zero, start, gradient)[0]
    prior_gradients = shift - product(filtered.precision, move)
    right = effects + on_effects - applied[0], states - applied[1] - prior_gradients
    return start + solve_fisher(system, solver, right)[0][1]


def _from_cells(system: FisherSystem, effects: Array, states: Array) -> tuple:
    """J' times the system's weights, found as its product with the intercept's unit vector."""
    found = system._replace(prior=0 * system.prior).times(effects.at[0].set(1), 0 * states)[0]
    return found, system.weight.sum(2).reshape(-1, 1)


class Information:
    """The information matrix of one fit, with solves and draws.

    Attributes:
        places: Where each term's coefficients lie in `CovFactor.effects`.
        dyads: The pairs of the sample. Only their dyad effects have a place.
    """

    def __init__(self, states: States) -> None:
        self.states, fitted = states, states.fitted
        problem, outcome = fitted.problem, fitted.outcome
        cells, weight, fisher = states.totals.sample[:3]
        self.dyads = PairIndex.of_cells(*cells[:2], fitted.network)[0]
        tiles = Tiles.listing(*cells[:2], len(outcome.mean), 1)
        weight = np.resize(weight, tiles.rows.shape)
        pairs = Pairs((replace(tiles, weight=weight),))
        fisher = np.resize(fisher, (*weight.shape[:2], fisher.shape[1]))
        fisher *= tiles.counted[:, 0, ..., 0]
        tables = problem.tabulated(pairs)
        names = [name_of(term, place) for place, term in enumerate(tables.terms)]
        effects = dict(zip(names, outcome.effects, strict=True))
        self.effects = {name: effects[name] for name in sorted(effects) if name != DYADS}
        sizes = [len(x.mean) for x in self.effects.values()]
        edges = np.cumsum([0, *sizes, len(self.dyads)]).tolist()
        places = dict(zip([*self.effects, DYADS], map(slice, edges, edges[1:]), strict=True))
        self.places, self.cells = [places[name] for name in names], fisher.size

        def precision(effect: Any) -> float:
            return 0.0 if effect.log_variance is None else float(np.exp(-effect.log_variance))

        prior = np.concatenate([precision(x) + 0 * x.mean for x in self.effects.values()])
        self._dyad_prior, inverse, yes = 0.0, None, np.asarray(True)
        if constant := pair_variances(fitted)[0]:
            self._dyad_prior = 1 / constant
            inverse = 1 / (fisher.sum(2).reshape(-1, 1) + self._dyad_prior)
        terms, options = zip(names, tables.terms, strict=True), tables.options
        parts: Any = {name: Coefficients(yes, False, term, yes) for name, term in terms}
        chosen = options.family, options.distance, parts, options.method
        model = Model(tables.data, *chosen, yes, np.ones(()))
        predictor = Predictor(PredictorParts(), PredictorParts())
        if options.dim:
            predictor = predictor.with_positions(outcome.mean, outcome.cov, pairs)
        weighted = (fisher * weight).swapaxes(1, 2)[:, None, ..., None, None]
        means = {name: x.mean for name, x in self.effects.items()}
        self._system = FisherSystem(model, predictor, weighted, means, prior, inverse)  # pyright: ignore[reportArgumentType]

    def factor(self, wanted: np.ndarray, tolerance: float) -> CovFactor:
        """F, where F F' is the part of the joint covariance due to the `wanted` coefficients.

        With the joint covariance V and their places w, that part is V[:, w] V[w, w]⁻¹ V[w, :].
        """
        right = np.zeros((len(wanted), len(self._system.prior)))
        right[np.arange(len(wanted)), wanted] = 1
        solver, on_nodes = self.solver(tolerance), None
        if solver[0] is not None:
            on_nodes = np.broadcast_to(0.0, (len(wanted), *solver[0].precision[:, :1].shape))
        (effects, states), prior_gradients, dyads, residual, steps = self._mapped(
            solve_fisher, solver, (right, on_nodes)
        )
        warn_unless_converged(steps)
        # Normalising by X' A X, for the computed columns X, cancels most of the solver's error.
        gram = effects[:, wanted] - effects @ residual[0].T
        states, prior_gradients, on_states = (
            self._by_node(x, len(wanted)) for x in (states, prior_gradients, residual[1])
        )
        gram -= np.tensordot(states, on_states, ((0, 1, 2), (0, 1, 2)))
        scale = np.sqrt(np.diag(gram))
        values, axes = np.linalg.eigh(gram / np.outer(scale, scale))
        mixing = axes / np.sqrt(np.where(values > 1e-13, values, np.inf)) / scale[:, None]
        if dyads is not None:
            effects = np.hstack([effects, dyads[:, : len(self.dyads), 0]])
        return CovFactor(effects.T @ mixing, states @ mixing, prior_gradients @ mixing)

    @property
    def prior(self) -> np.ndarray:
        """The prior precision of each coefficient but the dyads'."""
        return np.asarray(self._system.prior)

    def variance_along(self, on_nodes: np.ndarray) -> float:
        """The posterior variance of a sum of the states with (interval, node, state) weights."""
        column = self.states.by_block(on_nodes[..., None])[None]
        right = np.zeros((1, len(self.prior))), column
        found = self._mapped(solve_fisher, self.solver(1e-8), right)
        warn_unless_converged(found[-1])
        return float(np.vdot(column, found[0][1]))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(interval, node, state, draw): draws of the states' errors, given the fixed effects."""
        system, outcome = self._system, self.states.fitted.outcome
        filtered, core, inverse, diagonal, tolerance = self.solver(1e-3)
        fixed = np.asarray(system.prior) == 0
        block = self._dense[1] * np.outer(~fixed[core], ~fixed[core])
        inverse = np.linalg.pinv(block, 1e-14, hermitian=True)
        solver = filtered, core, inverse, np.where(fixed, np.inf, diagonal), tolerance
        copies, found = np.asarray(system.model.data.pairs.groups[0].weight), []
        for _ in range(count):
            noise = (
                filtered.chain.simulate(filtered.precision[:, :1].shape, rng),
                np.sqrt(system.prior) * rng.normal(size=len(fixed)),
                np.sqrt(self._dyad_prior) * rng.normal(size=(copies.size, 1)),
                np.sqrt(system.weight) * rng.normal(size=system.weight.shape),
                (outcome.mean + outcome.cov.draw(rng)).transpose(2, 0, 1),
            )
            found.append(self._mapped(_drawn, solver, jax.tree.map(lambda x: x[None], noise))[0])
        return self._by_node(np.stack(found), count)

    def overlap(self) -> float:
        """The degrees of freedom that are counted twice if each term's are found given the others.

        The levels of `sender` are confounded with the intercept, and those of `dyad` with both.
        """
        core, _, cov, through_dyads = self._dense
        apart = np.concatenate([x.variance for x in self.effects.values()])[core]
        own = self._system.prior[core] @ (np.diag(cov) - apart)
        return float(own + self._dyad_prior * np.vdot(through_dyads, cov))

    @functools.cached_property
    def _dense(self) -> tuple[np.ndarray, ...]:
        """The block of the matrix that is inverted directly, with the states taken as known.

        The result is the places of its coefficients, the block, its inverse, and its derivative in
        the dyads' prior precision. Random terms are included, smallest first, within `DENSE_WORK`.
        """
        kinds = [block.kind for block in self.states.fitted.problem.blocks] + ["fixed"]
        terms = zip(self._system.model.components, self.places, kinds, strict=False)
        order = [(kind == "random", x.stop - x.start, x) for k, x, kind in terms if k != DYADS]
        core = []
        for random, size, place in sorted(order):
            if not random or (len(core) + size) * self.cells <= DENSE_WORK:
                core += range(place.start, place.stop)
        block, slope = self._mapped(_block, np.array(core), np.eye(len(core)))
        scale = np.sqrt(np.maximum(np.diag(block), 1e-300))
        scaled = block / np.outer(scale, scale) + 1e-13 * np.eye(len(core))
        return np.array(core), block, np.linalg.inv(scaled) / np.outer(scale, scale), slope

    def solver(self, tolerance: float) -> tuple[Any, ...]:
        """The preconditioner, and the tolerance of a squared residual, for `solve_fisher`."""
        filtered = self.states.filtered._replace(predicted=None) if self.states.shape[2] else None
        diagonal = [1 / np.maximum(x.variance, 1e-300) for x in self.effects.values()]
        core, _, inverse, _ = self._dense
        return filtered, core, inverse, np.concatenate(diagonal), np.sqrt(tolerance)

    def _mapped(self, function: Callable, shared: Any, columns: Any) -> Any:
        size = min(len(jax.tree.leaves(columns)[0]), columns_at_once(self.cells))
        return over_columns(function, (self._system, shared), columns, size, self.cells)

    def _by_node(self, columns: np.ndarray | None, count: int) -> np.ndarray:
        """Rearrange (column, entry, 1, interval, block) as (interval, node, state, column)."""
        shape = (*self.states.shape, count)
        if columns is None:
            return np.zeros(shape)
        return columns[:, :, 0].transpose(2, 3, 1, 0).reshape(shape)


def warn_unless_converged(steps: np.ndarray) -> None:
    if steps.max() >= MAX_STEPS:
        message = "The solver behind the standard errors did not converge. They may be too small."
        warnings.warn(message, stacklevel=3)


def columns_at_once(cells: int) -> int:
    return min(max(_CELLS_AT_ONCE // cells, 1), 16)


def over_columns(function: Callable, shared: tuple, columns: Any, size: int, cells: int) -> Any:
    """Evaluate function(*shared, column) for each column, `size` at a time. Return NumPy arrays."""
    count, found = len(jax.tree.leaves(columns)[0]), []
    program = driver.compiled(_vectorised(function), None, driver.effort_at(cells))
    with driver.engine_context():
        placed = jax.device_put(driver.cast(shared, "float64"))
        for rows in np.resize(np.arange(count), (-(-count // size), size)):
            found.append(program(*placed, jax.tree.map(lambda x, rows=rows: x[rows], columns)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


@functools.cache
def _vectorised(function: Callable) -> Callable:
    return jax.default_matmul_precision("highest")(jax.vmap(function, (None, None, 0)))
