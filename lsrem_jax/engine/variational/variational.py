"""The variational smoother: one Gaussian Markov chain per node, fitted by natural gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.dynamics import chains
from lsrem_jax.engine.dynamics.walks import Steps, Walk
from lsrem_jax.engine.likelihood.model import Method, Model, Posterior, Predictor, Previous, Sums
from lsrem_jax.engine.model.covariance import Covariance, NodeCovariance, Snapshot
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import SPREAD_PRIOR_WEIGHT, Free, Parameters
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.model.updates import Relief, Shift, Update, variance_update
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.search.anderson import Anderson
from lsrem_jax.engine.variational import sites as site_steps
from lsrem_jax.engine.variational.coupling import Coupling


class Paths(NamedTuple):
    """The variational posterior. Means are kept apart from precisions, to extrapolate safely.

    Attributes:
        origin: The mean state one step before the first interval.
        steps: The mean of each step's noise.
        sites: The precision that the data add to each position in each interval.
        log_spread: Of V₀, the variance of the origin's position about zero.
    """

    origin: small.Vector
    steps: small.Vector
    sites: small.Matrix
    log_spread: Float[AnyArray, ""]


class _Prior(NamedTuple):
    """Each node's dynamics at one Σ, and the law of its origin."""

    steps: chains.Transitions
    origin_mean: small.Vector
    origin_precision: small.Matrix

    @classmethod
    def of(cls, model: Model, walk: AnyArray, log_spread: AnyArray) -> "_Prior":
        sigma = jnp.maximum(model.step_covariance(jnp.asarray(walk)), 1e-30)
        variances = small.split_vector(sigma.reshape(-1, model.dim))
        lengths = jnp.maximum(model.lengths, 1e-20)[:, None]
        root = small.cholesky(model.walk.noise(lengths), least=1e-30)
        root = [row + [0] * (len(root) - len(row)) for row in root]
        steps = chains.Transitions(
            small.kronecker(model.walk.transition(lengths), [1] * model.dim),
            small.kronecker(root, [jnp.sqrt(variance)[None] for variance in variances]),
        )
        if model.origin is not None:
            precision = small.invert(small.split_matrix(model.origin.cov.own()[0]))[0]
            return cls(steps, small.split_vector(model.origin.mean), small.lower(precision))
        zero = jnp.zeros_like(variances[0])
        spreads = [zero + jnp.exp(log_spread)] * model.dim
        spreads += [unit * variance for unit in model.walk.prior() for variance in variances]
        precision = [[zero] * a + [1 / spread] for a, spread in enumerate(spreads)]
        return cls(steps, [0] * len(spreads), precision)

    def factorise(self, sites: small.Matrix) -> chains.Chains:
        return chains.factorise(sites, self.origin_precision, self.steps)

    def pulls(self, paths: Paths) -> tuple[small.Vector, small.Vector]:
        """The prior's precision times the origin's offset, and times each step."""
        offset = small.subtract(paths.origin, self.origin_mean)
        on_origin = small.apply(small.mirror(self.origin_precision), offset)
        return on_origin, self.steps.noise_solve(paths.steps)

    def gradient(self, paths: Paths, forces: small.Vector) -> tuple[small.Vector, small.Vector]:
        """In the mean origin and states: the data's force, less those of the steps on each side."""
        on_origin, pulls = self.pulls(paths)
        back = small.apply(small.transpose(self.steps.matrix), pulls)
        later = [jnp.concatenate([x[1:], 0 * x[:1]]) for x in back]
        net = small.add(small.subtract(later, pulls), forces + [0] * (len(pulls) - len(forces)))
        return small.subtract([x[0] for x in back], on_origin), net

    def moved(self, paths: Paths, sites: small.Matrix, forces: tuple) -> tuple[Paths, small.Vector]:
        """After a Newton step with this curvature, and the moves of the states."""
        found = chains.solve(self.factorise(sites), *forces)
        steps = small.add(paths.steps, self.steps.noise_times(found.pulls))
        return paths._replace(
            origin=small.add(paths.origin, found.origin), steps=steps
        ), found.states


class _Work(NamedTuple):
    prior: _Prior
    chains: chains.Chains
    states: small.Vector


class Variational(Method):
    """Maximise the evidence lower bound over posteriors in which nodes are independent.

    An iteration costs O(n) for each pair and each node, and the bound never falls. Σ must be
    diagonal.
    """

    name = "variational"
    rule = Anderson(TUNING.variational_step_size)
    needs_forces = True

    def start(self, positions: AnyArray, information: AnyArray, walk: Walk) -> Paths:
        axis, xp = range(positions.shape[1]), positions.__array_namespace__()
        return Paths(
            [x * (order == 0) for order in range(walk.order) for x in positions.T],
            [0 * information for _ in range(walk.order * len(axis))],
            [[information * (a == b) for b in range(a + 1)] for a in axis],
            xp.log((positions**2).mean() + 0.1),
        )

    def resume(
        self, model: Model, parameters: Parameters, mean: Array, cov: Covariance, sums: Sums
    ) -> Paths:
        """The sites that the sweep asks for, and the most likely states with these positions."""
        assert sums.forces is not None
        positions, wanted = small.split_vector(mean), site_steps.wanted(sums.forces)
        squares = (mean[0] ** 2).sum(1) + jnp.trace(cov.own()[0], axis1=1, axis2=2)
        count = model.dim * model.present.sum() + SPREAD_PRIOR_WEIGHT
        log_spread = jnp.log((jnp.sum(squares * model.present) + SPREAD_PRIOR_WEIGHT) / count)
        prior = _Prior.of(model, parameters.walk, log_spread)
        blank: Paths = jax.tree.map(jnp.zeros_like, parameters.latent)

        firm = small.at_least(wanted, 100 * (1 + sums.forces.weight) * (model.lengths > 0)[:, None])
        forces = small.add(sums.forces.mean, small.apply(small.mirror(firm), positions))
        paths, _ = prior.moved(blank, firm, prior.gradient(blank, forces))
        sound = jnp.isfinite(prior.factorise(wanted).log_determinant)[None]
        sites = jax.tree.map(lambda a, b: jnp.where(sound, a, b), wanted, small.at_least(wanted, 0))
        return paths._replace(sites=sites, log_spread=log_spread)

    def infer(
        self, model: Model, parameters: Parameters, predictor: Predictor, previous: Previous | None
    ) -> Posterior:
        paths: Paths = parameters.latent
        prior, dim = _Prior.of(model, parameters.walk, paths.log_spread), model.dim
        if previous is None:
            sites, factored = paths.sites, prior.factorise(paths.sites)
        else:
            before = previous.state.sites, small.split_matrix(previous.cov.own())
            sites, factored = site_steps.restrained(
                paths.sites,
                *before,
                prior.factorise,
                _step_variance(prior, dim),
                model.lengths,
                model.present,
            )

        cov, (on_origin, pulls) = small.mirror(factored.cov[:dim]), prior.pulls(paths)
        per_step = small.dot(pulls, paths.steps) - small.trace_of_product(small.mirror(sites), cov)
        offset = small.subtract(paths.origin, prior.origin_mean)
        per_node = factored.log_determinant + small.dot(offset, on_origin)
        log_weight = -0.5 * (per_step.sum() + per_node.sum())
        if model.origin is None:
            log_weight -= (
                SPREAD_PRIOR_WEIGHT / 2 * (paths.log_spread + jnp.expm1(-paths.log_spread))
            )

        last, before = chains.recurrence(prior.steps.matrix, paths.steps, paths.origin)
        states = [jnp.concatenate([x[1:], y[None]]) for x, y in zip(before, last, strict=True)]
        last_cov = small.mirror(jax.tree.map(lambda entry: entry[-1:], factored.cov))
        return Posterior(
            small.stack_vector(states[:dim]),
            NodeCovariance(small.stack_matrix(cov)),
            Snapshot(small.stack_vector(last), NodeCovariance(small.stack_matrix(last_cov))),
            log_weight,
            paths._replace(sites=sites),
            _Work(prior, factored, states),
        )

    def advance(
        self,
        model: Model,
        walk: Array,
        posterior: Posterior,
        sums: Sums,
        free: Free,
        relief: Relief,
    ) -> tuple[Update, Update, Shift | None]:
        assert sums.forces is not None
        paths: Paths = posterior.state
        (prior, factored, states), forces, dim = posterior.work, sums.forces, model.dim
        heard = _heard(model)
        forces = forces._replace(mean=[small.times(x, heard) for x in forces.mean])
        wanted, cov = site_steps.wanted(forces), factored.cov[:dim]
        change = jax.tree.map(jnp.subtract, wanted, paths.sites)
        slope = [[-x / (1 + (a == b)) for b, x in enumerate(row)] for a, row in enumerate(change)]
        rate = site_steps.rate(cov, forces.weight, _step_variance(prior, dim), model.lengths)

        walk_update = _walk_update(model, walk, prior, paths, change).only_if(free.walk, walk)
        spread = _spread_update(model, paths, factored).only_if(free.spread, paths.log_spread)

        # The means take a Newton step under the new Σ, with curvature that cannot be negative.
        ahead = _Prior.of(model, walk_update.target, paths.log_spread)
        coupling = Coupling.of(model, posterior, sums)
        relieved = coupling.relieved(relief) if coupling else [0] * dim
        left = small.subtract(forces.mean, relieved)
        on_origin, net = ahead.gradient(paths, left)
        if model.data.pairs.drawn:
            # The sites average over earlier draws; `pairs.curvature` says why that matters.
            wanted = small.at_least(
                paths.sites,
                small.total(row[-1] for row in wanted) / (dim * TUNING.curvature_excess),
            )
        curvature = _trusted(wanted, left, net[:dim])
        target, moves = ahead.moved(paths, curvature, (on_origin, net))
        target = target._replace(
            sites=jax.tree.map(lambda site, by: site + rate * by, paths.sites, change),
            log_spread=spread.target,
        )

        def shifted(shift: Array) -> Paths:
            origin = small.add(target.origin[:dim], small.split_vector(shift))
            return target._replace(origin=origin + target.origin[dim:])

        held = [row[-1] for row in ahead.origin_precision[:dim]]
        shift = coupling and coupling.shift(curvature, relieved, moves[:dim], held, shifted)
        coordinates = (paths.origin, states), cov, spread.coordinates
        gradient = prior.gradient(paths, forces.mean), slope, spread.gradient
        return Update(target, coordinates, gradient), walk_update, shift


def _heard(model: Model) -> Array | int:
    """Zero for the nodes of a sampled fit that have no events, and else one.

    Such a node's posterior is a ring around the map, and noise would send it to an arbitrary side.
    """
    pairs = model.data.pairs
    if not pairs.drawn or model.origin is not None:
        return 1
    ends = jnp.stack([pairs.sender[: pairs.listed], pairs.receiver[: pairs.listed]])
    return jnp.zeros(model.data.nodes, model.lengths.dtype).at[ends].set(1)[None]


def _trusted(sites: small.Matrix, forces: small.Vector, net: small.Vector) -> small.Matrix:
    least = jnp.minimum(small.dot(net, net), small.dot(forces, forces))
    return small.at_least(sites, jnp.sqrt(least) / TUNING.position_trust_radius)


def _step_variance(prior: _Prior, dim: int) -> Array:
    """The mean variance that a step adds to an entry of the state."""
    return small.total(small.dot(row, row) for row in prior.steps.root) / dim


def _walk_update(
    model: Model, walk: Array, prior: _Prior, paths: Paths, change: small.Matrix
) -> Update:
    """A change of Σ moves the covariances too, so its step looks ahead to the wanted sites."""
    dim, pulls = model.dim, prior.pulls(paths)[1]
    lengths = model.lengths[:, None]
    weights = model.walk.noise(lengths) if model.origin else model.walk.step_weights(lengths)

    def weighted(matrix: small.Matrix) -> small.Vector:
        blocks = ([row[a::dim] for row in matrix[a::dim]] for a in range(dim))
        return [small.trace_of_product(weights, block) for block in blocks]

    def steps(information: small.Vector) -> Steps:
        signal = weighted(small.symmetric(len(pulls), lambda a, b: pulls[a] * pulls[b]))
        slack = [jnp.maximum(-entry, 0) for entry in information]
        parts = signal, information, slack
        totals = ([x.sum(0) * model.present for x in part] for part in parts)
        return Steps(*(small.stack_vector(total).ravel() for total in totals))

    information, growth = jax.jvp(
        lambda sites: weighted(chains.step_information(prior.factorise(sites))),
        (paths.sites,),
        (change,),
    )
    ahead = model.walk.update(walk, steps(small.add(information, growth)), dim)
    return ahead._replace(gradient=model.walk.update(walk, steps(information), dim).gradient)


def _spread_update(model: Model, paths: Paths, factored: chains.Chains) -> Update:
    """The plain EM step, which is quick here: most nodes' origins are well determined."""
    if model.origin is not None:
        return Update(paths.log_spread, None, None)
    squares = small.total(
        paths.origin[a] ** 2 + factored.origin_cov[a][a] for a in range(model.dim)
    )
    signal = (jnp.sum(squares * model.present) + SPREAD_PRIOR_WEIGHT) * jnp.exp(-paths.log_spread)
    count = model.dim * model.present.sum() + SPREAD_PRIOR_WEIGHT
    return variance_update(paths.log_spread, signal, jnp.asarray(count, signal.dtype))
