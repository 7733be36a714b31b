"""Answers for sessions and carts: tuples that only one call sees, and only their own node."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top.arguments import OPEN, as_frame_of, read_named, to_queries
from tgp_top.io.messages import show_all
from tgp_top.io.options import Roles
from tgp_top.model.state import State
from tgp_top.model.update_input import Growing, Model
from tgp_top.model.update_tuples import NewRows, News, added


def _in_one_call(model: Model, growing: Growing, rows: NewRows, asked: Tensor, at: Any) -> Model:
    """A model in which the rows are private events."""
    state = model._state
    line = state.past.private(rows.tuples, rows.columns, state.training.weight_unit, asked, at)
    sizes = [len(growing.ids[name]) for name in model.node_types]
    # A node that only the rows name must not be offered to other queries.
    barred = dict(state.emptied)
    for name, old, size in zip(model.node_types, model.sizes, sizes, strict=True):
        new = torch.arange(old, size, device=model._device)
        barred[name] = torch.cat([barred.get(name, new[:0]), new])
    training = state.training._replace(sides=growing.sides)
    scorer = replace(state.scorer, inner=replace(line, sizes=sizes))
    return growing.finish(model, State(scorer, state.result, training, barred), model._known[:, :0])


def _owner(model: Any, asked: Tensor) -> int:
    """The mode whose nodes the rows belong to."""
    past = model._state.past
    given = (asked != OPEN).all(1).nonzero()[:, 0].tolist()
    usual = past.shape.source if past else -1
    others = [mode for mode in given if mode != model._state.training.mode]
    if not given:
        raise ValueError("with history, every query must name the node that its rows belong to")
    return usual if usual in given else (others or given)[0]


def with_history(
    model: Model, history: Any, queries: Any, missing: str, times: Any, context: Any
) -> Iterator[tuple[Model, Any, Any]]:
    """Models that see some rows of the history, each with the next queries and their times."""
    growing = Growing(model)
    rows = added(growing, News(history, {}, Roles(), *[None] * 5), "history")
    names = replace(growing.names, ids=growing.ids)
    asked, at = to_queries(
        names, {} if queries is None else queries, missing, times=times, context=context
    )
    owner = _owner(model, asked)
    for name in {*model.node_types} - {model.node_types[owner]}:
        if unknown := growing.ids[name][model.sizes[model.node_types.index(name)] :]:
            warn(f"history: the model knows nothing of {name} {show_all(unknown)}")
    past = model._state.past
    is_whole = model._state.scorer is model._state.scorer.main
    if past and past.line.takes_history and is_whole and owner == past.shape.source:
        yield _in_one_call(model, growing, rows, asked, at), as_frame_of(names, asked), at
        return
    # Otherwise each node takes an update of its own.
    if past and "times" not in rows.columns:
        raise ValueError("for this model, the rows of history need their times")
    counts = asked[owner].unique_consecutive(return_counts=True)[1].tolist()
    for places in torch.arange(asked.size(1), device="cpu").split(counts):
        node = asked[owner, places[0]]
        own = on_host((rows.tuples[[*(model.symmetric or [owner])]] == node).any(0))
        columns = {role: x[own] for role, x in rows.columns.items()}
        if "values" in columns:
            columns["values"] = columns["values"] + model._scale.origin
        table = as_frame_of(names, rows.tuples[:, own])
        if rows.context is not None:
            table = table.assign(
                **{name: rows.context[name][own] for name in rows.context.dtype.names or ()}
            )
            del columns["context"]
        newer = model
        if own.any():
            read = read_named(growing.names, table, "add", columns, Roles(), "history")
            newer = cast(Any, model).update(read)
        yield (
            newer,
            as_frame_of(names, asked[:, places]),
            None if at is None else at[on_host(places)],
        )
