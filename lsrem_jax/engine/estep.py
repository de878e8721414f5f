"""The bare E-step, for those who want to differentiate through it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from lsrem_jax.engine.dynamics.walks import Fixed
from lsrem_jax.engine.em import loop
from lsrem_jax.engine.em.evaluation import Task
from lsrem_jax.engine.filters.filtering import Filter
from lsrem_jax.engine.filters.transition import as_matrix
from lsrem_jax.engine.likelihood.model import Method, Model
from lsrem_jax.engine.likelihood.sweep import sweep
from lsrem_jax.engine.model.covariance import JointCovariance, Snapshot
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Poisson, Tally
from lsrem_jax.engine.model.indexing import Table
from lsrem_jax.engine.model.parameters import Free, Parameters
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.pairs.pairs import Data, Pairs
from lsrem_jax.engine.search.state import Control, Status

_MAX_SWEEPS = 1000


class Smoothing(NamedTuple):
    """The posterior of the positions.

    Attributes:
        mean: x̂_{k|n}.
        cov: V_{k|n}: (n, pd, pd) from a filter, ordered node by node, and (n, p, d, d) from the
            variational smoother.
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
    v0, sigma = (
        x if jnp.ndim(x) else jnp.full(nodes * dim, x) for x in map(jnp.asarray, (v0, sigma))
    )
    pairs = Pairs.among(nodes, intervals, directed)

    def tabulated(array: Array) -> Table:
        whole = jnp.broadcast_to(array, (len(array), nodes, nodes))
        return Table(whole[:, pairs.sender, pairs.receiver].T, "pair")

    mask, nothing = tabulated(observed), jnp.zeros(0, x0.dtype)
    counts = jnp.where(mask.values & (pairs.weight > 0)[:, None], tabulated(counts).values, 0)
    pairs = replace(pairs, weight=pairs.weight.astype(x0.dtype))
    tally = Tally(nothing, nothing, nothing.sum())
    data = Data(pairs, counts, (mask,), (tabulated(offset),), None, tally, nodes, directed)
    cov = JointCovariance(as_matrix(v0)[None], dim)
    if isinstance(method, Filter):
        walk, solve = Fixed(sigma, matrix=sigma.ndim == 2), _filtered
    else:
        walk, solve = Fixed(jnp.diag(as_matrix(sigma))), _iterated
    sizes = jnp.ones(intervals, x0.dtype), jnp.ones(nodes, bool)
    model = Model(data, (), None, Poisson(), distance, walk, method, *sizes, Snapshot(x0, cov), dim)
    with jax.default_matmul_precision("highest"):
        found = solve(model)
    finite = jnp.isfinite(found.log_marginal + found.mean.sum())
    constant = -gammaln(counts + 1).sum()
    return found._replace(log_marginal=found.log_marginal + constant, ok=found.ok & finite)


def _filtered(model: Model) -> Smoothing:
    zero = jnp.zeros((), model.lengths.dtype)
    parameters = Parameters(None, (), None, jnp.zeros(0, zero.dtype), zero)
    found = model.method.infer(model, parameters, model.predictor(()), None)
    cov, lag_cov = jnp.asarray(found.cov.values), found.work.lag_cov
    return Smoothing(found.mean, cov, lag_cov, found.log_weight, jnp.array(True))


def _iterated(model: Model) -> Smoothing:
    """Sweep to convergence. At the optimum the bound's gradient may ignore how it got there."""
    fixed: Model = jax.lax.stop_gradient(model)
    assert fixed.origin is not None
    data, zero, no = fixed.data, jnp.zeros((), model.lengths.dtype), jnp.array(False)
    degrees = jnp.zeros(data.shape[::-1], zero.dtype)
    degrees = degrees.at[data.pairs.sender].add(data.response)
    degrees = degrees.at[data.pairs.receiver].add(data.response)
    latent = model.method.start(fixed.origin.mean, degrees.T, model.walk)
    first = Parameters(latent, (), None, jnp.zeros(0, zero.dtype), zero)
    tolerance = zero + 1e-13 * degrees.size * data.nodes
    control = Control(tolerance, jnp.int32(_MAX_SWEEPS), jnp.int32(0))
    task = Task(fixed, first, Free((), None, no[None], no, no, no), control)
    state = jax.lax.while_loop(
        lambda state: state.status == Status.RUNNING,
        lambda state: loop.step(task, state),
        loop.start(task),
    )
    best = ravel_pytree(first)[1](jnp.asarray(state.best.parameters))
    predictor = model.predictor(())
    posterior = model.method.infer(model, best, predictor, None)
    bound = model.method.objective(
        posterior, sweep(model, predictor, posterior.mean, posterior.cov, zero).likelihood
    )
    cov = jnp.asarray(posterior.cov.values)
    lag_cov = small.stack_matrix(posterior.work.chains.gain) @ cov
    converged = state.status == np.int32(Status.CONVERGED)
    return Smoothing(posterior.mean, cov, lag_cov, bound, converged)
