"""The sparse kernels of one node type, from which the filter route forms its products."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.graphs import Adjacency
from tgp_top.graphs.links import contexts
from tgp_top.model.kernels import numbered
from tgp_top.spectral.filters import PANEL, apply_series

_PROBES = 256


def link_graph(known: Tensor, modes: Sequence[int], num_nodes: int) -> Adjacency | None:
    """The normalised bipartite graph of a type's nodes and the contexts that they share."""
    node, context, count = contexts(known, modes)
    shared = torch.bincount(context, minlength=count)[context] > 1
    if not shared.any():
        return None
    kept, context = context[shared].unique(return_inverse=True)
    edge_index = torch.stack([node[shared], context + num_nodes])
    weight = torch.ones(len(context), device=known.device)
    return Adjacency.from_edges(edge_index, weight, num_nodes + len(kept)).normalized()


@dataclass
class Walks:
    """Symmetric matrices over one type's nodes, by name. None of them is ever formed.

    ``self`` is the identity and ``all`` the mean over nodes. ``edges`` is a normalised graph,
    and ``graph`` a polynomial in it. ``links`` takes two steps through the known tuples.
    """

    num_nodes: int
    graphs: list[Adjacency]  # normalised
    series: list[float]  # the polynomial, in Chebyshev coefficients
    links: Adjacency | None = None
    scale: Tensor | None = None  # multiplies both sides of `graph`, [n, 1]

    @property
    def names(self) -> list[str]:
        count, links = len(self.graphs), [] if self.links is None else ["links"]
        return [*numbered("graph", count), "self", "all", *links, *numbered("edges", count)]

    def apply(self, name: str, block: Tensor) -> Tensor:
        """The named matrix times ``block``. The result may be ``block`` itself, or a view."""
        if name == "self":
            return block
        if name == "all":
            return block.mean(0, keepdim=True).expand_as(block)
        if name == "links":
            if self.links is None:
                return torch.zeros_like(block)
            (_, back), *_ = self.links.row_blocks(self.num_nodes)
            return back @ (self.links @ pad(block, (0, 0, 0, self.links.num_nodes - len(block))))
        graph = self.graphs[int(name[len("graph") :] or 1) - 1]
        if name.startswith("edges"):
            return graph @ block
        if self.scale is None:
            return apply_series(graph, self.series, block)
        return apply_series(graph, self.series, block * self.scale).mul_(self.scale)

    def indicator(self, nodes: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """A column for each node, with a one in its row."""
        block = torch.zeros(self.num_nodes, len(nodes), dtype=dtype, device=nodes.device)
        return block.scatter_(0, nodes[None], 1)

    def normalize(self, generator: torch.Generator) -> None:
        """Scales ``graph`` to a unit diagonal: exactly up to 256 nodes, and by probing above."""
        graph, size = self.graphs[0], self.num_nodes
        device = graph.weight.device
        group = torch.randperm(size, generator=generator, device=device) % _PROBES
        sign = torch.randint(2, (size, 1), generator=generator, device=device) * 2.0 - 1
        diagonal = torch.zeros_like(sign)
        for groups in torch.arange(min(size, _PROBES), device=device).split(PANEL):
            probes = (group[:, None] == groups) * sign
            diagonal += (apply_series(graph, self.series, probes) * probes).sum(1, keepdim=True)
        self.scale = diagonal.clamp(min=diagonal.mean() / 100).rsqrt()

    def state(self) -> dict[str, Any]:
        links = None if self.links is None else vars(self.links)
        return {**vars(self), "graphs": [vars(graph) for graph in self.graphs], "links": links}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Walks":
        graphs = [Adjacency(**graph) for graph in state["graphs"]]
        links = state["links"] and Adjacency(**state["links"])
        return Walks(**{**state, "graphs": graphs, "links": links})
