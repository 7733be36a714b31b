"""The compiled loops of :mod:`tgp_top.terms.kernels.largest_products`."""

import numba
import numpy as np
from numpy import ndarray

from tgp_top._heap import largest
from tgp_top._host import Arrays, compiled

_ONES, _PAIRS, _FOURS, _BYTES = (np.uint64((2**64 - 1) // k) for k in (3, 5, 17, 255))


@numba.njit(nogil=True)
def _bits(word: np.uint64) -> np.uint64:
    """How many are set. The compiler knows this idiom, and makes one instruction of it."""
    word -= (word >> np.uint64(1)) & _ONES
    word = (word & _PAIRS) + ((word >> np.uint64(2)) & _PAIRS)
    return (((word + (word >> np.uint64(4))) & _FOURS) * _BYTES) >> np.uint64(56)


@compiled
def nearest_rows(
    left: Arrays, right: Arrays, start: int, stop: int, count: int, least: float, tie: float
) -> Arrays:
    (ptr, context, share), (starts, col, weight) = left, right
    size, filled = len(ptr) - 1, 0
    sums, marked = np.zeros(size, np.float32), np.zeros(size, np.bool_)
    seen, values = np.empty(size + 1, np.int64), np.empty(size, np.float32)
    lengths, heap = np.zeros(stop - start, np.int64), np.empty(count + 1, np.int64)
    out_col = np.empty((stop - start) * count, np.int64)
    out_value = np.empty((stop - start) * count, np.float32)
    for row in range(start, stop):
        pairs = found = 0
        for s in range(ptr[row], ptr[row + 1]):
            pairs += starts[context[s] + 1] - starts[context[s]]
        everywhere = pairs > size  # Then it costs less to look at all nodes than to list some.
        for s in range(ptr[row], ptr[row + 1]):
            first = np.uint64(starts[context[s]])
            last = np.uint64(starts[context[s] + 1])
            sent = share[s]
            for e in range(first, last):
                sums[np.uint64(col[e])] += sent * weight[e]
            for e in range(first, first if everywhere else last):
                j = np.uint64(col[e])
                seen[found] = j
                found += not marked[j]
                marked[j] = True
        sums[row] = 0
        for place in range(size if everywhere else found):
            i = place if everywhere else seen[place]
            values[place], sums[i], marked[i] = sums[i], 0, False
        kept = largest(values, size if everywhere else found, heap)
        bar = max(least, values[heap[count]] * tie) if kept > count else least
        for place in heap[:kept]:
            if values[place] > bar:
                out_col[filled] = place if everywhere else seen[place]
                out_value[filled] = values[place]
                filled += 1
                lengths[row - start] += 1
    return lengths, out_col[:filled], out_value[:filled]


@compiled
def regress_rows(
    starts: ndarray,
    context: ndarray,
    ptr: ndarray,
    near: ndarray,
    width: int,
    start: int,
    stop: int,
    ridge: float,
) -> ndarray:
    """The ridge regression of each of some rows on the at most 63 rows that are ``near`` it."""
    out = np.zeros(ptr[stop] - ptr[start], np.float32)
    # Each of those rows gets a bit for each context that it shares with another of them.
    place, bits = np.zeros(width, np.int32), np.zeros((64, width // 64 + 1), np.uint64)
    gram, column = np.zeros((64, 64), np.float32), np.zeros(64, np.float32)
    rows, met = np.empty(64, np.int64), np.empty(width + 1, np.int64)
    for row in range(start, stop):
        count, distinct, shared = ptr[row + 1] - ptr[row], 0, 0
        rows[:count], rows[count] = near[ptr[row] : ptr[row + 1]], row
        for a in range(count + 1):
            for e in range(np.uint64(starts[rows[a]]), np.uint64(starts[rows[a] + 1])):
                met[distinct] = c = np.uint64(context[e])
                distinct += place[c] == 0
                place[c] += 1
        for c in met[:distinct]:
            shared += place[c] > 1
            place[c] = shared * (place[c] > 1)  # The others all take the first bit.
        words = np.uint64(shared // 64 + 1)
        for a in range(count + 1):
            own = bits[a]
            own[:words] = 0
            for e in range(np.uint64(starts[rows[a]]), np.uint64(starts[rows[a] + 1])):
                bit = np.uint64(place[np.uint64(context[e])])
                own[bit >> np.uint64(6)] |= np.uint64(1) << (bit & np.uint64(63))
            own[0] &= ~np.uint64(1)
            for b in range(a):
                common = np.uint64(0)
                for w in range(words):
                    common += _bits(own[w] & bits[b, w])
                gram[a, b] = common
            gram[a, a] = starts[rows[a] + 1] - starts[rows[a]]
        for c in met[:distinct]:
            place[c] = 0
        # Cholesky. The last row, which is the target's, comes out as the forward solution.
        for a in range(count):
            gram[a, a] += ridge
        for a in range(count):
            scale = np.float32(1) / np.sqrt(gram[a, a])
            for b in range(a, count + 1):
                column[b] = gram[b, a] = gram[b, a] * scale
            for b in range(a + 1, count + 1):
                f = column[b]
                for k in range(np.uint64(a + 1), np.uint64(b + 1)):
                    gram[b, k] -= f * column[k]
        found = out[ptr[row] - ptr[start] :]
        for a in range(count - 1, -1, -1):
            found[a] = f = gram[count, a] / gram[a, a]
            for k in range(a):
                gram[count, k] -= f * gram[a, k]
    return out
