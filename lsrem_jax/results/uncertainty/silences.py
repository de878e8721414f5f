"""The probability that a silent node is present, allowing for the uncertainty of its activity.

The variational posterior keeps the two independent. So it charges a present node with the mean of
its silence's log-likelihood, although a node that is present and silent has a low activity. To
second order, the log of the mean likelihood is higher by g² v / (2 (1 + g v)). Here v is the
variance of its level, and g the part of its expected events that the posterior has not yet seen.
"""

import numpy as np

from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.problem.translation import ROLES


def with_refined_presence(problem: Problem, outcome: Outcome) -> Outcome:
    presence, activity = outcome.presence, outcome.activity_moments
    if presence is None or activity is None:
        return outcome
    roles, chance = problem.responses.roles(), presence.probability
    levels = np.array(activity.variance)
    for block, effect in zip(problem.blocks, outcome.effects, strict=False):
        if block.name in ROLES:
            levels[:, ROLES[block.name]] += effect.variance
    variance = (levels * roles).sum(1) / roles.sum(0) ** 2
    unseen = -presence.evidence * (1 - chance)
    odds_ratio = np.exp(unseen**2 * variance / (2 + 2 * unseen * variance))
    chance = odds_ratio * chance / (odds_ratio * chance + (1 - chance))
    return outcome._replace(presence=presence._replace(probability=chance))
