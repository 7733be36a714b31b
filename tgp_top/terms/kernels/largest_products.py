"""The largest entries in each row of a product of two sparse matrices, off its diagonal.

Entries that tie with the first one left out go too, so that their order cannot matter.
"""

import numpy as np
import torch

from tgp_top import _thresholds as thresholds
from tgp_top._host import Arrays, in_threads, on_host, slices
from tgp_top.data import Adjacency
from tgp_top.terms.kernels.nearest_loop import nearest_rows, regress_rows
from tgp_top.terms.kernels.operators import Sparse

_LEAST, _TIE = 1e-4, 1 + 1e-5
_PIECE_ROWS = 2**8


def _by_scipy(left: Sparse, right: Sparse, count: int) -> list[Arrays]:
    size = left.shape[0]
    product = left.rows.on_host(left.shape[1]) @ right.rows.on_host(size)
    ptr, col, value = product.indptr, product.indices, product.data
    row, bars = np.arange(size).repeat(np.diff(ptr)), np.full(size, _LEAST, value.dtype)
    value[col == row] = 0
    for long in (np.diff(ptr) > count).nonzero()[0]:
        own = value[ptr[long] : ptr[long + 1]]
        bars[long] = max(_LEAST, np.partition(own, -count - 1)[-count - 1] * _TIE)
    kept = value > bars[row]
    return [(np.bincount(row[kept], minlength=size), col[kept], value[kept])]


def _pieces(matrix: Sparse) -> list[slice]:
    return slices(matrix.shape[0], max(_PIECE_ROWS, matrix.shape[0] // 64))


def _by_loop(left: Sparse, right: Sparse, count: int) -> list[Arrays]:
    given = [tuple(map(on_host, (m.rows.ptr, m.rows.col, m.rows.weight))) for m in (left, right)]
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
    like, ptr = left.rows, torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
    return Sparse(
        Adjacency(ptr.to(like.ptr), col.to(like.col), value.to(like.weight)), len(lengths)
    )


def regress_on_nearest(matrix: Sparse, near: Sparse, ridge: float) -> Sparse:
    """The coefficients of each row's 0/1 pattern on those of the at most 63 rows ``near`` it."""
    if int(near.rows.ptr.diff().max()) > 63:
        raise ValueError("a node can be regressed on at most 63 others")
    given = (
        *map(on_host, (matrix.rows.ptr, matrix.rows.col, near.rows.ptr, near.rows.col)),
        matrix.shape[1],
    )
    parts = in_threads(lambda x: regress_rows(*given, x.start, x.stop, ridge), _pieces(matrix))
    return near.with_weights(torch.from_numpy(np.concatenate(parts)).to(near.rows.weight))
