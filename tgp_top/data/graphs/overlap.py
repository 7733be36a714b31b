"""Graphs that are the relation itself, in whole or in part."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.node_sets import NodeSet

# An overlap is no chance if it is this many standard deviations above it, and this share of
# the edges that chance does not explain.
_DEVIATIONS, _EXCESS = 4.0, 0.02


def pair_keys(pairs: Tensor, size: int) -> Tensor:
    """A number for each pair ``[2, B]``, the same either way round."""
    return pairs.amin(0) * size + pairs.amax(0)


def edges_of(part: Adjacency | Tensor) -> Tensor:
    """The edges ``[2, E]``. A similarity has some only if it is a graph written densely."""
    if isinstance(part, Adjacency):
        return part.edge_index
    above = part > part.min()
    return (
        above.nonzero().t()
        if 4 * int(above.sum()) <= 3 * above.numel()
        else above.nonzero().t()[:, :0]
    )


@dataclass(frozen=True)
class Overlap:
    """How the edges of one graph and some pairs of different nodes coincide."""

    edges: Tensor  # distinct keys
    pairs: int
    common: int
    possible: int

    @staticmethod
    def of(part: Adjacency | Tensor, pairs: Tensor, size: int) -> "Overlap":
        keys = pair_keys(pairs[:, pairs[0] != pairs[1]], size).unique()
        if isinstance(part, Adjacency):  # It is symmetric, and its entries are in order.
            row = part.row
            above = row < part.col
            edges = row.mul_(size).add_(part.col)[above]
        else:
            ends = edges_of(part)
            edges = pair_keys(ends[:, ends[0] != ends[1]], size).unique()
        common = torch.searchsorted(edges, keys, right=True) - torch.searchsorted(edges, keys)
        return Overlap(edges, len(keys), int(common.sum()), size * (size - 1) // 2)

    @property
    def is_partial(self) -> bool:
        """Whether the graph holds more of the pairs than chance would give it."""
        chance = self.pairs * len(self.edges) / max(1, self.possible)
        spread = math.sqrt(chance * (1 - len(self.edges) / max(1, self.possible)))
        excess, room = self.common - chance, len(self.edges) - chance
        return excess > max(1, _DEVIATIONS * spread, _EXCESS * room)

    @property
    def is_whole(self) -> bool:
        """Whether it holds nearly all of them, and they are a fair part of it."""
        return self.is_partial and self.common >= max(0.95 * self.pairs, len(self.edges) / 4)


def without_edges(nodes: NodeSet, removed: dict[int, Tensor]) -> NodeSet:
    """Removes edges, given as keys by position among the graphs and then the similarities."""
    size, graphs, similarities = nodes.num_nodes, list(nodes.graphs), list(nodes.similarities)
    for place, keys in removed.items():
        if place < len(graphs):
            edges, weight = graphs[place].edge_index, graphs[place].weight
            kept = ~torch.isin(pair_keys(edges, size), keys)
            graphs[place] = Adjacency.from_edges(edges[:, kept], weight[kept], size)
        else:
            matrix = similarities[place - len(graphs)].clone()
            matrix[keys // size, keys % size] = matrix[keys % size, keys // size] = matrix.min()
            similarities[place - len(graphs)] = matrix
    return replace(nodes, graphs=graphs, similarities=similarities)
