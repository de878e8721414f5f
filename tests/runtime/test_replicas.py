"""A single fit on two devices that round differently, as GPUs do."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import lsrem_jax as ls
from tests.results.examples import PLAIN, plain_network

ROOT = Path(__file__).parents[2]
ON_UNEQUAL_DEVICES = """
import dataclasses, sys
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec
import lsrem_jax as ls
from lsrem_jax.engine import backend
from lsrem_jax.engine.numerics import conjugate
from lsrem_jax.engine.pairs import tiles
from lsrem_jax.runtime import driver
from tests.results.examples import PLAIN, plain_network

def unequally(function, *arrays):
    on_device = lambda *x: function(jax.lax.axis_index("tile") == 1, *x)
    specs = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    return jax.shard_map(on_device, mesh=backend.current().mesh, check_vma=False, **specs)(*arrays)

def reversed_sum(second, left, right):
    terms = ravel_pytree(left)[0] * ravel_pytree(right)[0]
    terms = jnp.where(second, terms[::-1], terms)
    return jax.lax.scan(lambda total, x: (total + x, None), 0 * terms[0], terms)[0]

def one_ulp(second, tree):
    return jax.tree.map(lambda x: jnp.where(second, x * (1 + jnp.finfo(x.dtype).eps), x), tree)

def swept(*arguments):
    totals, (by_pair, kept, sums) = over_devices(*arguments)
    return unequally(one_ulp, totals), (by_pair, kept, unequally(one_ulp, sums))

def room(*arguments):
    # Rounding seldom decides when so short a search ends. Here the second device always would.
    return unequally(lambda second, x: jnp.where(second, 0, x), longest(*arguments))

def ending(run, *arguments):
    for leaf in jax.tree.leaves(run.state):
        copies = [np.asarray(shard.data) for shard in leaf.addressable_shards]
        assert len(copies) == 2 and copies[0].tobytes() == copies[1].tobytes()
    return ended(run, *arguments)

over_devices, longest, ended = tiles._over_devices, conjugate._longest_step, driver.Run.ending
tiles._over_devices, conjugate._longest_step, driver.Run.ending = swept, room, ending
conjugate.inner = lambda *x: unequally(reversed_sum, *x)
driver._HEAVY_CELLS = 0
with backend.forced(dataclasses.replace(backend.CPU, tile_cells=32)):
    fit = ls.fit(plain_network(), **PLAIN)
assert fit.converged
np.save(sys.argv[1], fit.history)
"""


def test_devices_that_round_differently_end_with_the_same_bits(tmp_path):
    devices = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_UNEQUAL_DEVICES, tmp_path / "history.npy"]
    subprocess.run(command, cwd=ROOT, env=os.environ | devices, check=True, timeout=600)
    alone = ls.fit(plain_network(), **PLAIN).history
    np.testing.assert_allclose(np.load(tmp_path / "history.npy"), alone, rtol=1e-8)
