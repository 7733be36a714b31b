"""A Matrix Market file as a table of its entries. Its nodes are its numbers, counted from 1."""

import io

import numpy as np
import scipy.io
import scipy.sparse as sp

from tgp_top.io import limits
from tgp_top.io.errors import ReadError
from tgp_top.io.tables.stored import Stored

MAGIC = b"%%MatrixMarket"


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
