"""Where EM ended: posterior moments in NumPy float64, with nothing of the method's own state."""

from typing import NamedTuple

import numpy as np

from lsrem_jax.engine.dynamics.activity import ActivityPosterior
from lsrem_jax.engine.em.evaluation import Estimates
from lsrem_jax.engine.likelihood.model import Model
from lsrem_jax.engine.model.covariance import Covariance, Snapshot
from lsrem_jax.engine.model.parameters import ActivityEffect, Effect, Parameters
from lsrem_jax.engine.model.terms import Dyads
from lsrem_jax.engine.search.state import Status
from lsrem_jax.problem.tabulation import PairIndex


class Outcome(NamedTuple):
    """The estimates of a fit.

    Attributes:
        mean, cov: Of the positions, (n, p, d), in the engine's coordinates.
        last: The whole state in the last interval, velocities included.
        step_cov: Σ, or its diagonal unless the walk is coupled.
        effects: One for each of `Problem.blocks`, then one for the spells if there are any.
        dyads: The pairs that the dyad effect's coefficients belong to, if the model has it. In a
            sampled fit they are those that met, and `unmet_effect` gives the rest.
        activity, activity_moments: Of that term, if the model has it.
        history: The objective after each iteration.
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

    @classmethod
    def of(
        cls,
        model: Model,
        parameters: Parameters,
        estimates: Estimates,
        history: np.ndarray,
        status: Status,
    ) -> "Outcome":
        effects, dyads, data = list(parameters.effects), None, model.data
        for place, term in enumerate(model.terms):
            if isinstance(term, Dyads):
                rows = np.flatnonzero(data.pairs.weight[: data.pairs.listed])
                empty = PairIndex(np.zeros(0), data.nodes, data.directed)
                keys = empty.keys_of(data.pairs.sender[rows], data.pairs.receiver[rows])
                order = np.argsort(keys, kind="stable")
                dyads = PairIndex(keys[order], data.nodes, data.directed)
                mean, information, log_variance = effects[place]
                assert information is not None
                effects[place] = Effect(mean[rows[order]], information[rows[order]], log_variance)
        return cls(
            np.asarray(estimates.mean),
            estimates.cov,
            estimates.last,
            np.asarray(estimates.step_cov),
            tuple(effects),
            dyads,
            parameters.activity,
            estimates.activity,
            float(parameters.log_dispersion),
            history,
            status,
        )

    def following(self, earlier: "Outcome") -> "Outcome":
        """Converged only if the fit that it holds parts of had converged too."""
        return self if earlier.status == Status.CONVERGED else self._replace(status=earlier.status)
