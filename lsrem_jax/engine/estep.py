"""The bare E-step, for those who want to differentiate through it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from lsrem_jax.engine.dynamics.walks import Fixed
from lsrem_jax.engine.em import loop as em
from lsrem_jax.engine.filters.filtering import Filter
from lsrem_jax.engine.filters.observation import Observation
from lsrem_jax.engine.filters.rts import Belief, as_matrix
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Poisson
from lsrem_jax.engine.model.model import Method, Model, Origin, Parameters
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.pairs.pairs import Cells, Tally
from lsrem_jax.engine.pairs.sweep import sweep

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
    nothing = jnp.zeros(0, x0.dtype)
    cells = Cells(
        counts,
        (observed,),
        (offset,),
        None,
        Tally(nothing, nothing, nothing.sum()),
        (intervals, nodes),
        directed,
    )
    counts = jnp.where(observed & cells.dyads()[None], counts, 0)
    cells = Cells(counts, cells.masks, cells.offsets, None, cells.tally, cells.shape, directed)
    if method.joint:
        walk, origin = Fixed(sigma, matrix=sigma.ndim == 2), Origin(x0, as_matrix(v0))
    else:
        blocks = jnp.einsum("iaib->iab", as_matrix(v0).reshape(nodes, dim, nodes, dim))
        walk, origin = Fixed(jnp.diag(as_matrix(sigma))), Origin(x0, blocks)
    lengths = jnp.ones(intervals, x0.dtype)
    model = Model(cells, (), Poisson(), distance, walk, method, lengths, origin, dim, False)
    with jax.default_matmul_precision("highest"):
        found = _filtered(model, method, sigma) if isinstance(method, Filter) else _iterated(model)
    finite = jnp.isfinite(found.log_marginal + found.mean.sum())
    constant = -gammaln(counts + 1).sum()
    return found._replace(log_marginal=found.log_marginal + constant, ok=found.ok & finite)


def _filtered(model: Model, method: Filter, sigma: Array) -> Smoothing:
    assert model.origin is not None
    observations = Observation.of(model, model.predictor(()), jnp.zeros((), sigma.dtype))
    origin = Belief(model.origin.mean.ravel(), model.origin.cov)
    smoothed, evidence = method.run(observations, origin, sigma, model.lengths)
    mean = smoothed.path.mean.reshape(*model.cells.shape, model.dim)
    return Smoothing(mean, smoothed.path.cov, smoothed.lag_cov, evidence, jnp.array(True))


def _iterated(model: Model) -> Smoothing:
    """Sweep to convergence. At the optimum the bound's gradient may ignore how it got there."""
    fixed: Any = jax.lax.stop_gradient(model)
    counts, zero = fixed.cells.response, jnp.zeros((), model.lengths.dtype)
    latent = model.method.start(fixed.origin.mean, counts.sum(1) + counts.sum(2))
    first = Parameters(latent, (), jnp.zeros(0, zero.dtype), zero)
    control = em.Control(zero + 1e-13 * counts.size, jnp.int32(_MAX_SWEEPS), jnp.int32(0))
    state = jax.lax.while_loop(
        lambda state: state.status == em.Status.RUNNING,
        lambda state: em.step(fixed, first, control, state),
        em.start(fixed, first),
    )
    best = ravel_pytree(first)[1](state.best.parameters)
    predictor = model.predictor(())
    posterior = model.method.infer(model, best, predictor, None)
    bound = model.method.objective(
        posterior, sweep(model, predictor, posterior.mean, posterior.cov, zero).likelihood
    )
    work: Any = posterior.work
    lag_cov = small.stack_matrix(work.chains.gain) @ posterior.cov
    converged = state.status == np.int32(em.Status.CONVERGED)
    return Smoothing(posterior.mean, posterior.cov, lag_cov, bound, converged)
