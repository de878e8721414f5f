"""The Fisher scoring step for a prior's scales, on the marginal likelihood of the sites.

The scales are the prior's variances and correlation times. The sites are normal
pseudo-observations, so the prediction errors of a Kalman filter give both the score and the
information. The scales of one chain are correlated, so they take one joint step.

That information ignores how the sites and the other means respond to a change of scale, and under a
wrong model it may be far from the true curvature. So the length of each scale's step is corrected
by the secant method, from its last two steps.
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


class ScaleScore(NamedTuple):
    """The score and information of some log scales. Each is a pytree like those, or a scalar.

    Attributes:
        information: The diagonal of the information matrix.
        least, most: The limits of the logarithms.
        learns: Whether they are estimated.
        times: Multiplies a step by the information matrix. None if that is diagonal.
    """

    score: Any
    information: Any
    least: Any
    most: Any
    learns: Any
    times: Callable | None = None


class Secant(NamedTuple):
    """The last scales, their score and plain scoring step, and the factor that was applied to it.

    A factor of zero means that there is no last step to compare with.
    """

    scales: Array
    score: Array
    plain: Array
    factor: Array


def scale_score(component: Component, sites: Sites, more: Any = (0, 0)) -> ScaleScore:
    """For one component. `more` is a score and a diagonal information to add to the sites'."""
    scales = sites.log_scales
    more = jax.tree.broadcast(tuple(more), (scales, scales))
    logs, expand = jax.linearize(component.by_chain, scales)
    collect = jax.linear_transpose(expand, scales)
    by_chain, fisher = component.scoring(logs, sites)
    prior, second = jax.jvp(
        jax.grad(lambda x: jnp.asarray(component.log_hyperprior(x), sites.shift.dtype)),
        (scales,),
        (jax.tree.map(jnp.ones_like, scales),),
    )

    def collected(parts: list) -> Any:
        return collect([summed_to(x, like.shape) for x, like in zip(parts, logs, strict=True)])[0]

    def times(step: Any) -> Any:
        moves = expand(step)
        pushed = collected([sum(map(jnp.multiply, row, moves)) for row in fisher])
        return jax.tree.map(lambda a, b, c, x: a + (c - b) * x, pushed, second, more[1], step)

    own = collected([row[a] for a, row in enumerate(fisher)])
    return ScaleScore(
        jax.tree.map(lambda a, b, c: a + b + c, collected(by_chain), prior, more[0]),
        jax.tree.map(lambda a, b, c: a - b + c, own, second, more[1]),
        *component.limits(scales),
        component.learns,
        times if len(logs) > 1 else None,
    )


def scale_step(
    scales: dict[str, Any], found: dict[str, ScaleScore], last: Secant | None, negligible: Array
) -> tuple[dict[str, Any], Secant, Array]:
    """The step for each of `scales`, the new state of the secant method, and the predicted gain.

    A variance stops shrinking once setting it to zero would gain a `negligible` amount. From there
    it can still grow again in a few steps.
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
    # The ridge keeps a step within its limits, and stops a scale on which there is no information.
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
        taken, decrease, limit = place - last.scales, last.plain - plain, TUNING.secant_limit
        secant = jnp.minimum(
            jnp.where(taken * decrease > 0, taken / decrease, limit), 2 * last.factor
        )
        factor = jnp.where(taken * last.factor == 0, 1, jnp.clip(secant, 1 / limit, limit))
    step = jnp.clip(factor * plain, low, high)
    # One limited step from near zero gains next to nothing, even if the variance should be large.
    # So the gain of an unlimited step counts too.
    growth = jnp.where(rising & (most == jnp.inf), score**2 / (information + tiny), 0).sum()
    predicted = jnp.maximum(score @ step, score @ jnp.clip(plain, low, high))
    return unravel(step), Secant(place, score, plain, factor), 0.5 * jnp.maximum(predicted, growth)
