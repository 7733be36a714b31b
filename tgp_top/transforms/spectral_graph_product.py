import copy
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData
from torch_geometric.data.storage import BaseStorage
from torch_geometric.transforms import BaseTransform

from tgp_top._calls import own_state
from tgp_top._checks import check_choice, check_positive
from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top.data import (
    Adjacency,
    Contexts,
    as_index,
    check_index,
    count_nodes,
    fading_graph,
    graph_label,
    has_edges,
    merge,
    own_graphs,
    select_types,
    shared_neighbors,
    to_adjacency,
    with_weights,
)
from tgp_top.solvers import SOLVERS, Eigensystem, check_truncation, decompose
from tgp_top.typing import Index, Rank, Spectra

_LINK_NEIGHBORS = 12
_LINK_SHARE = 1 / 3


class SpectralGraphProduct(BaseTransform):
    r"""Adds each graph's truncated eigensystem, as in Liu and Yang, `"Cross-Graph Learning of
    Multi-Relational Associations" <https://arxiv.org/abs/1605.01832>`_.

    It takes a ``Data``, a list of them or a ``HeteroData``, and returns a copy of the same
    kind. Each graph or node type gains ``eigenvectors`` ``[n, d]`` and ``eigenvalues``
    ``[1, d]``: the algebraically largest eigenpairs of :math:`D^{-1/2} A D^{-1/2}`. In a
    ``HeteroData``, a node type's graph is the sum of the edge types within it.

    PyG batches and stores several graphs by concatenating them, which takes one ``d`` for all.
    For that, give a ``rank`` that no graph's number of nodes falls short of.

    Args:
        rank: How many eigenpairs to keep: one number, one for each graph, or a mapping from
            node types. A graph with fewer nodes keeps them all.
        energy: Instead of ``rank``, the share of the sum of squared eigenvalues to cover;
            0.8 if neither is given. It never cuts a repeated eigenvalue, or a graph of up
            to 32 nodes.
        node_types: The node types of a ``HeteroData`` to decompose; all by default.
        edge_weight: The attribute that holds the edges' weights, or ``None`` to ignore them. By
            default it is ``edge_weight``, ``weight`` or a one-column ``edge_attr``. A weight is
            a similarity, so a distance must not be one.
        solver: ``"dense"``, ``"iterative"``, or ``"auto"`` to pick by size.
        tol: The largest residual that the iterative solver accepts.
        links: Training tuples ``[J, N]``, in the order of the graphs. Each graph then also joins
            the nodes that share many of them, at a third of its own edges' weight. They must not
            hold a test tuple.

    Example:
        >>> path = Data(edge_index=torch.tensor([[0, 1], [1, 2]]), num_nodes=3)
        >>> SpectralGraphProduct(rank=2)(path).eigenvectors.shape
        torch.Size([3, 2])
    """

    edge_weight: str | None = "auto"  # for a transform that was pickled without one
    links: Tensor | None = None

    def __init__(
        self,
        rank: Rank = None,
        *,
        energy: float | None = None,
        node_types: Sequence[str] | None = None,
        edge_weight: str | None = "auto",
        solver: Literal["auto", "dense", "iterative"] = "auto",
        tol: float = 1e-3,
        links: Index | None = None,
    ) -> None:
        self.links = None if links is None else as_index(links, what="links")
        self.rank, self.energy = check_truncation(rank, energy)
        self.node_types = node_types
        self.edge_weight = edge_weight
        self.solver = check_choice(solver, "solver", SOLVERS)
        self.tol = check_positive(tol, "tol")

    @own_state(torch.float64)
    def forward(self, data: Spectra) -> Spectra:
        if isinstance(data, HeteroData):
            return self._hetero(copy.copy(data))
        if isinstance(data, Data):
            return self.forward([data])[0]
        if not isinstance(data, list | tuple) or not all(isinstance(g, Data) for g in data):
            raise TypeError(
                "SpectralGraphProduct takes a Data, a list of Data or a HeteroData. "
                "SimilarityGraph makes a Data from a similarity matrix"
            )
        checked: dict[int, Adjacency] = {}
        weighted = with_weights(data, self.edge_weight)
        for mode, graph in enumerate(data):
            if id(graph) not in checked:
                checked[id(graph)] = to_adjacency(weighted[mode], graph_label(mode))
                if not has_edges(graph):
                    _warn_if_unused(graph, graph_label(mode))
        names = [str(mode) for mode in range(len(data))]
        systems = self._decompose([checked[id(graph)] for graph in data], names)
        return [self._attach(copy.copy(g), system) for g, system in zip(data, systems, strict=True)]

    def _hetero(self, data: HeteroData) -> HeteroData:
        names = select_types(data.node_types, self.node_types)
        tensors = (v for store in data.stores for v in store.values() if isinstance(v, Tensor))
        device = next((tensor.device for tensor in tensors), torch.device("cpu"))
        graphs = {}
        weighted = with_weights(data, self.edge_weight)
        for name in dict.fromkeys(names):
            label = graph_label(names.index(name), names)
            own = list(own_graphs(weighted, name, label).values())
            if not own:
                _warn_if_unused(data[name], label)
            graphs[name] = merge(own, count_nodes(data, name, label), device, label)
        systems = self._decompose([graphs[name] for name in names], names)
        for name, system in zip(names, systems, strict=True):
            self._attach(data[name], system)
        return data

    def _decompose(self, graphs: Sequence[Adjacency], names: Sequence[str]) -> list[Eigensystem]:
        if self.links is not None:
            if len(self.links) != len(graphs):
                raise ValueError(
                    f"links has {len(self.links)} rows, so it needs as many graphs at once, not "
                    f"{len(graphs)}. For links within one graph, pass [data, data]"
                )
            links = check_index(self.links, [x.num_nodes for x in graphs], names, what="links")
            joined = {
                graph: _with_links(graph, links, [j for j, x in enumerate(graphs) if x is graph])
                for graph in dict.fromkeys(graphs)
            }
            graphs = [joined[graph] for graph in graphs]
        return decompose(graphs, names, self.rank, self.energy, self.solver, self.tol)

    def _attach(self, store: Data | BaseStorage, system: Eigensystem) -> Data | BaseStorage:
        store.num_nodes = len(system.vectors)
        store.eigenvectors = system.vectors
        # PyG would take a [d] tensor for a node or edge attribute whenever d matched their number.
        store.eigenvalues = system.values[None]
        if self.links is not None:  # So a layer knows that its edges alone did not give them.
            store.num_links = torch.tensor([[self.links.size(1)]], device=system.values.device)
        return store

    def __repr__(self) -> str:
        # PyG compares this text to tell whether a processed data set is stale, so the default
        # weights, which need no keyword, add nothing to it.
        weights = "" if self.edge_weight == "auto" else f", edge_weight={self.edge_weight!r}"
        if self.links is not None:
            weights += f", links={zlib.crc32(on_host(self.links).tobytes()):08x}"
        return (
            f"{type(self).__name__}(rank={self.rank}, energy={self.energy}, "
            f"node_types={self.node_types}, solver={self.solver!r}, tol={self.tol}{weights})"
        )


def _warn_if_unused(store: Data | BaseStorage, label: str) -> None:
    for name in ("similarity", "x"):
        if name in store:
            warn(
                f"{label} has {name} but no edges, so its eigenvectors say nothing about its "
                "nodes. Apply SimilarityGraph first"
            )
            return


def _with_links(graph: Adjacency, links: Tensor, modes: list[int]) -> Adjacency:
    device = graph.weight.device
    contexts = Contexts.of(links.to(device), modes)
    shared = shared_neighbors(torch.stack([contexts.node, contexts.context]), None, graph.num_nodes)
    if isinstance(shared, Tensor):
        shared = fading_graph(shared, _LINK_NEIGHBORS)
    if shared is None or len(shared.col) == 0:
        return graph
    weight = shared.weight / shared.weight.sum() * _LINK_SHARE * (float(graph.weight.sum()) or 1)
    return merge(
        [graph, replace(shared, weight=weight.to(graph.weight))], graph.num_nodes, device, "links"
    )
