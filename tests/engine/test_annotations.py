"""The named axes in the engine's signatures are true."""

import subprocess
import sys

# The hook only reaches modules that are not yet imported, hence a process of its own.
TRACE = """
import beartype, jax, jaxtyping, numpy as np, pytest, typing
# beartype takes neither `Self` on a single method, nor an int for a float.
hints = beartype.FrozenDict({typing.Self: object, float: float | int})
checker = beartype.beartype(conf=beartype.BeartypeConf(hint_overrides=hints))
jaxtyping.install_import_hook("lsrem_jax.engine", "__main__.checker")
import lsrem_jax as ls
from lsrem_jax.engine.em import loop
from lsrem_jax.engine.model.moments import MinusSquaredNorm
from lsrem_jax.problem.assembly import Problem
from lsrem_jax.problem.options import DEFAULT_EFFECTS, Options
from lsrem_jax.runtime import driver

arguments = np.ones((6, 5, 5)), 0.0, np.ones((5, 2)), 0.1, 0.01
for method in ("ekf", "ukf"):
    jax.eval_shape(lambda *arguments: ls.smooth(*arguments, method), *arguments)
jax.eval_shape(ls.functional.fit, arguments[0])
network = ls.Network.from_counts(np.random.default_rng(0).poisson(0.1, (6, 5, 5)), True)
options = Options.of(walk="smooth", pairs="sampled")
task = driver.task_of(Problem.of(network, DEFAULT_EFFECTS, None, options))
with driver.engine_context():
    jax.eval_shape(loop.step, task, loop.start(task))
with pytest.raises(jaxtyping.TypeCheckError):
    MinusSquaredNorm(jax.numpy.ones(2), jax.numpy.ones((2, 3)))
"""


def test_shapes_are_as_annotated():
    result = subprocess.run([sys.executable, "-B", "-c", TRACE], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-1500:]
