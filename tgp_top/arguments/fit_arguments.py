"""The arguments of ``fit`` and of ``TOPPredictor``, read in one way."""

from collections.abc import Mapping
from typing import Any, cast

from torch import Tensor

from tgp_top._pyg import Data, HeteroData
from tgp_top.arguments.attributes import Account, positions_of
from tgp_top.arguments.context import encoded, with_encoding
from tgp_top.arguments.matching import to_be_matched
from tgp_top.arguments.named import Resolved, as_tables, resolve
from tgp_top.arguments.node_ids import check_ids, entries_of, networkx_ids
from tgp_top.arguments.related_tables import with_ids
from tgp_top.arguments.tuples import says_none
from tgp_top.data import (
    Relation,
    as_edges,
    as_index,
    as_tuples,
    check_column,
    context_names,
    relation_of,
    to_node_sets,
    warn_if_skewed,
)
from tgp_top.io.options import Roles
from tgp_top.typing import EdgeType, Ids


def read_relation(
    given: Relation, edge_type: EdgeType | None, edge_weight: str | None, relations: str | None
) -> tuple[Relation, list[str]]:
    """Reads graphs that have no ids. Returns the relation, with a node set for each type, and
    notes on every attribute of a PyG object."""
    graphs, stated = as_edges(given.graphs, {**given.columns, "relations": relations})
    named = {keyword: x for keyword, x in stated.items() if context_names(x)}
    columns = {k: None if says_none(x) else x for k, x in stated.items() if k != "relations"}
    relations = None if says_none(relations) else relations
    plain = given._replace(graphs=graphs, columns=columns)
    if relations is not None and given.matching is None and not isinstance(graphs, Data):
        plain = plain._replace(matching=True)
    found = relation_of(plain, edge_type, edge_weight, relations)._replace(matching=plain.matching)
    modes = to_node_sets(found.graphs, found.node_types)
    matched = to_be_matched(found, modes, relations)
    found = found._replace(matching=bool(matched))
    modes = matched or modes
    nodes = {each.name: each for each in modes}
    found = found._replace(graphs=nodes, node_types=[each.name for each in modes])
    positions = positions_of(given.graphs, found.node_types)
    placed = [each.name for each in modes if each.name in positions]
    account = Account(
        found,
        nodes,
        named,
        edge_weight,
        given.tuples is not None,
        placed if len(placed) > 1 else (),
    )
    return found, account.notes(given.graphs, found.node_types)


def read_fit(
    given: Relation,
    val_index: Any = None,
    ids: Mapping[str, Ids] | None = None,
    roles: Roles = Roles(),  # noqa: B008
    *,
    edge_type: EdgeType | None = None,
    edge_weight: str | None = "auto",
    relations: str | None = None,
    related: Any = None,
) -> Resolved:
    """Its relation has node sets and node numbers. Its conventions say how to read later input."""
    tuples, columns = as_tuples(given.tuples, given.columns)
    original = given.graphs
    given = given._replace(tuples=tuples, columns=columns)
    graphs, columns = as_edges(original, columns)
    if related is not None:  # Its tables need to know the nodes of a TemporalData.
        given = given._replace(graphs=graphs, columns=columns)
    given, val_index = as_tables(given, val_index, ids, edge_type, relations)
    read = resolve(given, val_index, ids, edge_type, roles, related, relations)
    found, notes = read_relation(read.relation, edge_type, edge_weight, relations)
    nodes: Any = found.graphs
    entries = entries_of(original, found.node_types)[1].items()
    read.unordered = {name for name, parts in entries if all(x is None for x in parts)} - {
        *(ids or ())
    }
    read.positions = positions_of(original, found.node_types)
    own_ids = getattr(original, "ids", None) if isinstance(original, Data | HeteroData) else None
    read.relation = found._replace(related=with_ids(found.related, read.ids, own_ids))
    read.ids = check_ids(read.ids, original, nodes)
    read.notes = [*notes, *read.notes]
    if read.ids is None and (labels := networkx_ids(original, found.node_types, nodes)):
        read.ids = labels
        read.conventions["numbered"] = True  # New nodes then need no ids.
    if found.matching:
        read.notes.append(
            "the pairs are one to one, so the two graphs are matched, also by any relations, names "
            "and features. matching=False says not to"
        )
    if found.is_listed_once:
        read.notes.append("the graph is undirected, so each tuple counts both ways round")
    named = {keyword: x for keyword, x in columns.items() if context_names(x)}
    read.conventions["edges"] = {  # For an update to read later PyG objects as these.
        "type": found.edge_type and [*found.edge_type],
        "weight": edge_weight,
        "relations": relations,
        "columns": None if tuples is not None else named,
    }
    context = found.columns.get("context")
    earlier = {k: x for k, x in roles.conventions.items() if k == "encoded_context"}
    read.conventions = dict(with_encoding(context, read.conventions | earlier))
    if "encoded_context" in read.conventions:
        count = as_index(cast(Tensor, found.tuples), what="train_index").size(1)
        columns = {**found.columns, "context": encoded(context, count, read.conventions)}
        read.relation = read.relation._replace(columns=columns)
    if found.columns.get("values") is not None:
        warn_if_skewed(values_of(found))
    return read


def values_of(found: Relation) -> Tensor:
    """In double precision."""
    tuples = cast(Tensor, found.tuples)
    values = cast(Tensor, found.columns["values"])
    count = as_index(tuples, len(found.node_types or ()), "train_index").size(1)
    return check_column(values, count, "values")
