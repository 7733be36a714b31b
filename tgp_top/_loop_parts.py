"""What several compiled loops call: the largest few of many numbers, and fetching ahead."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

_AHEAD = 4


@numba.njit(nogil=True)
def _sink(heap: ndarray, size: int, values: ndarray, at: int, entry: int) -> None:
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += values[heap[min(child + 1, size - 1)]] < values[heap[child]]
        if values[heap[child]] >= values[entry]:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = entry


@numba.njit(nogil=True)
def largest(values: ndarray, count: int, heap: ndarray) -> int:
    """Fills ``heap`` with the places of the largest positive of the first ``count`` values,
    largest first, and returns how many there are."""
    size = place = 0
    while place < count and size < len(heap):
        if values[place] > 0:
            heap[size] = place
            size += 1
        place += 1
    for at in range(size // 2 - 1, -1, -1):
        _sink(heap, size, values, at, heap[at])
    if size > 0:
        least = values[heap[0]]
        for other in range(place, count):
            if values[other] > least:
                _sink(heap, size, values, 0, other)
                least = values[heap[0]]
    for end in range(size - 1, 0, -1):
        last = heap[end]
        heap[end] = heap[0]
        _sink(heap, end, values, 0, last)
    return size


def _prefetching(_: Any, array: Any, place: Any) -> tuple:
    """Asks the processor to fetch an entry. A place outside the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        data = context.make_array(array)(context, builder, given[0]).data
        address = builder.bitcast(builder.gep(data, [given[1]]), cgutils.voidptr_t)
        arguments = [address, *map(cgutils.int32_t, (0, 3, 1))]  # to read data, and keep it
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), arguments
        )

    return numba.void(array, place), generate


_prefetch: Any = intrinsic(_prefetching)


@numba.njit(nogil=True, inline="always")
def fetch_ahead(matrix: tuple, node: ndarray, at: int) -> None:
    """The rows of the next nodes of a list. Waiting for memory would take most of the time."""
    starts, col, weight = matrix
    if at + 2 * _AHEAD < len(node):
        _prefetch(starts, node[at + 2 * _AHEAD])
        i = node[at + _AHEAD]
        for e in range(starts[i], min(starts[i + 1], starts[i] + 64), 16):
            _prefetch(col, e)
            _prefetch(weight, e)
