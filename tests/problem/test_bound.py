"""EM never lowers the bound, which is here recomputed from the parameters in dense NumPy."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special

import lsrem_jax as ls
from lsrem_jax.engine.search.state import Status
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options
from lsrem_jax.runtime import driver
from tests.engine import dense
from tests.problem import hard

STEPS = 40


def visited(problem):
    """The parameters that EM holds after each iteration, and the objective that it reports."""
    task = driver.task_of(problem)
    (padded, _), intervals = task.model.data.shape, problem.network.shape[0]

    def cropped(leaf):
        return np.array(leaf)[:intervals] if leaf.shape[:1] == (padded,) else np.array(leaf)

    with driver.engine_context():
        unravel = ravel_pytree(task.parameters)[1]
        placed, state = jax.device_put((task, driver.first_state(task)))
        while state.status == Status.RUNNING:
            program = driver.compiled(driver.iterate, 1, driver.effort_for(task))
            state, _ = program(placed, state, np.int32(1))
            yield jax.tree.map(cropped, unravel(state.best.parameters)), float(state.best.objective)


def dense_bound(problem, pairs, parameters):
    """The ELBO of an undirected network, and the size of its terms, which sets the rounding."""
    network, family = problem.network, problem.options.family.name
    y, (paths, effects, levels, walk, log_dispersion) = network.counts, parameters
    *positions, divergence = dense.positions(paths, network.lengths, np.exp(walk.item()))
    moments = np.zeros((2, *y.shape))
    for block, (mean, information, log_variance) in zip(problem.blocks, effects, strict=True):
        variance = 0 * mean
        if block.name == "node":  # its variance is joint with the activity's
            constant = np.exp(log_variance)
            divergence += np.sum(mean**2) / constant / 2
        elif information is not None:
            prior = np.exp(log_variance)
            variance = 1 / (1 / prior + information.clip(0))
            divergence += np.sum((mean**2 + variance) / prior - 1 - np.log(variance / prior)) / 2
        for total, x in zip(moments, (mean, variance), strict=True):
            if block.name == "dyad":
                np.add.at(total, np.s_[:, pairs.sender, pairs.receiver], x * pairs.weight)
            else:
                total += x[:, None] + x if block.name == "node" else x[:, None, None]
    if levels is not None:
        variance, _, own = dense.activity(levels, network.lengths, constant)
        moments += [dense.both_ends(levels.mean), dense.both_ends(variance)]
        divergence += own

    latent = dense.latent_moments(*positions)
    parts = [
        dense.cell_bounds(family, y, latent, *moments, log_dispersion),
        -special.gammaln(y + 1),
    ]
    if family == "negbin":
        size = np.exp(-log_dispersion)
        rising = np.cumsum(np.log1p(np.arange(y.max() + 1) / size))
        parts.append(np.append(0, rising)[y.astype(int)])
    cells = np.triu(parts, 1)
    return cells.sum() + dense.spread_prior(paths.log_spread) - divergence, np.abs(cells).sum()


@pytest.mark.parametrize("case", [hard.silent_nodes, hard.one_burst, hard.sudden_jump, hard.star])
@pytest.mark.parametrize(("family", "effects"), [("poisson", "1"), ("negbin", DEFAULT_EFFECTS)])
def test_the_bound_never_falls(case, family, effects):
    options = Options.of(family=family, max_iterations=STEPS)
    problem = Problem.of(ls.Network.from_counts(case()), effects, None, options)
    pairs, bounds = driver.task_of(problem).model.data.pairs, []
    for parameters, reported in visited(problem):
        bound, size = dense_bound(problem, pairs, parameters)
        assert reported == pytest.approx(bound, rel=0, abs=1e-9 * size)
        assert bound >= max(bounds, default=-np.inf) - 1e-12 * size
        bounds.append(bound)
    assert len(set(bounds)) > 10
