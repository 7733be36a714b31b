"""Scoring whole fibres, but only one of the cells that have the same features.

Typed paths reach a small part of a large graph. The other nodes differ in little but their degrees.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import compiled, in_threads, on_host
from tgp_top.paths.walks import Walks

_MIXER = np.uint64(0x9E3779B97F4A7C15)


@compiled
def _mix(keys: ndarray, bits: ndarray) -> None:
    """Mixes one feature into the hashes ``[n, B]``."""
    for node in range(keys.shape[0]):
        for q in range(keys.shape[1]):
            key = (keys[node, q] + np.uint64(bits[node, q])) * _MIXER
            keys[node, q] = key ^ (key >> np.uint64(32))


@compiled
def _number(keys: ndarray, ends: ndarray, reached: ndarray, numbers: ndarray) -> ndarray:
    """Fills in ``numbers [B, n]``: a reached cell's is its row, and the others of a query share one
    if they share a hash. Returns the first cell ``[2, M]`` of each of those further numbers."""
    count, size = numbers.shape
    table = np.empty(1 << (int(np.log2(size)) + 2), np.int32)
    cells, found, last = np.empty((2, count * size), np.int64), 0, np.uint64(len(table) - 1)
    for q in range(count):
        numbers[q], table[:] = -1, -1
        for row in range(ends[q], ends[q + 1]):
            numbers[q, reached[row]] = row
        for node in range(size):
            if numbers[q, node] < 0:
                at = keys[node, q] & last
                while table[at] >= 0 and keys[cells[1, table[at]], q] != keys[node, q]:
                    at = (at + np.uint64(1)) & last
                if table[at] < 0:
                    table[at], cells[0, found], cells[1, found] = found, q, node
                    found += 1
                numbers[q, node] = len(reached) + table[at]
    return cells[:, :found].copy()


def hashes(features: Sequence[Tensor], start: ndarray) -> ndarray:
    """Of some features ``[n, B]``, after the hashes ``start``. Of 64 bits, they do not clash."""
    keys = start.copy()
    for feature in features:
        _mix(keys, np.ascontiguousarray(on_host(feature)).view(np.uint32))
    return keys


def score_distinct(
    queries: Tensor,
    mode: int,
    others: Mapping[int, Tensor],
    node_hashes: ndarray,
    walks: Walks,
    walked: slice,
    head: Callable[[Tensor, Sequence[Tensor]], Tensor],
) -> Tensor:
    """``[B, n_mode]``, from the features ``walked`` and the ``others``, each ``[n_mode, B]`` or
    ``[1, B]``. ``node_hashes [n_mode, 1]`` are of what else the head reads."""
    size, count = len(node_hashes), len(others) + walked.stop - walked.start
    numbers = np.empty((queries.size(1), size), np.int64)

    def work(part: slice) -> tuple[ndarray, ndarray, ndarray]:
        ends, node, terms = walks.reach(queries[:, part], mode)
        row = np.arange(len(ends) - 1).repeat(np.diff(ends))
        varying = [x[:, part] for x in others.values() if len(x) > 1]
        keys = hashes(varying, node_hashes.repeat(len(ends) - 1, 1))
        rest = _number(keys, ends, node, numbers[part])
        row, node = np.r_[row, rest[0]] + part.start, np.r_[node, rest[1]]
        features = np.zeros((count, len(node)), np.float32)
        features[walked, : len(terms)] = terms.T
        for feature, values in others.items():
            features[feature] = on_host(values)[node if len(values) > 1 else 0, row]
        return row, node, features

    scores = torch.empty(numbers.shape, dtype=torch.float32, device="cpu")
    parts = walks.batches(queries.size(1))
    for part, found in zip(parts, in_threads(work, parts), strict=True):
        row, node, features = map(torch.from_numpy, found)
        cells = [node if j == mode else given[row] for j, given in enumerate(queries)]
        scores[part] = head(features, cells).take(torch.from_numpy(numbers[part]))
    return scores
