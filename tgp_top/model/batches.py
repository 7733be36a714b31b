"""The scores of a batch of graphs, in which no tuple joins two of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tgp_top.data import KnownTuples, NodeSet, Queries, as_rows, joins_graphs
from tgp_top.terms import Terms, Values, Wrapper


@dataclass(eq=False)
class WithinGraphs(Wrapper):
    """Any other cell scores minus infinity."""

    inner: Terms
    nodes: Sequence[NodeSet]

    def __post_init__(self) -> None:
        self.sizes = self.inner.sizes
        self.columns = self.inner.columns

    def cells(self, cells: Queries) -> Values:
        is_across = joins_graphs(self.nodes, [*cells.index])
        return [self.inner.cells(cells)[0].masked_fill(is_across, -torch.inf)]

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        is_across = joins_graphs(self.nodes, queries.by_mode(nodes, self.sizes[queries.mode]))
        return [self.inner.at(queries, nodes)[0].where(~is_across, -torch.inf)]

    def shortlist(
        self, queries: Queries, length: int, known: KnownTuples, weights: Mapping | None = None
    ) -> Tensor:
        """The usual one, and then the first other nodes of the query's own graph."""
        assert queries.closed is not None
        listed = self.inner.shortlist(queries, length, known)
        size = self.sizes[queries.mode]
        closed = queries.closed.mask(len(queries), size)
        closed |= joins_graphs(self.nodes, queries.by_mode(None, size))
        row, place = (listed >= 0).nonzero().t()
        closed[row, listed[row, place]] = True
        row, node = (~closed).nonzero().t()
        return torch.cat([listed, as_rows(row.contiguous(), node, len(queries), length)], 1)
