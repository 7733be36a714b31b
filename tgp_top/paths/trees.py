"""Rules as a prefix tree, so that a walk takes the steps that they share once."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from tgp_top.paths.typed_graph import TypedGraph


class Tree(NamedTuple):
    """Its vertices stand in the order of a depth-first search. Each relation has one root."""

    kind: ndarray  # of the step that leads to a vertex; at a root, the relation
    depth: ndarray
    rule: ndarray  # the one that ends there, or -1
    end: ndarray  # where the vertices below it end
    roots: ndarray  # of each relation, or -1

    @staticmethod
    def of(relations: ndarray, steps: ndarray, count: int) -> "Tree":
        """From distinct rules ``[K, L]``, padded with -1, for some of so many relations."""
        rows = np.column_stack([relations, steps])
        rows = rows[order := np.lexsort(rows.T[::-1])]
        is_new = (np.diff(rows, axis=0, prepend=-2) != 0).cumsum(1).astype(bool) & (rows >= 0)
        row, depth = is_new.nonzero()
        kind, end = rows[row, depth], np.empty(len(row), np.int64)
        for level in range(rows.shape[1]):
            above, own = np.r_[(depth <= level).nonzero()[0], len(row)], depth == level
            end[own] = above[np.searchsorted(above, own.nonzero()[0]) + 1]
        rule = np.where(depth == (rows >= 0).sum(1)[row] - 1, order[row], -1)
        roots = np.full(count, -1)
        roots[kind[depth == 0]] = (depth == 0).nonzero()[0]
        return Tree(kind.astype(np.int64), np.ascontiguousarray(depth), rule, end, roots)


def turned(steps: ndarray, inverse: ndarray) -> ndarray:
    """Each rule from its end to its start."""
    place = (steps >= 0).sum(1, keepdims=True) - 1 - np.arange(steps.shape[1])
    return np.where(place >= 0, inverse[np.take_along_axis(steps, place.clip(0), 1)], -1)


class Trail(NamedTuple):
    """The memory of one walk. A mass is a pair: the chance of getting here, and of getting back."""

    reached: ndarray  # how many nodes, at each depth
    node: ndarray  # [depths, n]
    mass: ndarray
    last: ndarray  # each one's last arrival
    origin: ndarray  # [depths, arrivals]: the node that an arrival came from
    earlier: ndarray  # the arrival before it at the same node, or -1
    brought: ndarray  # its mass
    place: ndarray  # [n]: -1, except during a step
    back: ndarray  # [n, 2]: zero, except during a step
    slot: ndarray  # [n]: -1, except during a query

    @staticmethod
    def of(graph: TypedGraph, length: int) -> "Trail":
        size = graph.num_nodes
        nodes, arrivals = (length + 1, size), (length + 1, graph.widest)
        return Trail(
            np.zeros(length + 1, np.int64),
            np.empty(nodes, np.int32),
            np.empty((*nodes, 2)),
            np.empty(nodes, np.int32),
            np.empty(arrivals, np.int32),
            np.empty(arrivals, np.int32),
            np.empty((*arrivals, 2)),
            np.full(size, -1, np.int32),
            np.zeros((size, 2)),
            np.full(size, -1, np.int32),
        )
