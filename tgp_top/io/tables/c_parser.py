"""Split the rows below the header into columns, with pandas' C parser."""

import io
from collections.abc import Collection

import numpy as np
import pandas as pd

from tgp_top.io import limits
from tgp_top.io.tables.rows import Row
from tgp_top.io.tables.stored import texts
from tgp_top.io.tables.table import Table

# Short rows are padded to the table's width. This bounds the padding by the file's size.
CELLS_PER_BYTE = 8
PARSED_CELLS = 2**19
FEWEST_BLOCK_ROWS = 4096  # a block costs a call for each column


def parse(table: Table, header: bool, numeric: Collection[int], decimal: str) -> list[np.ndarray]:
    """Return every column: as numbers if it is `numeric` and they all parse, else as objects."""
    if table.stored is not None:
        numeric = set(numeric)
        return [
            _compact(cells.copy()) if c in numeric and cells.dtype != object else texts(cells)
            for c, cells in enumerate(table.stored.columns)
        ]
    start = table.head[header]
    if table.width > CELLS_PER_BYTE:
        cells = table.data.count(b"\n") * table.width
        if cells > CELLS_PER_BYTE * max(len(table.data), limits.MAX_COLUMNS):
            raise table.error(f"most lines are far shorter than the {table.width:,} columns")
    # pandas cuts a long row short where it starts a block. A spare column shows it.
    width = max(table.width, len(next(table.rows(start)).cells)) + 1
    try:
        return _read_csv(table, start, width, numeric, decimal)
    except pd.errors.ParserError:
        last = start
        for last in table.rows(start):
            if last.extent > table.width:
                raise table.too_wide(last) from None
    try:  # the surplus cells are all empty
        return _read_csv(table, start, table.columns[-1] + 1, numeric, decimal, cut=True)
    except pd.errors.ParserError:
        raise table.error("a quote opens here and is never closed", last.line) from None


def _read_csv(
    table: Table, start: Row, width: int, numeric: Collection[int], decimal: str, cut: bool = False
) -> list[np.ndarray]:
    stream = io.BytesIO(table.data)
    stream.seek(start.offset)
    inferred = {*numeric, *set(range(width)).difference(table.columns)}
    pieces: list[list[np.ndarray]] = [[] for _ in range(width)]
    with pd.read_csv(
        stream,
        sep=r"\s+" if table.delimiter == " " else table.delimiter,
        header=None,
        names=range(width),
        usecols=range(width) if cut else None,
        dtype={column: object for column in range(width) if column not in inferred},
        keep_default_na=False,
        na_values={column: [""] for column in inferred},
        skipinitialspace=True,
        decimal="." if decimal == table.delimiter else decimal,
        chunksize=max(PARSED_CELLS // width, FEWEST_BLOCK_ROWS),
        low_memory=False,
    ) as blocks:
        for block in blocks:
            for column, cells in block.items():
                pieces[column].append(_compact(cells.to_numpy()))
    return [np.concatenate(column) for column in pieces]


def _compact(cells: np.ndarray) -> np.ndarray:
    """Fresh memory costs as much time as parsing does, so a block keeps no more than it needs."""
    if cells.dtype == np.int64 and cells.min() >= 0 and cells.max() < 2**31:
        return cells.astype(np.int32)
    return cells.astype(object) if cells.dtype == bool else cells
