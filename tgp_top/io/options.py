"""What can be read as a table, and what a caller may state about it."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

from tgp_top._checks import check_choice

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


DELIMITERS = {
    "tab": "\t",
    "semicolon": ";",
    "comma": ",",
    "pipe": "|",
    "space": " ",
    "colons": "::",
}
DECIMALS = {"point": ".", "comma": ","}
GraphKind = Literal["edges", "matrix", "features", "tags", "lists", "nodes"]
TupleKind = Literal["table", "matrix", "lists"]
Missing = Literal["add", "skip", "error"]
GRAPH_KINDS, TUPLE_KINDS, MISSING = map(get_args, (GraphKind, TupleKind, Missing))
#: A header, or a position counted from 1.
ColumnName: TypeAlias = str | int
#: In the place of a column: no column, and all the cells of a matrix.
NONE = "none"
CELLS = "cells"
#: How a model's files were read, so that later ones are read alike. See FORMAT.md.
Conventions: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Options:
    """`None` means: detect it. `read_graph` documents the fields."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, names in (("delimiter", DELIMITERS), ("decimal", DECIMALS)):
            value = getattr(self, name)
            if value not in (None, *names.values()):
                object.__setattr__(self, name, names[check_choice(value, name, names)])
        if self.header is not None and not isinstance(self.header, bool):
            raise TypeError(f"header must be True, False or None, not {self.header!r}")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"skip_rows must not be negative, but is {self.skip_rows}")


@dataclass(frozen=True)
class Roles:
    """Which column of a table of tuples holds what. `read_tuples` documents the fields."""

    columns: Mapping[str, ColumnName] | None = None
    labels: ColumnName | None = None
    values: ColumnName | None = None
    threshold: str | None = None
    weights: ColumnName | None = None
    times: ColumnName | None = None
    conventions: Conventions = field(default_factory=dict)
    context: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.labels not in (None, NONE) and self.values not in (None, NONE):
            raise ValueError("give either labels or values, not both")
        if not isinstance(self.columns, Mapping | None):
            raise TypeError(f"columns must map graphs' names to columns, got {self.columns!r}")
        if self.threshold is not None:
            split_threshold(self.threshold)


def split_threshold(text: str) -> tuple[str, float | str]:
    """The comparison, and the number or word to compare with."""
    found = re.fullmatch(r"\s*([<>]=?|!=|==?)\s*([^\s=].*?)\s*", str(text))
    if found:
        sign = found[1].replace("==", "=")
        if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", found[2]):
            return sign, float(found[2])
        if sign in ("=", "!="):
            return sign, found[2]
    raise ValueError(f"a threshold says what is true, as '<100', '>=7' or '=hit'; got {text!r}")
