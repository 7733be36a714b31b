"""The graphs and tuples that a PyG object stands for."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tgp_top._pyg import Data, HeteroData
from tgp_top.graphs.edge_types import is_undirected, repeats, walked_edges, without_links
from tgp_top.graphs.edges import Store, edges_in, has_edges, is_reverse, with_weights
from tgp_top.graphs.related import Related, count_common
from tgp_top.graphs.side import checked_edges, side_of
from tgp_top.graphs.temporal import as_edges, time_name, warn_if_timed
from tgp_top.tuples import as_index
from tgp_top.typing import Column, EdgeType, Graphs, Index, ModePair

#: The node type and the edge type of a ``Data``.
_NODE, _LINK = "node", ("node", "to", "node")
_RELATION = "relation"
#: The modes of a ``Data`` whose edges have relations.
TRIPLE = _NODE, _RELATION, _NODE


class Relation(NamedTuple):
    """The arguments of a fit that say what is to be predicted, and from what."""

    graphs: Graphs
    tuples: Index | None
    node_types: Sequence[str] | None
    symmetric: ModePair | None
    columns: Mapping[str, Column | None]
    related: Related | None = None
    edge_type: EdgeType | None = None  # the one that they were read from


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
    hetero[_NODE].update({key: data[key] for key in ("x", "similarity") if key in data})
    hetero[_NODE].num_nodes = len(data.similarity) if "similarity" in data else data.num_nodes
    hetero[_LINK].update({key: value for key, value in data.items() if key != "num_nodes"})
    return hetero


def _column(store: Store, keyword: str, name: str) -> Column:
    if name not in store:
        raise ValueError(f"{keyword}={name!r}, but the edges have only {sorted(store.keys())}")
    if f"{name}_index" in store:
        raise ValueError(
            f"{keyword}={name!r} belongs to {name}_index, which a fit never reads. Copy it to "
            "another attribute before the split, or pass both as tensors"
        )
    return store[name]


def _edges(data: HeteroData, relation: EdgeType, given: Mapping[str, Any]) -> tuple[Tensor, dict]:
    """The edges to predict, with the attributes that some columns name. They have their own
    weights unless a column says what is known of them."""
    columns, store = dict(given), data[relation]
    if all(column is None for role, column in columns.items() if role != "times"):
        index, columns["weights"] = checked_edges(data, relation)
    else:
        index = as_index(edges_in(store, f"edge type {relation}").index, 2, "edge_index")
    if columns.get("times") is None:
        warn_if_timed(store, index.size(1))
    return index, {k: _column(store, k, v) if isinstance(v, str) else v for k, v in columns.items()}


def _warn_if_others_are_timed(data: HeteroData, others: Sequence[EdgeType]) -> None:
    if timed := [e for e in others if time_name(data[e], data[e].num_edges)]:
        warnings.warn(
            f"the times of {timed[0]} are passed over: other edge types count as known before "
            "every event. Leave out those edges that came later",
            stacklevel=5,
        )


def _of_edges(given: Relation, data: HeteroData, relation: EdgeType) -> Relation:
    columns, store, ends = dict(given.columns), data[relation], relation[::2]
    others = [e for e, s in data.edge_items() if has_edges(s) and e != relation]
    if given.tuples is not None:
        links = as_index(given.tuples, 2, "train_index")
    else:
        links, columns = _edges(data, relation, columns)
    symmetric = given.symmetric
    if symmetric is None and ends[0] == ends[1] and is_undirected(links, columns):
        symmetric = (0, 1)
    repeated = [e for e in others if repeats(data, e, relation, links, given.tuples is None)]
    side = [e for e in others if e not in repeated and not is_reverse(data, e)]
    if columns.get("times") is not None:
        _warn_if_others_are_timed(data, side)
    # The fit finds out how far this graph is the tuples.
    own = [relation] if given.tuples is not None and ends[0] == ends[1] and has_edges(store) else []
    described = without_links(data, side, ends, links)
    graphs = {name: side_of(described, name, side + own) for name in dict.fromkeys(ends)}
    related = _joined(walked_edges(data, side, ends), given.related)
    return Relation(graphs, links, ends, symmetric, columns, related, relation)


def _joined(own: Related, given: Related | None) -> Related:
    if given is None:
        return own
    return Related([*own.edge_sets, *given.edge_sets], {**own.sizes, **given.sizes}, given.ids)


def _of_triples(given: Relation, data: Data, name: str) -> Relation:
    """Edges as (head, relation, tail)."""
    if given.tuples is not None or given.node_types is not None:
        raise ValueError(
            "with relations, the edges are the tuples: give no train_index or node_types"
        )
    store = (hetero := _as_hetero(data))[_LINK]
    if "edge_index" not in store:
        raise ValueError("relations needs a Data with an edge_index")
    index, columns = _edges(hetero, _LINK, given.columns)
    kinds = torch.as_tensor(_column(store, "relations", name), device=index.device)
    if kinds.shape != index.shape[1:] or kinds.is_floating_point() or (kinds < 0).any():
        raise ValueError(
            f"relations={name!r} must hold a whole number from 0 for each of {index.size(1):,} "
            f"edges, got {kinds.dtype} of shape {list(kinds.shape)}"
        )
    tuples = torch.stack([index[0], kinds.to(index), index[1]])
    graphs = {
        _NODE: side_of(hetero, _NODE, []),
        _RELATION: int(kinds.max()) + 1 if len(kinds) else 1,
    }
    return Relation(graphs, tuples, TRIPLE, given.symmetric, columns, given.related, _LINK)


def _warn_if_typed(data: Data) -> None:
    kinds = getattr(data, "edge_type", None)
    if isinstance(kinds, Tensor) and kinds.numel() and kinds.min() != kinds.max():
        warnings.warn(
            "the edges have an edge_type, which is passed over. To predict (head, relation, tail) "
            'triples, pass relations="edge_type"',
            stacklevel=4,
        )


def _warn_if_swapped(data: HeteroData, tuples: Index) -> None:
    """The modes follow ``data.node_types``, but tuples usually follow an edge type."""
    index, (first, second) = as_index(tuples, what="train_index"), data.node_types
    between = [e for e, s in data.edge_items() if e[0] != e[2] and has_edges(s)]
    between = [e for e in between if not is_reverse(data, e)]
    for edge_type in between if len(index) == 2 and index.numel() and index.min() >= 0 else ():
        edges = edges_in(data[edge_type], f"edge type {edge_type}").index
        edges = edges.flip(0) if edge_type[0] == first else edges  # With the second type in row 0.
        swapped, straight = count_common(edges, index), count_common(edges.flip(0), index)
        # Tuples that are not among the edges can show the swap only by the edges' direction.
        opposed = all(e[0] == second for e in between) and 2 * straight < index.size(1)
        if opposed or swapped > max(straight, index.size(1) / 2):
            warnings.warn(
                f"the modes are {first!r} then {second!r}, as in data.node_types, but by "
                f"{edge_type} the tuples seem to run the other way. Pass edge_type= or "
                "node_types= to say which is meant",
                stacklevel=4,
            )
            return


def relation_of(
    given: Relation,
    edge_type: EdgeType | None,
    edge_weight: str | None = "auto",
    relations: str | None = None,
) -> Relation:
    """Reads a ``Data``, or a ``HeteroData`` with an edge type. Other input stays as it is."""
    data, columns = as_edges(given.graphs, given.columns)
    data = with_weights(data, edge_weight)
    given, is_hetero = given._replace(graphs=data, columns=columns), isinstance(data, HeteroData)
    if edge_type is not None and not is_hetero:
        raise ValueError(f"edge_type needs a HeteroData, got {type(data).__name__}")
    if relations is not None:
        if not isinstance(data, Data) or not isinstance(relations, str):
            raise ValueError("relations must be the name of an edge attribute of a Data")
        return _of_triples(given, data, relations)
    if not isinstance(data, Data) and edge_type is None and given.tuples is not None:
        if isinstance(data, HeteroData) and given.node_types is None and len(data.node_types) == 2:
            _warn_if_swapped(data, given.tuples)
        return given
    if given.node_types is not None and (edge_type is not None or isinstance(data, Data)):
        raise ValueError("node_types cannot be given here: the modes are the two ends of the edges")
    if isinstance(data, Data) and (has_edges(data) or given.tuples is not None):
        _warn_if_typed(data)
        return _of_edges(given, _as_hetero(data), _LINK)
    if isinstance(data, HeteroData) and given.node_types is None:
        among = [e for e, store in data.edge_items() if has_edges(store)]
        if edge_type is not None or "tuples" not in data or any(e[0] != e[2] for e in among):
            if edge_type is None:  # Edges within a type are then the graphs.
                among = [e for e in among if e[0] != e[2]] or among
            return _of_edges(given, data, find_edge_type(data, edge_type, among))
    raise ValueError("the known tuples are missing: pass them, or a Data or HeteroData with edges")
