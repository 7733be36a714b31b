"""Queries and lists of nodes, in the order in which they are given."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._times import as_times, names_column, parted
from tgp_top.arguments.context import in_context
from tgp_top.arguments.forms import as_table, has_ids, is_list, is_read, plain
from tgp_top.arguments.tuples import in_one_form, read_named, says_none, with_roles
from tgp_top.data import as_tuples, check_index, check_mode
from tgp_top.io.options import NONE, Roles, is_frame, is_source
from tgp_top.io.vocabulary import Vocabulary, warn_of

#: In the place of a node that a query does not name.
OPEN = -1


def mode_of(model: Any, mode: Any) -> int:
    """From its position or its name."""
    if isinstance(mode, str):
        return Vocabulary.of(model, numbered=False).mode(mode)
    return check_mode(mode, len(model.sizes))


def one_query(given: Mapping[int, int], size: int) -> Tensor:
    return torch.tensor([[given.get(mode, OPEN)] for mode in range(size)], device="cpu")


def _of_ids(names: Vocabulary, query: Mapping, times: Any) -> tuple[Tensor, ndarray | None]:
    """From one id for each of some graphs."""
    import pandas as pd

    column = times if names_column(times) else names.conventions.get("times")
    if column in query and (times is None or times is column):
        times = query[column]
    others = {"score", "probability", column}.difference(names.modes)  # as in a row of `predict`
    pairs = [(name, x) for name, x in query.items() if name not in others and not pd.isna(x)]
    one = one_query(names.given(pairs), len(names.modes))
    return one, None if times is None else as_times(times, 1, names.conventions.get("date_order"))


def to_queries(
    names: Vocabulary,
    queries: Any,
    missing: str,
    given: Sequence[int] | None = None,
    label: str = "the queries",
    *,
    merge: bool = True,
    times: Any = None,
    context: Any = None,
) -> tuple[Tensor, ndarray | None]:
    """Nodes ``[J, Q]`` from ids in any form. Also their times, with any context. Those are columns
    of that, or are given for its rows. ``given`` are the modes to read; by default, those that it
    has."""
    if parted(times)[1] is not None:
        return to_queries(names, queries, missing, given, label, merge=False, times=NONE)[0], times
    is_declined = says_none(times)
    times = None if is_declined else times
    usual = names.conventions
    queries, columns = as_tuples(queries, {"times": times, "context": context}, usual)
    is_one = isinstance(queries, Mapping) and not any(map(is_list, queries.values()))
    if is_one and queries.keys().isdisjoint(usual.get("context", ())):
        index, times = _of_ids(names, queries, times)
        return index, in_context(times, context, 1, usual)
    if is_read(queries):
        file = read_named(names, queries, missing, {}, Roles(), label)
        queries = file.listed_index
        columns = file.columns | {role: x for role, x in columns.items() if x is not None}
    table = as_table(queries, names, ids_first=not is_read(queries))
    times = columns.get("times")
    context = columns.get("context")
    if not has_ids(table):
        index = check_index(table, [len(names.ids[name]) for name in names.node_types], what=label)
        times = None if times is None else as_times(times, index.size(1))
        return index, in_context(times, context, index.size(1), usual)
    if is_frame(table) and len(table) == 0:
        return torch.empty(len(names.modes), 0, dtype=torch.long, device="cpu"), None
    if given and len(given) == 1 and is_frame(table) and [*table.columns] == ["ids"]:
        table = table.set_axis([names.modes[given[0]]], axis=1)
    stated = {"times": NONE if is_declined else times, "context": context}
    table, roles = with_roles(table, stated, Roles(), names)
    found = names.queries(table, missing, given, roles, label)
    warn_of(found.notes, label)
    is_own = context is not None and roles.context is None  # It is for the table's rows.
    rows = slice(None) if merge and not is_own else found.rows
    index = torch.from_numpy(found.nodes[:, rows])
    times = None if found.times is None else found.times[rows]
    if not is_own and not is_declined and found.context is not None:
        context = found.context[rows]
    return index, in_context(times, context, index.size(1), usual)


def to_index(
    model: Any, index: Any, mode: int | None, times: Any, context: Any = None
) -> tuple[Any, Any]:
    """Whole tuples, or queries for one mode, as node numbers, with their times and context."""
    index, columns = in_one_form(model, index, {"times": times, "context": context}, mode)
    if not has_ids(index):
        count = 0 if columns["context"] is None else np.shape(index)[-1]
        usual = getattr(model, "_conventions", {})
        return index, in_context(columns["times"], columns["context"], count, usual)
    given = [j for j in range(len(model.sizes)) if j != mode]
    index, times = to_queries(
        Vocabulary.of(model),
        index,
        "error",
        given,
        "the tuples",
        merge=False,
        **columns,
    )
    if (index[given] == OPEN).any():
        raise ValueError("some rows of the frame lack an id; predict completes such rows")
    return index, times


def open_modes(names: Vocabulary, queries: Tensor, what: str) -> list[int]:
    """The modes that a plain list of nodes is meant for."""
    modes = (queries == OPEN).any(1).nonzero()[:, 0].tolist()
    if len({names.node_types[mode] for mode in modes}) > 1:
        raise ValueError(f"several graphs are open, so {what} must name its graph")
    return modes


def is_flat(nodes: Any) -> bool:
    """Whether it is one id, or a plain list of them."""
    if not is_list(nodes) or is_frame(nodes):
        return isinstance(nodes, str)
    return not any(is_list(plain(x)) or isinstance(x, Mapping) for x in islice(nodes, 1))


def to_nodes(names: Vocabulary, nodes: Any, mode: int, missing: str, label: str) -> Tensor:
    """From ids of one mode."""
    if is_flat(nodes):  # The name of a series is no header.
        nodes = [nodes] if isinstance(nodes, str) else [*plain(nodes)]
    found = to_queries(names, nodes, missing, [mode], label, times=NONE)[0][mode]
    return found[found != OPEN]


class Candidates(NamedTuple):
    """What may complete some queries."""

    nodes: dict[int, Tensor]  # for all queries alike, by mode
    tuples: Tensor | None = None  # which complete only those that have their other nodes


def to_candidates(names: Vocabulary, queries: Tensor, candidates: Any, missing: str) -> Candidates:
    """From a list of ids, a mapping from graphs' names to such lists, or a table."""
    label = "the candidates"
    if candidates is None:
        return Candidates({})
    if isinstance(candidates, Mapping):
        lists = [(names.modes_of(name), nodes) for name, nodes in candidates.items()]
    elif is_flat(candidates):
        lists = [(open_modes(names, queries, "candidates"), candidates)]
    else:
        table = as_table(candidates, names, ids_first=True)
        headed = names.headed_in(table) if is_source(table) else None
        if headed is None or len(headed) > 1:
            given = headed and sorted(headed)
            return split_candidates(
                to_queries(names, table, missing, given or None, label, times=NONE)[0]
            )
        modes = [mode for header in headed.values() for mode in names.modes_of(header)]
        lists = [(modes or open_modes(names, queries, "candidates"), table)]
    found = [(modes, to_nodes(names, x, modes[0], missing, label)) for modes, x in lists if modes]
    return Candidates({mode: nodes for modes, nodes in found for mode in modes})


def split_candidates(table: Tensor) -> Candidates:
    """From a table ``[J, M]``, in which only the rows of some modes name nodes."""
    modes = (table != OPEN).any(1).nonzero()[:, 0].tolist()
    whole = table[:, (table[modes] != OPEN).all(0)]
    return Candidates({modes[0]: whole[modes[0]]}) if len(modes) == 1 else Candidates({}, whole)


def to_excluded(names: Vocabulary, queries: Tensor, exclude: Any) -> Tensor | None:
    """Tuples, or single nodes with the other modes open. Ids that the model lacks are passed."""
    if exclude is None:
        return None
    exclude = [exclude] if isinstance(exclude, str) else exclude
    given = None
    if is_flat(exclude) and len(as_table(exclude, names, ids_first=True).columns) == 1:
        given = open_modes(names, queries, "exclude")[:1] or None
    return to_queries(names, exclude, "pass", given, "exclude", times=NONE)[0]


def as_frame_of(names: Vocabulary, index: Tensor) -> Any:
    """By their ids, with a gap for an open node."""
    frame = names.frame(index.clamp(min=0).tolist()).mask(on_host(index == OPEN).T)
    return frame.dropna(axis=1, how="all") if len(frame) else frame
