"""Known tuples, as ``fit``, ``update`` and ``evaluate`` take them, with their columns."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top._times import as_times, names_column
from tgp_top.arguments.forms import as_table, has_ids, is_read
from tgp_top.data import as_tuples, context_names
from tgp_top.io.options import NONE, Roles, is_frame
from tgp_top.io.vocabulary import Vocabulary, warn_of

if TYPE_CHECKING:
    from tgp_top.io.tuples.tuple_file import TupleFile

_ROLES = ("labels", "values", "weights", "times")


def says_none(column: object) -> bool:
    return isinstance(column, str) and column == NONE


def in_one_form(
    model: Any, tuples: Any, columns: Mapping[str, Any], skip: int | None = None
) -> tuple[Any, dict[str, Any]]:
    """Some tuples for a fitted model as an index or a table, with their columns."""
    tuples, columns = as_tuples(tuples, columns, getattr(model, "_conventions", None))
    if hasattr(model, "node_types") and hasattr(model, "sizes"):
        tuples = as_table(tuples, Vocabulary.of(model, numbered=False), skip)
    if is_frame(tuples) and len(tuples) == 0:
        return np.empty((len(Vocabulary.of(model).modes), 0), np.int64), dict.fromkeys(columns)
    return tuples, {
        k: x if has_ids(tuples) or not says_none(x) else None for k, x in columns.items()
    }


def _aligned(column: Any, frame: Any, role: str) -> Any:
    """A series in the order of a frame's rows. One with no name and no index of its own was
    probably made from a list."""
    if not hasattr(column, "iloc") or column.index.equals(frame.index):
        return column
    fits = column.index.is_unique and frame.index.isin(column.index).all()
    plain = getattr(column, "name", "") is None and type(column.index).__name__ == "RangeIndex"
    if fits and not (plain and len(column) == len(frame)):
        # A frame's plain row numbers may be new ones, as after a merge or reset_index.
        if type(frame.index).__name__ != "RangeIndex":
            return column.loc[frame.index]
        column = column.loc[frame.index]
        how = "by that index"
    else:
        how = "by position"
    warn(
        f"{role} is a series with another index than the tuples have, and is matched {how}. Name "
        "a column, or pass an array"
    )
    return column


def with_roles(
    table: Any, given: Mapping[str, Any], roles: Roles, known: Vocabulary
) -> tuple[Any, Roles]:
    """Each of ``labels``, ``values``, ``weights`` and ``times`` is a column's name, or is made a
    column."""
    names: dict[str, Any] = {role: given.get(role) for role in _ROLES}
    for role, column in names.items():
        is_name = names_column(column) if role == "times" else isinstance(column, str | Integral)
        if column is None or is_name or (isinstance(column, Integral) and not is_frame(table)):
            continue
        if not is_frame(table):
            raise TypeError(f"with a file of tuples, {role} must name a column")
        column = _aligned(column, table, role)
        if role == "times":
            column = as_times(column, len(table), known.conventions.get("date_order"))
        numbers = np.asarray(column.detach().cpu() if hasattr(column, "detach") else column)
        if numbers.shape not in ((len(table),), (len(table), 1)):
            raise ValueError(
                f"{role} must have shape [{len(table)}], one for each row of the frame, got "
                f"{list(numbers.shape)}"
            )
        table = table.assign(**{f"{role}=": numbers.reshape(-1)})
        names[role] = f"{role}="
    return table, replace(roles, **names, context=context_names(given.get("context")))


def read_named(
    names: Vocabulary,
    tuples: Any,
    missing: str,
    keywords: Mapping[str, Any],
    roles: Roles,
    label: str = "tuples",
) -> "TupleFile":
    """Tuples in a table, or in what a reader returned."""
    context = keywords.get("context")
    if context is not None and (is_read(tuples) or not context_names(context)):
        raise ValueError("with a table of tuples, context must name some of its columns")
    if not is_read(tuples):
        table, roles = with_roles(tuples, keywords, roles, names)
        tuples = names.tuples(table, missing, roles)
        are_new = label == "history"  # Its nodes are, as a rule.
        warn_of((x for x in tuples.notes if not (are_new and "added with no" in x)), label)
    elif any(keywords.get(role) is not None for role in _ROLES):
        raise ValueError("what read_tuples returns has its own labels, values, weights and times")
    elif any(tuples.ids.get(name, [])[: len(ids)] != ids for name, ids in names.ids.items()):
        raise ValueError("these tuples were read with other ids than those of the graphs")
    return tuples


def with_new_ids(names: Vocabulary, file: "TupleFile") -> tuple[Any, dict[str, list[str]]]:
    """A file's tuples, and the ids that they add. With times, new nodes are numbered as they
    appear, so that no number depends on a later event."""
    tuples = on_host(file.listed_index).copy()
    times = file.columns.get("times")
    added = {}
    for name in file.missing:
        modes = [j for j, other in enumerate(names.node_types) if other == name]
        first = len(names.ids[name])
        order = [*range(first, len(file.ids[name]))]
        if times is not None:
            nodes = tuples[modes].ravel()
            nodes = nodes[np.lexsort([nodes, np.tile(times, len(modes))])]
            order = [*dict.fromkeys([*nodes[nodes >= first].tolist(), *order])]
            tuples[modes] = np.argsort([*range(first), *order])[tuples[modes]]
        added[name] = [file.ids[name][node] for node in order]
    return tuples, added
