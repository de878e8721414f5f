"""The probability that a node without events is present, allowing for its uncertain activity.

The variational posterior keeps presence and activity independent. Its log-odds of presence
therefore contain E log P(no events), where the exact ones contain log E P(no events). The former is
lower: it ignores that a node which is present and has no events probably has a low activity. To
second order the difference is g² v / (2 (1 + g v)), which is added here. v is the posterior
variance of the node's log activity, and g is its expected number of events if present, times its
probability of absence.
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
    uncounted = -presence.evidence * (1 - chance)
    odds_ratio = np.exp(uncounted**2 * variance / (2 + 2 * uncounted * variance))
    chance = odds_ratio * chance / (odds_ratio * chance + (1 - chance))
    return outcome._replace(presence=presence._replace(probability=chance))
