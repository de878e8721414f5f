"""The local devices: sharing a fit between them, their free memory, and out-of-memory errors."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lsrem_jax.common.memory import available_memory
from lsrem_jax.engine import backend
from lsrem_jax.errors import InputError

Tree = TypeVar("Tree")


@contextlib.contextmanager
def sharing_tiles(wanted: bool) -> Iterator[NamedSharding | None]:
    """A context in which each device evaluates its share of the tiles of one fit.

    It yields the sharding that replicates the fit's arrays on all devices, or None for one device.
    """
    if not wanted or jax.local_device_count() == 1:
        yield None
        return
    mesh = Mesh(np.array(jax.local_devices()), ("tile",))
    with backend.forced(replace(backend.current(), mesh=mesh)):
        yield NamedSharding(mesh, PartitionSpec())


def on_every_device(tree: Tree) -> Tree:
    """Under `sharing_tiles`, replicate a result. A sharded one would recompile the next call."""
    if (mesh := backend.current().mesh) is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def use_cores() -> None:
    """Make up to four CPU cores into devices, unless JAX has started or their number is set.

    XLA runs the loop over tiles on one core per device, so more devices use more cores. Each device
    holds its own copy of the rest of the fit.
    """
    chosen = "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(cores, 4))


def free_memory() -> float:
    """The free bytes on the fullest local device. CPU devices share the host's memory equally."""
    reports = [device.memory_stats() or {} for device in jax.local_devices()]
    if all("bytes_limit" in report for report in reports):
        return min(report["bytes_limit"] - report.get("bytes_in_use", 0) for report in reports)
    return available_memory() / len(reports)


#: A failed allocation, in the words of XLA, the CUDA driver and runtime, cuBLAS and cuSolver. Their
#: "internal error" and "not initialized" are left out: a faulty installation gives those too.
_NO_MEMORY = re.compile(
    r"RESOURCE_EXHAUSTED|CUDA_ERROR_OUT_OF_MEMORY|cudaErrorMemoryAllocation|_STATUS_ALLOC_FAILED"
    r"|: [Oo]ut of memory|(cuBlas|cuSolver|resource) allocation fail"
    r"|(Failed|Unable) to allocate (\d|request|workspace)"
)


def out_of_memory(error: Exception) -> bool:
    """Whether `error` reports a failed allocation.

    JAX raises XLA's errors as a `JaxRuntimeError`, or on some paths as a `ValueError`.
    """
    return any(
        isinstance(found, MemoryError)
        or (
            isinstance(found, RuntimeError | ValueError)
            and not isinstance(found, InputError)  # which may quote the user's data
            and _NO_MEMORY.search(str(found))
        )
        for found in (error, error.__cause__)
    )


@contextlib.contextmanager
def refusing_when_full() -> Iterator[None]:
    """Turn a failed allocation into an `InputError` with remedies."""
    try:
        yield
    except Exception as error:
        if not out_of_memory(error):
            raise
        raise InputError(
            f"This fit needs more memory than the device ({jax.local_devices()[0].device_kind}) "
            "has free. Use longer intervals, keep fewer nodes, or try dtype='float32'; in place of "
            "a filter, use method='variational'. JAX_PLATFORMS=cpu uses the host's memory."
        ) from error
