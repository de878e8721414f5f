"""The bare E-step, for those who want to differentiate through it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from lsrem_jax.engine.chains.components import ChainFactor
from lsrem_jax.engine.chains.positions import PathScales, Positions
from lsrem_jax.engine.chains.walks import Given, Walk
from lsrem_jax.engine.dense import Dense, marginal_of
from lsrem_jax.engine.em import loop
from lsrem_jax.engine.em.model import POSITIONS, Method, Model, Task
from lsrem_jax.engine.em.state import Control, Status
from lsrem_jax.engine.filters.evidence import lower_bound
from lsrem_jax.engine.filters.filtering import Filter, FilterParameters
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.engine.filters.transition import as_matrix
from lsrem_jax.engine.model.covariance import JointCovariance, Snapshot
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.model.parameters import Parameters, Sites
from lsrem_jax.engine.pairs.sweep import Likelihood
from lsrem_jax.engine.static_map import scaled_map, static_fit, widened
from lsrem_jax.engine.variational.implicit import differentiable

_MAX_SWEEPS = 1000


class Smoothing(NamedTuple):
    """The posterior of the positions.

    Attributes:
        mean: x̂_{k|n}.
        cov: V_{k|n}: (n, pd, pd) from a filter, ordered node by node, and (n, p, d, d) from the
            variational smoother, whose blocks are diagonal.
        lag_cov: Cov(x_{k−1}, x_k), in the same layout.
        log_marginal: A lower bound on log p(counts). A filter with `guarded=False` gives its
            Laplace approximation instead. In small networks, both have their maximum at too low an
            intercept and `sigma`; docs/functional.md has the size of that bias.
        ok: False if the result is not finite, the variational smoother did not converge, or a
            traced argument has a value that would have been refused.
    """

    mean: Float[Array, "interval node dim"]
    cov: Array
    lag_cov: Array
    log_marginal: Float[Array, ""]
    ok: Bool[Array, ""]


class PathPrior(NamedTuple):
    """`x0` is None if it is to be found. A variance is a scalar, a diagonal or a matrix."""

    x0: Float[Array, "node dim"] | None
    v0: Array
    sigma: Array
    walk: Walk


def smooth(
    network: Dense,
    prior: PathPrior,
    log_dispersion: Float[Array, ""],
    family: Family,
    distance: Distance,
    method: Method,
    directed: bool,
    dim: int,
) -> Smoothing:
    """`lsrem_jax.smooth` after its arguments have been checked and given one dtype."""
    with jax.default_matmul_precision("highest"):
        cells = Likelihood(network.data(family, directed), family, distance)
        marginal = marginal_of(cells.data)
        if prior.x0 is None:
            prior = prior._replace(x0=widened(cells, scaled_map(cells, marginal, (), dim)))
        parts: dict = {POSITIONS: _positions(prior, len(network.counts), method.factorised)}
        unit = jax.lax.stop_gradient(marginal.unit(family.link))
        model = Model(cells.data, family, distance, parts, method, jnp.array(False), unit)
        found = (_iterated if method.factorised else _filtered)(model, log_dispersion)
    finite = jnp.isfinite(found.log_marginal + found.mean.sum())
    return found._replace(ok=found.ok & finite)


def _positions(prior: PathPrior, intervals: int, factorised: bool) -> Positions:
    x0, v0, sigma, walk = prior
    assert x0 is not None
    (nodes, dim), no = x0.shape, jnp.array(False)
    if factorised and max(v0.ndim, sigma.ndim) > 0:
        sigma = jnp.diag(sigma) if sigma.ndim == 2 else jnp.broadcast_to(sigma, x0.size)
    variances = (v0, *(unit * sigma for unit in walk.prior()))
    blocks = (x if x.ndim == 2 else as_matrix(jnp.broadcast_to(x, x0.size)) for x in variances)
    places = np.arange(walk.order * x0.size).reshape(-1, nodes, dim).swapaxes(0, 1).ravel()
    cov = block_diag(*blocks)[np.ix_(places, places)]
    mean = jnp.pad(x0, ((0, 0), (0, (walk.order - 1) * dim)))
    origin = Snapshot(mean, JointCovariance(cov[None], walk.order * dim))
    given, lengths = Given(sigma, sigma.ndim == 2, walk), jnp.ones(intervals, x0.dtype)
    return Positions(no, False, given, lengths, origin, no, nodes, dim)


def _filtered(model: Model, log_dispersion: Array) -> Smoothing:
    method, positions = model.method, model.positions
    assert isinstance(method, Filter) and positions.origin is not None
    x0 = positions.origin.mean[:, : positions.dim]
    parameters = Parameters(
        {}, log_dispersion, FilterParameters(x0, x0[:, 0], jnp.zeros(0, x0.dtype))
    )
    observations = Observation.of(model, model.predictor(parameters)[1], log_dispersion)
    path, evidence, smoothed = method.infer(positions, parameters.path_prior, observations)
    if method.guarded:
        evidence = lower_bound(model, parameters, path)
    evidence += model.family.normaliser(model.data.tally, log_dispersion)
    moments = jnp.asarray(path.mean), path.cov.values, smoothed.lag_cov
    return Smoothing(*moments, evidence, jnp.array(True))


def _iterated(model: Model, log_dispersion: Array) -> Smoothing:
    """The iterations are not differentiated, only the maximum that they reach."""
    fixed, dispersion = jax.lax.stop_gradient((model, log_dispersion))
    positions, zero = fixed.positions, 0 * fixed.unit
    nowhere = jnp.zeros((positions.nodes, 0), zero.dtype)
    information = static_fit(fixed, marginal_of(fixed.data), nowhere).information
    shift = jnp.zeros((positions.dim, *information.shape), zero.dtype)
    scales = PathScales(jnp.zeros(0, zero.dtype), zero)
    sites = Sites(information[None].repeat(positions.rows, 0), shift, scales)
    control = Control(zero + 1e-13 * information.size, zero, jnp.int32(_MAX_SWEEPS), jnp.int32(0))
    state = loop.finish(Task(fixed, Parameters({POSITIONS: sites}, dispersion), control))

    best = state.best.parameters._replace(log_dispersion=log_dispersion)
    point = model.method.evaluate(model, differentiable(model, best))
    path, factor = point.summary.estimates[POSITIONS], point.posteriors[POSITIONS].factor
    assert isinstance(factor, ChainFactor)
    lag_cov = factor.filtered.lag_covariances()[0, 0].transpose(1, 2, 0)
    eye = np.eye(positions.dim, dtype=zero.dtype)[None, None]
    cov, lag_cov = (x[..., None] * eye for x in (path.cov, lag_cov))
    converged = jnp.asarray(state.status == np.int32(Status.CONVERGED))
    return Smoothing(path.mean, cov, lag_cov, jnp.asarray(point.summary.objective), converged)
