"""Merge the repeats in an edge list."""

import numpy as np
import scipy.sparse as sp

BLOCK = 2**16  # keeps the temporaries in the cache


def merge_edges(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray | None, size: int
) -> sp.coo_array:
    """Return each undirected edge once, sorted, in the upper triangle, with its largest weight."""
    # Sorting plain integers is several times faster than an argsort, so an edge's two nodes and,
    # where they fit, its row number are packed into one.
    node_bits, row_bits = (size - 1).bit_length(), (len(source) - 1).bit_length()
    if weights is None or 2 * node_bits + row_bits > 64:
        row_bits = 0
    blocks = [slice(start, start + BLOCK) for start in range(0, len(source), BLOCK)]
    keys = np.empty(len(source), np.uint64)
    for block in blocks:
        low = np.minimum(source[block], target[block]).astype(np.uint64)
        high = np.maximum(source[block], target[block]).astype(np.uint64)
        keys[block] = (low << node_bits | high) << row_bits
        if row_bits:
            keys[block] |= np.arange(block.start, block.start + len(low), dtype=np.uint64)
    if weights is not None and not row_bits:
        weights = weights[keys.argsort()]
    keys.sort()

    row, col, data = (
        np.empty(len(keys), np.int32),
        np.empty(len(keys), np.int32),
        np.ones(len(keys)),
    )
    done, last = 0, -1
    for block in blocks:
        pairs = (keys[block] >> row_bits).view(np.int64)
        new = np.diff(pairs, prepend=last) != 0
        last, pairs = pairs[-1], pairs[new]
        out = slice(done, done + len(pairs))
        row[out], col[out] = pairs >> node_bits, pairs & (2**node_bits - 1)
        if weights is not None:
            values = weights[
                (keys[block] & (2**row_bits - 1)).view(np.int64) if row_bits else block
            ]
            data[out] = values[new]
            repeats = np.flatnonzero(~new)
            np.maximum.at(data, done + repeats - np.arange(len(repeats)) - 1, values[repeats])
        done = out.stop
    return sp.coo_array((data[:done], (row[:done], col[:done])), shape=(size, size))
