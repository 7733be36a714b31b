"""What can be read as a table. Telling needs no table library."""

import os
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from pandas import DataFrame

Source: TypeAlias = "str | os.PathLike[str] | DataFrame"


def is_frame(value: object) -> bool:
    """Whether it is a data frame of pandas, or of a library that converts to one."""
    kind = type(value)
    return hasattr(kind, "columns") and (hasattr(kind, "iloc") or hasattr(kind, "to_pandas"))


def as_frame(frame: Any) -> "DataFrame":
    """A frame of pandas. By default, Arrow would make floats of whole numbers that have a gap."""
    if hasattr(frame, "iloc") and not hasattr(type(frame), "to_pandas"):
        return frame
    is_arrow = type(frame).__module__.startswith(("pyarrow", "polars"))
    return frame.to_pandas(integer_object_nulls=True) if is_arrow else frame.to_pandas()


def is_source(value: object) -> bool:
    return isinstance(value, str | os.PathLike) or is_frame(value)
