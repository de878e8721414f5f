"""How far a filter's linearisation has left the coefficients from the joint maximum."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from lsrem_jax.engine.model.model import Model
from lsrem_jax.engine.pairs.sweep import sweep
from lsrem_jax.problem.assembly import Outcome, Problem
from lsrem_jax.runtime import driver


def filter_bias(
    problem: Problem, outcome: Outcome, step_cov: np.ndarray, responses: np.ndarray
) -> np.ndarray:
    """The coefficients' share of one Newton step on the expected log-likelihood.

    A filter balances the forces on the positions where it linearises, not over its posterior. A
    covariate that the map can mimic takes up the difference. `responses` are the (n, p, d, c)
    entries of the inverse information that link positions with the c coefficients.
    """
    parameters, mean, cov = outcome[:3]
    with driver.engine_context():
        model = problem.model(problem.responses())
        moments = parameters.effects, mean, cov, parameters.log_dispersion
        forces = np.asarray(driver.compiled(_forces)(model, *moments))
    steps = np.diff(mean, axis=0).reshape(len(mean) - 1, mean[0].size)
    pulls = steps @ np.linalg.pinv(step_cov if step_cov.ndim == 2 else np.diag(step_cov))
    pulls = (pulls / problem.network.lengths[1:, None]).reshape(mean[1:].shape)
    return np.tensordot(forces, responses, 3) - np.tensordot(pulls, np.diff(responses, axis=0), 3)


def _forces(model: Model, effects: Any, *moments: Any) -> Any:
    forces = sweep(model, model.predictor(effects), *moments, with_forces=True).forces
    assert forces is not None
    return jnp.stack(forces.mean, -1)
