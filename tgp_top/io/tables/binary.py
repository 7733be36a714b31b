"""Parquet and Matrix Market files, which are measured before they are unpacked."""

import io
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from tgp_top.io import limits
from tgp_top.io.messages import ReadError
from tgp_top.io.tables.raw_bytes import check_columns, check_line_count, check_size, long_line
from tgp_top.io.tables.stored import Stored, from_frame

PARQUET_MAGIC = b"PAR1"
_NUMBER_BYTES = 8
# The rows that are measured at once. Where each text continues the last, they may all be long.
_ROWS = 2**16
_ROWS_IF_CONTINUED = 16


def _text_bytes(path: str, cells: Any) -> int:
    """What some cells of text would take up if each were spelt out."""
    from pyarrow import compute, types

    cells = getattr(cells, "storage", cells)  # An extension type, such as JSON.
    if types.is_struct(cells.type):
        return sum(_text_bytes(path, part) for part in cells.flatten())
    if types.is_nested(cells.type):
        return _text_bytes(path, cells.values)
    coded = types.is_dictionary(cells.type)
    lengths = compute.binary_length(cells.dictionary if coded else cells)
    lengths = lengths.take(cells.indices) if coded else lengths
    if (compute.max(lengths).as_py() or 0) > limits.MAX_LINE_BYTES:
        raise long_line(path, None)
    return compute.sum(lengths).as_py() or 0


def _check_limits(path: str, data: bytes) -> None:
    """The footer states most sizes, but not how often a text in a dictionary is used."""
    from pyarrow import parquet

    meta = parquet.read_metadata(io.BytesIO(data))
    check_columns(path, meta.num_columns)
    groups = [meta.row_group(number) for number in range(meta.num_row_groups)]
    check_line_count(path, sum(group.num_rows for group in groups))
    columns = [[group.column(j) for group in groups] for j in range(meta.num_columns)]
    check_size(path, sum(part.total_uncompressed_size for parts in columns for part in parts))
    size = 0
    for j, parts in enumerate(columns):
        width = max(_NUMBER_BYTES, meta.schema.column(j).length)
        size = size + width * sum(part.num_values for part in parts)
        check_size(path, size)
    for j, parts in enumerate(columns):
        column = meta.schema.column(j)
        if column.physical_type == "BYTE_ARRAY":
            encodings = {name for part in parts for name in part.encodings}
            coded = [column.path] if any("DICTIONARY" in name for name in encodings) else []
            rows = _ROWS_IF_CONTINUED if "DELTA_BYTE_ARRAY" in encodings else _ROWS
            file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=coded)
            for batch in file.reader.iter_batches(rows, range(len(groups)), [j], False):
                size = size + _text_bytes(path, batch.column(0))
                check_size(path, size)


def from_parquet(path: str, data: bytes) -> Stored:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        cause = 'Parquet needs pyarrow, which the extra "parquet" installs: pip install pyarrow'
        raise ReadError(path, cause) from None
    try:
        _check_limits(path, data)
        return from_frame(path, parquet.ParquetFile(io.BytesIO(data)).read())
    except (ReadError, MemoryError):
        raise
    except (ArrowException, OSError, ValueError, KeyError) as error:
        raise ReadError(path, f"the Parquet file is damaged or cut short ({error})") from None


MATRIX_MARKET_MAGIC = b"%%MatrixMarket"


def from_matrix_market(path: str, data: bytes) -> Stored:
    try:
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
        if max(rows, columns) > limits.MAX_NODES:
            raise ReadError(path, f"there are more nodes than the limit of {limits.MAX_NODES:,}")
        if entries > 2 * len(data):
            raise ValueError(f"it is too short for {entries:,} entries")
        matrix = sp.coo_array(scipy.io.mmread(io.BytesIO(data)))
    except ReadError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise ReadError(path, f"the Matrix Market file is damaged or cut short ({error})") from None
    if matrix.nnz == 0 or np.iscomplexobj(matrix.data):
        raise ReadError(path, "the matrix holds no real number")
    parts = {"source": matrix.row + 1, "target": matrix.col + 1}
    parts |= {"weight": matrix.data} if (matrix.data != 1).any() else {}
    return Stored([*parts], [*parts.values()], np.arange(matrix.nnz) + 2, shape=(rows, columns))
