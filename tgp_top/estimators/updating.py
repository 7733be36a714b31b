"""A model with more nodes or more tuples, under the settings and the head that it has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._warn import warn
from tgp_top.estimators.base import Estimator
from tgp_top.estimators.growing_graphs import Piece
from tgp_top.estimators.stand_ins import fallback, stand_ins_of
from tgp_top.estimators.state import NewNodes, State, Training
from tgp_top.estimators.update_input import (
    Growing,
    Model,
    add_edges,
    add_graphs,
    edges_convention,
    graphs_of_an_old_file,
)
from tgp_top.estimators.update_tuples import News, added, check_removal, removed
from tgp_top.graphs import NodeSet
from tgp_top.graphs.convert import checked_adjacency, to_weights
from tgp_top.heads.bank_builder import BankBuilder
from tgp_top.heads.new_nodes import grown, rebuilt
from tgp_top.heads.scorer import HeadScorer
from tgp_top.inputs.forms import has_ids
from tgp_top.inputs.node_ids import as_ids
from tgp_top.io.messages import show_all
from tgp_top.routes import fit_route
from tgp_top.routes.options import RouteOptions
from tgp_top.routes.regression.route import released_regressor
from tgp_top.tuning.arguments import make_task
from tgp_top.tuning.leaks import without_relation, without_tuples
from tgp_top.tuples import TupleSet, as_index, mirror
from tgp_top.tuples.check import graph_label
from tgp_top.tuples.mirrors import mirror_copies
from tgp_top.tuples.observations import check_column, check_kind
from tgp_top.typing import Ids, Settings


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
        pieces.append(Piece("features", nodes, growing.encoded(name, features)))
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
    if timed := state.timed:
        line = growing.with_graphs(timed.line)
        return growing.finish(model, replace(state, base=replace(timed, line=line)), model._known)
    if isinstance(scorer := state.base, HeadScorer) and modes[0] in scorer.new_modes:
        state = replace(state, base=_with_new_rows(scorer, state, model))
    else:
        explored = torch.zeros(size, dtype=torch.bool, device=growing.device)
        explored[model.known[modes]] = True
        usable = ~state.blank(mode, size, growing.device)
        nodes, shares = stand_ins_of(side, pieces, explored, usable)
        shares = shares.to(model._planner.score(model.known[:, :1]))
        state.added = [*state.added, *(NewNodes(j, size, nodes, shares) for j in modes)]
    blank = state.blank(mode, side.nodes.num_nodes, growing.device)[size:].nonzero()[:, 0]
    if len(blank):
        cold = show_all([growing.ids[name][size + node] for node in blank.tolist()])
        warn(
            f"new nodes of {name} that are not similar to any other are cold, so their answers "
            f"follow popularity alone: {cold}"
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
    return replace(scorer, for_new=grown(for_new, task))


def _merged(
    model: Estimator, seen: Training, index: Tensor, given: Mapping[str, Any], gone: Tensor
) -> tuple[Tensor, dict[str, Tensor]]:
    """Rows that stand for the known tuples that stay, and then the new rows."""
    count = index.size(1)
    new = {role: check_column(x, count, role) for role, x in given.items() if x is not None}
    if count:
        check_kind(seen.kind, new.keys() - {"weights"})
    known, old = seen.rows(model.known)
    kept = TupleSet(mirror(gone, model.symmetric)).find(known) < 0
    if old or new:
        ones = torch.ones(len(kept) + count, dtype=torch.float64, device="cpu")
        old.setdefault("weights", ones[: len(kept)] * seen.weight_unit)
        new.setdefault("weights", ones[:count] * seen.row_weight)
    if (pair := model.symmetric) is not None:
        # All rows go one way round, so that a new one is not taken for an old one's mirror image.
        kept &= known[pair[0]] <= known[pair[1]]
        once = ~mirror_copies(on_host(index), pair, [on_host(x) for x in new.values()])
        new = {role: x[once] for role, x in new.items()}
        index = index[:, once]
        index[list(pair)] = index[list(pair)].sort(0).values
    columns = {role: torch.cat([x[kept.cpu()], new.get(role, x[:0])]) for role, x in old.items()}
    return torch.cat([known[:, kept], index], 1), columns


def scaled_settings(settings: Settings, growth: float) -> Settings:
    """For so many times the tuples. Two routes search for gamma times their number."""
    scales = "gamma" in settings and settings["route"] in ("spectral", "filter")
    return settings | ({"gamma": settings["gamma"] / growth} if scales else {})


def _with_events(
    model: Model,
    growing: Growing,
    has_graphs: bool,
    more: tuple[Tensor, Any],
    gone: tuple[Tensor, Any],
) -> Model:
    """``more`` are tuples and their columns, and ``gone`` tuples and any times."""
    state, line, seen = model._state, model._state.base.line, model._state.training
    if has_graphs:
        line = growing.with_graphs(line)
    if gone[0].size(1):
        marks, had = line.matches(*gone)
        check_removal(had, bool(marks.all()))
        line = line.without(marks)
    if more[0].size(1):
        line = line.with_events(*more, seen.weight_unit)
    seen = seen._replace(sides=growing.sides, related=growing.related)
    state = replace(state, base=replace(state.base, line=line), training=seen)
    if gone[0].size(1) or state.emptied:
        state.emptied = growing.emptied(gone[0], torch.from_numpy(line.events.index))
    return growing.finish(model, state, more[0][:, :0])


def update(model: Model, options: RouteOptions, news: News) -> Model:
    growing, state, types = Growing(model), model._state, model.node_types
    (gone, gone_at), graphs = removed(growing, news), news.graphs
    if (seen := state.training) is None:
        graphs_of_an_old_file(growing, graphs, news.ids)
        modes: list[int] = getattr(getattr(state.base, "softmax", None), "modes", [])
        mode = modes[0] if 0 < len(modes) < len(types) else None
        seen = Training(mode, "tuples", None, None, [0.0, 1.0], 1.0, 1.0, {})
    elif (convention := edges_convention(model, graphs)) is not None:
        edges = add_edges(growing, graphs, convention, news.ids)
        if news.tuples is None and edges[0].size(1):
            news = news._replace(tuples=edges[0], columns=edges[1])
    elif graphs is not None:
        add_graphs(growing, graphs, news.ids)
    if news.related is not None:
        growing.relate(news.related)
    tuples, given, weightless = added(growing, news)
    if state.timed:
        has_graphs = graphs is not None or news.related is not None
        return _with_events(model, growing, has_graphs, (tuples, given), (gone, gone_at))

    had, gone = TupleSet(model.known).find(gone) >= 0, torch.cat([gone, weightless], 1)
    index, columns = _merged(model, seen, tuples, given, gone)
    check_removal(had, index.size(1) == 0)
    nodes = {name: side.nodes for name, side in growing.sides.items()}
    given_as = types, model.symmetric, model.seed, growing.device, columns, growing.related
    task = make_task(nodes, index, None, seen.mode, *given_as)
    if graphs is not None and "head" in model.settings:  # The fit left out what is the relation.
        task = replace(without_relation(replace(task, mirrored=None)), mirrored=task.mirrored)
    growing.check_kinds(task.nodes)
    if gone.size(1):  # A graph or a relation that copies the tuples must lose them too.
        task = without_tuples(task, gone[:, TupleSet(task.train).find(gone) < 0])
    task = replace(task, units=(seen.units[0], seen.units[1]))  # The head's scale rests on them.
    settings = scaled_settings(model.settings, task.train.size(1) / model.known.size(1))
    if settings["route"] == "regression":  # More nodes must not change what the head learned on.
        settings.setdefault("regressor", released_regressor(state.fitted_sizes(model.sizes)))
    fit = fit_route(task, options.repeating(settings), model.progress)
    scorer = fit.scorer
    if isinstance(head := state.base, HeadScorer):
        scorer = rebuilt(head, task, scorer, BankBuilder(head.bank.rules))
    features = {name: side.features for name, side in growing.sides.items()}
    training = Training.of(task, None, features)
    training = training._replace(row_weight=seen.row_weight)
    if "weights" not in columns:
        training = training._replace(weight_unit=seen.weight_unit)
    state = State(scorer, [], fit.result, training, [], growing.emptied(gone, task.train))
    newer = growing.finish(model, state, task.train)
    newer.settings = settings
    return newer
