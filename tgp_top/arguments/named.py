"""From graphs and tuples that have ids to those that have node numbers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import torch
from scipy.sparse import coo_array
from torch import Tensor

from tgp_top._pyg import Data, HeteroData
from tgp_top.arguments.forms import as_table, has_ids, is_list, is_read
from tgp_top.arguments.matching import clues_in
from tgp_top.arguments.node_ids import as_ids, entries_of, networkx_labels, parts_of
from tgp_top.arguments.related_tables import check_connected, read_tables
from tgp_top.arguments.tuples import read_named
from tgp_top.data import (
    TRIPLE,
    Related,
    Relation,
    count_nodes,
    find_edge_type,
    select_types,
    to_adjacency,
)
from tgp_top.io.messages import described, show
from tgp_top.io.options import Conventions, Options, Roles
from tgp_top.io.vocabulary import Vocabulary, warn_of
from tgp_top.typing import EdgeType, Ids

if TYPE_CHECKING:
    from tgp_top.io import GraphFile, TupleFile


def graph_file(
    part: Any,
    name: str,
    others: Collection[str],
    conventions: Sequence[Conventions] = (),
    fitted: Sequence[str] = (),
) -> "GraphFile":
    """Reads a frame, a file or a networkx graph, as the graph ``name`` beside some ``others``."""
    from tgp_top.io.graphs.graph_file import GraphFile, graph_of
    from tgp_top.io.graphs.weights import Weighting

    label = f"the graph {name!r}"
    if isinstance(part, nx.Graph):
        ids = as_ids(networkx_labels(part))
        graph = to_adjacency(part, label).to(torch.device("cpu"))
        edges = coo_array((graph.weight.numpy(), graph.edge_index.numpy()), shape=(len(ids),) * 2)
        return GraphFile("edges", ids, edges, f"networkx graph, {len(ids):,} nodes", ())
    if is_read(part):
        return part
    file = graph_of(part, Options(), None, Weighting(), name, set(fitted), conventions, others)
    warn_of(file.notes, label)
    return file


@dataclass
class Resolved:
    """The arguments of a fit with numbers for ids, and what was learnt on the way."""

    relation: Relation
    val_index: Any
    ids: Mapping[str, Ids] | None
    conventions: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    positions: dict[str, Tensor] = field(default_factory=dict)  # by node type
    unordered: Collection[str] = ()  # the node types whose order only the tuples gave
    val_names_nodes: bool = False  # whether the validation tuples brought ids of their own

    def note(self, label: str, file: "GraphFile | TupleFile") -> None:
        self.notes += described(label, file.summary, file.notes)


def _size(part: Any) -> int:
    return (
        int(part)
        if isinstance(part, Integral)
        else getattr(part, "num_nodes", None) or np.shape(part)[0]
    )


def _pyg_sizes(
    data: Any, given: Relation, edge_type: EdgeType | None, relations: str | None
) -> tuple[list[str], dict[str, int]]:
    if isinstance(data, Data) and relations in data.keys():  # noqa: SIM118
        return [*TRIPLE], {"node": data.num_nodes, "relation": int(data[relations].max()) + 1}
    if isinstance(data, Data):
        return ["node"] * 2, {"node": data.num_nodes}
    ends = edge_type and find_edge_type(data, edge_type, data.edge_types)[::2]
    types = select_types(data.node_types, ends or given.node_types)
    return types, {name: count_nodes(data, name, name) for name in types}


def as_tables(
    given: Relation, val_index: Any, ids: object, edge_type: EdgeType | None, relations: str | None
) -> tuple[Relation, Any]:
    """With a table in the place of any tuples that hold ids."""
    both = list[Any]([given.tuples, val_index])
    graphs = given.graphs
    if all(x is None or isinstance(x, torch.Tensor) for x in both):
        return given, val_index
    types, entries = entries_of(graphs, given.node_types)
    if isinstance(graphs, Data | HeteroData):
        types = _pyg_sizes(graphs, given, edge_type, relations)[0]
    types = [*(types or entries)]
    parts = parts_of(graphs, given.node_types)
    named = ids or getattr(graphs, "ids", None) or any(x is None or has_ids(x) for x in parts)
    is_one_row = is_list(both[0]) and len(both[0]) == 1
    types *= 2 if len(types) == 1 and not (is_one_row or given.node_types) else 1
    names = Vocabulary({name: [] for name in types if named}, types, {})
    tuples, val_index = (as_table(x, names) if types else x for x in both)
    return given._replace(tuples=tuples), val_index


def resolve(
    given: Relation,
    val_index: Any,
    ids: Mapping[str, Ids] | None,
    edge_type: EdgeType | None,
    roles: Roles,
    related: Any = None,
    relations: str | None = None,
) -> Resolved:
    """Input without ids comes back as it is. ``related`` has tables, or edges that were read."""
    if isinstance(related, Related):
        given = given._replace(related=related)
        related = None
    found = Resolved(given, val_index, ids)
    graphs = given.graphs
    named = has_ids(given.tuples)
    types, entries = entries_of(graphs, given.node_types)
    if not named and (roles.columns or roles.threshold or has_ids(val_index)):
        raise ValueError("columns, threshold and validation tuples with ids need a frame of tuples")
    has_tables = any(map(has_ids, parts_of(graphs, given.node_types)))
    if not named and not has_tables and related is None:
        return found
    from tgp_top.io.graphs.graph_file import join_ids
    from tgp_top.io.tables.ids import numbered

    if isinstance(graphs, Data | HeteroData):
        types, sizes = _pyg_sizes(graphs, given, edge_type, relations)
        own = getattr(graphs, "ids", None)
        fits = isinstance(own, Mapping) and all(len(own.get(n, ())) == c for n, c in sizes.items())
        ids = own if ids is None and fits else ids
    elif not entries:
        raise TypeError(f"graphs must map each name to a graph, got {type(graphs).__name__}")
    else:
        types = select_types(list(entries), types)
        types *= 2 if len(types) == 1 and named and not given.node_types else 1
        sizes = {}
    files: dict[str, list[GraphFile]] = {name: [] for name in types}
    for name in files if entries else ():
        for part in entries[name][:]:
            if has_ids(part) or isinstance(part, nx.Graph):
                earlier = (roles.conventions or {}).get("graphs", {}).get(name, ())
                file = graph_file(part, name, types, earlier)
                files[name].append(file)
                found.note(name, file)
                entries[name] = [other for other in entries[name] if other is not part]
            elif part is not None and _size(part):
                sizes[name] = _size(part)
    stated = {str(name): as_ids(each) for name, each in (ids or {}).items()}
    all_ids = {
        name: stated.get(name) or (numbered(sizes[name]) if name in sizes else join_ids(parts))
        for name, parts in files.items()
    }
    if named:
        all_ids = _read_tuples(found, types, all_ids, sizes, roles)
    if related is not None:
        all_ids = _read_related(found, related, types, all_ids, sizes if named else all_ids, stated)
    for name in all_ids if not named else ():
        if name not in stated and all_ids[name] != numbered(len(all_ids[name])):
            raise ValueError(
                f"the graph {name!r} has ids, but the tuples have node numbers. Give the tuples "
                "as a frame of ids, or the order of the nodes with ids="
            )
    found.ids = stated | all_ids
    found.conventions["graphs"] = {
        name: [dict(f._habits) for f in parts] for name, parts in files.items()
    }
    if entries:
        graphs = {
            name: [
                len(all_ids[name]),
                *(part for part in entries[name] if not isinstance(part, Integral)),
                *(file.to_graph(all_ids[name]) for file in parts),
                *(clues_in(file, all_ids[name]) for file in parts),
            ]
            for name, parts in files.items()
        }
    implied = isinstance(graphs, Data) or edge_type is not None
    found.relation = found.relation._replace(
        graphs=graphs, node_types=given.node_types if implied else types
    )
    return found


def _read_related(
    found: Resolved,
    tables: Any,
    types: list[str],
    ids: Mapping[str, list[str]],
    fixed: Collection[str],
    stated: Mapping[str, list[str]],
) -> dict[str, list[str]]:
    """Puts the other relations into ``found``, and returns the modes' ids with those they add."""
    from tgp_top.io.tables.ids import numbered

    data = found.relation.graphs
    names = Vocabulary(ids, types, found.conventions)
    others = [name for name in getattr(data, "node_types", ()) if name not in ids]
    every = {name: numbered(count_nodes(data, name, name)) for name in others} | {**stated, **ids}
    edge_sets = read_tables(tables, every, names, {*fixed, *others}, found.notes)
    check_connected(edge_sets, [*types, *others])
    walked = {name: every[name] for each in edge_sets for name in each.ends if name not in ids}
    related = Related(edge_sets, {name: len(each) for name, each in walked.items()}, walked)
    found.relation = found.relation._replace(related=related)
    return {name: every[name] for name in ids}


def _read_tuples(
    found: Resolved,
    types: list[str],
    ids: dict[str, list[str]],
    sizes: Mapping[str, int],
    roles: Roles,
) -> dict[str, list[str]]:
    """Puts the numbered tuples into ``found``, and returns the ids with those that they add."""
    given = found.relation.columns
    names = Vocabulary(ids, types, roles.conventions or {})

    def read(tuples: Any, label: str, keywords: Mapping[str, Any]) -> "TupleFile":
        file = read_named(names, tuples, "add", keywords, roles, label)
        found.note(label, file)
        for name in sizes.keys() & file.missing.keys():
            raise ValueError(
                f"{label}: {show(file.missing[name][0])} is not an id of {name}, whose graph has "
                f"{sizes[name]:,} nodes. Without ids=, they are numbered from 0"
            )
        return file

    train = read(found.relation.tuples, "tuples", given)
    columns = dict[str, Any](train.columns)
    found.conventions = dict(train._habits)
    if "labels" in columns and columns["labels"].all():
        if "threshold" in found.conventions:
            raise ValueError(f"every tuple is {found.conventions['threshold']!r}, so none is false")
        del columns["labels"]
    names = Vocabulary(train.ids, types, train._habits)
    if has_ids(found.val_index):
        keywords = {role: given.get(f"val_{role}") for role in ("labels", "values")}
        val = read(found.val_index, "validation tuples", keywords)
        names = replace(names, ids=val.ids)
        found.val_index = val.index
        found.val_names_nodes = bool(val.missing)
        for role in {"labels", "values"} & columns.keys():
            if role not in val.columns:
                raise ValueError(f"the validation tuples have no {role}: pass val_{role}")
            found.val_index = val.listed_index
            columns[f"val_{role}"] = val.columns[role]
    else:
        columns |= {name: column for name, column in given.items() if name.startswith("val_")}
    found.relation = found.relation._replace(tuples=train.listed_index, columns=columns)
    return dict(names.ids)
