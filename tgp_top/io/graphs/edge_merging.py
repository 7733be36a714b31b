"""Merge the repeats in an edge list."""

import numpy as np
import scipy.sparse as sp


def _starts(keys: np.ndarray) -> np.ndarray:
    """Of each run of equal keys."""
    return np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])


def merge_edges(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray | None, size: int
) -> sp.coo_array:
    """Each undirected edge once, sorted, in the upper triangle. Rows that repeat have their mean
    weight. As in any graph, a pair then takes the larger of its two directions."""
    keys = np.minimum(source, target).astype(np.int64) * size + np.maximum(source, target)
    if weights is None:
        keys.sort()
        keys = keys[_starts(keys)]
        weights = np.ones(len(keys))
    else:
        keys = 2 * keys + (source > target)
        order = keys.argsort()
        keys = keys[order]
        starts = _starts(keys)
        means = np.add.reduceat(weights[order], starts) / np.diff(starts, append=len(keys))
        keys = keys[starts] // 2
        starts = _starts(keys)
        weights = np.maximum.reduceat(means, starts)
        keys = keys[starts]
    return sp.coo_array((weights, np.divmod(keys, size)), shape=(size, size))
