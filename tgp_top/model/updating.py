"""A model with more nodes or more tuples, under the settings and the head that it has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top.arguments import as_ids, has_ids
from tgp_top.data import (
    Events,
    Task,
    TupleSet,
    as_events,
    as_index,
    check_column,
    check_kind,
    checked_adjacency,
    graph_label,
    mirror,
    mirror_copies,
    to_weights,
    without_relation,
    without_tuples,
)
from tgp_top.io.messages import show_all
from tgp_top.model.estimator import Estimator
from tgp_top.model.fitting import Fitted
from tgp_top.model.growing_graphs import Piece
from tgp_top.model.new_nodes import NewNodeScorer
from tgp_top.model.stand_ins import NewNodes, StandIns, fallback, stand_ins_of
from tgp_top.model.state import State, Training
from tgp_top.model.update_input import (
    Growing,
    Model,
    add_all_graphs,
    add_edges,
    add_graphs,
    edges_convention,
)
from tgp_top.model.update_tuples import NewRows, News, added, check_removal, removed
from tgp_top.terms import RouteOptions, Visible, fit_route, released_regressor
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
    name = growing.model.node_types[mode]
    device = growing.device
    size = len(growing.ids[name])
    label = graph_label(mode, growing.model.node_types)
    if similarity is not None:
        similarity = to_weights(similarity, "similarity").float().to(device)
    if similarity is not None and similarity.size(1) != size:
        raise ValueError(
            f"similarity must have a column for each of the {size} nodes of {label}, got shape "
            f"{list(similarity.shape)}"
        )
    edges = None if edges is None else as_index(edges, 2, "edges").cpu()
    counts = [
        np.shape(x)[0]
        for x in (similarity, features, None if ids is None else as_ids(ids))
        if x is not None
    ]
    count = counts[0] if counts else 1 if edges is None else max(0, int(edges.max()) + 1 - size)
    if features is not None and np.shape(features)[0] != count:
        raise ValueError(f"similarity has {count} rows, but features {np.shape(features)[0]}")
    nodes = growing.extend_by(name, count, ids)
    pieces = []
    if similarity is not None:
        rows = torch.nn.functional.pad(similarity, (0, count), value=torch.nan)
        pieces.append(Piece("matrix", nodes, rows))
    if features is not None:
        pieces.append(Piece("features", nodes, growing.encoded(name, features)))
    if edges is not None:
        graph = checked_adjacency(edges, weights, size + count, "edges").to(device, torch.float32)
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
    if model.settings.get("matching"):
        raise ValueError("new nodes change a whole matching, so give them to update(graphs=)")
    growing = Growing(model)
    name = model.node_types[mode]
    size = model.sizes[mode]
    given = [part for part in (similarity, features, edges) if part is not None]
    named = [part for part in given if has_ids(part) or isinstance(part, nx.Graph)]
    if named:
        if len(named) < len(given):
            raise ValueError("give the new nodes as tables with ids or as arrays, not as both")
        growing.extend(name, [] if ids is None else as_ids(ids))
        stated = len(growing.ids[name])
        pieces = growing.read(name, named)
        if ids is not None and (others := growing.ids[name][stated:]):
            raise ValueError(f"the table has new ids that are not among ids: {show_all(others)}")
    else:
        pieces = _positional_pieces(growing, mode, similarity, features, edges, weights, ids)
    side = growing.sides[name]
    state = model._state
    if side.nodes.num_nodes == size:
        raise ValueError(f"there is no new node of {name}; update takes news of the present ones")
    for piece in pieces:
        side = side.joined(piece)
    growing.sides[name] = side

    modes = [j for j, other in enumerate(model.node_types) if other == name]
    state = replace(state, training=state.training._replace(sides=growing.sides))
    sizes = [len(growing.ids[other]) for other in model.node_types]
    scorer = state.scorer
    outer = scorer if isinstance(scorer, StandIns) else StandIns(scorer, sizes, [], [])
    outer = replace(outer, sizes=sizes)
    if isinstance(outer.inner, NewNodeScorer) and modes[0] in outer.inner.modes:
        outer.inner = _grown(outer.inner, state.training, model)
    else:
        explored = torch.zeros(size, dtype=torch.bool, device=growing.device)
        explored[model.known[modes]] = True
        nodes, shares = stand_ins_of(side, pieces, explored, ~state.blank(mode, growing.device))
        shares = shares.to(model._usual_score(model.known[:, :1]))
        outer.added = [*outer.added, *(NewNodes(j, size, nodes, shares) for j in modes)]
    state.scorer = outer
    blank = state.blank(mode, growing.device)[size:].nonzero()[:, 0]
    if len(blank):
        cold = show_all([growing.ids[name][size + node] for node in blank.tolist()])
        warn(
            f"new nodes of {name} that are not similar to any other are cold, so their answers "
            f"follow popularity alone: {cold}"
        )
    if len(blank) or outer.priors:
        outer.priors = fallback(outer.inner, model._own_tuples, sizes)
    state.scorer = outer if outer.added or outer.priors else outer.inner
    return growing.finish(model, state, model.known)


def _grown(scorer: NewNodeScorer, seen: Training, model: Estimator) -> NewNodeScorer:
    """With the nodes that have joined the graphs of the types whose new nodes it has learned."""
    sizes = zip(model.node_types, scorer.sizes, strict=True)
    nodes = {name: seen.sides[name].nodes.with_parts([], []).padded(size) for name, size in sizes}
    for name in (model.node_types[mode] for mode in scorer.modes):
        nodes[name] = seen.sides[name].nodes
    by_mode = [nodes[name] for name in model.node_types]
    return scorer.grown(
        replace(seen.task(model.known, by_mode, model.symmetric), extra=model._extra)
    )


def _merged(
    model: Estimator, seen: Training, index: Tensor, given: Mapping[str, Any], gone: Tensor
) -> tuple[Tensor, dict[str, Tensor]]:
    """Rows that stand for the known tuples that stay, and then the new rows."""
    count = index.size(1)
    new = {role: check_column(x, count, role) for role, x in given.items() if role != "context"}
    if count:
        check_kind(seen.kind, new.keys() - {"weights"})
    known, old = seen.rows(model.known)
    kept = TupleSet(mirror(gone, model.symmetric)).find(known) < 0
    if old or new:
        ones = torch.ones(len(kept) + count, dtype=torch.float64, device="cpu")
        old.setdefault("weights", ones[: len(kept)] * seen.weight_unit)
        new.setdefault("weights", ones[:count] * seen.row_weight)
    pair = model.symmetric
    if pair is not None:
        # All rows go one way round, so that a new one is not taken for an old one's mirror image.
        kept &= known[pair[0]] <= known[pair[1]]
        once = ~mirror_copies(on_host(index), pair, [on_host(x) for x in new.values()])
        new = {role: x[once] for role, x in new.items()}
        index = index[:, once]
        index[list(pair)] = index[list(pair)].sort(0).values
    columns = {role: torch.cat([x[kept.cpu()], new.get(role, x[:0])]) for role, x in old.items()}
    return torch.cat([known[:, kept], index], 1), columns


def _rows(model: Estimator, seen: Training, more: NewRows, gone: Tensor) -> Events | None:
    """Those with a context that stay, and the new ones."""
    if seen.context is None:
        return None
    old = torch.from_numpy(seen.context.index)
    rows = seen.context[on_host(TupleSet(mirror(gone.cpu(), model.symmetric)).find(old) < 0)]
    if not more.columns:
        return rows
    ticks = np.zeros(more.tuples.size(1))
    return rows.joined(
        as_events(more.tuples, ticks, model.symmetric, more.columns, seen.row_weight)
    )


def scaled_settings(settings: Settings, growth: float) -> Settings:
    """For so many times the tuples. Two routes search for gamma times their number."""
    scales = "gamma" in settings and settings["route"] in ("spectral", "filter")
    return settings | ({"gamma": settings["gamma"] / growth} if scales else {})


def refitted(model: Estimator, options: RouteOptions, task: Task) -> Fitted:
    """To another task, under the model's settings and with all that it has learned."""
    settings = scaled_settings(model.settings, max(1, task.train.size(1)) / model.known.size(1))
    scorer = model._state.scorer
    if settings["route"] == "regression":  # More nodes must not change what the head learned on.
        settings.setdefault("regressor", released_regressor(scorer.main.sizes))
    fit = fit_route(task, options.repeating(settings), model.progress)
    return Fitted(scorer.rebuilt(Visible(task, lambda _: fit.scorer)), settings, fit.result)


def _with_events(
    model: Model, growing: Growing, news: News, more: NewRows, gone: tuple[Tensor, Any]
) -> Model:
    """``gone`` are tuples and any times."""
    state = model._state
    line = state.past.line.with_extra(growing.extra)
    has_added_nodes = state.scorer is not state.scorer.main
    if news.graphs is not None or news.related is not None or has_added_nodes:
        line = growing.with_graphs(line)
    if gone[0].size(1):
        marks, had = line.past.matches(*gone)
        check_removal(had, bool(marks.all()))
        line = line.past.without(marks)
    if more.tuples.size(1):
        line = line.past.with_events(more.tuples, more.columns, state.training.weight_unit)
    line = replace(line, sizes=[len(growing.ids[name]) for name in model.node_types])
    seen = state.training._replace(sides=growing.sides, related=growing.related)
    state = replace(state, scorer=replace(state.scorer.main, inner=line), training=seen)
    if gone[0].size(1) or state.emptied:
        state.emptied = growing.emptied(gone[0], torch.from_numpy(line.events.index))
    return growing.finish(model, state, more.tuples[:, :0])


def _warn_of_rivals(pairs: Tensor, new: Tensor) -> None:
    if any((old.bincount()[nodes] > 1).any() for old, nodes in zip(pairs, new, strict=True)):
        warn("a new pair gives a node a second partner. To replace a pair, pass the old as remove=")


def update(model: Model, options: RouteOptions, news: News) -> Model:
    growing = Growing(model)
    seen = model._state.training
    gone, gone_at = removed(growing, news)
    graphs = news.graphs
    convention = edges_convention(model, graphs)
    if not seen.has_graphs:
        add_all_graphs(growing, graphs, news.ids)
    elif convention is not None:
        edges = add_edges(growing, graphs, convention, news.ids)
        if news.tuples is None and edges[0].size(1):
            news = news._replace(tuples=edges[0], columns=edges[1])
    elif graphs is not None:
        add_graphs(growing, graphs, news.ids)
    if news.related is not None:
        growing.relate(news.related)
    more = added(growing, news)
    growing.give_again(news.extra, graphs)
    if model._state.past:
        return _with_events(model, growing, news, more, (gone, gone_at))

    had = model._own_tuples.has(gone, None)
    gone = torch.cat([gone, more.weightless], 1)
    index, columns = _merged(model, seen, more.tuples, more.columns, gone)
    check_removal(had, index.size(1) == 0)
    nodes = {name: side.nodes for name, side in growing.sides.items()}
    task = model._task(nodes, index, columns, growing.related)
    if graphs is not None and "head" in model.settings:  # The fit left out what is the relation.
        task = replace(without_relation(replace(task, mirrored=None)), mirrored=task.mirrored)
    growing.check_kinds(task.nodes)
    if model.settings.get("matching") and more.tuples.size(1):
        _warn_of_rivals(task.train, more.tuples)
    if gone.size(1):  # A graph or a relation that copies the tuples must lose them too.
        task = without_tuples(task, gone[:, TupleSet(task.train).find(gone) < 0])
    task = replace(task, extra=growing.extra, rows=_rows(model, seen, more, gone))
    scorer, settings, result = refitted(model, options, task)
    training = Training.of(task)._replace(row_weight=seen.row_weight)
    if "weights" not in columns:
        training = training._replace(weight_unit=seen.weight_unit)
    state = State(scorer, result, training, growing.emptied(gone, task.train))
    newer = growing.finish(model, state, task.train)
    newer.settings = settings
    return newer
