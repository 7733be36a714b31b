"""Where work runs: the host's arrays, its compiler and its threads, and a device's blocks."""

import contextlib
import functools
import math
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

_FEW_QUERIES = 16
T = TypeVar("T")
#: Compressed rows: where each starts, or its length, and the columns and the values.
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def on_host(tensor: Tensor) -> np.ndarray:
    """The tensor as an array, in single precision if it is not whole. On a CPU it is no copy."""
    tensor = tensor.float() if tensor.is_floating_point() else tensor
    return tensor.detach().cpu().contiguous().numpy()


def compiled(function: Callable) -> Callable:
    """Has numba compile a function on first use, and keep it on disk where that works."""
    import numba  # Half a second, which reading a file never pays.

    plain = numba.njit(function, nogil=True)
    try:
        current = numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # No folder can be written to.
        current = plain

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        nonlocal current
        try:
            return current(*args)
        # A full disk, a damaged cache, or one that names the classes of another version.
        except (OSError, EOFError, pickle.UnpicklingError, ImportError):
            with contextlib.suppress(OSError):
                current.recompile()  # This empties the cache, for the next process.
            current = plain
            return plain(*args)

    return call


def in_threads(work: Callable[[slice], T], parts: Sequence[slice]) -> list[T]:
    """Does the work on each part, on as many threads as torch uses."""
    if len(parts) == 1:
        return [work(parts[0])]
    # A compiled loop cannot be interrupted, but the thread that waits for it can.
    pool = ThreadPoolExecutor(torch.get_num_threads())
    try:
        return list(pool.map(work, parts))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def for_threads(count: int, most: int) -> list[slice]:
    """Parts of at most so many of some queries, of which each thread gets as many. A few queries
    stay together."""
    parts = math.ceil(count / most)
    if count > _FEW_QUERIES:
        parts += -parts % torch.get_num_threads()
    return slices(count, math.ceil(count / parts))


def slices(count: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


# An accelerator has no small cache to stay in, and pays for each operation that it starts.
_ACCELERATOR_CELLS = 2**26


def block_cells(on_cpu: int, device: torch.device) -> int:
    """The numbers in one block, given how many suit the cache of a CPU."""
    return on_cpu if device.type == "cpu" else max(on_cpu, _ACCELERATOR_CELLS)
