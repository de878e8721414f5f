"""How far a filter's linearisation has left the coefficients from the joint maximum."""

from dataclasses import replace

import jax
import numpy as np

from lsrem_jax.engine.em.model import Task
from lsrem_jax.engine.model.covariance import Covariance
from lsrem_jax.problem.resuming import Start
from lsrem_jax.results.fitted_values import FittedValues
from lsrem_jax.results.uncertainty.joint import Uncertainty
from lsrem_jax.runtime import driver


def filter_bias(uncertainty: Uncertainty) -> np.ndarray:
    """The coefficients' share of one Newton step on the expected log-likelihood.

    A filter balances the forces on the positions where it linearises, not over its posterior. A
    covariate that the map can mimic takes up the difference.
    """
    outcome, forces = uncertainty.fitted.outcome, position_forces(uncertainty.fitted)
    root = uncertainty.shared.effects[uncertainty.reported]
    positions, pulls = (factor @ root.T for factor in uncertainty.shared[1:])
    return np.tensordot(forces, positions, 3) - np.tensordot(
        outcome.mean - outcome.mean[0], pulls, 3
    )


def position_forces(fitted: FittedValues) -> np.ndarray:
    """(interval, node, dim): the slope of a filter's expected log-likelihood in the positions."""
    problem, outcome = fitted.problem, fitted.outcome
    start = Start(problem.network, problem.design, problem.options, outcome)
    task = driver.cast(replace(problem, start=start).task(), "float64")
    with driver.engine_context():
        return np.asarray(driver.compiled(_forces)(task, outcome.mean, outcome.cov))


def _forces(task: Task, mean: jax.Array, cov: Covariance) -> jax.Array:
    model, parameters = task.model, task.parameters
    predictor = model.predictor(parameters)[1].with_positions(mean, cov, model.data.pairs)
    forces = model.sweep(predictor, parameters.log_dispersion).on_mean.position
    assert isinstance(forces, jax.Array)
    return forces.transpose(1, 2, 0)
