"""The bank's kernels over a node type's own graphs and similarities. No fold changes them."""

import torch

from tgp_top.data import Adjacency, similarity_graph
from tgp_top.terms.kernels.base import BankKernel, OfGraph, Source
from tgp_top.terms.kernels.operators import Operator, Sparse


class Hops(OfGraph, BankKernel):
    """``K = A^steps``, as in SGC (Wu et al., 2019)."""

    name = "hops"
    role = "side"
    title = "the graph"
    variants = ((1,), (2,))

    def factors(self) -> Operator:
        return [Sparse(self.source.graphs[self.number])] * self.variant[0]


class Nearby(OfGraph, BankKernel):
    """``W`` or ``((I + W) / 2)^steps``, where ``W`` has the heaviest few entries of each row of a
    normalised graph. A hub then costs no more than another node, however large the graph."""

    name = "nearby"
    role = "side"
    title = "nearby nodes"
    variants = ((1, 32), (2, 32), (4, 32), (8, 32))

    def factors(self) -> Operator:
        source = self.source
        steps, kept = self.variant
        size = source.num_nodes
        graph = source.graphs[self.number]
        thin = source.once((graph, kept), lambda: graph.heaviest(kept))

        def lazy() -> Sparse:
            nodes = torch.arange(size + 1, device=thin.col.device)
            ptr = thin.ptr + nodes
            places = torch.arange(len(thin.col), device=nodes.device)
            places += thin.row
            col = torch.repeat_interleave(ptr.diff()).index_copy_(0, places, thin.col)
            weight = thin.weight.new_ones(len(col)).index_copy_(0, places, thin.weight)
            return Sparse(Adjacency(ptr, col, weight.div_(2)), size)

        if steps == 1:  # One holder for all banks and folds, so that they share its transpose.
            width = None if len(thin.col) == len(graph.col) else size
            return [source.once((graph, kept, "step"), lambda: Sparse(thin, width))]
        return [source.once((graph, kept, "lazy"), lazy)] * steps


class Similar(BankKernel):
    """``K_ij = S_ij^p / sum_k S_ik^p`` over the ``k``-nearest-neighbour graph of ``S``.

    A variant gives ``p`` and the number of neighbours.
    """

    name = "similar"
    role = "side"
    title = "the similarity"
    variants = ((2, 32), (8, 32))

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.similarities)

    def factors(self) -> Operator:
        matrix = self.source.similarities[self.number]
        power, count = self.variant
        graph = self.source.once((matrix, count), lambda: similarity_graph(matrix, count))
        return [Sparse(graph).with_weights((graph.weight / matrix.max()) ** power).normalized(1, 0)]
