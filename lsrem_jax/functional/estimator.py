"""`fit`: a whole fit, from starting values to standard errors, as one pure function."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from lsrem_jax.engine.chains.walks import Walk
from lsrem_jax.engine.em.model import Method
from lsrem_jax.engine.estimation import Estimate, estimate
from lsrem_jax.engine.model.custom import closure_converted
from lsrem_jax.engine.model.distances import Distance
from lsrem_jax.engine.model.families import Family
from lsrem_jax.engine.numerics.batching import member_by_member
from lsrem_jax.engine.numerics.matrices import namespace
from lsrem_jax.errors import InputError
from lsrem_jax.functional.arguments import Arguments, as_array, refuse_varying
from lsrem_jax.problem.options import Options, as_distance, whole_number, with_symmetries
from lsrem_jax.results.geometry import centred, orientation
from lsrem_jax.runtime.plugins import warn_if_cuda_is_unused


def fit(
    counts: ArrayLike,
    dim: int = 2,
    *,
    method: str | Method = "variational",
    family: str | Family = "poisson",
    covariates: ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike] = (),
    offset: ArrayLike = 0.0,
    observed: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    directed: bool = False,
    distance: str | Distance | Callable = "squared",
    walk: str | Walk | ArrayLike = "spherical",
    tolerance: float = 1e-6,
    max_iterations: int = 2000,
) -> Estimate:
    """Estimate the latent positions, an intercept and fixed effects from an array of counts.

    This is `lsrem_jax.fit` without random effects or jumps, as a function that works under `jit`
    and `vmap`. It gives no warning if it fails to converge, so check `converged`. It cannot be
    differentiated; `smooth` can.

    Args:
        counts: The data, of shape (n, p, p) for n intervals and p nodes. The diagonal is ignored.
        dim: The number of latent dimensions, d ≥ 1.
        method, family, distance, tolerance, max_iterations: As in `lsrem_jax.fit`.
        covariates: The fixed effects. Each is an array with two or three axes that broadcasts to
            `counts`. Give one, a list, an array of shape (k, n, p, p), or a dictionary, which is
            read in the order of its sorted keys.
        offset: A known part of the linear predictor. It broadcasts to `counts`, as do the next two.
        observed: A mask that is false for the cells to leave out of the likelihood.
        trials: The numbers of trials, for the binomial family only.
        directed: If false, only the upper triangle of every array is read.
        walk: As in `lsrem_jax.fit`, except "jumps" and any Σ with covariances between nodes.

    Returns:
        A named tuple of arrays:

        mean: The posterior means of the positions, (n, p, d). Where the distance allows it, they
            are centred and rotated to their principal axes.
        rates: The posterior mean of each cell's expected value, (n, p, p), observed or not.
        coefficients, std_errors: For the intercept, and then for each covariate.
        step_variance: One number, or one for each node or coordinate, according to `walk`.
        dispersion: φ, which is one for a family that has none.
        objective: The evidence lower bound, or a filter's approximate log-likelihood.
        iterations: The number of iterations taken.
        converged: False if the fit did not converge, if the covariates are collinear, or if a
            traced argument has an invalid value.

    Raises:
        InputError: For a wrong shape or option, or an invalid value that is not traced.
    """
    warn_if_cuda_is_unused()
    given = Arguments(counts, family, directed, (counts, offset, covariates, distance))
    chosen = {"method": method, "family": family, "walk": walk, "tolerance": tolerance}
    options = Options.of(dim=whole_number("dim", dim, 1), max_iterations=max_iterations, **chosen)
    if options.walk.jumps or options.walk.coupled:
        raise InputError("A walk that has jumps, or that couples nodes, needs lsrem_jax.fit.")
    own = closure_converted(as_distance(distance), dim, given.dtype)
    # A custom distance cannot be tested for symmetry while its parameters are traced.
    traced = any(isinstance(x, Tracer) for x in jax.tree.leaves(own))
    own = own if traced else with_symmetries(own, dim)
    replace(options, distance=own).check_shape(given.shape[1], given.directed or traced)
    network = given.network(offset, observed, trials)
    given.require_events("there is nothing to fit")
    if given.family.support in ("count", "trials"):
        given.require(
            f"The {given.family.name} family needs whole numbers. Use family='quasipoisson'.",
            lambda y, read: ~read | (y == y.round()),
            *(given.counts, given.read),
        )
    columns = [_covariate(given, *item) for item in _named(covariates).items()]
    dynamics = given.cast(options.walk.for_span(given.shape[0]))
    limits = jnp.asarray(tolerance, given.dtype), jnp.asarray(max_iterations, jnp.int32)
    model = given.family, given.cast(own), dynamics, options.method, given.directed, dim
    refuse_varying(network, columns, model)
    found = _fit(network, columns, *limits, *model)
    return found._replace(converged=found.converged & given.valid)


def _named(covariates: Any) -> dict[str, Any]:
    if isinstance(covariates, Mapping):
        return {f"covariates[{name!r}]": covariates[name] for name in sorted(covariates)}
    if covariates is None:
        return {}
    if isinstance(covariates, Sequence) or as_array("covariates", covariates).ndim > 3:
        return {f"covariates[{place}]": x for place, x in enumerate(covariates)}
    return {"covariates": covariates}


def _covariate(given: Arguments, name: str, value: Any) -> Any:
    if as_array(name, value).ndim < 2:
        raise InputError(
            f"{name} must have two or three axes: (p, p) for pairs, (p, 1) for senders, (1, p) for "
            "receivers, (n, 1, 1) for intervals, or (n, p, p)."
        )

    def varies(x: Any, read: Any) -> Any:
        where = namespace(x).where
        return where(read, x, -np.inf).max() > where(read, x, np.inf).min()

    array, cast = given.over_cells(name, value), given.finite(name, value)
    message = f"{name} is constant in the observed cells, so it is confounded with the intercept."
    given.require(message, varies, array, given.read)
    return cast


@eqx.filter_jit
def _fit(*arguments: Any) -> Estimate:
    arrays, static = eqx.partition(arguments, eqx.is_array)

    def one(arrays: Any) -> Estimate:
        whole = eqx.combine(arrays, static)
        found, distance = estimate(*whole), whole[5]
        with jax.default_matmul_precision("highest"):
            axes = orientation(found.mean, distance)
            return found._replace(mean=centred(found.mean, distance) @ axes)

    return _without_derivative(member_by_member(one), arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_derivative(function: Callable, arrays: Any) -> Any:
    return function(arrays)


@_without_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise InputError(
        "functional.fit cannot be differentiated. Differentiate smooth, with the fit's estimates "
        "as its arguments, or put jax.lax.stop_gradient on the arguments of the fit."
    )
