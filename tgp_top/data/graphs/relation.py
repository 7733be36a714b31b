"""The graphs and tuples that a PyG object stands for."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top._notices import warn
from tgp_top._pyg import Data, HeteroData
from tgp_top.data.graphs.edges import (
    Store,
    attributes_of,
    edge_masks,
    edges_in,
    has_edges,
    is_reverse,
    training_edges,
    triples_in,
    with_weights,
)
from tgp_top.data.graphs.node_sets import select_types
from tgp_top.data.graphs.overlap import is_listed_once, is_undirected, warn_if_doubled
from tgp_top.data.graphs.related import Related
from tgp_top.data.graphs.side_information import (
    checked_edges,
    repeats,
    side_of,
    timed_edges,
    walked_edges,
    without_links,
)
from tgp_top.data.tuples.check import as_index
from tgp_top.data.tuples.sets import count_common
from tgp_top.typing import EdgeType, Graphs, Index, ModePair, Numbers

#: The node type and the edge type of a ``Data``.
_NODE = "node"
_LINK = ("node", "to", "node")
_RELATION = "relation"
#: The modes of a ``Data`` whose edges have relations.
TRIPLE = _NODE, _RELATION, _NODE


class Relation(NamedTuple):
    """The arguments of a fit that say what is to be predicted, and from what."""

    graphs: Graphs
    tuples: Index | None
    node_types: Sequence[str] | None
    symmetric: ModePair | None
    columns: Mapping[str, Numbers | None]
    related: Related | None = None
    edge_type: EdgeType | None = None  # the one that they were read from
    edge_types: Sequence[EdgeType] = ()  # all that were read
    is_listed_once: bool = False  # whether that is why it is symmetric
    matching: bool | None = False  # whether they pair off two graphs' nodes; `None` to find out


def find_edge_type(
    data: HeteroData, edge_type: EdgeType | None, among: Sequence[EdgeType]
) -> EdgeType:
    """The edge type that was named, or else the only one that could be meant."""
    if edge_type is None:
        found = [e for e in among if len(among) == 1 or not is_reverse(data, e)]
    else:
        wanted = edge_type if isinstance(edge_type, str) else tuple(edge_type)
        found = [e for e in among if wanted in (e, e[1], e[::2])]
    if len(found) != 1:
        fault = "it is not clear which edges are meant"
        fault = fault if edge_type is None or found else f"there are no edges of type {edge_type!r}"
        raise ValueError(f"{fault}: pass one of {list(among)} as edge_type")
    return found[0]


def _as_hetero(data: Data) -> HeteroData:
    if data.num_nodes is None and "similarity" not in data:
        raise ValueError("the number of nodes is not known; set num_nodes")
    hetero = HeteroData()
    hetero[_NODE].update(
        {key: data[key] for key in ("x", "similarity", "batch", "ptr") if key in data}
    )
    hetero[_NODE].num_nodes = len(data.similarity) if "similarity" in data else data.num_nodes
    of_nodes = {key for key in data.keys() if key.endswith("_mask")} - {*edge_masks(data)}  # noqa: SIM118
    hetero[_LINK].update({k: x for k, x in data.items() if k not in ("num_nodes", *of_nodes)})
    return hetero


def _column(store: Store, keyword: str, name: str) -> Numbers:
    if name not in store:
        raise ValueError(f"{keyword}={name!r}, but the edges have only {sorted(store.keys())}")
    if f"{name}_index" in store:
        raise ValueError(
            f"{keyword}={name!r} belongs to {name}_index, which a fit never reads. Copy it to "
            "another attribute before the split, or pass both as tensors"
        )
    return store[name]


def _edges(data: HeteroData, relation: EdgeType, given: Mapping[str, Any]) -> tuple[Tensor, dict]:
    """The edges to predict. They have their own weights unless a column says what is known of
    them."""
    columns = dict(given)
    store = data[relation]
    if all(column is None for role, column in columns.items() if role not in ("times", "context")):
        index, columns["weights"] = checked_edges(data, relation)
    else:
        index = as_index(edges_in(store, f"edge type {relation}").index, 2, "edge_index")
    kept = training_edges(store)
    if kept is not None:
        own = {role for role in given if given[role] is not None and not role.startswith("val_")}
        columns |= {role: _on_edges(given[role], kept) for role in own}
    return index, columns


def _on_edges(column: Any, kept: Tensor) -> Any:
    """The part of a column that belongs to the marked edges, if it has a number for every edge."""
    if np.shape(column)[:1] != kept.shape:
        return column
    return (
        column[kept.to(column.device)]
        if isinstance(column, Tensor)
        else np.asarray(column)[kept.cpu().numpy()]
    )


def _with_attributes(store: Store, columns: Mapping[str, Any]) -> dict[str, Any]:
    return attributes_of(columns, partial(_column, store))


def _with_symmetry(given: Relation, graph: Store) -> Relation:
    """For given pairs of the nodes of one graph."""
    if given.symmetric is not None or not has_edges(graph) or given.tuples is None:
        return given
    links = as_index(given.tuples, 2, "train_index")
    edges = as_index(edges_in(graph, "the graph").index, 2, "edge_index")
    if not is_listed_once(links, given.columns, edges):
        return given
    return given._replace(symmetric=(0, 1), is_listed_once=True)


def _of_edges(
    given: Relation, data: HeteroData, relation: EdgeType, edge_weight: str | None
) -> Relation:
    columns = dict(given.columns)
    ends = relation[::2]
    if given.tuples is None:  # Before any attribute gives way to the weights.
        columns = _with_attributes(data[relation], columns)
    data = with_weights(data, edge_weight)
    if columns.get("times") is not None:
        data, timed = timed_edges(data, ends, relation)
        given = given._replace(related=_joined(timed, given.related))
    store = data[relation]
    others = [e for e, s in data.edge_items() if has_edges(s) and e != relation]
    if given.tuples is not None:
        links = as_index(given.tuples, 2, "train_index")
        given = _with_symmetry(given, store) if ends[0] == ends[1] else given
    else:
        links, columns = _edges(data, relation, columns)
        if columns.get("times") is None:
            warn_if_doubled(links, ends[0] == ends[1])
    symmetric = given.symmetric
    if symmetric is None and ends[0] == ends[1] and is_undirected(links, columns):
        symmetric = (0, 1)
    repeated = [e for e in others if repeats(data, e, relation, links, given.tuples is None)]
    side = [e for e in others if e not in repeated and not is_reverse(data, e)]
    # The fit finds out how far this graph is the tuples.
    own = [relation] if given.tuples is not None and ends[0] == ends[1] and has_edges(store) else []
    related = walked_edges(data, side, ends)
    described = without_links(data, related.edge_sets, ends, links)
    graphs = {name: side_of(described, name, side + own) for name in dict.fromkeys(ends)}
    related = _joined(related, given.related)
    walked = {(x.ends[0], x.name, x.ends[1]) for x in related.edge_sets}
    read = [e for e in side if e in walked or not {*ends}.isdisjoint(e[::2])]
    read += [relation] if given.tuples is None else own
    return Relation(
        graphs, links, ends, symmetric, columns, related, relation, read, given.is_listed_once
    )


def _joined(own: Related, given: Related | None) -> Related:
    if given is None:
        return own
    return Related([*own.edge_sets, *given.edge_sets], {**own.sizes, **given.sizes}, given.ids)


def _of_triples(given: Relation, data: Data, name: str, edge_weight: str | None) -> Relation:
    """Edges as (head, relation, tail)."""
    if given.tuples is not None or given.node_types is not None:
        raise ValueError(
            "with relations, the edges are the tuples: give no train_index or node_types"
        )
    hetero = _as_hetero(data)
    store = hetero[_LINK]
    if "edge_index" not in store:
        raise ValueError("relations needs a Data with an edge_index")
    stated = _with_attributes(store, given.columns)
    columns = _edges(with_weights(hetero, edge_weight), _LINK, stated)[1]
    _column(store, "relations", name)
    tuples = triples_in(store, name, "the graph")
    graphs = {
        _NODE: side_of(hetero, _NODE, []),
        _RELATION: int(torch.as_tensor(store[name]).long().max()) + 1 if len(store[name]) else 1,
    }
    return Relation(graphs, tuples, TRIPLE, given.symmetric, columns, given.related, _LINK)


def _one_graph(given: Relation) -> Data | None:
    """The ``Data`` that fills both of two modes, if one does."""
    graphs: Any = given.graphs
    if isinstance(graphs, Mapping):
        graphs = [graphs.get(name) for name in given.node_types or ()]
    if not isinstance(graphs, list | tuple) or len(graphs) != 2 or graphs[0] is not graphs[1]:
        return None
    parts = graphs[0] if isinstance(graphs[0], list | tuple) else graphs[:1]
    is_one_type = len({*(given.node_types or ())}) < 2
    return next((x for x in parts if is_one_type and isinstance(x, Data) and has_edges(x)), None)


def _warn_if_swapped(data: HeteroData, tuples: Index) -> None:
    """The modes follow ``data.node_types``, but tuples usually follow an edge type."""
    index = as_index(tuples, what="train_index")
    first, second = data.node_types
    between = [e for e, s in data.edge_items() if e[0] != e[2] and has_edges(s)]
    between = [e for e in between if not is_reverse(data, e)]
    for edge_type in between if len(index) == 2 and index.numel() and index.min() >= 0 else ():
        edges = edges_in(data[edge_type], f"edge type {edge_type}").index
        edges = edges.flip(0) if edge_type[0] == first else edges  # With the second type in row 0.
        swapped = count_common(edges, index)
        straight = count_common(edges.flip(0), index)
        # Tuples that are not among the edges can show the swap only by the edges' direction.
        opposed = all(e[0] == second for e in between) and 2 * straight < index.size(1)
        if opposed or swapped > max(straight, index.size(1) / 2):
            warn(
                f"the modes are {first!r} then {second!r}, as in data.node_types, but by "
                f"{edge_type} the tuples seem to run the other way. Pass edge_type= or "
                "node_types= to say which is meant"
            )
            return


def relation_of(
    given: Relation,
    edge_type: EdgeType | None,
    edge_weight: str | None = "auto",
    relations: str | None = None,
) -> Relation:
    """Reads a ``Data``, or a ``HeteroData`` with an edge type. Other input stays as it is."""
    data = given.graphs
    if edge_type is not None and not isinstance(data, HeteroData):
        raise ValueError(f"edge_type needs a HeteroData, got {type(data).__name__}")
    if relations is not None:
        if not isinstance(relations, str) or not (isinstance(data, Data) or given.matching):
            raise ValueError(
                "relations must be the name of an edge attribute of a Data, or of two graphs that "
                "are to be matched"
            )
        if isinstance(data, Data):
            return _of_triples(given, data, relations, edge_weight)
    if not isinstance(data, Data) and edge_type is None and given.tuples is not None:
        if isinstance(data, HeteroData) and given.node_types is None and len(data.node_types) == 2:
            _warn_if_swapped(data, given.tuples)
        data = with_weights(data, edge_weight)
        if isinstance(data, HeteroData) and given.columns.get("times") is not None:
            types = select_types(data.node_types, given.node_types)
            if len(types) <= 2:
                data, timed = timed_edges(data, types, None)
                given = given._replace(related=_joined(timed, given.related))
        given = given._replace(graphs=data)
        graph = _one_graph(given)
        return given if graph is None else _with_symmetry(given, graph)
    if given.node_types is not None and (edge_type is not None or isinstance(data, Data)):
        raise ValueError("node_types cannot be given here: the modes are the two ends of the edges")
    if isinstance(data, Data) and (has_edges(data) or given.tuples is not None):
        return _of_edges(given, _as_hetero(data), _LINK, edge_weight)
    if isinstance(data, HeteroData) and given.node_types is None:
        among = [e for e, store in data.edge_items() if has_edges(store)]
        if edge_type is not None or "tuples" not in data or any(e[0] != e[2] for e in among):
            if edge_type is None:  # Edges within a type are then the graphs.
                among = [e for e in among if e[0] != e[2]] or among
            return _of_edges(given, data, find_edge_type(data, edge_type, among), edge_weight)
    raise ValueError("the known tuples are missing: pass them, or a Data or HeteroData with edges")
