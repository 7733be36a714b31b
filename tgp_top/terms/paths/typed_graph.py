"""The nodes of all types in one numbering, with each node's edges grouped by kind; and rules as
a prefix tree, so that a walk takes the steps that they share once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import contained_kinds


class Groups(NamedTuple):
    """What the compiled loops read. A group is the edges of one kind that leave one node."""

    first: ndarray  # each node's first group, [n + 1]
    kind: ndarray  # of each group, in rising order within a node
    start: ndarray  # each group's first edge, [G + 1]
    target: ndarray  # of each edge
    ahead: ndarray  # an edge's share of its group's weight; zero at a hub
    behind: ndarray  # the same for the edge turned round
    inverse: ndarray  # each kind turned round
    hub: int  # no larger group is walked


@dataclass(eq=False)
class TypedGraph:
    """An edge from a node to itself leads nowhere, and repeated edges add their weights."""

    edges: Tensor  # [3, E]: source, relation, target
    weights: Tensor
    num_nodes: int
    num_relations: int

    @cached_property
    def _both_ways(self) -> tuple[ndarray, ...]:
        edges = on_host(self.edges).astype(np.int64)
        weights = on_host(self.weights)
        sizes = np.array([[self.num_nodes], [self.num_relations], [self.num_nodes]])
        if edges.shape != (3, len(weights)) or ((edges < 0) | (edges >= sizes)).any():
            raise ValueError("the model is damaged: an edge of its paths is out of range")
        kept = (edges[0] != edges[2]) & (weights > 0)
        source, relation, target = edges[:, kept]
        weights = weights[kept]
        kind = np.r_[2 * relation, 2 * relation + 1]
        return np.r_[source, target], kind, np.r_[target, source], np.r_[weights, weights]

    @cached_property
    def alias(self) -> ndarray:
        """For each kind, the first that has the very same edges. Only those are walked, so that a
        symmetric relation, or one under two names, gives each path once."""
        source, kind, target, _ = self._both_ways
        inside = set(contained_kinds(source, kind, target))
        alias = np.arange(2 * self.num_relations, dtype=np.int32)
        for part, whole in inside:
            if (whole, part) in inside:
                alias[part] = min(alias[part], whole)
        return alias

    @cached_property
    def _sorted(self) -> tuple[Groups, ndarray]:
        alias = self.alias
        size = self.num_nodes
        kinds = len(self.alias)
        kept = alias[self._both_ways[1]] == self._both_ways[1]
        source, kind, target, weight = (part[kept] for part in self._both_ways)
        groups, group = np.unique(source * kinds + kind, return_inverse=True)
        edges, edge = np.unique(group * size + target, return_inverse=True)
        group, target = np.divmod(edges, size)
        weight = np.bincount(edge, weight)
        owner, kind = np.divmod(groups, kinds)
        inverse = alias[np.arange(kinds) ^ 1]
        start = np.searchsorted(group, np.arange(len(groups) + 1))
        opposite = np.searchsorted(groups, target * kinds + inverse[kind[group]])
        back = np.searchsorted(edges, opposite * size + owner[group])
        small = np.diff(start) <= thresholds.HUB_EDGES
        share = weight / np.bincount(group, weight)[group] * (small[group] & small[opposite])
        share = share.astype(np.float32)
        first = np.searchsorted(owner, np.arange(size + 1))
        kind = kind.astype(np.int32)
        target = target.astype(np.int32)
        return Groups(
            first, kind, start, target, share, share[back], inverse, thresholds.HUB_EDGES
        ), opposite

    @property
    def groups(self) -> Groups:
        return self._sorted[0]

    @property
    def opposite(self) -> ndarray:
        """For each edge, the group that has it turned round."""
        return self._sorted[1]

    @cached_property
    def owner(self) -> ndarray:
        """The node of each group."""
        return np.arange(self.num_nodes).repeat(np.diff(self.groups.first))

    @cached_property
    def widest(self) -> int:
        """The most edges of one kind."""
        return int(np.bincount(self.groups.kind, np.diff(self.groups.start), 1).max())

    def find(self, node: int, kind: int) -> int | None:
        """The group of a node's edges of one kind."""
        first, last = self.groups.first[node : node + 2]
        return next((g for g in range(first, last) if self.groups.kind[g] == kind), None)

    def members(self, group: int) -> ndarray:
        return self.groups.target[self.groups.start[group] : self.groups.start[group + 1]]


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
        order = np.lexsort(rows.T[::-1])
        rows = rows[order]
        is_new = (np.diff(rows, axis=0, prepend=-2) != 0).cumsum(1).astype(bool) & (rows >= 0)
        row, depth = is_new.nonzero()
        kind = rows[row, depth]
        end = np.empty(len(row), np.int64)
        for level in range(rows.shape[1]):
            above = np.r_[(depth <= level).nonzero()[0], len(row)]
            own = depth == level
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
        nodes = (length + 1, size)
        arrivals = (length + 1, graph.widest)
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
