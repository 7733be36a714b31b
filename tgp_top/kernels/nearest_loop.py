"""The compiled loops of :mod:`tgp_top.kernels.nearest`."""

import numpy as np
from numpy import ndarray

from tgp_top._heap import largest
from tgp_top._host import compiled

Arrays = tuple[ndarray, ndarray, ndarray]

# The top six bits of this de Bruijn number times a power of two tell that power.
_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_POWERS = np.argsort([(int(_DE_BRUIJN) << power) % 2**64 >> 58 for power in range(64)])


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
            first, last, sent = (
                np.uint64(starts[context[s]]),
                np.uint64(starts[context[s] + 1]),
                share[s],
            )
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
    # For each context, a bit for each of those rows that has it.
    bits, column = np.zeros(width, np.uint64), np.zeros(64, np.float32)
    gram, rows, one = np.zeros((64, 64), np.float32), np.empty(64, np.int64), np.uint64(1)
    for row in range(start, stop):
        count = ptr[row + 1] - ptr[row]
        for a in range(count + 1):
            rows[a] = near[ptr[row] + a] if a < count else row
            for b in range(a + 1):
                gram[a, b] = 0
            for e in range(starts[rows[a]], starts[rows[a] + 1]):
                c = np.uint64(context[e])
                bits[c] = left = bits[c] | (one << np.uint64(a))
                while left:
                    rest = left & (left - one)
                    gram[a, np.uint64(_POWERS[((left ^ rest) * _DE_BRUIJN) >> np.uint64(58)])] += 1
                    left = rest
        for a in range(count + 1):
            for e in range(starts[rows[a]], starts[rows[a] + 1]):
                bits[np.uint64(context[e])] = 0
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
