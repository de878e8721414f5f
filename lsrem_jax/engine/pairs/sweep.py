"""One pass over all cells: the expected log-likelihood and every derivative that EM needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.model.distances import Pair
from lsrem_jax.engine.model.model import Model, Predictor
from lsrem_jax.engine.model.moments import Known, Moments, PlusNormal
from lsrem_jax.engine.model.terms import Split
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.pairs.pairs import Round, from_rounds


class Marginals(NamedTuple):
    """Each node's mean and the lower triangle of its covariance."""

    mean: small.Vector
    cov: small.Matrix


class Forces(NamedTuple):
    """The gradient in each node's `Marginals`, and the summed curvature of its cells."""

    mean: small.Vector
    cov: small.Matrix
    weight: Float[Array, "interval node"]


class Sweep(NamedTuple):
    """Sums over the observed cells.

    Attributes:
        likelihood: The expected log-likelihood, without the family's normaliser.
        magnitude: The size of the terms that were summed, which sets its rounding error.
        score: Its derivative in the linear predictor, summed by interval and, unless the
            predictor varies from cell to cell, by dyad.
        weight: Its curvature, summed likewise.
        dispersion: Score and information of the log dispersion.
        forces: Its gradient in each node's moments, if the method asks for it.
    """

    likelihood: Float[Array, ""]
    magnitude: Float[Array, ""]
    score: Split
    weight: Split
    dispersion: tuple[Array, Array]
    forces: Forces | None


def marginals(mean: Array, cov: Array) -> Marginals:
    """Split (n, p, d) means and their covariances, joint or per node, into coordinates."""
    if cov.ndim == mean.ndim:
        node = jnp.arange(mean.shape[-2])
        cov = cov.reshape(*mean.shape, *mean.shape[-2:])[:, node, :, node].swapaxes(0, 1)
    return Marginals(small.split_vector(mean), small.lower(small.split_matrix(cov)))


def sweep(
    model: Model,
    predictor: Predictor,
    mean: Array,
    cov: Array,
    log_dispersion: Array,
    with_forces: bool = False,
) -> Sweep:
    """Scan the rounds, adding each one's gradients to both nodes of every pair."""
    cells, family = model.cells, model.family
    intervals, nodes = cells.shape
    zero = jnp.zeros(cells.shape, log_dispersion.dtype)
    pooled = predictor.mean.pair.shape[0] == 1
    own = marginals(mean, cov)
    # With the node axis laid out twice, a round's partners are one contiguous slice.
    twice = jax.tree.map(lambda part: jnp.tile(part, (1, 2)), own)

    def play(number: Array) -> tuple[dict[str, Any], Any, Any]:
        round_ = Round.of(number, nodes, cells.directed)
        directions = range(len(round_.ends))
        data = [cells.read(round_, direction) for direction in directions]
        cross = _cross_covariances(cov, mean.shape, number) if model.method.joint else None

        def effects(parts: tuple[Array, ...]) -> list[Array]:
            return [zero + small.total(round_.read(x, way) for x in parts) for way in directions]

        def likelihood(ends: tuple[Marginals, Marginals], means: list, variances: list) -> Any:
            sums: dict[str, Any] = dict.fromkeys(("likelihood", "score", "information"), zero)
            latents = _latent_terms(model, *ends, cross)
            for (y, trials, seen), *parts in zip(data, latents, means, variances, strict=True):
                eta = PlusNormal(*parts)
                found = {"likelihood": family.expected(y, trials, eta, log_dispersion)}
                if family.dispersed:
                    found["score"] = family.dispersion_score(y, trials, eta, log_dispersion)
                    found["information"] = family.dispersion_information(y, eta, log_dispersion)
                sums |= {key: sums[key] + jnp.where(seen, x, 0) for key, x in found.items()}
            return sums["likelihood"], sums

        partner = jax.tree.map(lambda x: _window(x, number, nodes), twice)
        # An unobserved cell may hold any effects, and 0 × inf in its gradient would be NaN.
        means = effects((*predictor.mean, *cells.offsets))
        means = [jnp.where(seen, mean, 0) for mean, (_, _, seen) in zip(means, data, strict=True)]
        arguments = (own, partner), means, effects(predictor.variance)
        _, pull_back, sums = jax.vjp(likelihood, *arguments, has_aux=True)
        forces, scores, slopes = pull_back(jnp.ones_like(zero))
        weights = [-2 * slope for slope in slopes]
        sums |= {"time score": small.total(scores), "time weight": small.total(weights)}
        by_dyad = tuple(
            jnp.stack([x.sum(0, keepdims=True) if pooled else x for x in part])
            for part in (scores, weights)
        )
        forces = tuple(Forces(on.mean, on.cov, sums["time weight"]) for on in forces)
        return sums, forces if with_forces else (None, None), by_dyad

    def step(carry: Any, number: Array) -> tuple[Any, Any]:
        totals, on_own, on_partner = carry
        sums, (own_force, partner_force), by_dyad = play(number)

        def add_to_window(total: Array, force: Array) -> Array:
            updated = _window(total, number, nodes) + force
            return jax.lax.dynamic_update_slice_in_dim(total, updated, number + 1, axis=1)

        totals, on_own = jax.tree.map(jnp.add, (totals, on_own), (sums, own_force))
        return (totals, on_own, jax.tree.map(add_to_window, on_partner, partner_force)), by_dyad

    names = ("likelihood", "score", "information", "time score", "time weight")
    once = Forces(own.mean, own.cov, zero)
    like = once, jax.tree.map(lambda part: jnp.tile(part, (1, 2)), once)
    at_rest = jax.tree.map(jnp.zeros_like, like if with_forces else (None, None))
    rounds = jnp.arange(nodes // 2, dtype=jnp.int32)
    (totals, on_own, on_partner), (score, weight) = jax.lax.scan(
        step, (dict.fromkeys(names, zero), *at_rest), rounds
    )

    def by_time(name: str) -> Array:
        return totals[name].sum(1).reshape(intervals, 1, 1)

    return Sweep(
        likelihood=totals["likelihood"].sum(),
        magnitude=jnp.abs(totals["likelihood"]).sum(),
        score=Split(by_time("time score"), from_rounds(score)),
        weight=Split(by_time("time weight"), from_rounds(weight)),
        dispersion=(totals["score"].sum(), totals["information"].sum()),
        forces=jax.tree.map(lambda a, b: a + b[:, :nodes] + b[:, nodes:], on_own, on_partner),
    )


def _window(array: Array, number: Array, nodes: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, number + 1, nodes, axis=1)


def _latent_terms(
    model: Model, own: Marginals, partner: Marginals, cross: small.Matrix | None
) -> list[Moments]:
    """Minus the distance, in each direction."""
    directions = 1 + model.cells.directed
    if model.dim == 0:
        return [Known(0.0)] * directions
    pair = Pair(own.mean, small.mirror(own.cov), partner.mean, small.mirror(partner.cov), cross)
    forward = model.distance.moments(pair)
    if model.distance.symmetric or directions == 1:
        return [forward] * directions
    return [forward, model.distance.moments(pair.swapped())]


def _cross_covariances(cov: Array, shape: tuple[int, ...], number: Array) -> small.Matrix:
    intervals, nodes, dim = shape
    own = jnp.arange(nodes, dtype=number.dtype)
    corner = own * nodes * dim * dim + (own + number + 1) % nodes * dim
    flat = cov.reshape(intervals, -1)
    return [[flat[:, corner + a * nodes * dim + b] for b in range(dim)] for a in range(dim)]
