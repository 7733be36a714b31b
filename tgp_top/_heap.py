"""The largest few of many numbers, for use inside compiled loops."""

import numba
from numpy import ndarray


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
