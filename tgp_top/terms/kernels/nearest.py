"""The nearest rows of a sparse matrix, and each row's regression on those."""

import numba
import numpy as np
import torch
from numpy import ndarray

from tgp_top._host import compiled, in_threads, on_host
from tgp_top.data import Adjacency, largest_products, row_pieces
from tgp_top.terms.kernels.operators import Sparse


def nearest_rows(left: Sparse, right: Sparse, count: int) -> Sparse:
    """The largest few entries in each row of the square ``left @ right``, off its diagonal."""
    first, second = (x.rows.on_host(x.shape[1]) for x in (left, right))
    found = largest_products(first, second, count)
    like = left.rows.weight
    return Sparse(Adjacency.of(found).to(like.device, like.dtype), left.shape[0])


def regress_on_nearest(matrix: Sparse, near: Sparse, ridge: float) -> Sparse:
    """The coefficients of each row's 0/1 pattern on those of the at most 63 rows ``near`` it."""
    if int(near.rows.ptr.diff().max()) > 63:
        raise ValueError("a node can be regressed on at most 63 others")
    arrays = [on_host(x) for each in (matrix.rows, near.rows) for x in (each.ptr, each.col)]
    parts = in_threads(
        lambda x: regress_rows(*arrays, matrix.shape[1], x.start, x.stop, ridge),
        row_pieces(matrix.shape[0]),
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
