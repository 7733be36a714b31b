"""Split text into rows, slowly but with line numbers: for a file's start, and to place errors."""

import csv
import io
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from tgp_top.io import limits
from tgp_top.io.messages import ReadError

SAMPLE_ROWS = 200
SAMPLE_BYTES = 2**18
FEWEST_SAMPLE_ROWS = 12
TITLE_ROWS = 10

IsHeader = Callable[[list[str]], bool]


class Row(NamedTuple):
    """The cells of one row, and where it starts in its file."""

    line: int
    offset: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def extent(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


def records(path: str, data: bytes, delimiter: str, offset: int, line: int) -> Iterator[Row]:
    """Yield the rows that are not blank, from `offset` on, which is the start of `line`."""
    stream = io.BytesIO(data)
    stream.seek(offset)
    reader = csv.reader(map(bytes.decode, stream), delimiter=delimiter, skipinitialspace=True)
    first = line
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield Row(line, offset, cells)
            line = first + reader.line_num
            offset = stream.tell()
    except csv.Error:
        cause = f"a quote is never closed, or a cell has over {csv.field_size_limit():,} characters"
        raise ReadError(path, cause, line) from None


def sample(rows: Iterable[Row]) -> list[Row]:
    head: list[Row] = []
    for row in rows:
        head.append(row)
        large = row.offset - head[0].offset > SAMPLE_BYTES and len(head) >= FEWEST_SAMPLE_ROWS
        if large or len(head) == SAMPLE_ROWS or len(row.cells) > limits.MAX_COLUMNS:
            break
    return head


def commonest(values: Iterable[int]) -> int:
    """The most frequent value; of several, the one that comes first."""
    return Counter(values).most_common(1)[0][0]
