"""Every choice that depends on the kind of device, in one record.

On a CPU a step of a loop costs next to nothing and all arithmetic costs time. On a GPU each step is
a kernel launch from the host, and more arithmetic in parallel is nearly free. The choices change
the speed, and the results only by rounding.
"""

import contextlib
import dataclasses
import math
from typing import Any

import jax
from jax.sharding import Mesh


@dataclasses.dataclass(frozen=True)
class Backend:
    """How to run on one kind of device.

    Attributes:
        barriers: Store shared values with `materialise`. It would stop a GPU from fusing kernels.
        parallel_in_time: Linear recursions take log n rounds, for some times the arithmetic.
        vectorised: The lanes of a batch step together. On a CPU each would then pay for the longest
            inner loop of any, and their arrays would not fit in the cache.
        lanes, fewest_lanes: How many members of a batch one device holds at once.
        tile_cells: How many cells a sweep visits at once, in each direction.
        listed_cells: A network of up to this many cells lists all its pairs. Its arrays then have
            the same shapes whoever met, so that it can join a batch.
        few_nodes: Up to this many, a matrix product takes the place of gathers and scatters.
        small_matrix: Up to this size, a filter's products are written out and call no library.
        lane_cells: On a single device, a network with more cells than this is fitted by itself.
        iterations_per_call: Between two looks at a batch, each of which waits for the device.
        transfer_share: Of a device's lanes, in one copy to or from it. That size is fixed, so that
            the copy compiles once.
        compile_work: The `padding.Size.work` of a fit that runs for as long as it compiles.
        threads: Chunks of a batch share out the cores.
        saved_chunk: The members for each device in a chunk that is saved or sent to a worker.
        mesh: The devices that share the tiles of a single fit, if there are several.
    """

    barriers: bool
    parallel_in_time: bool
    tile_cells: int
    listed_cells: int
    few_nodes: int
    small_matrix: int
    vectorised: bool
    lanes: int
    fewest_lanes: int
    lane_cells: float
    iterations_per_call: int
    transfer_share: float
    compile_work: float
    threads: bool
    saved_chunk: int
    mesh: Mesh | None = None


CPU = Backend(
    barriers=True,
    parallel_in_time=False,
    tile_cells=2**14,
    listed_cells=50_000,
    few_nodes=64,
    small_matrix=24,
    vectorised=False,
    lanes=8,
    fewest_lanes=8,
    lane_cells=50_000,
    iterations_per_call=16,
    transfer_share=1,
    compile_work=1e6,
    threads=True,
    saved_chunk=64,
)
ACCELERATOR = Backend(
    barriers=False,
    parallel_in_time=True,
    tile_cells=2**20,
    listed_cells=2**21,
    few_nodes=64,
    small_matrix=0,
    vectorised=True,
    lanes=512,
    fewest_lanes=16,
    lane_cells=math.inf,
    iterations_per_call=8,
    transfer_share=1 / 32,
    compile_work=1e8,
    threads=False,
    saved_chunk=2048,
)

#: Part of the key of JAX's caches, so that programs traced under other choices are not reused.
_forced = jax.make_user_context()


def current() -> Backend:
    """The choices for JAX's default backend, unless `forced` says otherwise."""
    return _forced.value or (CPU if jax.default_backend() == "cpu" else ACCELERATOR)


def forced(backend: Backend) -> contextlib.AbstractContextManager:
    """Make these choices in this thread, whatever the device: to test them, or count their cost."""
    return _forced(backend)


def materialise(tree: Any) -> Any:
    """Have these arrays, and their derivatives, computed once and stored.

    On a CPU every output gets its own loop, and XLA would repeat all cheap work in each. The extra
    axis keeps a later loop from working in place, which XLA would not vectorise.
    """
    if not current().barriers:
        return tree
    return jax.tree.map(_stored, tree)


def _stored(x: Any) -> jax.Array:
    return jax.lax.squeeze(jax.lax.optimization_barrier(jax.lax.expand_dims(x, [0])), [0])
