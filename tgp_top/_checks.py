"""Plain arguments: their checks, and any iterable in the place of a list."""

import functools
import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Set
from numbers import Integral, Real
from typing import Any, TypeVar, cast


def check_count(value: object, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def check_positive(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def check_choice(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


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
