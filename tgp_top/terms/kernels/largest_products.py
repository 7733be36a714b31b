"""The largest entries in each row of a product of two sparse matrices, off its diagonal.

Entries that tie with the first one left out go too, so that their order cannot matter.
"""

import numba
import numpy as np
import torch
from numpy import ndarray

from tgp_top import _thresholds as thresholds
from tgp_top._host import Arrays, compiled, in_threads, on_host, slices
from tgp_top._loop_parts import fetch_ahead, largest
from tgp_top.data import Adjacency
from tgp_top.terms.kernels.operators import Sparse

_LEAST = 1e-4
_TIE = 1 + 1e-5
_PIECE_ROWS = 2**8


def _by_scipy(left: Sparse, right: Sparse, count: int) -> list[Arrays]:
    size = left.shape[0]
    product = left.rows.on_host(left.shape[1]) @ right.rows.on_host(size)
    ptr = product.indptr
    col = product.indices
    value = product.data
    row = np.arange(size).repeat(np.diff(ptr))
    bars = np.full(size, _LEAST, value.dtype)
    value[col == row] = 0
    for long in (np.diff(ptr) > count).nonzero()[0]:
        own = value[ptr[long] : ptr[long + 1]]
        bars[long] = max(_LEAST, np.partition(own, -count - 1)[-count - 1] * _TIE)
    kept = value > bars[row]
    return [(np.bincount(row[kept], minlength=size), col[kept], value[kept])]


def _pieces(matrix: Sparse) -> list[slice]:
    return slices(matrix.shape[0], max(_PIECE_ROWS, matrix.shape[0] // 64))


def _by_loop(left: Sparse, right: Sparse, count: int) -> list[Arrays]:
    given = [
        tuple(map(on_host, (m.rows.ptr, m.rows.col.int(), m.rows.weight))) for m in (left, right)
    ]
    return in_threads(
        lambda x: nearest_rows(*given, x.start, x.stop, count, _LEAST, _TIE), _pieces(left)
    )


def pairs_of(left: Sparse, right: Sparse) -> float:
    """The multiplications in ``left @ right``."""
    return float(right.rows.ptr.diff()[left.rows.col].sum())


def largest_products(left: Sparse, right: Sparse, count: int) -> Sparse:
    """At most ``count`` entries in each row of the square ``left @ right``. The host finds them."""
    many = pairs_of(left, right) > thresholds.PAIRS_TO_COMPILE
    found = (_by_loop if many else _by_scipy)(left, right, count)
    lengths, col, value = (
        torch.from_numpy(np.concatenate(part)) for part in zip(*found, strict=True)
    )
    like = left.rows
    ptr = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
    return Sparse(
        Adjacency(ptr.to(like.ptr), col.to(like.col), value.to(like.weight)), len(lengths)
    )


def regress_on_nearest(matrix: Sparse, near: Sparse, ridge: float) -> Sparse:
    """The coefficients of each row's 0/1 pattern on those of the at most 63 rows ``near`` it."""
    if int(near.rows.ptr.diff().max()) > 63:
        raise ValueError("a node can be regressed on at most 63 others")
    arrays = [on_host(x) for each in (matrix.rows, near.rows) for x in (each.ptr, each.col)]
    parts = in_threads(
        lambda x: regress_rows(*arrays, matrix.shape[1], x.start, x.stop, ridge), _pieces(matrix)
    )
    return near.with_weights(torch.from_numpy(np.concatenate(parts)).to(near.rows.weight))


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
    ptr, context, share = left
    starts, col, weight = right
    size = len(ptr) - 1
    filled = 0
    sums = np.zeros(size, np.float32)
    seen = np.empty(size + 1, np.int64)
    values = np.empty(size, np.float32)
    lengths = np.zeros(stop - start, np.int64)
    heap = np.empty(count + 1, np.int64)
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
            fetch_ahead(right, context, s)
            for e in range(first, last if everywhere else first):
                sums[np.uint64(col[e])] += sent * weight[e]
            for e in range(first, first if everywhere else last):
                seen[np.uint64(found)] = j = np.uint64(col[e])
                found += sums[j] == 0
                sums[j] += sent * weight[e]
        sums[row] = 0
        for place in range(size if everywhere else found):
            i = place if everywhere else seen[place]
            values[place] = sums[i]
            sums[i] = 0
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
    place = np.zeros(width, np.int32)
    bits = np.zeros((64, width // 64 + 1), np.uint64)
    gram = np.zeros((64, 64), np.float32)
    column = np.zeros(64, np.float32)
    rows = np.empty(64, np.int64)
    met = np.empty(width + 1, np.int64)
    for row in range(start, stop):
        count = ptr[row + 1] - ptr[row]
        distinct = 0
        shared = 0
        rows[:count] = near[ptr[row] : ptr[row + 1]]
        rows[count] = row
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
