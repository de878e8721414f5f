"""A sampled fit of any size that is never fitted: its estimates are the truth behind its events."""

import numpy as np

import lsrem_jax as ls
from lsrem_jax.engine.chains.activity import ActivityPosterior
from lsrem_jax.engine.em.state import Status
from lsrem_jax.engine.model.covariance import NodeCovariance, Snapshot
from lsrem_jax.engine.model.parameters import ActivityEffect, Effect
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.problem.outcome import Outcome
from lsrem_jax.results.analysis import Analysis
from tests.results.examples import STEADY


def assumed_fit(nodes, intervals, proposals=28.0, effects=STEADY["effects"], covariates=None):
    """Each node proposes so many events in an interval, and about one in seven happens."""
    random, shape = np.random.default_rng(0), (intervals, 2, nodes)
    paths = random.normal(0, 0.1, (intervals, nodes, 2)).cumsum(0)
    paths += random.normal(0, 1.2, (nodes, 2))
    levels, rows = random.normal(0, 0.5, shape[1:]) + random.normal(0, 0.3, shape), []
    for k, busy in enumerate(np.exp(levels)):
        count = random.poisson(proposals / nodes * busy[0].sum() * busy[1].sum())
        i, j = (random.choice(nodes, count, p=role / role.sum()) for role in busy)
        kept = (i != j) & (
            random.random(count) < np.exp(-((paths[k, i] - paths[k, j]) ** 2).sum(1))
        )
        rows.append([np.full(kept.sum(), k), i[kept], j[kept], np.ones(kept.sum())])
    columns = map(np.concatenate, zip(*rows, strict=True))
    network = ls.Network.from_cells(*columns, (intervals, nodes, nodes), directed=True)

    options = Options.of(pairs="sampled", walk="spherical")
    problem = Problem.of(network, effects, covariates, options, check_memory=False)
    met, events = problem.responses.met[0], len(network.cells.value)

    def effect(block):
        size = len(block.labels or met)
        if block.kind == "fixed":
            return Effect(np.full(size, np.log(proposals / nodes) * (block is problem.blocks[0])))
        information = events / size if block.labels else intervals * proposals / nodes / 2
        return Effect(np.zeros(size), np.full(size, information), np.log(np.array(0.02)))

    cov, zero = NodeCovariance(np.tile(1e-3 * np.eye(2), (intervals, nodes, 1, 1))), np.zeros(shape)
    prior = np.log([[0.25, 0.25], [0.09, 0.09]]), np.array(1.5)
    outcome = Outcome(
        mean=paths,
        cov=cov,
        last=Snapshot(paths[-1], cov[-1:]),
        step_cov=np.full(2 * nodes, 0.01),
        effects=tuple(map(effect, problem.blocks)),
        dyads=met,
        activity=ActivityEffect(levels, zero, zero + events / nodes / intervals, *prior),
        activity_moments=ActivityPosterior(levels, zero + 1e-3, zero[0] + 1e-3),
        log_dispersion=-5.0,
        history=np.zeros(1),
        status=Status.CONVERGED,
        spread=1.44,
    )
    return ls.Fit(Analysis(problem, outcome))
