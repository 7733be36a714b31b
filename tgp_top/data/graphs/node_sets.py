"""All that is known about each node type, from any way of passing graphs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top._pyg import Data, HeteroData
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.convert import (
    checked_adjacency,
    is_dense,
    store_adjacency,
    to_adjacency,
    to_similarity,
    to_unit_features,
)
from tgp_top.data.graphs.edges import has_edges, is_reverse
from tgp_top.data.graphs.neighbors import fading_graph, feature_graph, similarity_graph
from tgp_top.data.tuples.check import graph_label
from tgp_top.typing import Graph, Graphs

#: The relation under which a ``HeteroData`` holds the neighbour graph of a similarity.
KNN_RELATION = "knn"
#: The share of the nodes that the paper takes as neighbours in a similarity matrix.
PAPER_NEIGHBORS = 0.01
_FEATURE_NEIGHBORS = 10


def _in_range(weights: Tensor) -> Tensor:
    """Rescales weights that single precision could not hold. Their unit does not matter."""
    top = float(weights.max()) if weights.numel() else 0.0
    return weights if top == 0 or 1e-15 < top < 1e15 else weights / top


_FIRST_NODES = 32


@dataclass(eq=False)
class NodeSet:
    """One node type, with any number of graphs and dense similarities over its nodes."""

    name: str
    num_nodes: int
    graphs: list[Adjacency] = field(default_factory=list)
    similarities: list[Tensor] = field(default_factory=list)
    from_features: Sequence[int] = ()  # the places of those among `parts`

    def to(self, device: torch.device, dtype: torch.dtype) -> "NodeSet":
        return NodeSet(
            self.name,
            self.num_nodes,
            [replace(g, weight=_in_range(g.weight)).to(device, dtype) for g in self.graphs],
            [_in_range(matrix).to(dtype).to(device) for matrix in self.similarities],
            self.from_features,
        )

    @property
    def parts(self) -> list[Adjacency | Tensor]:
        return [*self.graphs, *self.similarities]

    def without(self, places: Sequence[int]) -> "NodeSet":
        """Without some of its ``parts``."""
        kept = {place: part for place, part in enumerate(self.parts) if place not in places}
        graphs = [part for part in kept.values() if isinstance(part, Adjacency)]
        similarities = [part for part in kept.values() if isinstance(part, Tensor)]
        derived = [new for new, place in enumerate(kept) if place in self.from_features]
        return NodeSet(self.name, self.num_nodes, graphs, similarities, derived)

    def padded(self, size: int) -> "NodeSet":
        """With further nodes, which have no neighbours, or without some such last ones."""
        more = size - self.num_nodes
        graphs = [replace(g, ptr=pad(g.ptr, (0, more), value=len(g.col))) for g in self.graphs]
        dense = [pad(matrix, (0, more, 0, more)) for matrix in self.similarities]
        return replace(self, num_nodes=size, graphs=graphs, similarities=dense)

    def part(self, kept: Tensor) -> "NodeSet":
        """With only the nodes in a mask, which are numbered anew."""
        size = int(kept.sum())
        numbers = kept.cumsum(0) - 1
        graphs = []
        for graph in self.graphs:
            edges = graph.edge_index
            inside = kept[edges].all(0)
            graphs.append(
                Adjacency.from_edges(numbers[edges[:, inside]], graph.weight[inside], size)
            )
        dense = [matrix[kept][:, kept] for matrix in self.similarities]
        return replace(self, num_nodes=size, graphs=graphs, similarities=dense)

    def isolated(self, device: torch.device) -> Tensor:
        """Marks the nodes that have no neighbour."""
        alone = torch.ones(self.num_nodes, dtype=torch.bool, device=device)
        for graph in self.graphs:
            alone &= graph.ptr.diff() == 0
        for matrix in self.similarities:
            # Few nodes resemble none of the first, and only their rows have to be read.
            alone &= ~matrix[:, :_FIRST_NODES].triu(1).bool().any(1)
            alone &= ~matrix[:, :_FIRST_NODES].tril(-1).bool().any(1)
            rest = alone.nonzero()[:, 0]
            alone[rest] = matrix[rest].count_nonzero(1) <= (matrix[rest, rest] != 0)
        return alone

    def devices(self) -> list[torch.device]:
        return [t.device for t in [*(g.weight for g in self.graphs), *self.similarities]]

    def all_graphs(self, neighbors: float) -> list[Adjacency]:
        """The graphs as given, then the fading neighbour graph of each similarity."""
        return [*self.graphs, *(fading_graph(matrix, neighbors) for matrix in self.similarities)]

    def merged(self, device: torch.device, neighbors: float = PAPER_NEIGHBORS) -> Adjacency:
        """The sum of the graphs and of the similarities' neighbour graphs."""
        graphs = [*self.graphs, *(similarity_graph(s, neighbors) for s in self.similarities)]
        return merge(graphs, self.num_nodes, device, self.name)


def merge(graphs: list[Adjacency], num_nodes: int, device: torch.device, label: str) -> Adjacency:
    if len(graphs) == 1:
        return graphs[0]
    empty = torch.empty(2, 0, dtype=torch.long, device=device)
    edge_index = torch.cat([graph.edge_index for graph in graphs] or [empty], 1)
    weight = torch.cat([graph.weight for graph in graphs]) if graphs else None
    return checked_adjacency(edge_index, weight, num_nodes, label)


def select_types(available: Sequence[str], node_types: Sequence[str] | None) -> list[str]:
    """The node type of each mode."""
    if isinstance(node_types, str):
        raise TypeError(f"node_types must be a list of names, got the string {node_types!r}")
    names = list(available if node_types is None else map(str, node_types))
    for name in names:
        if name not in available:
            raise ValueError(f"there is no node type {name!r}; the types are {list(available)}")
    return names


def own_graphs(data: HeteroData, name: str, label: str) -> dict[str, Adjacency]:
    """The graphs within one node type, by relation. A reverse edge type is the same graph."""
    return {
        relation: store_adjacency(store, count_nodes(data, name, label), label)
        for (source, relation, target), store in data.edge_items()
        if source == target == name
        and has_edges(store)
        and not is_reverse(data, (name, relation, name))
    }


def count_nodes(data: HeteroData, name: str, label: str) -> int:
    count = len(data[name].similarity) if "similarity" in data[name] else data[name].num_nodes
    if count is None:
        raise ValueError(f"{label}: the number of nodes is not known; set num_nodes")
    return count


def cosine_part(unit: Tensor) -> Adjacency | Tensor:
    """The similarity of unit rows or, if they are many, its neighbour graph."""
    if len(unit) > thresholds.DENSE_SIMILARITY_NODES:
        return feature_graph(unit, _FEATURE_NEIGHBORS)
    return (unit @ unit.t()).clamp_(min=0)


def _hetero_parts(data: HeteroData, name: str, label: str) -> list[Graph]:
    graphs = own_graphs(data, name, label)
    store = data[name]
    parts: list[Graph] = [count_nodes(data, name, label)]
    if "similarity" in store:
        graphs.pop(KNN_RELATION, None)
        parts.append(store.similarity)
    elif not graphs and "x" in store:
        parts.append(Data(x=store.x))
    return [*parts, *graphs.values()]


def _is_features(part: Graph) -> bool:
    return (
        isinstance(part, Data) and not has_edges(part) and "x" in part and "similarity" not in part
    )


def _checked(part: Graph, label: str) -> Adjacency | Tensor | int:
    if isinstance(part, Adjacency):
        return part
    if isinstance(part, Integral) and not isinstance(part, bool):
        return int(part)
    if is_dense(part):
        return to_similarity(part, label)
    if _is_features(part):
        return cosine_part(to_unit_features(cast(Data, part).x, label))
    if isinstance(part, Data) and not has_edges(part) and "similarity" in part:
        return to_similarity(part.similarity, label)
    return to_adjacency(part, label)


def _node_set(entry: Graph | Sequence[Graph], name: str, label: str) -> NodeSet:
    if isinstance(entry, NodeSet):
        return entry
    if isinstance(entry, HeteroData):
        entry = _hetero_parts(entry, name, label)
    given = entry if isinstance(entry, list | tuple) else [entry]
    given = [part for part in given if part is not None]
    parts = [_checked(part, label) for part in given]
    graphs = [part for part in parts if isinstance(part, Adjacency)]
    similarities = [part for part in parts if isinstance(part, Tensor)]
    counts = {part for part in parts if isinstance(part, int)}
    counts |= {graph.num_nodes for graph in graphs} | {len(matrix) for matrix in similarities}
    if len(counts) > 1:
        raise ValueError(f"{label}: its graphs disagree on the number of nodes: {sorted(counts)}")
    if not counts or min(counts) < 1:
        raise ValueError(f"{label} has no nodes; for a type without a graph, pass its node count")
    nodes = NodeSet(name, counts.pop(), [g for g in graphs if len(g.col) > 0], similarities)
    derived = {id(part) for raw, part in zip(given, parts, strict=True) if _is_features(raw)}
    nodes.from_features = [place for place, part in enumerate(nodes.parts) if id(part) in derived]
    return nodes


def to_node_sets(graphs: Graphs, node_types: Sequence[str] | None = None) -> list[NodeSet]:
    """One :class:`NodeSet` for each mode. Modes that share a graph get the same object."""
    entries: dict[str, Graph | Sequence[Graph]]
    if isinstance(graphs, HeteroData):
        entries = dict.fromkeys(graphs.node_types, graphs)
    elif isinstance(graphs, Mapping):
        entries = {str(name): graph for name, graph in graphs.items()}
    elif isinstance(graphs, list | tuple):
        if node_types is not None and len(node_types) != len(graphs):
            raise ValueError(f"there are {len(graphs)} graphs but {len(node_types)} node_types")
        if node_types is None:
            # One object given twice fills two modes; two equal node counts do not.
            first = [
                next(i for i, g in enumerate(graphs) if g is graph)
                if not isinstance(graph, Integral)
                else mode
                for mode, graph in enumerate(graphs)
            ]
            node_types = [str(mode) for mode in first]
        entries = {}
        for name, graph in zip(node_types, graphs, strict=True):
            if entries.setdefault(str(name), graph) is not graph:
                raise ValueError(f"node type {name!r} is given two different graphs")
    else:
        raise TypeError(
            "graphs must be a list, a mapping from names to graphs, or a HeteroData; "
            f"got {type(graphs).__name__}"
        )
    names = select_types(list(entries), node_types)
    if not names:
        raise ValueError("at least one graph is needed")
    sets = {
        name: _node_set(entries[name], name, graph_label(names.index(name), names))
        for name in dict.fromkeys(names)
    }
    return [sets[name] for name in names]
