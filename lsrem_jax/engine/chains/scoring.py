"""The Fisher scoring step for a prior's scales, on the marginal likelihood of the sites.

The sites are normal pseudo-observations, so the prediction errors of a Kalman filter give both the
score and the information. Scales that can stand in for each other, as a chain's variances and its
memory can, step together.

That information leaves out how the sites and the other means answer a change of scale, and under a
wrong model the curvature may be far from it. So each scale's step is lengthened or shortened by the
secant through its last two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from lsrem_jax.engine.chains.components import Component
from lsrem_jax.engine.model.parameters import Sites
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.engine.numerics.conjugate import conjugate_gradients
from lsrem_jax.engine.numerics.matrices import summed_to


class Evidence(NamedTuple):
    """What the data say of some logarithms of scales. All are pytrees like these, or scalars.

    Attributes:
        information: The diagonal of the information matrix.
        times: Its product with a step, unless it is diagonal.
        least, most: The limits of the logarithms.
    """

    score: Any
    information: Any
    least: Any
    most: Any
    learns: Any
    times: Callable | None = None


class Secant(NamedTuple):
    """The last scales, their score and plain scoring step, and the factor that was applied to it.

    A factor of zero says that there is nothing to go by.
    """

    scales: Array
    score: Array
    plain: Array
    factor: Array


def evidence(component: Component, sites: Sites, more: Any = (0, 0)) -> Evidence:
    """`more` is a score and a diagonal information to add to those of the sites."""
    scales = sites.log_scales
    more = jax.tree.broadcast(tuple(more), (scales, scales))
    logs, expand = jax.linearize(component.by_chain, scales)
    collect = jax.linear_transpose(expand, scales)
    by_chain, fisher = component.scoring(logs, sites)
    prior, bend = jax.jvp(
        jax.grad(lambda x: jnp.asarray(component.log_hyperprior(x), sites.shift.dtype)),
        (scales,),
        (jax.tree.map(jnp.ones_like, scales),),
    )

    def collected(parts: list) -> Any:
        return collect([summed_to(x, like.shape) for x, like in zip(parts, logs, strict=True)])[0]

    def times(step: Any) -> Any:
        moves = expand(step)
        pushed = collected([sum(map(jnp.multiply, row, moves)) for row in fisher])
        return jax.tree.map(lambda a, b, c, x: a + (c - b) * x, pushed, bend, more[1], step)

    own = collected([row[a] for a, row in enumerate(fisher)])
    return Evidence(
        jax.tree.map(lambda a, b, c: a + b + c, collected(by_chain), prior, more[0]),
        jax.tree.map(lambda a, b, c: a - b + c, own, bend, more[1]),
        *component.limits(scales),
        component.learns,
        times if len(logs) > 1 else None,
    )


def scale_step(
    scales: dict[str, Any], found: dict[str, Evidence], last: Secant | None, negligible: Array
) -> tuple[dict[str, Any], Secant, Array]:
    """The step for each of `scales`, what to remember of it, and the gain that it promises.

    A variance stops shrinking once its vanishing would gain a `negligible` amount, so that it can
    still return.
    """
    place, unravel = ravel_pytree(scales)

    def flat(field: str) -> Array:
        whole = jax.tree.broadcast({k: getattr(x, field) for k, x in found.items()}, scales)
        return ravel_pytree(jax.tree.map(jnp.full_like, scales, whole))[0]

    score, information, least, most, learns = map(
        flat, ["score", "information", "least", "most", "learns"]
    )
    score, rising, tiny = learns * score, score > 0, jnp.finfo(place.dtype).tiny ** 0.5
    longest = TUNING.log_variance_step
    low, high = jnp.clip(least - place, -longest, 0), jnp.clip(most - place, 0, longest)
    # The ridge keeps a step within its limits, and holds a scale that the data cannot see.
    ridge = jnp.abs(score) / jnp.maximum(jnp.where(rising, high, -low), 1e-9)
    ridge += jnp.where(rising, tiny, negligible + tiny)

    def product(step: Array) -> tuple[Array, None]:
        pushed = unravel(information * step)
        pushed |= {k: x.times(unravel(step)[k]) for k, x in found.items() if x.times}
        return ravel_pytree(pushed)[0] + ridge * step, None

    def precondition(residual: Array) -> tuple[Array, Array]:
        return learns * residual / (information + ridge), 0 * residual

    plain, factor = precondition(score)[0], jnp.ones_like(place)
    if any(x.times for x in found.values()):
        plain = conjugate_gradients(product, precondition, score, 1e-3, TUNING.solver_steps).value
    if last is not None:
        taken, fall, limit = place - last.scales, last.plain - plain, TUNING.secant_limit
        secant = jnp.minimum(jnp.where(taken * fall > 0, taken / fall, limit), 2 * last.factor)
        factor = jnp.where(taken * last.factor == 0, 1, jnp.clip(secant, 1 / limit, limit))
    step = jnp.clip(factor * plain, low, high)
    # A variance near zero gains next to nothing by one step, even if it ought to be large.
    growth = jnp.where(rising & (most == jnp.inf), score**2 / (information + tiny), 0).sum()
    promised = jnp.maximum(score @ step, score @ jnp.clip(plain, low, high))
    return unravel(step), Secant(place, score, plain, factor), 0.5 * jnp.maximum(promised, growth)
