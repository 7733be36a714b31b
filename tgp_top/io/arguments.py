"""Tuples with ids as a Python call takes them: a frame, a path, plain rows or a reader's result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from tgp_top._times import as_times, names_column
from tgp_top.io.options import Roles
from tgp_top.io.sources import is_frame, is_source
from tgp_top.io.vocabulary import Vocabulary, warn_of

if TYPE_CHECKING:
    from tgp_top.io.tuples.tuple_file import TupleFile

_ROLES = ("labels", "values", "weights", "times")


def is_read(value: object) -> bool:
    """Whether a reader returned it. Asking by class would import the readers."""
    return type(value).__name__ in ("GraphFile", "TupleFile")


def has_ids(value: object) -> bool:
    """Whether it is a table, or rows of ids as plain Python holds them."""
    rows = value if isinstance(value, list | tuple) else ()
    worded = any(isinstance(x, str) for r in rows[:2] if isinstance(r, list | tuple) for x in r[:9])
    return worded or is_source(value) or is_read(value)


def as_table(tuples: Any, names: Sequence[str]) -> Any:
    """A list of tuples of ids, or a list of ids for each mode, as a frame."""
    if not isinstance(tuples, list | tuple):
        return tuples
    import pandas as pd

    by_mode = isinstance(tuples[0], list) and len(tuples) == len(names)
    rows = [*zip(*tuples, strict=True)] if by_mode else tuples
    if any(len(row) != len(names) for row in rows):
        raise ValueError(f"each tuple must have {len(names)} ids, for {', '.join(names)}")
    return pd.DataFrame(rows, columns=names, dtype=object)


def with_roles(table: Any, given: Mapping[str, Any], roles: Roles) -> tuple[Any, Roles]:
    """Each of ``labels``, ``values``, ``weights`` and ``times`` is a column's name, or is made a
    column."""
    names: dict[str, Any] = {role: given.get(role) for role in _ROLES}
    if names["times"] is not None and not names_column(names["times"]) and is_frame(table):
        names["times"] = as_times(names["times"], len(table))
    for role, column in names.items():
        if not isinstance(column, str | Integral | None):
            if not is_frame(table):
                raise TypeError(f"with a file of tuples, {role} must name a column")
            numbers = np.asarray(column.detach().cpu() if hasattr(column, "detach") else column)
            if numbers.shape not in ((len(table),), (len(table), 1)):
                raise ValueError(
                    f"{role} must have shape [{len(table)}], one for each row of the frame, got "
                    f"{list(numbers.shape)}"
                )
            table = table if hasattr(table, "assign") else table.to_pandas()
            table, names[role] = table.assign(**{f"{role}=": numbers.reshape(-1)}), f"{role}="
    return table, replace(roles, **names)


def read_named(
    names: Vocabulary,
    tuples: Any,
    missing: str,
    keywords: Mapping[str, Any],
    roles: Roles,
    label: str = "tuples",
) -> "TupleFile":
    """Tuples with ids, in any form that :func:`has_ids` admits."""
    if not is_read(tuples):
        table, roles = with_roles(as_table(tuples, names.modes), keywords, roles)
        tuples = names.tuples(table, missing, roles)
        warn_of(tuples.notes, label)
    elif any(keywords.get(role) is not None for role in _ROLES):
        raise ValueError("what read_tuples returns has its own labels, values, weights and times")
    elif any(tuples.ids.get(name, [])[: len(ids)] != ids for name, ids in names.ids.items()):
        raise ValueError("these tuples were read with other ids than those of the graphs")
    return tuples
