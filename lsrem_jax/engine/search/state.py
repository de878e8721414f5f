"""What the EM loop carries from one iteration to the next."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from lsrem_jax.engine.model.indexing import AnyArray

Scalar = Float[AnyArray, ""]
Count = Int[AnyArray, ""]


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    OUT_OF_ITERATIONS = 2
    STALLED = 3
    NOT_FINITE = 4


class Control(NamedTuple):
    """When to stop.

    Attributes:
        tolerance: The gain in the objective, made or promised, below which a step counts as calm.
        max_iterations: The most E-steps.
        warm_up: The number of first steps that hold the variances at their start.
        relative: The tolerance is at least this share of the objective. That matters where counts
            are far more variable than the family allows, which inflates every gain alike.
    """

    tolerance: Scalar
    max_iterations: Count
    warm_up: Count
    relative: Scalar | float = 0.0


class Point(NamedTuple):
    """A place that EM has evaluated. The four vectors are flattened pytrees; see `Update`.

    Attributes:
        rounding: A bound on the objective's rounding error.
        quasi_likelihood: The part of the objective that a change of dispersion only rescales.
        estimates: The posterior there.
        noise: The variance that sampling adds to the gradient, over that from the events.
    """

    parameters: Float[AnyArray, " parameter"]
    target: Float[AnyArray, " parameter"]
    coordinates: Float[AnyArray, " coordinate"]
    gradient: Float[AnyArray, " coordinate"]
    objective: Scalar
    rounding: Scalar
    growth: Scalar
    quasi_likelihood: Scalar
    log_dispersion: Scalar
    estimates: Any
    noise: Scalar | float = 0.0

    def toward_target(self, step_size: Scalar) -> AnyArray:
        return self.parameters + step_size * (self.target - self.parameters)

    def replaced_if(self, flag: Any, other: "Point") -> "Point":
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), other, self)


class State(NamedTuple):
    """The last accepted point, the parameters to try next, and the rule's own state."""

    best: Point
    trial: Float[AnyArray, " parameter"]
    search: Any
    accepted: Count
    iterations: Count
    status: Count
