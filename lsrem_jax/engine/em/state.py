"""What the loop carries from one iteration to the next."""

import enum
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from lsrem_jax.engine.model.indexing import AnyArray
from lsrem_jax.engine.model.parameters import Parameters
from lsrem_jax.engine.numerics.matrices import namespace

Scalar = Float[AnyArray, ""]
Count = Int[AnyArray, ""]


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    OUT_OF_ITERATIONS = 2
    STALLED = 3
    NOT_FINITE = 4
    #: The iterations ran out before enough samples of the pairs had been averaged.
    NOISY = 5


class Control(NamedTuple):
    """When to stop.

    Attributes:
        tolerance: A fit has converged when the predicted gain in the objective is below this.
        relative: The tolerance is raised to this fraction of |objective|. That matters where counts
            are far more variable than the family allows, which inflates all gains alike.
        max_iterations: The largest number of evaluations of the objective.
        warm_up: The number of accepted steps for which the prior variances stay at their start.
    """

    tolerance: Scalar
    relative: Scalar
    max_iterations: Count
    warm_up: Count

    @classmethod
    def of(cls, each: Any, events: Any, zeros: Any, max_iterations: Any, warm_up: int) -> "Control":
        """The tolerance is `each` times the number of non-zero cells, so it scales with the data.

        In a very sparse network, 1/200 of the number of all cells is used if that is larger. There,
        thousands of nodes with few events go on moving long after the fitted rates have converged.
        """
        xp = namespace(each)
        cells = xp.maximum(xp.maximum(events, zeros / 200), 100).astype(each.dtype)
        counts = (xp.asarray(x, xp.int32) for x in (max_iterations, warm_up))
        return cls(each * cells, each / 10, *counts)


class Best(NamedTuple):
    """The last point that was accepted.

    Attributes:
        rounding: A bound on the objective's rounding error.
        quasi_likelihood: The part of the objective that a change of dispersion only rescales.
        freedom: Σ site precision × posterior variance: the effective number of parameters, without
            those of the dyads and the presence.
        estimates: What the results need of each component.
    """

    parameters: Parameters
    objective: Scalar
    rounding: Scalar
    quasi_likelihood: Scalar
    freedom: Scalar
    estimates: dict[str, Any]


class State(NamedTuple):
    """`trial` is the point to evaluate next, and `search` belongs to the method."""

    best: Best
    trial: Parameters
    search: Any
    accepted: Count
    iterations: Count
    status: Count
