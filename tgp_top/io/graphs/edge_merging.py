"""Turn the rows of an edge list into a matrix, at the speed of one sort."""

import numpy as np
import scipy.sparse as sp


def merge_edges(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray | None, size: int
) -> sp.coo_array:
    """Each undirected edge once, sorted, in the upper triangle. Rows that repeat have their mean
    weight. As in any graph, a pair then takes the larger of its two directions."""
    keys = np.minimum(source, target) * np.int64(size) + np.maximum(source, target)
    if weights is not None:
        # A plain sort is several times faster than an argsort, so a row's number joins its key.
        bits = len(keys).bit_length()
        if size**2 << bits <= 2**64:
            packed = (keys << bits | np.arange(len(keys))).view(np.uint64)
            packed.sort()
            order = packed.view(np.int64) & (2**bits - 1)
        else:
            order = keys.argsort()
    keys.sort()
    is_first = np.r_[True, keys[1:] != keys[:-1]]
    keys = keys[is_first]
    if weights is None:
        weights = np.ones(len(keys))
    else:
        ways = 2 * is_first.cumsum() - 2 + (source > target)[order]
        sums, counts = (np.bincount(ways, x, 2 * len(keys)) for x in (weights[order], None))
        means = sums / counts.clip(1)
        weights = np.maximum(means[::2], means[1::2])
    return sp.coo_array((weights, np.divmod(keys, size)), shape=(size, size))
