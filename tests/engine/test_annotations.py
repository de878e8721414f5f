"""The named axes in the engine's signatures are true."""

import subprocess
import sys

# The hook only reaches modules that are not yet imported, hence a process of its own.
TRACE = """
import jax, jaxtyping, numpy as np, pytest
jaxtyping.install_import_hook("lsrem_jax.engine", "beartype.beartype")
import lsrem_jax as ls
from lsrem_jax.engine.numerics import small

arguments = np.ones((6, 5, 5)), 0.0, np.ones((5, 2)), 0.1, 0.01
for method in ("ekf", "ukf", "variational"):
    jax.eval_shape(lambda *arguments: ls.smooth(*arguments, method), *arguments)
with pytest.raises(jaxtyping.TypeCheckError):
    small.split_matrix(jax.numpy.ones((2, 3)))
"""


def test_shapes_are_as_annotated():
    result = subprocess.run([sys.executable, "-B", "-c", TRACE], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
