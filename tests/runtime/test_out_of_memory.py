"""The messages of a GPU that has run out of memory, and others that resemble them."""

import pytest
from jax.errors import JaxRuntimeError

import lsrem_jax as ls
from lsrem_jax.runtime import devices


@pytest.mark.parametrize("kind", [JaxRuntimeError, RuntimeError, ValueError])
@pytest.mark.parametrize(
    "message",
    [
        "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 16777716 bytes.",
        "INTERNAL: Failed to load in-memory CUBIN: CUDA_ERROR_OUT_OF_MEMORY",
        "INTERNAL: operation gpuMemcpyAsync(a, b) failed: out of memory",
        "INTERNAL: CUDA Runtime error: cudaErrorMemoryAllocation",
        "INTERNAL: Failed to allocate 4096 bytes for new constant",
        "INTERNAL: failed to create cublas handle: CUBLAS_STATUS_ALLOC_FAILED",
        "INTERNAL: failed to create cublas handle: the resource allocation failed",
        "INTERNAL: operation gpublasCreate(&handle) failed: cuBlas allocation failure",
        "INTERNAL: operation gpusolverDnCreate(&handle) failed: cuSolver allocation failed",
        "UNKNOWN: Unable to allocate workspace for getrf",
    ],
)
def test_a_failed_allocation_is_refused_with_remedies(kind, message):
    refused = pytest.raises(ls.InputError, match="more memory than the device")
    with refused as caught, devices.refusing_when_full():
        raise kind(message)
    assert devices.out_of_memory(caught.value)


@pytest.mark.parametrize(
    "error",
    [
        JaxRuntimeError("INTERNAL: CUDA_ERROR_ILLEGAL_ADDRESS: an illegal memory access"),
        JaxRuntimeError("INTERNAL: CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES: too many resources"),
        JaxRuntimeError("INTERNAL: gpusolverDnCreate(&handle) failed: cuSolver internal error"),
        JaxRuntimeError("INTERNAL: failed to create cublas handle: CUBLAS_STATUS_NOT_INITIALIZED"),
        ls.InputError("No such node: out of memory."),
        KeyError("RESOURCE_EXHAUSTED"),
    ],
)
def test_other_errors_pass_unchanged(error):
    with pytest.raises(type(error)) as caught, devices.refusing_when_full():
        raise error
    assert caught.value is error
