"""How a node's move and the effects can make up for each other, so that they step together."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsrem_jax.engine.likelihood.model import Model, Posterior, Sums
from lsrem_jax.engine.model.distances import Pair
from lsrem_jax.engine.model.indexing import take_rows
from lsrem_jax.engine.model.terms import Slopes
from lsrem_jax.engine.model.updates import Shift
from lsrem_jax.engine.numerics import small
from lsrem_jax.engine.pairs.curvature import PairCurvature


class Coupling(NamedTuple):
    """Each pair's predictor, linearised where its two nodes typically are.

    Attributes:
        busy: The weights that make a position typical. Each node's sum to one.
        explained: The curvature in a lasting move that `term` accounts for.
        wander: The least that it misses, since nodes are not always at their typical positions.
        level_slopes: For each role, the mean slope of a node's predictors in its own position.
    """

    term: Slopes
    busy: Float[Array, "interval node"]
    explained: Float[Array, "node dim"]
    wander: Float[Array, "node dim"]
    level_slopes: list[small.Vector]

    @classmethod
    def of(cls, model: Model, posterior: Posterior, sums: Sums) -> "Coupling | None":
        """None for a model without random effects."""
        if model.activity is None and not any(term.penalised for term in model.terms):
            return None
        assert sums.forces is not None
        cells, weights, _ = PairCurvature.of(model.data.pairs, sums.score, sums.weight)
        nodes, dim = model.data.nodes, model.dim
        busy = jnp.maximum(sums.forces.weight, 0) + 1e-12 * (model.lengths > 0)[:, None]
        busy /= busy.sum(0, keepdims=True)
        moments = small.split_vector(posterior.mean), small.split_matrix(posterior.cov.own())
        leaves, structure = jax.tree.flatten((moments[0], small.lower(moments[1])))
        typical = small.stack_vector([(busy * leaf).sum(0) for leaf in leaves])
        spread = (busy[..., None] * (posterior.mean - typical[None, :, :dim]) ** 2).sum(0)
        ends = cells.sender, cells.receiver
        rows = [structure.unflatten(small.split_vector(take_rows(typical, end))) for end in ends]
        means, covs = zip(*rows, strict=True)

        def log_rates(sender: small.Vector, receiver: small.Vector) -> Array:
            pair = Pair(sender, small.mirror(covs[0]), receiver, small.mirror(covs[1]))
            return model.distance.moments(pair).log_mgf(1).sum()

        slopes = [small.stack_vector(x) for x in jax.grad(log_rates, (0, 1))(*means)]
        weight = weights.summed_to((2, 1))
        apart = 4 * small.total(take_rows(spread, end) for end in ends)

        def summed(slope: Array, end: Any) -> Array:
            rows = weight * jnp.concatenate(
                [slope**2, apart, slope, jnp.ones_like(slope[:, :1])], 1
            )
            return jax.ops.segment_sum(rows, end, nodes, mode="promise_in_bounds")

        by_end = list(map(summed, slopes, ends))
        both = by_end[0] + by_end[1]
        roles = 0 if model.activity is None else len(model.activity.members)
        mean_slopes = (
            x[:, 2 * dim : -1] / (x[:, -1:] + 1e-12) for x in [[], [both], by_end][roles]
        )
        level_slopes = [small.split_vector(x[None]) for x in mean_slopes]
        term = Slopes(True, slopes[0], slopes[1], nodes)
        return cls(term, busy, both[:, :dim], both[:, dim : 2 * dim], level_slopes)

    def relieved(self, relief: Float[Array, "interval role node"] | None) -> small.Vector:
        """The force on the positions that goes once the activity's step has relieved this score."""
        force: small.Vector = [0] * self.wander.shape[1]
        for role, slope in enumerate(self.level_slopes):
            assert relief is not None
            force = small.add(force, [relief[:, role] * entry for entry in slope])
        return force

    def shift(
        self,
        sites: small.Matrix,
        relieved: small.Vector,
        moves: small.Vector,
        origin_precision: small.Vector,
        apply: Callable[[Array], Any],
    ) -> Shift:
        """Given the chains' `moves`, made with the curvature `sites`, less a force `relieved`."""

        def lasting(entries: Iterable[Array]) -> Array:
            return small.stack_vector([entry.sum(0) for entry in entries])

        rest = jnp.maximum(lasting(row[-1] for row in sites) - self.explained, self.wander)
        taken = lasting(self.busy * move for move in moves)
        answered = small.add(small.apply(small.mirror(sites), moves), relieved)
        gradient = lasting(answered) - rest * taken
        changes = [small.dot(slope, moves) for slope in self.level_slopes]
        in_level = jnp.stack(changes, 1) if changes else None
        ridge = rest + small.stack_vector(origin_precision)
        return Shift(self.term, taken, gradient, ridge, True, apply, taken_in_level=in_level)
