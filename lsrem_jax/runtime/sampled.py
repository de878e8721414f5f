"""The schedule of a sampled fit: when it draws new pairs, how it averages, and when it stops."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from lsrem_jax.engine.em.model import Model
from lsrem_jax.engine.em.state import Status
from lsrem_jax.engine.model.tuning import TUNING
from lsrem_jax.problem import tiling
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.outcome import EngineResult
from lsrem_jax.runtime.driver import Run


def over_samples(problem: Problem, run: Run) -> EngineResult:
    """Come near the maximum, then average steps on new samples until their noise is small.

    On a new sample, v = 2 · (Newton decrement) / (effective number of parameters) estimates the
    variance that one sample adds to an estimate, relative to its posterior variance. The k-th step
    is multiplied by 3 / (k + 3), which forgets the starting point sooner than a plain mean would.
    With exact Newton steps, a variance of 1.8 v / k would remain. The actual steps are shorter, and
    comparison with exact fits shows that about 4 v / k remains. The fit has converged when that is
    at most `TUNING.sampling_noise`.

    The prior variances that suit a single sample can be far from their final values. So, as in
    Kesten's rule, k is not increased after a step if the gradient on the new sample still points in
    the direction in which that step moved the variances.
    """
    control, share = run.task.control, 0.0
    # A small sample's own maximum is far from the exact one, so it gets a looser tolerance.
    drawn = problem.tiling.sample_size / tiling.pair_count(problem.network)
    rough = control.tolerance / drawn
    overfit = TUNING.sampling_noise**2 * (1 - drawn) * len(problem.network.nodes)
    run.restart(run.task.model, control._replace(tolerance=np.maximum(rough, overfit)))
    samples = (problem.on_sample(run.task.model, draw) for draw in itertools.count(1))
    _in_rounds(run, samples)
    if int(run.state.status) not in (Status.RUNNING, Status.CONVERGED):
        return run.ending()
    last, averaged = jax.device_get(run.state.search.secant), 0
    for step in range(int(control.max_iterations) - len(run.history)):
        run.restart(next(samples), control, share)
        run.iterate(1)
        if int(run.state.status) == Status.NOT_FINITE:
            return run.ending()
        search, freedom = jax.device_get((run.state.search, run.state.best.freedom))
        gained, last = search.secant.score @ (search.secant.scales - last.scales), search.secant
        if step > 0 and gained < rough:
            averaged += 1
            if 8 * search.decrement / freedom / averaged <= TUNING.sampling_noise:
                return run.ending(Status.CONVERGED)
        share = 3 / (averaged + 3)
    return run.ending(Status.NOISY)


def _in_rounds(run: Run, samples: Iterator[Model]) -> None:
    """Take whole steps, and draw a new sample after each round of a few.

    On one sample the objective can go on rising while its exact value falls, as nodes move to where
    none of their sampled partners are. So this ends not only at a sample's maximum, but also once
    two rounds in a row have ended no higher than an earlier one.
    """
    run.iterate(2 * TUNING.iterations_per_sample)
    ends = [run.history[-1]]
    while int(run.state.status) == Status.RUNNING and np.argmax(ends) >= len(ends) - 2:
        run.restart(next(samples), run.task.control)
        run.iterate(TUNING.iterations_per_sample)
        ends.append(run.history[-1])
