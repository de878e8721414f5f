"""The fitting programs lower for CUDA, stay on the device, and multiply at full precision."""

import functools
import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from jax import export

from lsrem_jax.engine import backend
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import Options
from lsrem_jax.runtime import driver, lanes, solving
from tests.problem import truth

EFFECTS = f"sender + receiver + activity + dyad + interval + {truth.EFFECTS}"


def started(problem):
    """The outcome of a single iteration, which has all that a filter takes from its pilot."""
    return solving.solve_alone(replace(problem, options=replace(problem.options, max_iterations=1)))


def lowered(program, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(program(*structure.unflatten(leaves))))
    return export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


@pytest.mark.parametrize(
    ("method", "dtype", "batched"),
    [("variational", "float32", True), ("ekf", "float32", True), ("ukf", "float64", False)],
)
def test_the_program_lowers_for_cuda(method, dtype, batched):
    known, walk = truth.with_effects(), "full" if method == "ekf" else "spherical"
    problem = Problem.of(
        known.network, EFFECTS, known.covariates, Options.of(method=method, walk=walk, dtype=dtype)
    )
    task = driver.task_of(problem.after(started(pilot)) if (pilot := problem.pilot()) else problem)
    # Strictness is checked here too, since tracing is all that it needs.
    with (
        driver.engine_context(dtype),
        backend.forced(backend.ACCELERATOR),
        jax.numpy_rank_promotion("raise"),
    ):
        arguments = task, driver.first_state(task)
        if batched:
            pair = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), arguments)
            program = functools.partial(lanes.iterate_lanes, count=4)
            text = lowered(program, *pair, np.ones(2, bool), np.ones(2, bool))
        else:
            text = lowered(driver.iterate, *arguments, np.int32(4))

    assert "stablehlo.while" in text
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in calls if "callback" in name or "lapack" in name]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert bool(re.search(r"[<x]f64>", text)) == (dtype == "float64")
