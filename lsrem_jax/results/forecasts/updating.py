"""Filtering new intervals onto a finished fit."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from lsrem_jax.engine.dynamics.walks import Fixed
from lsrem_jax.engine.em.loop import Status
from lsrem_jax.engine.model.model import Origin
from lsrem_jax.errors import InputError
from lsrem_jax.network.network import Network
from lsrem_jax.problem.assembly import Outcome, Problem, Task, first_effect, held
from lsrem_jax.problem.responses import Responses
from lsrem_jax.runtime import driver


def updated(
    problem: Problem, outcome: Outcome, step_cov: np.ndarray, new: Network, covariates: Any
) -> tuple[Problem, Outcome]:
    """Infer the new positions and interval levels from the last posterior; hold all else."""
    if not isinstance(new, Network):
        raise InputError(f"update takes a Network of later intervals, not {type(new).__name__}.")
    options, old = problem.options, outcome.parameters
    if (
        problem.design.spells is not None
        and problem.network.events is not None
        and new.events is None
    ):
        raise InputError(
            "This fit is in continuous time, so the new intervals need event times too. "
            "Make them with read_events(...).to_network(...)."
        )
    known, network = problem.network.shape[0], problem.network.append(new)
    Responses(network, options.family).check()
    recent = Problem(network[known:], problem.design.apply(network, covariates, known), options)
    responses = recent.responses()
    origin: Any = outcome.mean[-1], outcome.cov[-1]
    model = recent.model(responses, Origin(*origin))

    names = [block.name for block in recent.design.blocks]
    level = names.index("interval") if "interval" in names else None
    with driver.engine_context():
        offsets = [
            np.asarray(_offset(term, effect, options.family.link))
            for place, (term, effect) in enumerate(zip(model.terms, old.effects, strict=True))
            if place != level
        ]
    terms, effects = (), ()
    if level is not None:
        terms = (model.terms[level],)
        effects = (
            first_effect(terms[0], 1)._replace(log_variance=old.effects[level].log_variance),
        )
    model = replace(
        model,
        cells=replace(model.cells, offsets=(*model.cells.offsets, *offsets)),
        terms=terms,
        walk=Fixed(step_cov, matrix=step_cov.ndim == 2),
        learns_variances=False,
    )
    latent = model.method.start(outcome.mean[-1], np.zeros(model.cells.shape))
    first = old._replace(latent=latent, effects=effects, walk=np.zeros(0))
    control = recent.control(responses)._replace(warm_up=np.int32(0))
    found = driver.solve(Task(model, first, control), options.dtype)
    if not np.isfinite(found.history[-1]):
        raise InputError("The new intervals have no finite likelihood under this fit. Fit anew.")

    merged = list(old.effects)
    if level is not None:
        both: Any = merged[level], found.parameters.effects[0]
        merged[level] = merged[level]._replace(
            mean=np.concatenate([effect.mean for effect in both]),
            information=np.concatenate([effect.information for effect in both]),
        )
    whole = Problem(network, problem.design.apply(network, covariates), options)
    return whole, Outcome(
        old._replace(effects=tuple(merged)),
        np.concatenate([outcome.mean, found.mean]),
        np.concatenate([outcome.cov, found.cov]),
        outcome.history,
        found.status if outcome.status == Status.CONVERGED else outcome.status,
    )


def _offset(term: Any, effect: Any, link: str) -> Any:
    term = jax.device_put(term)
    mean = jax.device_put(effect.mean)
    if not term.penalised:
        return term.predict(mean)
    return term.predict(mean) + term.squared().predict(held(effect, link) - mean)
