"""A fitted model's settings, rules and head, on other nodes."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from tgp_top._memory import require_memory
from tgp_top._notices import warn
from tgp_top._pyg import Data, HeteroData, TemporalData
from tgp_top.arguments import Resolved, read_fit
from tgp_top.data import (
    Adjacency,
    NodeSet,
    Related,
    Relation,
    as_index,
    check_column,
    check_kind,
    cosines,
    similarity_graph,
    without_relation,
)
from tgp_top.io.messages import show
from tgp_top.model.estimator import Estimator
from tgp_top.model.own_evidence import with_extra
from tgp_top.model.state import State, Training
from tgp_top.model.update_input import Model
from tgp_top.model.update_tuples import News
from tgp_top.model.updating import refitted
from tgp_top.terms import TYPED, RouteOptions

_NEIGHBORS = 10


def _relation_type(model: Estimator) -> str | None:
    """The node type of any relations. Rules and heads know those by their numbers."""
    types = model.node_types
    knows = TYPED in model.settings.get("bank", {}).get("kernels", ()) or model._state.past
    is_triples = knows and len(types) == 3 and len({*types}) == 2
    return next((x for x in types if is_triples and types.count(x) == 1), None)


def _read(model: Estimator, news: News) -> Resolved:
    """Under the conventions of the fit. Its relations keep their ids."""
    conventions = model._conventions
    edges = conventions.get("edges") or {"type": None, "weight": "auto", "relations": None}
    graphs = dict.fromkeys(model.node_types) if news.graphs is None else news.graphs
    is_whole = isinstance(graphs, Data | TemporalData) or (
        isinstance(graphs, HeteroData) and edges["type"]
    )
    named = (edges.get("columns") or {}) if news.tuples is None else {}
    columns = named | {role: x for role, x in news.columns.items() if x is not None}
    types = None if is_whole else model.node_types
    symmetric = model.symmetric
    given = Relation(
        graphs,
        news.tuples,
        types,
        symmetric,
        columns,
        matching=model.settings.get("matching", False),
    )
    if news.tuples is None and not is_whole:
        raise ValueError("on needs the known tuples among the other nodes, or a Data with edges")
    ids = dict(news.ids or {})
    relation = _relation_type(model)
    if isinstance(graphs, Mapping):
        for name in {*map(str, graphs)} - {*model.node_types}:
            raise ValueError(f"there is no node type {name!r}; the modes are {model.node_types}")
        given = given._replace(graphs={**dict.fromkeys(model.node_types), **graphs})
        if relation and model.ids and not isinstance(news.tuples, Tensor):
            ids.setdefault(relation, model.ids[relation])
    edge_type = (*edges["type"],) if isinstance(graphs, HeteroData) and edges["type"] else None
    return read_fit(
        given,
        None,
        ids or None,
        replace(news.roles, conventions=conventions),
        edge_type=edge_type,
        edge_weight=edges["weight"],
        relations=edges["relations"],
        related=news.related,
    )


def _alike(old: NodeSet, new: NodeSet) -> NodeSet:
    """With parts of the kinds that the head has weights for. The size of a graph decides whether
    features give a similarity or a graph of neighbours."""
    widths = [[x.shape[1] for x in nodes.features] for nodes in (old, new)]
    if old.features and widths[0] != widths[1]:
        raise ValueError(
            f"{old.name} was fitted with features of widths {widths[0]}, not {widths[1]}"
        )
    spare = {
        is_derived: [x for k, x in enumerate(new.parts) if (k in new.from_features) == is_derived]
        for is_derived in (False, True)
    }
    parts = []
    for place, like in enumerate(old.parts):
        own = spare[place in old.from_features]
        if not own:
            what = (
                "features, or edges to another type," if place in old.from_features else "a graph"
            )
            raise ValueError(f"{old.name} was fitted with {what} that it lacks here")
        part = own.pop(next((k for k, x in enumerate(own) if type(x) is type(like)), 0))
        if isinstance(like, Adjacency) and isinstance(part, Tensor):
            part = similarity_graph(part, _NEIGHBORS)
        elif isinstance(like, Tensor) and isinstance(part, Adjacency):
            what = f"the similarities of {old.name}, as the fit had them,"
            require_memory(12 * new.num_nodes**2, like.device, what, "Fit to these nodes instead.")
            number = (
                old.from_features.index(place) if place in old.from_features else len(widths[1])
            )
            part = cosines(new.features[number]) if number < len(widths[1]) else part.dense()
        parts.append(part)
    if spare[False] or spare[True]:
        warn(f"{old.name} has more graphs or features than it was fitted with, which are not used")
    derived = [parts[place] for place in old.from_features]
    return new.with_parts(parts, derived, features=new.features[: len(old.features)])


def _check_clues(old: NodeSet, new: NodeSet) -> None:
    if any(old.clues.texts) and not any(new.clues.texts):
        raise ValueError(f"{old.name} was fitted with names, which it lacks here")
    if old.clues.triples is not None and new.clues.triples is None:
        raise ValueError(f"{old.name} was fitted with relations, which its edges lack here")


def _in_order(old: Related, new: Related) -> Related:
    """Rules know the other relations by their places."""
    names = [{(x.ends[0], x.name, x.ends[1]): x for x in each.edge_sets} for each in (old, new)]
    for name in sorted(names[0].keys() ^ names[1].keys()):
        fault = "is missing here" if name in names[0] else "was not in the fit"
        raise ValueError(f"the relation {name} {fault}")
    return replace(new, edge_sets=[names[1][name] for name in names[0]])


def _rescale_residuals(scorer: Any, old: Any, new: Any) -> None:
    """Intervals follow the spread of the new values, as the scores do."""
    for head in {scorer.main, getattr(scorer, "for_new", scorer.main)}:
        if getattr(head, "residuals", None) is not None and len(new) > 1 and old.std() > 0:
            moved = (head.residuals[:2] - old.mean()) * new.std() / old.std() + new.mean()
            head.residuals = torch.cat([moved, head.residuals[2:]])


def carried(model: Model, options: RouteOptions, news: News) -> Model:
    seen = model._state.training
    if not seen.has_graphs:
        raise ValueError(
            "this model is from a file of format 1, so update it with its graphs first"
        )
    read = _read(model, news)
    found = read.relation
    given = {role: x for role, x in found.columns.items() if x is not None}
    check_kind(seen.kind, given.keys() & {"labels", "values"})
    if ("times" in given) != bool(model._state.past):
        raise ValueError(f"the model was fitted {'without' if 'times' in given else 'with'} times")
    if len(found.node_types or ()) != len(model.node_types):
        raise ValueError(f"the model has the modes {[*model.node_types]}, not {found.node_types}")
    tuples = as_index(cast(Tensor, found.tuples), len(model.node_types), "tuples")
    if "values" in given:
        given["values"] = (
            check_column(given["values"], tuples.size(1), "values") - model._scale.origin
        )
    nodes = {}
    for name, own in zip(model.node_types, found.node_types or (), strict=True):
        old = seen.sides[name].nodes
        new = replace(cast(Mapping, found.graphs)[own], name=name)
        if name == _relation_type(model):
            for extra in (read.ids[own] if read.ids else range(new.num_nodes))[old.num_nodes :]:
                raise ValueError(f"the relation {show(str(extra))} was not in the fit")
            nodes[name] = old
        else:
            nodes[name] = new.without(model._conventions.get("memorised", {}).get(name, ()))
    related = _in_order(seen.related, found.related or Related())
    task = model._task(nodes, tuples, given, related)
    if "head" in model.settings:
        task = replace(without_relation(replace(task, mirrored=None)), mirrored=task.mirrored)
    for each in task.nodes if task.matching else ():
        _check_clues(seen.sides[each.name].nodes, each)
    if not task.matching:
        alike = {
            x: _alike(seen.sides[x.name].nodes, x).to(task.device, torch.get_default_dtype())
            for x in dict.fromkeys(task.nodes)
        }
        task = replace(task, nodes=[alike[x] for x in task.nodes])
    other = copy.copy(model)
    own_names = zip(model.node_types, found.node_types or (), strict=True)
    read.ids = read.ids and {name: read.ids[own] for name, own in own_names}
    task = with_extra(task, read, news.extra, "head" in model.settings)
    for title in model._extra.keys() - task.extra.keys():
        raise ValueError(f"the model was fitted with {title!r}, so it needs that for these nodes")
    other._extra = {title: task.extra[title] for title in model._extra}
    scorer, other.settings, result = refitted(model, options, task)
    if seen.kind == "values" and not model._state.past:
        _rescale_residuals(scorer, model._own_tuples.targets, task.observed.targets)
    other._state = State(scorer, result, Training.of(task, given.get("weights")))
    other.notes = read.notes
    other._notes_of_fit = len(read.notes)
    other._describe(model.node_types, task.sizes, cast(Any, read.ids), task.train)
    return other
