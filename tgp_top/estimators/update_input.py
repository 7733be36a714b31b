"""The graphs, other relations and ids that a model is given after its fit."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeVar, cast

import networkx as nx
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._pyg import Data, HeteroData
from tgp_top._times import as_times
from tgp_top.estimators.base import Estimator
from tgp_top.estimators.growth import Piece, Side, pieces_of
from tgp_top.estimators.ids import as_ids, entries_of, features_of
from tgp_top.estimators.named_input import graph_file
from tgp_top.estimators.related_input import merged, read_tables, replaced
from tgp_top.estimators.state import State
from tgp_top.graphs import NodeSet, to_node_sets
from tgp_top.graphs.related import Related
from tgp_top.graphs.relation import Relation, relation_of
from tgp_top.io.arguments import has_ids
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.tuples import TupleSet, as_index
from tgp_top.tuples.observations import check_column
from tgp_top.typing import Ids

Model = TypeVar("Model", bound=Estimator)


@dataclass
class Growing:
    """A model's node types, while nodes are added to them."""

    model: Estimator

    def __post_init__(self) -> None:
        model = self.model
        self.names, self.device = Vocabulary.of(model), model._device
        self.ids, self.habits = dict(self.names.ids), dict(model._habits)
        self.has_ids = model.ids is not None
        seen = model._state.training
        self.related = seen.related if seen else Related()
        self.sides = (
            dict(seen.sides)
            if seen
            else {name: Side(NodeSet(name, len(ids)), []) for name, ids in self.ids.items()}
        )

    @property
    def nodes(self) -> list[NodeSet]:
        """For each mode."""
        return [self.sides[name].nodes for name in self.model.node_types]

    def extend(self, name: str, ids: Sequence[str]) -> None:
        """Adds the ids that a type lacks."""
        present = set(self.ids[name])
        if fresh := [text for text in dict.fromkeys(ids) if text not in present]:
            self.ids[name] = [*self.ids[name], *fresh]
            self.has_ids |= fresh != [*map(str, range(len(present), len(self.ids[name])))]
            self.sides[name] = self.sides[name].padded(len(self.ids[name]))

    def extend_by(self, name: str, count: int, ids: Ids | None) -> Tensor:
        """Adds so many nodes, and returns their numbers."""
        size = len(self.ids[name])
        if ids is not None and self.model.ids is None:
            raise ValueError("this model was fitted without ids, so new nodes take none")
        numbered = ids is None and (self.model.ids is None or self.habits.get("numbered"))
        if numbered:
            taken = set(self.ids[name])
            ids = [text for text in map(str, range(size, 2 * size + count)) if text not in taken][
                :count
            ]
        given = [] if ids is None else as_ids(ids)
        self.extend(name, given)
        if not len(given) == len(self.ids[name]) - size == count:
            raise ValueError(f"ids must give each of the {count} new nodes a new id")
        return torch.arange(size, size + count, device=self.device)

    def read(self, name: str, parts: Sequence[Any]) -> list[Piece]:
        """Reads frames, files and networkx graphs, and adds their new nodes."""
        habits = self.habits.get("graphs", {}).get(name, [])
        scaled = habits[0] if len(habits) == 1 else None
        files = [graph_file(part, name, scaled, self.ids[name]) for part in parts]
        for file in files:
            self.extend(name, file.ids)
        return pieces_of(files, self.ids[name], habits, self.device)

    def relate(self, tables: Any) -> None:
        """Adds the edges and the nodes of some tables of the other relations."""
        old = self.related
        ids = {name: old.ids.get(name) or [*map(str, range(n))] for name, n in old.sizes.items()}
        ids |= self.ids
        related = merged(old, read_tables(tables, ids, self.names, (), [], may_be_new=True))
        for name in self.sides:
            self.extend(name, ids[name])
        walked = {name: ids[name] for name in old.sizes}
        self.related = Related(related.edge_sets, {k: len(x) for k, x in walked.items()}, walked)

    def finish(self, model: Model, state: State, known: Tensor) -> Model:
        model = copy.copy(model)
        model._state, model._habits = state, self.habits
        sizes = [len(self.ids[name]) for name in model.node_types]
        ids, apart = self.ids if self.has_ids else None, None
        if timed := state.timed:
            state.base, apart = replace(timed, line=replace(timed.line, sizes=sizes)), timed.apart
        model._describe(model.node_types, sizes, ids, known, apart)
        return model


def add_edges(
    growing: Growing, data: Data | HeteroData, ids: Mapping[str, Ids] | None
) -> tuple[Tensor, dict[str, Any]]:
    """Reads a PyG object as the fit did. Returns its new tuples, with their columns."""
    model, habit = growing.model, growing.habits["edges"]
    names = habit["columns"]
    edge_type = tuple(habit["type"]) if isinstance(data, HeteroData) else None
    given = Relation(data, model.known if names is None else None, None, None, names or {})
    found = relation_of(given, edge_type, habit["weight"], habit["relations"])
    graphs = dict(cast(Mapping, found.graphs))
    if habit["relations"]:  # The last relations may have no edge here.
        graphs["relation"] = max(graphs["relation"], model.sizes[1])
    if ids is None and model.ids is not None:
        ids = getattr(data, "ids", None)
    add_graphs(growing, data, ids, {name: [nodes] for name, nodes in graphs.items()})
    growing.related = replaced(growing.related, found.related or Related(), ids or {})
    index = as_index(cast(Tensor, found.tuples), what="the edges").to(growing.device)
    columns = {role: x for role, x in found.columns.items() if x is not None and "val_" not in role}
    count, times = index.size(1), columns.pop("times", None)
    if timed := model._state.timed:
        had = torch.from_numpy(timed.line.matches(index, times)[1])
    else:
        had = TupleSet(model.known).find(index).cpu() >= 0
    columns = {role: check_column(x, count, role)[~had] for role, x in columns.items()}
    columns |= {} if times is None else {"times": as_times(times, count)[on_host(~had)]}
    return index[:, ~had.to(index.device)], columns


def add_graphs(
    growing: Growing,
    graphs: Any,
    ids: Mapping[str, Ids] | None,
    read: dict[str, list] | None = None,
) -> None:
    """Tables add to a type's graphs. Graphs without ids take their place. They may be ``read``."""
    model = growing.model
    if read is not None:
        entries = read
    elif isinstance(graphs, list | tuple) or not isinstance(graphs, Mapping):
        entries = {nodes.name: [nodes] for nodes in to_node_sets(graphs, model.node_types)}
    else:
        entries = entries_of(graphs, None)[1]
    for name, parts in entries.items():
        if name not in growing.sides:
            raise ValueError(f"there is no node type {name!r}; the types are {list(growing.sides)}")
        parts = [part for part in parts if part is not None]
        if all(has_ids(part) or isinstance(part, nx.Graph) for part in parts):
            growing.sides[name].warn_if_unused(pieces := growing.read(name, parts))
            for piece in pieces:
                growing.sides[name] = growing.sides[name].joined(piece)
            continue
        [nodes] = to_node_sets({name: parts[0] if len(parts) == 1 else parts})
        old, more = growing.sides[name].nodes, nodes.num_nodes - len(growing.ids[name])
        if more < 0:
            raise ValueError(
                f"{name} has {old.num_nodes} nodes, but its new graph {nodes.num_nodes}"
            )
        if more:
            growing.extend_by(
                name, more, as_ids(ids[name])[-more:] if ids and name in ids else None
            )
        # A count alone keeps the graphs, and a graph that the fit left out stays out.
        if not all(isinstance(part, Integral) for part in parts) and (
            old.parts or not model._state.training
        ):
            if model._state.training and [*map(type, nodes.parts)] != [*map(type, old.parts)]:
                raise ValueError(f"the graphs of {name} are not of the kinds that it was fitted to")
            growing.sides[name] = Side(nodes, features_of(graphs, model.node_types, nodes))


def graphs_of_an_old_file(growing: Growing, graphs: Any, ids: Mapping[str, Ids] | None) -> None:
    types = list(growing.sides)
    if graphs is None or (isinstance(graphs, Mapping) and not set(types) <= set(map(str, graphs))):
        raise ValueError(
            "this model is from a file of format 1, which holds no graphs. To update it, give "
            f"the whole graph of each of {', '.join(types)} again; later updates will not need them"
        )
    entries = entries_of(graphs, None)[1] if isinstance(graphs, Mapping) else {}
    for name, parts in entries.items():
        if name in types and all(has_ids(p) or isinstance(p, nx.Graph) or p is None for p in parts):
            files = [graph_file(p, name) for p in parts if p is not None]
            growing.extend(name, [text for file in files for text in file.ids])
            entries[name] = [
                len(growing.ids[name]),
                *(f.to_graph(growing.ids[name]) for f in files),
            ]
    add_graphs(growing, entries or graphs, ids)
