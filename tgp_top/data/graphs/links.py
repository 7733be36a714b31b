"""What the known tuples say about which nodes are alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.tuples.sets import queries_of


@dataclass(frozen=True, eq=False)
class Contexts:
    """Each node of a type, paired with the rest of each of its tuples: its context."""

    node: Tensor
    context: Tensor
    count: int  # of contexts

    @staticmethod
    def of(known: Tensor, modes: Sequence[int]) -> "Contexts":
        """For the node type that fills ``modes``."""
        numbers, count = [], 0
        for mode in modes:
            rest = queries_of(known, mode)
            numbers.append(rest.inverse + count)
            count += len(rest)
        return Contexts(known[list(modes)].flatten(), torch.cat(numbers), count)

    def link_graph(self, num_nodes: int) -> Adjacency | None:
        """The normalised bipartite graph of the nodes and the contexts that they share."""
        shared = torch.bincount(self.context, minlength=self.count)[self.context] > 1
        if not shared.any():
            return None
        kept, context = self.context[shared].unique(return_inverse=True)
        edge_index = torch.stack([self.node[shared], context + num_nodes])
        weight = torch.ones(len(context), device=context.device)
        return Adjacency.from_edges(edge_index, weight, num_nodes + len(kept)).normalized()
