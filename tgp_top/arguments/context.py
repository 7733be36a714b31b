"""The keyword ``context``, of known tuples and of queries."""

from typing import Any, cast

import numpy as np
from numpy import ndarray

from tgp_top._times import as_times, parted, with_context
from tgp_top.data import as_records, context_names
from tgp_top.io.messages import show_all
from tgp_top.io.options import Conventions

_OF_WORDS = ("levels", "order", "duration")  # Such a column is read from a file as text.


def encoded(context: Any, count: int, conventions: Conventions) -> ndarray | None:
    """``[count, C]``, as a fit with these conventions did its own. One row may stand for all."""
    encoding = conventions.get("encoded_context")
    if encoding is None and context is not None:
        raise ValueError("this model was fitted without a context, so it takes none")
    if encoding is None:
        return None
    if count == 0:
        return np.empty((0, len(encoding)), np.float32)
    if context is None:
        raise lacks_context(conventions)
    from tgp_top.io.context_encoding import encode_context

    found = encode_context(_records(context), encoding)
    if len(found) not in (1, count):
        raise ValueError(
            f"context must have a row for each of {count:,} tuples, got {len(found):,}"
        )
    return np.broadcast_to(found, (count, len(encoding)))


def lacks_context(conventions: Conventions) -> ValueError:
    names = show_all([each["name"] for each in conventions["encoded_context"]])
    return ValueError(
        f"the model was fitted with the context {names}, which is missing here or in a history. "
        "Give it as columns of a table, or with context="
    )


def _records(context: Any) -> ndarray:
    if context_names(context):
        raise ValueError(
            "context names columns, so the tuples must be a table, or a PyG object's edges"
        )
    return as_records(context)


def with_encoding(context: Any, conventions: Conventions) -> Conventions:
    """Of a fit, with the encoding of any context, unless they have one."""
    if context is None or "encoded_context" in conventions:
        return conventions
    from tgp_top.io.context_encoding import context_encoding

    encoding = context_encoding(_records(context))
    columns = {each["name"]: each.keys().isdisjoint(_OF_WORDS) for each in encoding}
    return {"context": columns, **conventions, "encoded_context": encoding}


def in_context(times: Any, context: Any, count: int, conventions: Conventions) -> Any:
    """The times of so many queries, with their context if they have any."""
    if context is None:
        return times
    times = None if times is None else as_times(times, count, conventions.get("date_order"))
    found = cast(ndarray, encoded(context, count, conventions))
    return with_context(times, found, _records(context) if count else None)


def as_columns(times: Any, conventions: Conventions) -> dict[str, ndarray]:
    """Some queries' times and context, under the headers that the fit's table had."""
    column = conventions.get("times")
    when = parted(times)[0]
    found = {column: when} if when is not None and isinstance(column, str) else {}
    if parted(times)[1] is not None and "given" in times.dtype.names:
        given = times["given"]
        found |= {name: given[name] for name in given.dtype.names if name in conventions["context"]}
    return found


def check_context(times: Any, count: int, conventions: Conventions) -> None:
    if count and "encoded_context" in conventions and parted(times)[1] is None:
        raise lacks_context(conventions)
