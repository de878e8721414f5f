"""The model as a law for paths and counts: a draw from it, and its exact log density."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.dense import Dense
from lsrem_jax.engine.filters.transition import as_matrix
from lsrem_jax.engine.model.distances import Distance, over_coordinates
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.moments import Known
from lsrem_jax.engine.numerics import lapack

PATHS = ("logistic", "walk", "static")


class Draw(NamedTuple):
    """A simulated network. The counts and their means, the rates, are zero on the diagonal."""

    counts: Float[Array, "interval node node"]
    positions: Float[Array, "interval node dim"]
    rates: Float[Array, "interval node node"]


class Scenario(NamedTuple):
    """What to draw from. `paths` is one of `PATHS`, or the positions themselves."""

    shape: tuple[int, int, int]
    paths: Any
    step_variance: Any
    clusters: int
    movers: int
    offset: Any
    family: Family
    dispersion: Any
    trials: Any
    distance: Distance
    directed: bool


def draw(key: Array, scenario: Scenario) -> Draw:
    shape, paths, step_variance, clusters, movers, offset, family, dispersion, trials = scenario[:9]
    for_paths, for_values = jax.random.split(key)
    if isinstance(paths, str):
        paths = _paths(for_paths, paths, shape, clusters, movers, step_variance)
    pairwise = jax.vmap(jax.vmap(scenario.distance, (None, 0)), (0, None))
    distances = jax.vmap(pairwise)(paths, paths) if shape[2] else 0
    predictor = jnp.broadcast_to(offset - distances, (*shape[:2], shape[1]))
    rates = family.mean(Known(predictor), trials)
    counts = family.sample(for_values, rates, trials, dispersion).astype(rates.dtype)

    def on_dyads(values: Array) -> Array:
        below = values if scenario.directed else values.swapaxes(1, 2)
        return jnp.triu(values, 1) + jnp.tril(below, -1)

    return Draw(on_dyads(counts), paths, on_dyads(rates))


def log_joint(
    positions: Float[Array, "interval node dim"],
    network: Dense,
    prior: tuple[Array, Array, Array],
    log_dispersion: Array,
    family: Family,
    distance: Distance,
    directed: bool,
) -> Float[Array, ""]:
    """For a random walk. `prior` is x₀, V₀ and Σ, and the position before the first is unknown."""
    data, (x0, v0, sigma) = network.data(family, directed), prior
    pairs, coordinates = data.pairs, positions.transpose(2, 1, 0)
    gaps = over_coordinates(distance, coordinates[:, pairs.sender], coordinates[:, pairs.receiver])
    trials = 1.0 if data.trials is None else data.trials.at(pairs)
    predictor = Known(data.offsets[0].at(pairs) - gaps)
    cells = family.expected(jnp.asarray(data.response), trials, predictor, log_dispersion)
    likelihood = jnp.where(network.seen(pairs), cells, 0).sum()
    likelihood += family.normaliser(data.tally, log_dispersion)

    steps = jnp.diff(positions, axis=0, prepend=x0[None]).reshape(len(positions), -1)
    v0, sigma = (x if x.ndim else jnp.full(x0.size, x) for x in (v0, sigma))
    first = v0 + sigma if v0.ndim == sigma.ndim else as_matrix(v0) + as_matrix(sigma)
    return likelihood + _log_normal(steps[:1], first) + _log_normal(steps[1:], sigma)


def _log_normal(rows: Array, cov: Array) -> Array:
    """For independent rows of mean zero. A one-dimensional covariance is a diagonal."""
    if cov.ndim == 1:
        white, half_log = rows * jax.lax.rsqrt(cov)[None], 0.5 * jnp.log(cov).sum()
    else:
        factor = lapack.cholesky(cov)
        white, half_log = lapack.divided(rows, factor), lapack.half_log_determinant(factor)
    return -0.5 * (jnp.sum(white**2) + rows.size * float(np.log(2 * np.pi))) - len(rows) * half_log


def _paths(
    key: Array,
    kind: str,
    shape: tuple[int, int, int],
    clusters: int,
    movers: int,
    step_variance: Any,
) -> Array:
    intervals, nodes, dim = shape
    for_normal, for_uniform, for_steps = jax.random.split(key, 3)
    centre, travel, hubs = jax.random.normal(for_normal, (3, 1, nodes, dim))
    node, time = np.arange(nodes), (np.arange(intervals)[:, None, None] + 0.5) / intervals
    jumped = time[..., 0] > (node + 1) / (movers + 1)
    centre = hubs[0, (node + jumped) % clusters] + 0.25 * centre if clusters else 0.7 * centre
    if kind == "walk":
        return centre + jnp.sqrt(step_variance) * jnp.cumsum(jax.random.normal(for_steps, shape), 0)
    if kind == "static":
        return jnp.broadcast_to(centre, shape)
    midpoint, steepness = jax.random.uniform(for_uniform, (2, 1, nodes, dim))
    return centre + 0.6 * travel * (
        jax.nn.sigmoid((8 + 12 * steepness) * (time - 0.2 - 0.6 * midpoint)) - 0.5
    )
