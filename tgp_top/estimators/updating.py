"""A model with more nodes or more tuples, under the settings and the head that it has."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeVar, cast

import networkx as nx
import torch
from torch import Tensor

from tgp_top._pyg import Data, HeteroData
from tgp_top.estimators.base import Estimator
from tgp_top.estimators.growth import Piece, Side, pieces_of
from tgp_top.estimators.ids import as_ids, entries_of, features_of
from tgp_top.estimators.named_input import graph_file
from tgp_top.estimators.related_input import merged, read_tables, replaced, with_ids
from tgp_top.estimators.stand_ins import fallback, stand_ins_of
from tgp_top.estimators.state import NewNodes, State, Training
from tgp_top.graphs import NodeSet, to_node_sets
from tgp_top.graphs.convert import checked_adjacency, to_weights
from tgp_top.graphs.precision import full_precision
from tgp_top.graphs.related import Related
from tgp_top.graphs.relation import Relation, relation_of
from tgp_top.heads.bank_builder import BankBuilder
from tgp_top.heads.new_nodes import grown, rebuilt
from tgp_top.heads.scorer import HeadScorer
from tgp_top.io.arguments import has_ids, read_named
from tgp_top.io.messages import show_all
from tgp_top.io.options import Roles
from tgp_top.io.sources import is_frame
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.routes import fit_route
from tgp_top.routes.options import Options
from tgp_top.routes.regression.route import released_regressor
from tgp_top.tuning.arguments import make_task
from tgp_top.tuples import TupleSet, as_index, check_index, mirror
from tgp_top.tuples.check import graph_label
from tgp_top.tuples.observations import check_column
from tgp_top.typing import Ids, Settings

Model = TypeVar("Model", bound=Estimator)


@dataclass
class Growing:
    """A model's node types, while nodes are added to them."""

    model: Estimator

    def __post_init__(self) -> None:
        model = self.model
        self.names, self.device = Vocabulary.of(model), model.known.device
        self.ids, self.habits = dict(self.names.ids), dict(model._habits)
        self.has_ids = model.ids is not None
        seen = model._state.training
        self.related = seen.related if seen else Related()
        self.sides = (
            dict(seen.sides)
            if seen
            else {name: Side(NodeSet(name, len(ids)), []) for name, ids in self.ids.items()}
        )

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
        model._describe(model.node_types, sizes, self.ids if self.has_ids else None, known)
        return model


def _positional_pieces(
    growing: Growing,
    mode: int,
    similarity: Any,
    features: Any,
    edges: Any,
    weights: Any,
    ids: Ids | None,
) -> list[Piece]:
    name, device = growing.model.node_types[mode], growing.device
    size, label = len(growing.ids[name]), graph_label(mode, growing.model.node_types)
    similarity = None if similarity is None else to_weights(similarity, "similarity").to(device)
    if similarity is not None and similarity.size(1) != size:
        raise ValueError(
            f"similarity must have a column for each of the {size} nodes of {label}, got shape "
            f"{list(similarity.shape)}"
        )
    edges = None if edges is None else as_index(edges, 2, "edges").to(device)
    counts = [
        len(x)
        for x in (similarity, features, None if ids is None else as_ids(ids))
        if x is not None
    ]
    count = counts[0] if counts else 1 if edges is None else max(0, int(edges.max()) + 1 - size)
    if features is not None and len(features) != count:
        raise ValueError(f"similarity has {count} rows, but features {len(features)}")
    nodes, pieces = growing.extend_by(name, count, ids), []
    if similarity is not None:
        rows = torch.nn.functional.pad(similarity, (0, count), value=torch.nan)
        pieces.append(Piece("matrix", nodes, rows))
    if features is not None:
        pieces.append(Piece("features", nodes, features))
    if edges is not None:
        graph = checked_adjacency(edges, weights, size + count, "edges")
        pieces.append(Piece("edges", graph.edge_index, graph.weight))
    return pieces


def add_nodes(
    model: Model,
    mode: int,
    similarity: Any,
    features: Any,
    edges: Any,
    weights: Any,
    ids: Ids | None,
) -> Model:
    growing, name, size = Growing(model), model.node_types[mode], model.sizes[mode]
    given = [part for part in (similarity, features, edges) if part is not None]
    if named := [part for part in given if has_ids(part) or isinstance(part, nx.Graph)]:
        if len(named) < len(given):
            raise ValueError("give the new nodes as tables with ids or as arrays, not as both")
        growing.extend(name, [] if ids is None else as_ids(ids))
        stated, pieces = len(growing.ids[name]), growing.read(name, named)
        if ids is not None and (others := growing.ids[name][stated:]):
            raise ValueError(f"the table has new ids that are not among ids: {show_all(others)}")
    else:
        pieces = _positional_pieces(growing, mode, similarity, features, edges, weights, ids)
    side, state = growing.sides[name], model._state
    if side.nodes.num_nodes == size:
        raise ValueError(f"there is no new node of {name}; update takes news of the present ones")
    for piece in pieces:
        side = side.joined(piece)
    growing.sides[name] = side

    modes = [j for j, other in enumerate(model.node_types) if other == name]
    state = replace(state, training=state.training and state.training._replace(sides=growing.sides))
    if isinstance(scorer := state.base, HeadScorer) and modes[0] in scorer.new_modes:
        state = replace(state, base=_with_new_rows(scorer, state, model))
    else:
        explored = torch.zeros(size, dtype=torch.bool, device=growing.device)
        explored[model.known[modes]] = True
        usable = ~state.blank(mode, size, growing.device)
        nodes, shares = stand_ins_of(side, pieces, explored, usable)
        shares = shares.to(model.score(model.known[:, :1]))
        state.added = [*state.added, *(NewNodes(j, size, nodes, shares) for j in modes)]
    blank = state.blank(mode, side.nodes.num_nodes, growing.device)[size:].nonzero()[:, 0]
    if len(blank):
        cold = show_all([growing.ids[name][size + node] for node in blank.tolist()])
        warnings.warn(
            f"new nodes of {name} that are not similar to any other are cold, so their answers "
            f"follow popularity alone: {cold}",
            stacklevel=3,
        )
    if len(blank) or state.priors:
        sizes = [len(growing.ids[other]) for other in model.node_types]
        state.priors = fallback(state, model.known, sizes)
    return growing.finish(model, state, model.known)


def _with_new_rows(scorer: HeadScorer, state: State, model: Estimator) -> HeadScorer:
    """With the nodes that have joined the state's graphs in the bank for new nodes."""
    seen, for_new = state.training, scorer.for_new
    assert seen is not None and for_new is not None
    sizes = zip(model.node_types, for_new.bank.sizes, strict=True)
    nodes = {name: NodeSet(name, size) for name, size in sizes}
    for name in (model.node_types[j] for j in scorer.new_modes):
        nodes[name] = seen.sides[name].nodes
    task = seen.task(model.known, [nodes[other] for other in model.node_types], model.symmetric)
    with full_precision(task.device):
        return replace(scorer, for_new=grown(for_new, task))


def _add_edges(
    growing: Growing, data: Data | HeteroData, ids: Mapping[str, Ids] | None
) -> tuple[Tensor, dict[str, Any]]:
    """Reads a PyG object as the fit did. Returns its new tuples, with their columns."""
    model, habit = growing.model, growing.habits["edges"]
    names, edge_type = (
        habit["columns"],
        tuple(habit["type"]) if isinstance(data, HeteroData) else None,
    )
    given = Relation(data, model.known if names is None else None, None, None, names or {})
    found = relation_of(given, edge_type, habit["weight"], habit["relations"])
    graphs = dict(cast(Mapping, found.graphs))
    if habit["relations"]:  # The last relations may have no edge here.
        graphs["relation"] = max(graphs["relation"], model.sizes[1])
    ids = ids or getattr(data, "ids", None) if model.ids is not None else ids
    _add_graphs(growing, data, ids, {name: [nodes] for name, nodes in graphs.items()})
    related = with_ids(replaced(growing.related, found.related or Related()), ids)
    growing.related = cast(Related, related)
    index = as_index(cast(Tensor, found.tuples), what="the edges").to(growing.device)
    new = TupleSet(model.known).find(index) < 0
    columns = {role: x for role, x in found.columns.items() if x is not None and "val_" not in role}
    return index[:, new], {k: check_column(x, len(new), k)[new.cpu()] for k, x in columns.items()}


def _add_graphs(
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
            growing.extend_by(name, more, None if ids is None else as_ids(ids[name])[-more:])
        # A count alone keeps the graphs, and a graph that the fit left out stays out.
        if not all(isinstance(part, Integral) for part in parts) and (
            old.parts or not model._state.training
        ):
            if model._state.training and [*map(type, nodes.parts)] != [*map(type, old.parts)]:
                raise ValueError(f"the graphs of {name} are not of the kinds that it was fitted to")
            growing.sides[name] = Side(nodes, features_of(graphs, model.node_types, nodes))


def _graphs_of_an_old_file(growing: Growing, graphs: Any, ids: Mapping[str, Ids] | None) -> None:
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
    _add_graphs(growing, entries or graphs, ids)


def _merged(
    model: Estimator, seen: Training, index: Tensor, given: Mapping[str, Any]
) -> tuple[Tensor, dict[str, Tensor]]:
    """The known tuples and the new ones, whose labels, values and weights replace the old."""
    count, known = index.size(1), model.known
    new = {role: check_column(x, count, role) for role, x in given.items() if x is not None}
    if seen.kind == "tuples" and "labels" in new and new["labels"].all():
        del new["labels"]
    if count and (odd := (new.keys() - {"weights"}) ^ ({seen.kind} - {"tuples"})):
        what = "true tuples alone" if seen.kind == "tuples" else seen.kind
        fault = f"need {what} too" if seen.kind in odd else f"cannot have {min(odd)}; fit again"
        raise ValueError(f"the model was fitted to {what}, so the new tuples {fault}")
    kept = TupleSet(mirror(index, model.symmetric)).find(known) < 0
    ones = torch.ones(known.size(1) + count, dtype=torch.float64, device="cpu")
    old = {} if seen.targets is None else {seen.kind: seen.targets.cpu()}
    if seen.weights is not None or "weights" in new:
        weights = ones[: known.size(1)] if seen.weights is None else seen.weights.cpu()
        old["weights"] = weights.double() * seen.weight_unit
        new.setdefault("weights", ones[:count] * seen.weight_unit)
    columns = {role: torch.cat([x[kept.cpu()], new.get(role, ones[:0])]) for role, x in old.items()}
    return torch.cat([known[:, kept], index], 1), columns


def scaled_settings(settings: Settings, growth: float) -> Settings:
    """For so many times the tuples. Two routes search for gamma times their number."""
    scales = "gamma" in settings and settings["route"] in ("spectral", "filter")
    return settings | ({"gamma": settings["gamma"] / growth} if scales else {})


def update(
    model: Model,
    options: Options,
    tuples: Any,
    given: Mapping[str, Any],
    roles: Roles,
    graphs: Any,
    ids: Mapping[str, Ids] | None,
    related: Any,
) -> Model:
    growing, state, types = Growing(model), model._state, model.node_types
    if (seen := state.training) is None:
        _graphs_of_an_old_file(growing, graphs, ids)
        modes: list[int] = getattr(getattr(state.base, "softmax", None), "modes", [])
        mode = modes[0] if 0 < len(modes) < len(types) else None
        seen = Training(mode, "tuples", None, None, [0.0, 1.0], 1.0, {})
    elif isinstance(graphs, Data | HeteroData) and "edges" in growing.habits:
        edges = _add_edges(growing, graphs, ids)
        if tuples is None and edges[0].size(1):
            tuples, given = edges
    elif graphs is not None:
        _add_graphs(growing, graphs, ids)
    if related is not None:
        growing.relate(related)
    if is_frame(tuples) and len(tuples) == 0:
        tuples, given = None, {}
    elif has_ids(tuples):
        file = read_named(replace(growing.names, ids=growing.ids), tuples, "add", given, roles)
        for name in file.missing:
            growing.extend(name, file.ids[name])
        tuples, given = file.listed_index, file.columns
    elif roles.columns or roles.threshold:
        raise ValueError("columns and threshold need a frame of tuples")
    sizes = [len(growing.ids[name]) for name in types]
    tuples = (
        model.known[:, :0] if tuples is None else check_index(tuples, sizes, types, what="tuples")
    )
    index, columns = _merged(model, seen, tuples.to(growing.device), given)

    nodes = {name: side.nodes for name, side in growing.sides.items()}
    task = make_task(
        nodes,
        index,
        None,
        seen.mode,
        types,
        model.symmetric,
        model.seed,
        growing.device,
        columns,
        growing.related,
    )
    task = replace(task, units=(seen.units[0], seen.units[1]))  # The head's scale rests on them.
    settings = scaled_settings(model.settings, task.train.size(1) / model.known.size(1))
    if settings["route"] == "regression":  # More nodes must not change what the head learned on.
        settings.setdefault("regressor", released_regressor(state.fitted_sizes(model.sizes)))
    with full_precision(task.device):
        fit = fit_route(task, options.repeating(settings), model.progress)
        scorer = fit.scorer
        if isinstance(head := state.base, HeadScorer):
            scorer = rebuilt(head, task, scorer, BankBuilder(head.bank.rules))
    features = {name: side.features for name, side in growing.sides.items()}
    training = Training.of(task, columns.get("weights"), features)
    if "weights" not in columns:
        training = training._replace(weight_unit=seen.weight_unit)
    newer = growing.finish(model, State(scorer, [], fit.result, training, []), task.train)
    newer.settings = settings
    return newer
