"""The graphs, other relations and ids that a model is given after its fit."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar, cast

import networkx as nx
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._pyg import Data, HeteroData, TemporalData
from tgp_top._times import as_times
from tgp_top.arguments import (
    as_ids,
    clues_in,
    entries_of,
    graph_file,
    has_ids,
    merged,
    positions_of,
    pyg_objects,
    read_relation,
    read_tables,
    replaced,
    with_clues,
)
from tgp_top.data import NodeSet, Related, Relation, as_index, as_numbers, check_column
from tgp_top.io.messages import described
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.estimator import Estimator
from tgp_top.model.growing_graphs import Piece, Side, pieces_of
from tgp_top.model.own_evidence import distances, given_again
from tgp_top.model.state import State
from tgp_top.model.storage.migrations import guessed_edges
from tgp_top.terms import Timeline
from tgp_top.typing import Ids

Model = TypeVar("Model", bound=Estimator)


@dataclass
class Growing:
    """A model's node types, while nodes are added to them."""

    model: Estimator

    def __post_init__(self) -> None:
        model = self.model
        self.names = Vocabulary.of(model)
        self.device = model._device
        self.ids = dict(self.names.ids)
        self.conventions = dict(model._conventions)
        self.has_ids = model.ids is not None
        self.notes = list[str]()
        self.related = model._state.training.related
        self.sides = dict(model._state.training.sides)
        self.extra = dict(model._extra)

    def give_again(self, extra: Mapping | None, graphs: Any) -> None:
        """Takes some of the fit's extra evidence for the present nodes, and any positions."""
        types = self.model.node_types
        moved = distances(positions_of(graphs, types), types)
        given = {title: each for title, each in moved.items() if title in self.extra}
        sizes = [len(self.ids[name]) for name in types]
        found = given_again(
            self.model, given | dict(extra or {}), sizes, self.ids if self.has_ids else None
        )
        for title in given:  # The head has learned on these scales.
            vars(found[title]).update(
                spacing=self.extra[title].spacing, span=self.extra[title].span
            )
        self.extra |= found

    def with_graphs(self, line: Timeline) -> Timeline:
        """Its snapshots get no node that only events have, since those may come later."""
        found = {}
        for old in line.task.nodes:
            side = self.sides[old.name]
            joined = [
                (~side.nodes.isolated(self.device)).nonzero()[:, 0],
                *self.related.nodes_of(old.name),
            ]
            found[old.name] = side.nodes.padded(
                max([old.num_nodes, *(int(x.max()) + 1 for x in joined if len(x))])
            )
        self.check_kinds([*found.values()])
        return line.with_graphs([found[name] for name in self.model.node_types], self.related)

    def note(self, label: str, file: Any) -> None:
        self.notes += described(label, file.summary, file.notes)

    def _file_conventions(self, name: str) -> Sequence[Mapping]:
        return self.conventions.get("graphs", {}).get(name, [])

    def encoded(self, name: str, features: Any) -> Any:
        """An array of features, treated as the fit's table of them was."""
        conventions = [each for each in self._file_conventions(name) if "encoding" in each]
        if len(conventions) != len(self.sides[name].nodes.features) or not conventions:
            return features
        from tgp_top.io.graphs.feature_encoding import encode_array

        numbers = as_numbers(features, "features").cpu().double()
        return torch.from_numpy(encode_array(numbers.numpy(), conventions[0]["encoding"], name))

    def extend(self, name: str, ids: Sequence[str]) -> None:
        """Adds the ids that a type lacks."""
        present = set(self.ids[name])
        fresh = [text for text in dict.fromkeys(ids) if text not in present]
        if fresh:
            self.ids[name] = [*self.ids[name], *fresh]
            self.has_ids |= fresh != [*map(str, range(len(present), len(self.ids[name])))]
            self.sides[name] = self.sides[name].padded(len(self.ids[name]))

    def extend_by(self, name: str, count: int, ids: Ids | None) -> Tensor:
        """Adds so many nodes, and returns their numbers."""
        size = len(self.ids[name])
        if ids is not None and self.model.ids is None:
            raise ValueError("this model was fitted without ids, so new nodes take none")
        numbered = ids is None and (self.model.ids is None or self.conventions.get("numbered"))
        if numbered:
            taken = set(self.ids[name])
            free = [text for text in map(str, range(size, 2 * size + count)) if text not in taken]
            ids = free[:count]
        given = [] if ids is None else as_ids(ids)
        self.extend(name, given)
        if not len(given) == len(self.ids[name]) - size == count:
            raise ValueError(f"ids must give each of the {count} new nodes a new id")
        return torch.arange(size, size + count, device=self.device)

    def read(self, name: str, parts: Sequence[Any]) -> list[Piece]:
        """Reads frames, files and networkx graphs, and adds their new nodes."""
        conventions = self._file_conventions(name)
        files = [graph_file(part, name, self.ids, conventions, self.ids[name]) for part in parts]
        for file in files:
            self.note(name, file)
            self.extend(name, file.ids)
        if self.model.settings.get("matching"):
            clues = [clues_in(file, self.ids[name]) for file in files]
            self.sides[name] = Side(with_clues(self.sides[name].nodes, clues, None))
        return pieces_of(files, self.ids[name], conventions, self.device)

    def relate(self, tables: Any) -> None:
        """Adds the edges and the nodes of some tables of the other relations."""
        old = self.related
        ids = {name: old.ids.get(name) or [*map(str, range(n))] for name, n in old.sizes.items()}
        ids |= self.ids
        related = merged(old, read_tables(tables, ids, self.names, (), self.notes, may_be_new=True))
        for name in self.sides:
            self.extend(name, ids[name])
        walked = {name: ids[name] for name in old.sizes}
        self.related = Related(related.edge_sets, {k: len(x) for k, x in walked.items()}, walked)

    def check_kinds(self, nodes: Sequence[NodeSet]) -> None:
        """A head weighs each of a type's graphs apart."""
        seen = self.model._state.training
        for each in nodes if seen.has_graphs else ():
            if [*map(type, each.parts)] != [*map(type, seen.sides[each.name].nodes.parts)]:
                raise ValueError(
                    f"the graphs of {each.name} are not of the kinds that it was fitted to"
                )

    def emptied(self, gone: Tensor, rest: Tensor) -> dict[str, Tensor]:
        """Of the nodes of removed tuples and those emptied before, the ones that neither the
        ``rest`` of the tuples nor any graph or relation has."""
        found = {}
        types = self.model.node_types
        for name, side in self.sides.items():
            modes = [mode for mode, other in enumerate(types) if other == name]
            nodes = torch.cat([*gone[modes], self.model._state.emptied.get(name, gone[0, :0])])
            if len(nodes):
                alone = side.nodes.isolated(self.device)
                alone[torch.cat([*rest[modes].to(nodes), *self.related.nodes_of(name)])] = False
                found[name] = nodes[alone[nodes]].unique()
        return {name: nodes for name, nodes in found.items() if len(nodes)}

    def finish(self, model: Model, state: State, known: Tensor) -> Model:
        model = copy.copy(model)
        model._state = state
        model._conventions = self.conventions
        model._extra = self.extra
        notes = [note if note[0] == " " else f"later, {note}" for note in self.notes]
        model.notes = [*model.notes[: model._notes_of_fit], *notes]
        sizes = [len(self.ids[name]) for name in model.node_types]
        model._describe(model.node_types, sizes, self.ids if self.has_ids else None, known)
        return model


def edges_convention(model: Estimator, data: Any) -> Mapping[str, Any] | None:
    """How the fit read the edges of a PyG object like this one, if it did."""
    if not isinstance(data, Data | HeteroData | TemporalData):
        return None
    convention = model._conventions.get("edges")
    if convention is None:
        return guessed_edges(data, model.node_types, model.known)
    return convention if convention["type"] else None


def add_edges(
    growing: Growing, data: Any, convention: Mapping[str, Any], ids: Mapping[str, Ids] | None
) -> tuple[Tensor, dict[str, Any]]:
    """Reads a PyG object as the fit did. Returns its new tuples, with their columns."""
    model = growing.model
    names = convention["columns"]
    edge_type = tuple(convention["type"]) if isinstance(data, HeteroData) else None
    given = Relation(data, model.known if names is None else None, None, None, names or {})
    found, notes = read_relation(given, edge_type, convention["weight"], convention["relations"])
    graphs = dict(cast(Mapping, found.graphs))
    growing.notes = [*growing.notes, *notes]
    if "relation" in graphs and len(model.sizes) == 3:  # The last ones may have no edge here.
        graphs["relation"] = max(graphs["relation"].num_nodes, model.sizes[1])
    if ids is None and model.ids is not None:
        ids = getattr(data, "ids", None)
    add_graphs(growing, data, ids, {name: [nodes] for name, nodes in graphs.items()})
    growing.related = replaced(growing.related, found.related or Related(), ids or {})
    index = as_index(cast(Tensor, found.tuples), what="the edges").to(growing.device)
    columns = {role: x for role, x in found.columns.items() if x is not None and "val_" not in role}
    count = index.size(1)
    times = columns.pop("times", None)
    context: Any = columns.pop("context", None)
    had = model._own_tuples.has(index, times).cpu()
    kept = model._own_tuples.kept_by(index, times, model.symmetric)
    if 2 * kept.sum() < len(kept):
        raise ValueError(
            f"graphs has only {kept.sum():,} of the model's {len(kept):,} links, so it is no later "
            "state of the fit's graph. Pass new links as tuples, and fit again for another graph"
        )
    columns = {role: check_column(x, count, role)[~had] for role, x in columns.items()}
    columns |= {} if times is None else {"times": as_times(times, count)[on_host(~had)]}
    columns |= {} if context is None else {"context": context[on_host(~had)]}
    return index[:, ~had.to(index.device)], columns


def _node_sets(growing: Growing, graphs: Any, types: list[str]) -> Mapping[str, NodeSet]:
    """Graphs without ids, read as the fit read its own."""
    weight = growing.conventions.get("edges", {}).get("weight", "auto")
    stores = [store for _, data in pyg_objects(graphs, types) for store in data.stores]
    if weight != "auto" and not any(weight in store for store in stores):
        weight = None  # The attribute was one of another graph.
    times = {"times": ()} if growing.model._state.past else {}
    relations = "none" if growing.model.settings.get("matching") else None  # Those are read apart.
    found, notes = read_relation(
        Relation(graphs, growing.model._known, types, None, times), None, weight, relations
    )
    growing.notes += notes
    return cast(Mapping[str, NodeSet], found.graphs)


def add_graphs(
    growing: Growing,
    graphs: Any,
    ids: Mapping[str, Ids] | None,
    read: dict[str, list] | None = None,
) -> None:
    """Tables add to a type's graphs. Graphs without ids take their place. They may be ``read``."""
    model = growing.model
    if isinstance(graphs, list | tuple) and len(graphs) != len(model.node_types):
        raise ValueError(f"there are {len(graphs)} graphs, but the model has {len(model.sizes)}")
    types = [*dict.fromkeys(model.node_types)]
    entries = read or entries_of(graphs, model.node_types)[1]
    if not (read or isinstance(graphs, Mapping | list | tuple)):
        entries = {name: [each] for name, each in _node_sets(growing, graphs, types).items()}
    for name, parts in entries.items():
        if name not in growing.sides:
            raise ValueError(f"there is no node type {name!r}; the types are {list(growing.sides)}")
        parts = [part for part in parts if part is not None]
        if all(has_ids(part) or isinstance(part, nx.Graph) for part in parts):
            pieces = growing.read(name, parts)
            growing.sides[name].warn_if_unused(pieces)
            for piece in pieces:
                growing.sides[name] = growing.sides[name].joined(piece)
            continue
        nodes = _node_sets(growing, {name: parts[0] if len(parts) == 1 else parts}, [name])[name]
        if model.settings.get("matching"):
            nodes = with_clues(nodes, parts, growing.conventions["edges"]["relations"])
        nodes = nodes.without(growing.conventions.get("memorised", {}).get(name, ()))
        old = growing.sides[name].nodes
        more = nodes.num_nodes - len(growing.ids[name])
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
            old.parts or not model._state.training.has_graphs
        ):
            growing.sides[name] = Side(nodes.to(growing.device, torch.float32))


def add_all_graphs(growing: Growing, graphs: Any, ids: Mapping[str, Ids] | None) -> None:
    """For a model that has kept none."""
    types = list(growing.sides)
    if graphs is None or (isinstance(graphs, Mapping) and not set(types) <= set(map(str, graphs))):
        raise ValueError(
            "this model is from a file of format 1, which holds no graphs. To update it, give "
            f"the whole graph of each of {', '.join(types)} again; later updates will not need them"
        )
    entries = entries_of(graphs, None)[1] if isinstance(graphs, Mapping) else {}
    for name, parts in entries.items():
        if name in types and all(has_ids(p) or isinstance(p, nx.Graph) or p is None for p in parts):
            files = [graph_file(p, name, types) for p in parts if p is not None]
            growing.extend(name, [text for file in files for text in file.ids])
            entries[name] = [
                len(growing.ids[name]),
                *(f.to_graph(growing.ids[name]) for f in files),
            ]
    add_graphs(growing, entries or graphs, ids)
