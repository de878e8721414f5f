"""A whole fit of positions and fixed effects on the device: the start, the loop and the errors."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lsrem_jax.engine.chains.components import Coefficients, Component
from lsrem_jax.engine.chains.positions import PathScales, Positions
from lsrem_jax.engine.chains.walks import Walk
from lsrem_jax.engine.dense import Dense, marginal_of, square, tabulated
from lsrem_jax.engine.em import loop
from lsrem_jax.engine.em.model import POSITIONS, Method, Model, Task, term_name
from lsrem_jax.engine.em.state import Best, Control, Status
from lsrem_jax.engine.filters.filtering import has_effects
from lsrem_jax.engine.filters.rescaling import Linearised, step_factor
from lsrem_jax.engine.model.covariance import Covariance, NodeCovariance
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.indexing import Cells
from lsrem_jax.engine.model.parameters import Parameters, PathEstimate, Sites
from lsrem_jax.engine.model.terms import Columns
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics import lapack
from lsrem_jax.engine.numerics.inverses import invert
from lsrem_jax.engine.pairs.cellwise import PairMoments, describe, rate_slopes
from lsrem_jax.engine.pairs.sweep import Likelihood, Predictor
from lsrem_jax.engine.pairs.tiles import Pairs, PredictorParts, Tiles
from lsrem_jax.engine.static_map import (
    PATH_VARIANCE,
    filter_start,
    scaled_map,
    static_fit,
    static_sites,
    widened,
)
from lsrem_jax.engine.variational.fisher import (
    MAX_STEPS,
    FisherSystem,
    solve_fisher,
)

#: The share of its first residual at which the solve for a standard error stops. The error of the
#: result is of the order of its square.
_SOLVED = 3e-3


class Estimate(NamedTuple):
    """A fit, as arrays.

    Attributes:
        mean: The posterior mean positions: centred, and on their principal axes, if the distance is
            invariant to that.
        rates: The posterior mean counts, in cells that are not observed too.
        coefficients, std_errors: For the intercept, and then for each covariate.
        step_variance: One number, or one for each node or coordinate if the walk has several.
        dispersion: φ. It is one if the family has none.
        objective: The evidence lower bound, or a filter's approximate log-likelihood.
        converged: Also false if covariates are collinear, or if a traced argument has a value that
            would have been refused.
    """

    mean: Float[Array, "interval node dim"]
    rates: Float[Array, "interval node node"]
    coefficients: Float[Array, " coefficient"]
    std_errors: Float[Array, " coefficient"]
    step_variance: Array
    dispersion: Float[Array, ""]
    objective: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def estimate(
    network: Dense,
    covariates: list[Array],
    tolerance: Array,
    max_iterations: Array,
    family: Family,
    distance: Distance,
    walk: Walk,
    method: Method,
    directed: bool,
    dim: int,
) -> Estimate:
    """`functional.fit` after its arguments have been checked and given one dtype."""
    with jax.default_matmul_precision("highest"):
        cells = Likelihood(network.data(family, directed), family, distance)
        columns, natural, independent = _standardised(network, covariates, cells.data.pairs)
        model, first = _start(cells, columns, walk, method, dim)
        counted = (cells.data.response != 0).sum(), cells.data.tally.frequency.sum()
        control = Control.of(tolerance, *counted, max_iterations, TUNING.warm_up)
        state = loop.finish(Task(model, first, control))

        best, names = state.best, [term_name(place) for place in range(len(columns))]
        path: PathEstimate = best.estimates[POSITIONS]
        if not isinstance(path.cov, Covariance):
            eye = np.eye(dim, dtype=path.cov.dtype)[None, None]
            path = path._replace(cov=NodeCovariance(path.cov[..., None] * eye))
        fitted = functools.partial(_fitted, network, columns, model, best)
        (rates, system, _), logs = fitted(path), _logs(model, best, path)
        factor = step_factor(model, best.parameters, logs, path, lambda x: fitted(x)[2])
        order = np.argsort(np.argsort(names))
        cov = _coefficient_cov(system, model, best, path, factor)[np.ix_(order, order)]
        errors = jnp.sqrt(jnp.diag(natural @ cov @ natural.T))
        coefficients = natural @ jnp.concatenate([best.estimates[name].mean for name in names])
    return Estimate(
        jnp.asarray(path.mean),
        rates,
        coefficients,
        errors,
        factor * jnp.reshape(path.step_cov, (-1, dim)).mean(getattr(walk, "shared", None)),
        jnp.exp(best.parameters.log_dispersion),
        jnp.asarray(best.objective),
        jnp.asarray(state.iterations),
        (state.status == np.int32(Status.CONVERGED)) & independent,
    )


def _standardised(network: Dense, covariates: list[Array], pairs: Pairs) -> tuple[list, Array, Any]:
    """The intercept's column, and the others with mean zero and variance one where observed.

    With them come the matrix that takes their coefficients back to the covariates' own scales, and
    whether none of them is determined by the others.
    """
    seen, one = network.seen(pairs), jnp.ones((1, 1, 1), network.counts.dtype)
    if not covariates:
        return [one], one[0], True
    given, count = [*map(network.masked, covariates)], seen.sum()
    rows = jnp.stack([(seen * tabulated(x, pairs).at(pairs)).ravel() for x in given])
    centres = rows.sum(1) / count
    rows = (rows - centres[:, None]) * seen.reshape(1, -1)
    spreads = jnp.sqrt((rows**2).sum(1) / count)
    rows /= spreads[:, None]
    independent = lapack.eigh(rows @ rows.T / count)[0][0] > jnp.finfo(rows.dtype).eps ** 0.65
    natural = jnp.diag(jnp.append(1, 1 / spreads)).at[0, 1:].set(-centres / spreads)
    columns = [(x - centres[k]) / spreads[k] for k, x in enumerate(given)]
    return [one, *columns], natural, independent


def _terms(columns: list[Array], pairs: Pairs) -> dict[str, Any]:
    tables, yes = (tabulated(x, pairs) for x in columns), np.ones(1, bool)
    terms = (Columns(False, x.holding(x.values[None])) for x in tables)
    return {term_name(k): Coefficients(yes.reshape(()), False, x, yes) for k, x in enumerate(terms)}


def _start(
    cells: Likelihood, columns: list[Array], walk: Walk, method: Method, dim: int
) -> tuple[Model, Parameters]:
    data, marginal = cells.data, marginal_of(cells.data)
    parts: dict[str, Component] = (terms := _terms(columns, data.pairs)).copy()
    points = widened(cells, scaled_map(cells, marginal, [x.term for x in terms.values()], dim))
    static, unit = static_fit(cells, marginal, points), marginal.unit(cells.family.link)
    (intervals, nodes), yes = data.shape, jnp.array(True)
    ones = jnp.ones(intervals, unit.dtype)
    parts[POSITIONS] = positions = Positions(yes, False, walk, ones, None, yes, nodes, dim)
    model = Model(data, cells.family, cells.distance, parts, method, yes, unit)

    means = [static.intercept] + [0] * (len(columns) - 1)
    sites = {k: Sites(ones[:1], x * ones[:1], None) for k, x in zip(terms, means, strict=True)}
    first = jnp.asarray(walk.start(nodes, dim, PATH_VARIANCE * unit / intervals), unit.dtype)
    if not method.factorised:
        path_prior = filter_start(points, static.information, first)
        return model, Parameters(sites, static.log_dispersion, path_prior)
    path, scales = points[None] * ones[:, None, None], PathScales(first, jnp.log(static.spread))
    sites[POSITIONS] = static_sites(positions, path, static.information, scales)
    return model, Parameters(sites, static.log_dispersion)


def _fitted(
    network: Dense, columns: list[Array], model: Model, best: Best, path: PathEstimate
) -> tuple[Array, FisherSystem, Linearised]:
    """The rates, and the Fisher information there. That takes a list of one direction."""
    (intervals, nodes), directed = model.data.shape, model.data.directed
    ends = np.nonzero(~np.eye(nodes, dtype=bool)) if directed else np.triu_indices(nodes, 1)
    tiles = Tiles.listing(ends[0], ends[1], intervals, 1)
    pairs = Pairs((tiles,))
    data, terms = network.data(model.family, directed, pairs), _terms(columns, pairs)
    means = {name: best.estimates[name].mean for name in sorted(terms)}
    effects = sum((terms[k].term.at(x, pairs) for k, x in means.items()), data.offsets[0].at(pairs))
    trials = jnp.ones_like(effects) if data.trials is None else data.trials.at(pairs)
    moments = PairMoments.of(path.mean, path.cov, Cells(pairs.sender, pairs.receiver))
    linear = effects, jnp.zeros_like(effects)
    known: Any = best.parameters.log_dispersion, moments, linear, data.response, trials
    cells: Any = describe(model.family, model.distance, *known)

    weight = jnp.where(network.seen(pairs), cells.weight, 0)
    slopes = rate_slopes(model.family, model.distance, moments)
    curvature = jnp.where(network.seen(pairs), cells.curvature, 0)
    linearised = Linearised(np.stack([pairs.sender, pairs.receiver]), curvature, slopes)
    weight = weight.reshape(*tiles.rows.shape[:2], -1).swapaxes(1, 2)[:, None, ..., None, None]
    predictor = Predictor(PredictorParts(), PredictorParts()).with_positions(
        path.mean, path.cov, pairs
    )
    flat = jnp.zeros(len(means), weight.dtype)
    system = FisherSystem(
        replace(model, data=data, components=terms), predictor, weight, means, flat, None
    )
    return square(cells.rate, data), system, linearised


def _logs(model: Model, best: Best, path: PathEstimate) -> list[Array]:
    """The log variances of each chain's steps and of its origin."""
    found = best.parameters
    scales = found.sites[POSITIONS].log_scales if model.method.factorised else found.path_prior
    return model.positions.by_chain(PathScales(scales.walk, jnp.log(path.spread)))


def _coefficient_cov(
    system: FisherSystem, model: Model, best: Best, path: PathEstimate, factor: Array
) -> Array:
    """The coefficients' covariance, with the positions integrated out.

    If a filter fits only an intercept, its estimated squared bias is added.
    """
    positions, parameters, size = model.positions, best.parameters, len(system.prior)
    placed = model.predictor(parameters)[1].with_positions(path.mean, path.cov, model.data.pairs)
    sums: Any = model.sweep(placed, parameters.log_dispersion)
    mean = jnp.transpose(path.mean, (2, 0, 1))

    # The prior enters through each node's own smoother, with the step variance that is reported.
    steps, spread = _logs(model, best, path)
    precision = jnp.maximum(-2 * jnp.trace(sums.on_variance.position) / positions.dim, 0)[None]
    filtered = positions.factor([steps + jnp.log(factor), spread], precision).filtered

    units = jnp.eye(size, dtype=mean.dtype)
    block = jax.lax.map(lambda unit: system.times(unit, None)[0][0], units)
    solver = filtered, np.arange(size), invert(block)[0], jnp.diag(block), _SOLVED
    zero = jnp.zeros_like(mean)[None, None]
    found = jax.lax.map(lambda unit: solve_fisher(system, solver, (unit, zero)), units)
    (effects, states), duals, _, residual, taken = jax.tree.map(
        lambda x: x.reshape(size, -1), found
    )
    # Rescaling by the Gram matrix of the approximate solutions cancels most of their error.
    gram = effects - effects @ residual[0].T - states @ residual[1].T
    mixing = effects.T @ invert(0.5 * (gram + gram.T))[0]
    cov = jnp.where(taken.max() < MAX_STEPS, mixing @ effects, jnp.nan)
    if model.method.factorised or has_effects(model):
        return cov
    score, moved = jnp.ravel(sums.on_mean.position), (mean - mean[:, :1]).ravel()
    bias = mixing @ (states @ score - duals @ moved)
    return cov + jnp.outer(bias, bias)
