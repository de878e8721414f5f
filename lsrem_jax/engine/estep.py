"""The bare E-step, for those who want to differentiate through it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from lsrem_jax.engine.chains.components import ChainFactor
from lsrem_jax.engine.chains.positions import PathScales, Positions
from lsrem_jax.engine.chains.walks import Fixed
from lsrem_jax.engine.em import loop
from lsrem_jax.engine.em.model import POSITIONS, Method, Model, Task
from lsrem_jax.engine.em.state import Control, Status
from lsrem_jax.engine.filters.filtering import Anchor, Filter
from lsrem_jax.engine.filters.transition import as_matrix
from lsrem_jax.engine.model.covariance import JointCovariance, Snapshot
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Poisson, Tally
from lsrem_jax.engine.model.indexing import Table
from lsrem_jax.engine.model.parameters import Parameters, Sites
from lsrem_jax.engine.pairs.tiles import Data, Pairs

_MAX_SWEEPS = 1000


class Smoothing(NamedTuple):
    """The posterior of the positions.

    Attributes:
        mean: x̂_{k|n}.
        cov: V_{k|n}: (n, pd, pd) from a filter, ordered node by node, and (n, p, d, d) from the
            variational smoother, whose blocks are diagonal.
        lag_cov: Cov(x_{k−1}, x_k), in the same layout.
        log_marginal: log p(counts): a filter's Laplace approximation, or the variational bound.
        ok: False if the result is not finite, or the variational smoother did not converge.
    """

    mean: Float[Array, "interval node dim"]
    cov: Array
    lag_cov: Array
    log_marginal: Float[Array, ""]
    ok: Bool[Array, ""]


def smooth(
    counts: Float[Array, "interval node node"],
    offset: Float[Array, "_ _ _"],
    x0: Float[Array, "node dim"],
    v0: ArrayLike,
    sigma: ArrayLike,
    observed: Bool[Array, "_ _ _"],
    method: Method,
    distance: Distance,
    directed: bool,
) -> Smoothing:
    """`lsrem_jax.smooth` after its arguments have been checked and given one dtype."""
    intervals, (nodes, dim) = len(counts), x0.shape
    isotropic = sigma if jnp.ndim(v0) == jnp.ndim(sigma) == 0 else None
    v0, sigma = (
        x if jnp.ndim(x) else jnp.full(nodes * dim, x) for x in map(jnp.asarray, (v0, sigma))
    )
    pairs = Pairs.among(nodes, intervals, directed)

    def tabulated(array: Array) -> Table:
        whole = jnp.broadcast_to(array, (len(array), nodes, nodes))
        return Table(whole[:, pairs.sender, pairs.receiver].T, "pair")

    mask, nothing = tabulated(observed), jnp.zeros(0, x0.dtype)
    counts = jnp.where(mask.values & pairs.counted[:, None], tabulated(counts).values, 0)
    tally = Tally(nothing, nothing, nothing.sum())
    data = Data(pairs, counts, (mask,), (tabulated(offset),), None, tally, nodes, directed)
    origin, no = Snapshot(x0, JointCovariance(as_matrix(v0)[None], dim)), jnp.array(False)
    if isinstance(method, Filter):
        walk, solve = Fixed(sigma, matrix=sigma.ndim == 2), _filtered
    else:
        walk = Fixed(jnp.diag(as_matrix(sigma)) if isotropic is None else isotropic)
        solve = _iterated
    lengths = jnp.ones(intervals, x0.dtype)
    positions = Positions(no, False, walk, lengths, origin, no, nodes, dim)
    model = Model(data, Poisson(), distance, {POSITIONS: positions}, method, no, lengths[0])
    with jax.default_matmul_precision("highest"):
        found = solve(model)
    finite = jnp.isfinite(found.log_marginal + found.mean.sum())
    constant = -gammaln(counts + 1).sum()
    return found._replace(log_marginal=found.log_marginal + constant, ok=found.ok & finite)


def _filtered(model: Model) -> Smoothing:
    assert isinstance(model.method, Filter) and model.positions.origin is not None
    x0, zero = model.positions.origin.mean, 0 * model.unit
    parameters = Parameters({}, zero, Anchor(x0, x0[:, 0], jnp.zeros(0, zero.dtype)))
    path, evidence, smoothed = model.method.infer(model, parameters, model.predictor(parameters)[1])
    return Smoothing(
        jnp.asarray(path.mean), path.cov.values, smoothed.lag_cov, evidence, jnp.array(True)
    )


def _iterated(model: Model) -> Smoothing:
    """Step to convergence. At the optimum the bound's gradient may ignore how it got there."""
    fixed: Model = jax.lax.stop_gradient(model)
    data, zero = fixed.data, 0 * fixed.unit
    degrees = jnp.zeros(data.shape[::-1], zero.dtype)
    degrees = degrees.at[data.pairs.sender].add(data.response)
    degrees = degrees.at[data.pairs.receiver].add(data.response).T[None]
    scales = PathScales(jnp.zeros(0, zero.dtype), zero)
    sites = Sites(
        degrees.repeat(model.positions.rows, 0), 0 * degrees.repeat(model.positions.dim, 0), scales
    )
    control = Control(zero + 1e-13 * degrees.size, zero, jnp.int32(_MAX_SWEEPS), jnp.int32(0))
    task = Task(fixed, Parameters({POSITIONS: sites}, zero), control)
    state = jax.lax.while_loop(
        lambda state: state.status == Status.RUNNING,
        lambda state: loop.step(task, state),
        loop.start(task),
    )
    point = model.method.evaluate(model, state.best.parameters)
    path, factor = point.summary.estimates[POSITIONS], point.posteriors[POSITIONS].factor
    assert isinstance(factor, ChainFactor)
    # The slope of one position on the next is the share of its predicted variance that is not new.
    slope = 1 - (factor.filtered.chain.noise / factor.filtered.predicted)[0, 0].transpose(1, 2, 0)
    eye = np.eye(model.positions.dim, dtype=zero.dtype)[None, None]
    cov, lag_cov = (x[..., None] * eye for x in (path.cov, slope * path.cov))
    converged = state.status == np.int32(Status.CONVERGED)
    return Smoothing(path.mean, cov, lag_cov, jnp.asarray(point.summary.objective), converged)
