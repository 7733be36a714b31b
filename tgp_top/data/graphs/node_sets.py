"""All that is known about each node type, from any way of passing graphs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations, compress, zip_longest
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top._pyg import Data, HeteroData
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.convert import (
    checked_adjacency,
    is_dense,
    store_adjacency,
    to_adjacency,
    to_similarity,
)
from tgp_top.data.graphs.edges import has_edges, is_reverse
from tgp_top.data.graphs.features import Features, cosines, resized, to_unit_features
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


class Clues(NamedTuple):
    """What only a matching reads of some nodes."""

    texts: Sequence[str] = ()  # such as their names; the last nodes may have none
    triples: Tensor | None = None  # [3, E]: their edges, each with its relation in the middle

    def joined(self, other: "Clues") -> "Clues":
        """A node's later text replaces its earlier one."""
        texts = zip_longest(self.texts, other.texts, fillvalue="")
        triples = [x.cpu() for x in (self.triples, other.triples) if x is not None]
        return Clues([b or a for a, b in texts], torch.cat(triples, 1) if triples else None)


@dataclass(eq=False)
class NodeSet:
    """One node type, with any number of graphs and dense similarities over its nodes."""

    name: str
    num_nodes: int
    graphs: list[Adjacency] = field(default_factory=list)
    similarities: list[Tensor] = field(default_factory=list)
    from_features: Sequence[int] = ()  # the places of those among `parts`
    #: The first are those behind the first parts ``from_features``. Only a matching has others.
    features: Sequence[Features] = ()
    clues: Clues = field(default_factory=Clues)
    batch: Tensor | None = None  # the graph of each node, if no tuple may join two of those

    def to(self, device: torch.device, dtype: torch.dtype) -> "NodeSet":
        return replace(
            self,
            graphs=[replace(g, weight=_in_range(g.weight)).to(device, dtype) for g in self.graphs],
            similarities=[_in_range(matrix).to(dtype).to(device) for matrix in self.similarities],
            features=[
                x.to(dtype).to(device) if isinstance(x, Tensor) else x for x in self.features
            ],
            batch=None if self.batch is None else self.batch.to(device),
        )

    @property
    def parts(self) -> list[Adjacency | Tensor]:
        return [*self.graphs, *self.similarities]

    def without(self, places: Sequence[int]) -> "NodeSet":
        """Without some of its ``parts``."""
        kept = [place for place in range(len(self.parts)) if place not in places]
        behind = zip_longest(self.features, self.from_features[: len(self.features)])
        return self.with_parts(
            [self.parts[place] for place in kept],
            [self.parts[place] for place in self.from_features],
            features=[x for x, place in behind if place not in places],
        )

    def with_parts(self, parts: Sequence[Any], derived: Sequence[Any], **fields: Any) -> "NodeSet":
        """With other ``parts``, of which those that are ``derived`` came from features."""
        graphs = [part for part in parts if isinstance(part, Adjacency)]
        dense = [part for part in parts if isinstance(part, Tensor)]
        places = [k for k, part in enumerate(graphs + dense) if id(part) in map(id, derived)]
        return replace(self, graphs=graphs, similarities=dense, from_features=places, **fields)

    def padded(self, size: int) -> "NodeSet":
        """With further nodes, which have no neighbours, or without some such last ones."""
        more = size - self.num_nodes
        graphs = [replace(g, ptr=pad(g.ptr, (0, more), value=len(g.col))) for g in self.graphs]
        dense = [pad(matrix, (0, more, 0, more)) for matrix in self.similarities]
        features = [resized(x, size) for x in self.features]
        batch = None if self.batch is None else pad(self.batch, (0, more), value=-1)
        return replace(
            self, num_nodes=size, graphs=graphs, similarities=dense, features=features, batch=batch
        )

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
        features = [x[kept if isinstance(x, Tensor) else on_host(kept)] for x in self.features]
        texts, triples = self.clues
        if triples is not None:
            triples = triples[:, kept[triples[::2]].all(0)]
            triples[::2] = numbers[triples[::2]]
        clues = Clues([*compress(texts, kept.tolist())], triples)
        return NodeSet(self.name, size, graphs, dense, self.from_features, features, clues)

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


def joins_graphs(nodes: Sequence[NodeSet], by_mode: Sequence[Tensor]) -> Tensor:
    """Marks the cells whose nodes lie in two graphs of a batch. A later node lies in none."""
    graphs = [x.batch[row] for x, row in zip(nodes, by_mode, strict=True) if x.batch is not None]
    marks = [(a != b) & (a.minimum(b) >= 0) for a, b in combinations(graphs, 2)]
    return reduce(torch.logical_or, marks, by_mode[0] < 0)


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


def cosine_part(unit: Features) -> Adjacency | Tensor:
    """The similarity of unit rows or, if they are many, its neighbour graph."""
    if unit.shape[0] <= thresholds.DENSE_SIMILARITY_NODES:
        return cosines(unit)
    return feature_graph(unit, _FEATURE_NEIGHBORS)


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
    if isinstance(part, Data) and not has_edges(part) and "similarity" in part:
        return to_similarity(part.similarity, label)
    return to_adjacency(part, label)


def _node_set(entry: Graph | Sequence[Graph], name: str, label: str) -> NodeSet:
    if isinstance(entry, NodeSet):
        return entry
    if isinstance(entry, HeteroData):
        entry = _hetero_parts(entry, name, label)
    listed = entry if isinstance(entry, list | tuple) else [entry]
    given: list[Any] = [
        x for part in listed if part is not None for x in (part, *getattr(part, "_more", ()))
    ]
    features = [to_unit_features(part.x, label) for part in given if _is_features(part)]
    derived = [*map(cosine_part, features)]
    others = iter(derived)
    parts = [
        next(others) if _is_features(part) else _checked(part, label)
        for part in given
        if not isinstance(part, Clues)
    ]
    counts = {
        x if isinstance(x, int) else len(x) if isinstance(x, Tensor) else x.num_nodes for x in parts
    }
    if len(counts) > 1:
        raise ValueError(f"{label}: its graphs disagree on the number of nodes: {sorted(counts)}")
    if not counts or min(counts) < 1:
        raise ValueError(f"{label} has no nodes; for a type without a graph, pass its node count")
    nodes = NodeSet(name, counts.pop(), features=features).with_parts(parts, derived)
    return nodes.without([k for k, graph in enumerate(nodes.graphs) if len(graph.col) == 0])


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
