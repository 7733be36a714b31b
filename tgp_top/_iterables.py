"""Any iterable in the place of a list."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Set
from typing import Any, TypeVar, cast

Call = TypeVar("Call", bound=Callable)


def listed(value: Any) -> Any:
    """A generator, a set, or a column of Arrow or polars as a list, also as a value of a dict."""
    if isinstance(value, dict):
        items = {key: listed(item) for key, item in value.items()}
        return value if all(items[key] is item for key, item in value.items()) else items
    indexed = hasattr(value, "__getitem__") or hasattr(type(value), "shape")
    if isinstance(value, Set | deque) or (isinstance(value, Iterable) and not indexed):
        return list(value)
    if hasattr(type(value), "to_pandas") and not hasattr(type(value), "columns"):
        return value.to_pylist() if hasattr(value, "to_pylist") else value.to_list()
    return value


def with_lists(call: Call) -> Call:
    """Lets any iterable stand for a list among the arguments."""

    @functools.wraps(call)
    def wrapper(*args: Any, **keywords: Any) -> Any:
        return call(*map(listed, args), **{name: listed(x) for name, x in keywords.items()})

    return cast(Call, wrapper)
