"""Turn the rows of an edge list into a matrix, at the speed of one sort."""

import numpy as np
import scipy.sparse as sp


def _order_of(keys: np.ndarray, limit: int) -> np.ndarray:
    """A plain sort is several times faster than an argsort, so each row's number joins its key."""
    bits = len(keys).bit_length()
    if limit << bits > 2**64:
        return keys.argsort()
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.view(np.uint64).sort()
    packed &= 2**bits - 1
    return packed


def merge_edges(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray | None, size: int
) -> sp.coo_array:
    """Each undirected edge once, sorted, in the upper triangle. Rows that repeat have their mean
    weight. As in any graph, a pair then takes the larger of its two directions."""
    keys = np.minimum(source, target) * np.int64(size)
    keys += np.maximum(source, target)
    order = keys if weights is None else _order_of(keys, size**2)
    keys.sort()
    is_first = np.r_[True, keys[1:] != keys[:-1]]
    if weights is None:
        merged = np.ones(is_first.sum())
    else:
        merged = weights[order[is_first]]
        is_repeated = ~(is_first & np.r_[is_first[1:], True])
        rows, starts = order[is_repeated], is_first[is_repeated]
        ways = 2 * starts.cumsum() - 2 + (source[rows] > target[rows])
        sums, counts = (np.bincount(ways, x, 2 * starts.sum()) for x in (weights[rows], None))
        means = sums / counts.clip(1)
        merged[is_repeated[is_first]] = np.maximum(means[::2], means[1::2])
    return sp.coo_array((merged, np.divmod(keys[is_first], size)), shape=(size, size))
