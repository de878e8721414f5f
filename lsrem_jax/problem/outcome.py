"""Where EM ended: posterior moments in NumPy float64, with nothing of the method's own state."""

import math
from typing import Any, NamedTuple

import numpy as np

from lsrem_jax.engine.chains.activity import ActivityPosterior
from lsrem_jax.engine.chains.presence import PresenceEstimate
from lsrem_jax.engine.em.state import Status
from lsrem_jax.engine.model.covariance import Covariance, Snapshot
from lsrem_jax.engine.model.parameters import ActivityEffect, DriftEffect, Effect, Excursions
from lsrem_jax.engine.pairs.tiles import Pairs
from lsrem_jax.problem.tabulation import PairIndex


class EngineResult(NamedTuple):
    """Where the engine stopped, in its own terms and with any padding."""

    estimates: dict[str, Any]
    log_dispersion: float
    pairs: Pairs
    history: np.ndarray
    status: Status
    quasi_likelihood: float


class Outcome(NamedTuple):
    """The estimates of a fit.

    Attributes:
        mean, cov: The moments of the positions, (n, p, d), in the engine's coordinates. They set
            the rates, so they include any excursions; `path` leaves those out.
        last: The whole state in the last interval, velocities included.
        step_cov: Σ, or its diagonal unless the walk is coupled.
        effects: One for each of `Problem.blocks`, then one for the spells if there are any.
        dyads: The pairs that the dyad effect and the drift belong to, if the model has either. In a
            large fit they are those with events, and `unmet_effect` gives the rest.
        activity, activity_moments: The posterior of the activity, if the model has it.
        history: The objective after each iteration.
        spread: V₀, the prior variance of a coordinate before the first interval.
        quasi_likelihood: The part of the objective that is in inverse proportion to the dispersion.
    """

    mean: np.ndarray
    cov: Covariance
    last: Snapshot
    step_cov: np.ndarray
    effects: tuple[Effect, ...]
    dyads: PairIndex | None
    activity: ActivityEffect | None
    activity_moments: ActivityPosterior | None
    log_dispersion: float
    history: np.ndarray
    status: Status
    spread: float
    quasi_likelihood: float = 0.0
    excursions: Excursions | None = None
    drift: DriftEffect | None = None
    presence: PresenceEstimate | None = None

    @property
    def path(self) -> np.ndarray:
        return self.mean if self.excursions is None else self.mean - self.excursions.mean

    def following(self, earlier: "Outcome") -> "Outcome":
        """This outcome, with the status of the `earlier` stage if that did not converge."""
        return self if earlier.status == Status.CONVERGED else self._replace(status=earlier.status)


def gain(new: Outcome, old: Outcome) -> float:
    """The new objective less the old. Quasi-likelihoods are compared at the lower dispersion."""
    least = min(new.log_dispersion, old.log_dispersion)
    new_value, old_value = (
        x.history[-1] + x.quasi_likelihood * math.expm1(x.log_dispersion - least)
        for x in (new, old)
    )
    return new_value - old_value
