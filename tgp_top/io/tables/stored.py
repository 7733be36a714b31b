"""Columns that need no parsing: those of a data frame, a Parquet file or a reshaped text."""

import datetime
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from tgp_top.io.messages import ReadError
from tgp_top.io.options import as_frame
from tgp_top.io.tables.rows import Row


class Stored(NamedTuple):
    """A table that came in columns, as from a frame or a workbook, and not as text."""

    names: list[str] | None
    columns: list[np.ndarray]
    lines: np.ndarray  # of each row
    hidden: int = 0  # see `Table.hidden`
    shape: tuple[int, int] | None = None  # of a matrix whose entries these are

    def rows(self, start: int, stop: int) -> list[Row]:
        cells = zip(*(texts(column[start:stop]) for column in self.columns), strict=True)
        lines = self.lines[start:stop].tolist()
        return [Row(n, 0, [c.strip() for c in row]) for n, row in zip(lines, cells, strict=True)]


def text_of(value: object) -> str:
    """A value as an id. A whole number has no fraction, whatever type a blank forced on it."""
    if isinstance(value, float | np.floating):
        whole = float(value).is_integer() and abs(float(value)) <= 2**53
        return "" if value != value else str(int(value)) if whole else str(value)
    if isinstance(value, datetime.datetime) and value is not pd.NaT:
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        text = value.decode(errors="backslashreplace")
        return text if text.isprintable() else value.hex()
    if isinstance(value, Decimal):
        return f"{value:f}".rstrip("0").rstrip(".") if "." in f"{value:f}" else f"{value:f}"
    if hasattr(value, "tolist") and not isinstance(value, np.generic):  # An array or a tensor.
        return text_of(value.tolist())
    return "" if value is None or value is pd.NA or value is pd.NaT else str(value)


def texts(column: np.ndarray) -> np.ndarray:
    try:
        codes, values = pd.factorize(column) if len(column) > 256 else (None, column)
    except TypeError:  # cells that are lists
        codes = None
        values = column
    cells = map(str, values.tolist()) if column.dtype.kind in "iu" else map(text_of, values)
    found = np.array([*cells, ""], dtype=object)
    return found[:-1] if codes is None else found[codes]


def from_frame(path: str, frame: pd.DataFrame) -> Stored:
    """The frame as it would be saved: its index, and then its columns."""
    frame = as_frame(frame)
    if frame.empty:
        raise ReadError(path, "there are no rows" if len(frame.columns) else "there are no columns")
    if frame.columns.nlevels > 1:
        if any(frame.columns.unique(level).size > 1 for level in range(frame.columns.nlevels - 1)):
            raise ReadError(path, "the columns have several levels of names; keep one")
        frame = frame.set_axis(frame.columns.get_level_values(-1), axis=1)
    index = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    index = [level for level in index if level.name is None or level.name not in frame.columns]
    parts = [*index, *(column for _, column in frame.items())]
    columns = [
        part.to_numpy()
        if isinstance(part.dtype, np.dtype) and part.dtype.kind in "iuf"
        else part.to_numpy(dtype=object)
        for part in parts
    ]
    hidden = sum(level.name is None for level in index)
    return Stored([text_of(p.name) for p in parts], columns, np.arange(len(frame)) + 2, hidden)
