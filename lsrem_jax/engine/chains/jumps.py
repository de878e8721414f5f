"""Jumps: rare steps of a walk, with the variance 2 V₀ of the difference between two nodes.

Which steps are jumps is estimated with the paths integrated out. The disturbance smoother gives
each step its score q and its information N. Adding s to its prior variance then changes the log
marginal likelihood of the sites by

    s ‖q‖² / (2 (1 + s N)) − (d / 2) log(1 + s N)

so every possible jump is scored without a pass over the pairs.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lsrem_jax.engine.chains.chain import Chain
from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.numerics.matrices import namespace

Steps = Float[AnyArray, "interval node"]


def with_jumps(walk: Chain, variance: Any, jumps: Any) -> Chain:
    """The chain of a scalar walk, with this much more variance in some steps."""
    return walk._replace(noise=walk.noise + (variance * jumps)[None, None])


def evidence_for_change(
    walk: Chain, variance: Any, jumps: Any, precision: AnyArray, shift: AnyArray
) -> Steps:
    """What the log marginal likelihood gains if one step becomes a jump, or ceases to be one."""
    xp = namespace(precision, shift)
    filtered = with_jumps(walk, variance, jumps[None]).filtered(precision[None, None])
    score, information = (x[0, 0] for x in filtered.disturbances(shift[None, None]))
    change = xp.where(jumps[None], -variance, variance)
    volume = xp.maximum(1 + change * information, 1e-30)
    gain = change * (score**2).sum(0, keepdims=True) / volume - len(shift) * xp.log(volume)
    return gain[0] / 2


def revised(
    walk: Chain,
    variance: Array,
    cost: Steps,
    jumps: Bool[Array, "interval node"],
    sites: tuple[Array, Array],
    threshold: Array,
) -> tuple[Bool[Array, "interval node"], Array]:
    """The jumps after each node's best change, if it gains over `threshold`, and the total gain.

    A node may gain a jump, lose its weakest, or have that one moved. `cost` is the log of the prior
    odds against a jump in each step. The second row of `threshold` applies to removing a jump.
    """
    steps = np.arange(len(jumps))[:, None]

    def best(gains: Any, among: Array) -> tuple[Array, Array]:
        # A jump that may lie anywhere in an absence is put at its end.
        gains = jnp.where(among, gains, -jnp.inf)
        chosen = steps == jnp.argmax(gains + 0.01 * steps / len(steps), 0, keepdims=True)
        return chosen & among, jnp.where(chosen, gains, -jnp.inf).max(0, keepdims=True)

    def one_fewer(jumps: Array, _: None) -> tuple:
        gains = evidence_for_change(walk, variance, jumps, *sites) + jnp.where(jumps, cost, -cost)
        added, dropped = best(gains, ~jumps), best(gains, jumps)
        return jumps ^ dropped[0], (added, dropped)

    (added, by_adding), (dropped, by_dropping) = jax.lax.scan(one_fewer, jumps, length=2)[1]
    changes = [added[0], dropped[0], dropped[0] ^ added[1]]
    gains = jnp.stack([by_adding[0], by_dropping[0], by_dropping[0] + by_adding[1]])
    needed = jnp.stack([threshold[:1], threshold[1:], threshold[:1]])
    gains = jnp.where((gains > needed) & jnp.stack(changes).any(1, keepdims=True), gains, 0)
    change = jnp.select([x == gains.max(0) for x in gains], changes, False) & (gains.max(0) > 0)
    return jumps ^ change, gains.max(0).sum()
