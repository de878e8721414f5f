"""`smooth` and `log_joint`: inference on the positions when the parameters are known."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from lsrem_jax.engine import estep, generative
from lsrem_jax.engine.chains.walks import WALKS, Fixed, Smooth, Static, Walk
from lsrem_jax.engine.em.model import Method
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family, QuasiPoisson
from lsrem_jax.engine.numerics.batching import on_any_mesh
from lsrem_jax.errors import InputError
from lsrem_jax.functional.arguments import Arguments, as_array, concrete, refuse_varying
from lsrem_jax.problem.options import METHODS, choose, whole_number
from lsrem_jax.runtime.plugins import warn_if_cuda_is_unused

_smooth, _log_joint = on_any_mesh(estep.smooth), on_any_mesh(generative.log_joint)


def smooth(
    counts: ArrayLike,
    offset: ArrayLike,
    x0: ArrayLike | None = None,
    v0: ArrayLike = 0.1,
    sigma: ArrayLike = 0.01,
    method: str | Method = "ekf",
    directed: bool = False,
    *,
    family: str | Family = "poisson",
    dispersion: ArrayLike | None = None,
    distance: str | Distance | Callable = "squared",
    walk: str | Walk = "spherical",
    observed: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    dim: int | None = None,
) -> estep.Smoothing:
    """The approximate posterior of the latent positions, given the counts and the parameters.

    The positions start from N(x0, v0) one step before the first interval, and then take a step of
    covariance `sigma` in each interval. Every numerical result can be differentiated, to any order.
    The computation uses JAX's precision: turn on `jax_enable_x64` for float64.

    Args:
        counts: The data, of shape (n, p, p) for n intervals and p nodes. The diagonal is ignored.
        offset: The linear predictor without the distance, such as an intercept. It broadcasts to
            `counts`.
        x0: The prior mean, (p, d). By default it is found by multidimensional scaling of the
            counts, pooled over the intervals.
        v0, sigma: Each is one variance, a variance for each node (p,) or coordinate (p, d), or a
            covariance matrix (pd, pd) ordered node by node.
        method: "ekf", "ukf", "variational", or an object such as `EKF(guarded=False)`.
        directed: If false, only the upper triangle of every array is read.
        family: As in `lsrem_jax.fit`.
        dispersion: φ. It is required for the families that have one, and refused for the others.
        distance: A name as in `lsrem_jax.fit`, a `Distance`, or a function of two positions. It may
            hold or close over traced values, which can then be learned by gradient.
        walk: "spherical" for a random walk, "smooth" or `Smooth(memory)` for paths with a velocity,
            or "static" for no movement.
        observed: A mask that is false for the cells to leave out. It broadcasts to `counts`.
        trials: The numbers of trials, for the binomial family only. They broadcast to `counts`.
        dim: The number of latent dimensions d. The default is that of `x0`, or else two.

    Returns:
        A named tuple of arrays:

        mean: The posterior means of the positions, (n, p, d).
        cov, lag_cov: Their covariances within each interval, and with the interval before. The
            shape is (n, pd, pd) from a filter, and (n, p, d, d) from the variational method.
        log_marginal: A lower bound on log p(counts), or a Laplace approximation from a filter with
            `guarded=False`. docs/functional.md gives the bias of estimates that maximise it.
        ok: False if the result is not finite, if the variational method did not converge, or if a
            traced argument has an invalid value.

    Raises:
        InputError: For a wrong shape or option, or an invalid value that is not traced.
    """
    warn_if_cuda_is_unused()
    chosen: Method = choose("method", method, METHODS, Method)
    given = Arguments(counts, family, directed, (offset, x0, v0, sigma, dispersion, distance))
    if x0 is not None:
        x0 = points = _origin(given, x0, dim)
        dim = points.shape[1]
    dim = whole_number("dim", 2 if dim is None else dim, 1)
    if x0 is None and dim > given.shape[1]:
        raise InputError(f"dim={dim} is more than the {given.shape[1]} nodes can span.")
    variances = {"v0": given.variance("v0", v0, dim, True)}
    variances["sigma"] = given.variance("sigma", sigma, dim, False)
    for name, variance in variances.items() if chosen.factorised else ():
        _require_independent(given, name, variance, dim)
    network, dynamics = given.network(offset, observed, trials), _dynamics(given, walk)
    if x0 is None:
        given.require_events("there is nothing to find x0 from")
    origin = None if x0 is None else jnp.asarray(x0, given.dtype)
    first, step = (jnp.asarray(x, given.dtype) for x in variances.values())
    prior = estep.PathPrior(origin, first, step * (not isinstance(dynamics, Static)), dynamics)
    model = given.log_dispersion(dispersion), given.family, given.distance(distance, dim)
    refuse_varying(network, prior, model)
    found = _smooth(network, prior, *model, chosen, given.directed, dim)
    return found._replace(ok=found.ok & given.valid)


def log_joint(
    positions: ArrayLike,
    counts: ArrayLike,
    offset: ArrayLike,
    x0: ArrayLike,
    v0: ArrayLike,
    sigma: ArrayLike,
    directed: bool = False,
    *,
    family: str | Family = "poisson",
    dispersion: ArrayLike | None = None,
    distance: str | Distance | Callable = "squared",
    observed: ArrayLike | None = None,
    trials: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The exact log p(counts, positions), with all constants, for samplers such as NumPyro's.

    It is the log-likelihood of the counts plus the log density of the positions under a random
    walk. The first position is N(x0, v0 + sigma), and each later step has covariance `sigma`. The
    `log_marginal` of `smooth` approximates the logarithm of this density's integral over the
    positions.

    Args:
        positions: The latent positions, of shape (n, p, d). The other arguments are as in `smooth`,
            except that "quasipoisson" has no density and is refused.

    Returns:
        A scalar. It is NaN if a traced argument has an invalid value.

    Raises:
        InputError: For a wrong shape or option, or an invalid value that is not traced.
    """
    floats = positions, offset, x0, v0, sigma, dispersion, distance
    given = Arguments(counts, family, directed, floats)
    if isinstance(given.family, QuasiPoisson):
        raise InputError("The quasipoisson family has no density. Use 'negbin' or 'gamma'.")
    path = given.points("positions", positions, given.shape[:2])
    x0, dim = given.points("x0", x0, given.shape[1:2]), path.shape[2]
    if np.shape(x0)[1] != dim:
        raise InputError(f"x0 has {np.shape(x0)[1]} coordinates, and positions has {dim}.")
    prior = x0, given.variance("v0", v0, dim, False), given.variance("sigma", sigma, dim, True)
    path, *prior = (jnp.asarray(x, given.dtype) for x in (path, *prior))
    network = given.network(offset, observed, trials)
    model = given.log_dispersion(dispersion), given.family, given.distance(distance, dim)
    value = _log_joint(path, network, tuple(prior), *model, given.directed)
    return jnp.where(given.valid, value, jnp.nan)


def _origin(given: Arguments, value: Any, dim: int | None) -> Any:
    """Check `x0`. Along an axis on which all nodes coincide, the gradient is zero, so they stay."""
    x0 = given.points("x0", value, given.shape[1:2])
    if dim not in (None, x0.shape[1]):
        raise InputError(f"x0 has {x0.shape[1]} coordinates, but dim={dim}.")
    given.require(
        "x0 puts all nodes at one point, where the gradient is zero, so they would never "
        "separate. Leave x0 out to have it found from the counts.",
        lambda x: (x != x[:1]).any(),
        x0,
    )
    if (known := concrete(x0)) is not None:
        rank = np.linalg.matrix_rank(known - known.mean(0), rtol=1e-6)
        if rank < min(len(known) - 1, known.shape[1]):
            warnings.warn(
                f"x0 spans only {rank} of its {known.shape[1]} dimensions, and the positions may "
                "stay in that subspace. Leave x0 out to have it found from the counts.",
                stacklevel=3,
            )
    return x0


def _dynamics(given: Arguments, value: Any) -> Walk:
    walk: Walk = choose("walk", value, WALKS, Walk)
    if walk.jumps:
        raise InputError("Jumps are a discrete choice, which smooth does not make. Use fit.")
    if isinstance(walk, Fixed) and not isinstance(walk, Static):
        raise InputError("Give a fixed Σ as sigma, not as the walk.")
    walk = walk.for_span(given.shape[0])
    if isinstance(walk, Smooth):
        memory, message = (
            as_array("memory", walk.memory),
            "A smooth walk's memory must be 0.1 or more.",
        )
        given.require(message, lambda x: (x >= 0.1) & (x < np.inf), memory)
    return given.cast(walk)


def _require_independent(given: Arguments, name: str, variance: Any, dim: int) -> None:
    if variance.ndim < 2:
        return
    group = np.arange(len(variance)) // (dim if name == "v0" else 1)
    given.require(
        f"This {name} couples coordinates that the variational method keeps independent. "
        "Use method='ekf' or 'ukf'.",
        lambda x: (x == 0) | (group[:, None] == group),
        variance,
    )
    if (known := concrete(variance)) is not None and (known - np.diag(np.diag(known))).any():
        warnings.warn(
            f"The variational method keeps a node's coordinates independent, so it reads only the "
            f"diagonal of {name}.",
            stacklevel=3,
        )
