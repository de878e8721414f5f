"""Working through long arrays in pieces that fit the processor's cache, on several cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

BLOCK = 1 << 17
_MOST_THREADS = 6

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`[work(x) for x in items]`, in threads. This pays only if `work` releases the GIL."""
    if len(items) < 2:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def slices(length: int, size: int = BLOCK) -> list[slice]:
    """Slices of at most `size` entries that together cover an array of this length."""
    return [slice(start, start + size) for start in range(0, length, size)]


def by_block(work: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """`work(*arrays)` for an elementwise function, with no temporary array of full length."""
    if len(arrays[0]) <= BLOCK:
        return work(*arrays)
    result = np.empty(len(arrays[0]), work(*(array[:1] for array in arrays)).dtype)

    def fill(piece: slice) -> None:
        result[piece] = work(*(array[piece] for array in arrays))

    in_threads(fill, slices(len(result)))
    return result


def joined(pieces: Sequence[Any], sizes: Sequence[int], dtype: Any, work: Callable) -> np.ndarray:
    """The results of `work` on each piece, concatenated. `sizes` are their lengths."""
    ends = np.cumsum([0, *sizes])
    result = np.empty(ends[-1], dtype)

    def fill(k: int) -> None:
        result[ends[k] : ends[k + 1]] = work(pieces[k])

    in_threads(fill, range(len(pieces)))
    return result
