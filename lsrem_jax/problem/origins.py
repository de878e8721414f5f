"""The law of each chain just before the first interval, when a network continues an earlier fit.

That fit is the `prior` of a `Start`. Each function gives None if there is none, or if it lacks the
chain.
"""

from typing import Any

import numpy as np

from lsrem_jax.engine.model.covariance import JointCovariance, NodeCovariance, Snapshot
from lsrem_jax.network.network import Network
from lsrem_jax.problem.resuming import Start
from lsrem_jax.problem.starting import Tabulated
from lsrem_jax.problem.tabulation import is_dyad


def of_positions(prior: Start | None, network: Network, joint: bool) -> Snapshot | None:
    """The last posterior. A new node gets the mean and variance of all nodes together."""
    if prior is None:
        return None
    last, nodes = prior.outcome.last, prior.places(network)
    known, mean, own = nodes >= 0, np.asarray(last.mean), np.asarray(last.cov.own())[0]
    vague = np.diag(mean.var(0) + np.einsum("iaa->a", own) / len(own))
    own = np.where(known[:, None, None], own[nodes], vague)
    mean = np.where(known[:, None], mean[nodes], mean.mean(0))
    if not joint:
        return Snapshot(mean, NodeCovariance(own[None]))
    blocks = np.einsum("iab,ij->iajb", own, np.eye(len(nodes)))
    if isinstance(last.cov, JointCovariance):
        both = (known[:, None] & known)[:, None, :, None]
        blocks = np.where(both, np.asarray(last.cov.blocks())[0, nodes][:, :, nodes], blocks)
    return Snapshot(mean, JointCovariance(blocks.reshape(1, mean.size, -1), mean.shape[1]))


def of_activity(prior: Start | None, network: Network) -> tuple[np.ndarray, np.ndarray] | None:
    """(role, node): the mean and variance of the last persistent levels."""
    if prior is None or (old := prior.outcome).activity is None or old.activity_moments is None:
        return None
    nodes, stationary = prior.places(network), np.exp(old.activity.log_variances[0])
    level = np.where(nodes >= 0, old.activity.persistent[-1][:, nodes], 0)
    variance = old.activity_moments.last_variance[:, nodes]
    return level, np.where(nodes >= 0, variance, stationary[:, None])


def of_drift(prior: Start | None, model: Tabulated) -> tuple[Any, ...] | None:
    """The drift's origin, as three columns by pair.

    They are the last drift, its variance over the stationary variance, and what the constant effect
    adds to that variance.
    """
    if prior is None or (drift := prior.outcome.drift) is None:
        return None
    places, blocks = (
        prior.pair_places(model),
        (x for x in prior.design.blocks if x.kind != "dynamic"),
    )
    drift = drift.of_pairs(places)
    whole = drift.last_variance + 2 * drift.last_covariance
    for block, effect in zip(blocks, prior.outcome.effects, strict=False):
        whole += np.where(places < 0, 0, effect.variance[places]) if is_dyad(block) else 0
    variance = np.clip(whole, 0, drift.last_variance)
    share = variance / np.exp(drift.log_variance)
    return tuple(x[:, None] for x in (drift.last, share, np.maximum(whole - variance, 0)))


def of_presence(prior: Start | None, network: Network) -> np.ndarray | None:
    """Each node's last probability of presence, or −1."""
    if prior is None or (presence := prior.outcome.presence) is None:
        return None
    nodes = prior.places(network)
    return np.where(nodes >= 0, presence.probability[-1, nodes], -1)
