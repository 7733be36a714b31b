"""Split text into rows, slowly but with line numbers: for a file's start, and to place errors."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tgp_top.io.cells import is_number
from tgp_top.io.errors import ReadError

SAMPLE_ROWS = 200
SAMPLE_BYTES = 2**18
FEWEST_SAMPLE_ROWS = 12


class Row(NamedTuple):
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
            line, offset = first + reader.line_num, stream.tell()
    except csv.Error:
        cause = f"a quote is never closed, or a cell has over {csv.field_size_limit():,} characters"
        raise ReadError(path, cause, line) from None


def sample(rows: Iterable[Row]) -> list[Row]:
    head: list[Row] = []
    for row in rows:
        head.append(row)
        large = row.offset - head[0].offset > SAMPLE_BYTES and len(head) >= FEWEST_SAMPLE_ROWS
        if large or len(head) == SAMPLE_ROWS:
            break
    return head


def commonest(values: Iterable[int]) -> int:
    """The most frequent value; of several, the one that comes first."""
    return Counter(values).most_common(1)[0][0]


def detect_delimiter(path: str, data: bytes, offset: int, line: int) -> str | None:
    """The tab, semicolon, comma or pipe that splits most rows evenly; else spaces or `None`."""
    best, best_rows = None, 0
    # In a tie the earlier wins: commas also stand in numbers and names, tabs hardly ever.
    for delimiter in "\t;,|":
        widths = [len(row.cells) for row in _try_sample(path, data, delimiter, offset, line)]
        if max(widths, default=0) > 1:
            width = commonest(width for width in widths if width > 1)
            even = widths.count(width)
            if even > best_rows and (2 * even >= len(widths) or set(widths[-2:]) == {width}):
                best, best_rows = delimiter, even
    if best in (",", None):
        spaced = _try_sample(path, data, " ", offset, line)
        if spaced and all(map(_has_decimal_commas_only, spaced[len(spaced) // 2 :])):
            return " "
    return best


def _has_decimal_commas_only(row: Row) -> bool:
    with_comma = [cell for cell in row.cells if "," in cell]
    return row.filled > 2 and all(is_number(cell) and cell[-1] != "," for cell in with_comma)


def _try_sample(path: str, data: bytes, delimiter: str, offset: int, line: int) -> list[Row]:
    try:
        return sample(records(path, data, delimiter, offset, line))
    except ReadError:  # under the wrong delimiter, a wide row is one overlong cell
        return []
