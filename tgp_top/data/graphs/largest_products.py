"""The largest entries in each row of a product of two sparse matrices, on the host."""

from typing import cast

import numpy as np
from scipy.sparse import csr_array

from tgp_top import _thresholds as thresholds
from tgp_top._host import Arrays, compiled, in_threads, slices
from tgp_top._loop_parts import fetch_ahead, largest

_LEAST = 1e-4
_TIE = 1 + 1e-5
_PIECE_ROWS = 2**8


def row_pieces(count: int) -> list[slice]:
    return slices(count, max(_PIECE_ROWS, count // 64))


def arrays_of(matrix: csr_array) -> Arrays:
    """In the types for which the loops are compiled."""
    parts = zip((matrix.indptr, matrix.indices, matrix.data), ("i8", "i4", "f4"), strict=True)
    return cast(Arrays, tuple(part.astype(kind, copy=False) for part, kind in parts))


def _by_scipy(product: csr_array, count: int, is_square: bool) -> Arrays:
    ptr = product.indptr
    col = product.indices
    value = product.data
    size = product.shape[0]
    row = np.arange(size).repeat(np.diff(ptr))
    bars = np.full(size, _LEAST, value.dtype)
    value[(col == row) & is_square] = 0
    for long in (np.diff(ptr) > count).nonzero()[0]:
        own = value[ptr[long] : ptr[long + 1]]
        bars[long] = max(_LEAST, np.partition(own, -count - 1)[-count - 1] * _TIE)
    kept = value > bars[row]
    return np.bincount(row[kept], minlength=size), col[kept], value[kept]


def largest_products(
    left: csr_array, right: csr_array, count: int, is_square: bool = True, drops_ties: bool = True
) -> csr_array:
    """At most ``count`` positive entries in each row of ``left @ right``.

    Args:
        is_square: Whether rows and columns are the same nodes. The diagonal is then left out.
        drops_ties: Whether entries that tie with the first one left out go too, so that their
            order cannot matter.
    """
    shape = left.shape[0], right.shape[1]
    pairs = np.diff(right.indptr)[left.indices].sum()
    if drops_ties and pairs <= thresholds.PAIRS_TO_COMPILE:
        found = [_by_scipy(left @ right, count, is_square)]
    else:
        given = arrays_of(left), arrays_of(right), shape[1]
        how = count, is_square, _TIE * drops_ties
        found = in_threads(
            lambda x: _largest_rows(*given, x.start, x.stop, *how), row_pieces(shape[0])
        )
    lengths, col, value = map(np.concatenate, zip(*found, strict=True))
    return csr_array((value, col, np.r_[0, lengths.cumsum()]), shape)


@compiled
def _largest_rows(
    left: Arrays,
    right: Arrays,
    size: int,
    start: int,
    stop: int,
    count: int,
    is_square: bool,
    tie: float,
) -> Arrays:
    ptr, context, share = left
    starts, col, weight = right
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
        if is_square:
            sums[row] = 0
        for place in range(size if everywhere else found):
            i = place if everywhere else seen[place]
            values[place] = sums[i]
            sums[i] = 0
        kept = largest(values, size if everywhere else found, heap)
        bar = max(_LEAST, values[heap[count]] * tie) if kept > count else _LEAST
        for place in heap[: min(kept, count)]:
            if values[place] > bar:
                out_col[filled] = place if everywhere else seen[place]
                out_value[filled] = values[place]
                filled += 1
                lengths[row - start] += 1
    return lengths, out_col[:filled], out_value[:filled]
