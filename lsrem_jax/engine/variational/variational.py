"""The variational smoother: one Gaussian Markov chain per node, fitted by natural gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsrem_jax.engine.dynamics import chains
from lsrem_jax.engine.dynamics.walks import Steps
from lsrem_jax.engine.model.model import (
    SPREAD_PRIOR_WEIGHT,
    Method,
    Model,
    Parameters,
    Posterior,
    Predictor,
    Previous,
)
from lsrem_jax.engine.model.updates import Update, variance_update
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.pairs.sweep import Forces

#: No node's variance may grow by more than this factor in one iteration.
_SWELLING = 3.0

#: Curvature is raised until no position would move further than this on its own.
_REACH = 1.0


class Paths(NamedTuple):
    """The variational posterior. Means are kept apart from precisions, to extrapolate safely.

    Attributes:
        origin: The mean one step before the first interval.
        steps: The mean of each step.
        sites: The precision that the data add to each node in each interval.
        log_spread: Of V₀, the variance of the origin about zero.
    """

    origin: small.Vector
    steps: small.Vector
    sites: small.Matrix
    log_spread: Float[Array, ""]


class _Work(NamedTuple):
    chains: chains.Chains
    variances: small.Vector
    pulls: small.Vector
    origin_pull: small.Vector


class Variational(Method):
    """Maximise the evidence lower bound over posteriors in which nodes are independent.

    A sweep costs O(n p²) time and O(n p) memory, and the bound never falls. Σ must be diagonal.
    """

    name = "variational"
    needs_forces = True
    # All nodes move at once, and two that pull on each other would overshoot with full steps.
    pace = 0.7

    def start(self, positions: Any, information: Any) -> Paths:
        axis = range(positions.shape[1])
        xp: Any = jnp if isinstance(positions, jax.Array) else np
        return Paths(
            list(positions.T),
            [0 * information for _ in axis],
            [[information * (a == b) for b in range(a + 1)] for a in axis],
            xp.log((positions**2).mean() + 0.1),
        )

    def infer(
        self, model: Model, parameters: Parameters, predictor: Predictor, previous: Previous | None
    ) -> Posterior:
        paths: Paths = parameters.latent
        variances = _step_variances(model, parameters.walk)
        away, precision, log_prior = paths.origin, _origin_precision(model, paths), 0.0
        if model.origin is None:
            log_prior = -SPREAD_PRIOR_WEIGHT / 2 * (paths.log_spread + jnp.expm1(-paths.log_spread))
        else:
            away = jax.tree.map(jnp.subtract, away, small.split_vector(model.origin.mean))
        if previous is None:
            sites, factored = paths.sites, chains.factorise(paths.sites, precision, variances)
        else:
            sites, factored = _restrained(paths.sites, precision, variances, previous)

        cov = small.mirror(factored.cov)
        pulls = _pulls(paths, variances)
        origin_pull = small.apply(small.mirror(precision), away)
        per_step = small.dot(pulls, paths.steps) - small.trace_of_product(small.mirror(sites), cov)
        per_node = factored.log_determinant + small.dot(away, origin_pull)
        mean = [x[None] + jnp.cumsum(s, 0) for x, s in zip(paths.origin, paths.steps, strict=True)]
        return Posterior(
            small.stack_vector(mean),
            small.stack_matrix(cov),
            log_prior - 0.5 * (per_step.sum() + per_node.sum()),
            paths._replace(sites=sites),
            _Work(factored, variances, pulls, origin_pull),
        )

    def advance(
        self, model: Model, walk: Array, posterior: Posterior, forces: Forces, boldness: Array
    ) -> tuple[Update, Update]:
        paths: Paths = posterior.state
        factored, variances, pulls, origin_pull = posterior.work
        precision = _origin_precision(model, paths)
        # A gradient's entry below the diagonal stands for two of the matrix.
        wanted = [
            [-(1 + (a == b)) * x for b, x in enumerate(row)] for a, row in enumerate(forces.cov)
        ]
        change = jax.tree.map(jnp.subtract, wanted, paths.sites)
        slope = [[-x / (1 + (a == b)) for b, x in enumerate(row)] for a, row in enumerate(change)]
        rate = _site_rate(factored, variances, forces.weight)[None]

        # A change of Σ moves the covariances too, so its step looks ahead to the wanted sites.
        resistance, shift = jax.jvp(
            lambda sites: chains.resistance(chains.factorise(sites, precision, variances)),
            (paths.sites,),
            (change,),
        )
        foreseen = _steps(model, pulls, jax.tree.map(jnp.add, resistance, shift))
        walk_update = model.walk.update(walk, _steps(model, pulls, resistance), model.dim)
        ahead = model.walk.update(walk, foreseen, model.dim).damped(walk, boldness)
        walk_update = walk_update._replace(target=ahead.target, growth=ahead.growth)
        spread = _spread_update(model, paths, factored).damped(paths.log_spread, boldness)

        def gradient(pulls: small.Vector) -> tuple[small.Vector, small.Vector]:
            """In the means: the data's force, less that of the steps into and out of each."""
            return (
                [pull[0] - held for pull, held in zip(pulls, origin_pull, strict=True)],
                [
                    f + jnp.diff(r, axis=0, append=0)
                    for f, r in zip(forces.mean, pulls, strict=True)
                ],
            )

        # The means take a Newton step under the new Σ, with curvature that cannot be negative.
        variances = _step_variances(model, walk_update.target)
        on_origin, net = gradient(_pulls(paths, variances))
        least = (
            jnp.sqrt(jnp.minimum(small.dot(net, net), small.dot(forces.mean, forces.mean))) / _REACH
        )
        curved = chains.factorise(small.at_least(wanted, least), precision, variances)
        origin_move, pull_moves = chains.solve(curved, on_origin, net)
        target = Paths(
            jax.tree.map(jnp.add, paths.origin, origin_move),
            jax.tree.map(lambda step, v, move: step + v * move, paths.steps, variances, pull_moves),
            jax.tree.map(lambda site, by: site + rate * by, paths.sites, change),
            spread.target,
        )
        means = paths.origin, small.split_vector(posterior.mean)
        coordinates = means, factored.cov, spread.coordinates
        return Update(target, coordinates, (gradient(pulls), slope, spread.gradient)), walk_update


def _step_variances(model: Model, walk: Array) -> small.Vector:
    per_node = model.step_covariance(walk).reshape(1, -1, model.dim)
    return small.split_vector(model.lengths[:, None, None] * per_node)


def _pulls(paths: Paths, variances: small.Vector) -> small.Vector:
    """Σ⁻¹ times each step. Where Σ is zero so is the step."""
    return [s / jnp.where(v > 0, v, 1) for s, v in zip(paths.steps, variances, strict=True)]


def _origin_precision(model: Model, paths: Paths) -> small.Matrix:
    if model.origin is not None:
        return small.lower(small.invert(small.split_matrix(model.origin.cov))[0])
    precision = jnp.full_like(paths.origin[0], jnp.exp(-paths.log_spread))
    return [[precision * (a == b) for b in range(a + 1)] for a in range(model.dim)]


def _mean_variance(cov: small.Matrix) -> Array:
    return small.total(row[a] for a, row in enumerate(cov)) / len(cov)


def _memory(variance: Array, step_variances: small.Vector) -> Array:
    """About how many intervals a node's position stays correlated."""
    step = small.total(step_variances) / len(step_variances)
    return jnp.minimum(1 + 2 * variance / jnp.maximum(step, 1e-20), len(variance))


def _restrained(
    sites: small.Matrix, precision: small.Matrix, variances: small.Vector, previous: Previous
) -> tuple[small.Matrix, chains.Chains]:
    """Factorise, pulling back each node whose chain is indefinite or swells too fast.

    Without this, one such node among thousands would have the step of all the others rejected.
    """
    before = _mean_variance(small.split_matrix(previous.cov))
    before = jnp.where(before > 0, before, jnp.inf)
    ridge = 0.01 / (before * _memory(before, variances))

    def attempt(carry: tuple) -> tuple:
        failures, *_ = carry
        kept = jnp.power(0.25, failures)[None]
        tried = jax.tree.map(lambda new, old: old + kept * (new - old), sites, previous.state.sites)
        for a, row in enumerate(tried):
            row[a] += ridge * (1 / kept - 1)
        factored = chains.factorise(tried, precision, variances)
        sound = (_mean_variance(factored.cov) < _SWELLING * before).all(0)
        failed = ~(sound & jnp.isfinite(factored.log_determinant))
        return failures + failed, failed.any(), tried, factored

    none = jnp.zeros_like(before[0])
    blank = chains.Chains([list(variances)] * len(variances), sites, sites, sites, precision, none)
    *_, tried, factored = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[0].max() < 8),
        attempt,
        (none, jnp.array(True), sites, blank),
    )
    return tried, factored


def _site_rate(factored: chains.Chains, variances: small.Vector, weight: Array) -> Array:
    """The share of its natural-gradient step that each node's covariance can take.

    A wide posterior lowers a node's expected rates, so the likelihood itself is curved in the
    variance. The natural gradient ignores that, and overshoots for vague but busy nodes.
    """
    variance = _mean_variance(factored.cov)
    cov = small.mirror(factored.cov)
    felt = small.trace_of_product(cov, cov) / (1 + 2 * variance) ** 2 * _memory(variance, variances)
    return 1 / (1 + (jnp.maximum(weight, 0) * felt).max(0))


def _steps(model: Model, pulls: small.Vector, resistance: small.Vector) -> Steps:
    def summed(entries: Any) -> Array:
        return small.stack_vector([(model.lengths[:, None] * x).sum(0) for x in entries]).ravel()

    slack = (jnp.maximum(-entry, 0) for entry in resistance)
    return Steps(summed(pull**2 for pull in pulls), summed(resistance), summed(slack))


def _spread_update(model: Model, paths: Paths, factored: chains.Chains) -> Update:
    """The plain EM step, which is quick here: most nodes' origins are well determined."""
    if model.origin is not None:
        return Update(paths.log_spread, None, None)
    squares = small.dot(paths.origin, paths.origin) + model.dim * _mean_variance(
        factored.origin_cov
    )
    signal = (squares.sum() + SPREAD_PRIOR_WEIGHT) * jnp.exp(-paths.log_spread)
    count = jnp.full_like(signal, squares.size * model.dim + SPREAD_PRIOR_WEIGHT)
    return variance_update(paths.log_spread, signal, count)
