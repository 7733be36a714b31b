"""Tell the titles and the counts above a table from its rows."""

import re
from collections.abc import Sequence
from itertools import pairwise

from tgp_top.io.messages import Caution, count, show
from tgp_top.io.tables.cells import is_null, is_value, shape
from tgp_top.io.tables.delimiter import MARKS
from tgp_top.io.tables.rows import TITLE_ROWS, IsHeader, Row, commonest

_FEWEST_COUNTED = 5


class Pattern:
    """What the cells of each column look like."""

    def __init__(self, head: Sequence[Row]) -> None:
        rows = [row.cells for row in head if len(row.cells) > 1]
        self.width = commonest(map(len, rows)) if rows else 0
        rows = [cells for cells in rows if len(cells) == self.width]
        self.shapes = [
            {*map(shape, column)} for column in zip(*rows[len(rows) // 2 :], strict=True)
        ]

    def share(self, cells: Sequence[str]) -> float:
        """Of two or more cells, those that look like the others in their columns."""
        fits = [shape(x) in each for x, each in zip(cells, self.shapes, strict=False) if x]
        return sum(fits) / len(fits) if len(fits) > 1 and len(cells) <= self.width else 0

    def stands_out(self, cells: Sequence[str]) -> bool:
        """Whether a word with no digit stands where all other cells have some."""
        return any(
            "0" not in shape(cell)
            and not is_null(cell)
            and {"0" in x for x in shapes if not is_null(x)} == {True}
            for cell, shapes in zip(cells, self.shapes, strict=False)
        )

    def split(self, line: str) -> list[str]:
        """By any separator that gives a whole row."""
        ways = (line.split(mark) for mark in (*MARKS, None))
        return next(([x.strip() for x in cells] for cells in ways if len(cells) == self.width), [])


def with_one_separator(
    data: bytes, offset: int, delimiter: str, head: Sequence[Row], notes: list[str]
) -> bytes:
    """Mends the lines that lack the delimiter, but are whole rows under another."""
    width = max(len(row.cells) for row in head)
    if not 1 < width <= TITLE_ROWS**2:
        return data
    lines = data.count(b"\n", offset, len(data) - 1) + 1
    mark = delimiter.encode()
    if data.count(mark, offset) == (width - 1) * lines:
        return data
    pattern = Pattern(head)
    mended = []

    def mend(found: re.Match[bytes]) -> bytes:
        cells = pattern.split(found[1].decode())
        if pattern.share(cells) < 1:
            return found[0]
        mended.append(found[1].decode())
        return b"\n" + delimiter.join(cells).encode()

    rest = re.sub(rb'\n([^\n"%b]++)(?=\n|\Z)' % re.escape(mark), mend, b"\n" + data[offset:])
    if not mended:
        return data
    notes.append(f"{count(len(mended), 'row')} with another separator, as {show(mended[0])}")
    return data[:offset] + rest[1:]


def is_triangle(head: Sequence[Row]) -> bool:
    """Whether each row is one number longer than the last, as in half of a matrix."""
    rows = head[1:]
    grows = len(rows) > 1 and all(b.extent == a.extent + 1 for a, b in pairwise(rows))
    return grows and rows[0].extent < 4 and all(is_value(r.cells[r.extent - 1]) for r in rows[1:])


def _count_titles(head: Sequence[Row], is_header: IsHeader) -> int:
    top = head[: TITLE_ROWS + 1]
    if all(is_value(cell) or is_null(cell) for cell in top[0].cells) and (
        len(top[0].cells) == len(top[-1].cells) > 2 or is_triangle(head)
    ):
        return 0  # a matrix with no ids, whose first row has gaps
    usual = commonest(row.filled for row in reversed(head[len(head) // 2 :]))
    for number, row in enumerate(top):
        # Full rows right above a header are data, and the header a repeat from joining two files.
        apart = number < 2 or row.line > top[number - 1].line + 1
        if is_header(row.cells) and (apart or all(r.filled != usual for r in top[:number])):
            return number
    titles = 0
    for number, row in enumerate(top[:-1]):
        under_empty_corner = not row.cells[0] and row.filled == usual - 1
        caption = row.filled <= 2 and row.cells[0].endswith(":")  # such as "Author:, Ann"
        above_gaps = 3 < len(row.cells) == len(top[-1].cells) <= row.filled + 1
        if (row.filled == usual and not caption) or under_empty_corner or above_gaps:
            break
        lone = row.filled == 1 and titles == number
        may_lack_corner = row.filled == usual - 1 and usual > 3
        if lone or (top[number + 1].line > row.line + 1 and not may_lack_corner):
            titles = number + 1
    return titles


def _counts_rows(head: Sequence[Row], data: bytes) -> bool:
    """Whether the first row has the number of the others. If it looks like them, none of its
    numbers may be below one of theirs."""
    cells = head[0].cells[: head[0].extent]
    below = head[1:]
    if not (1 < len(cells) < 4 and len(below) >= _FEWEST_COUNTED and all(map(_is_whole, cells))):
        return False
    pattern = Pattern(below)
    most = [-1] * len(cells)
    if pattern.width == len(cells) and pattern.share(cells) == 1:
        columns = zip(*(row.cells for row in below if len(row.cells) == len(cells)), strict=True)
        most = [max(map(int, filter(_is_whole, column)), default=-1) for column in columns]
    pairs = [*zip(map(int, cells), most, strict=True)]
    if any(own < other for own, other in pairs):
        return False
    rows = data.count(b"\n", below[0].offset, len(data.rstrip())) + 1
    return any(own == rows > other for own, other in pairs)


def _is_whole(cell: str) -> bool:
    return cell.isdecimal() and len(cell) < 19


def without_top_lines(
    head: list[Row], data: bytes, delimiter: str, is_header: IsHeader, notes: list[str]
) -> list[Row]:
    """Without any titles and any line of counts."""
    titles = _count_titles(head, is_header)
    if delimiter == " " and len(head) > _FEWEST_COUNTED:
        # A title may have as many words as there are columns. The header may follow it.
        rows = [row.cells for row in head[titles : titles + 3]]
        if [*map(Pattern(head).stands_out, rows)] == [True, True, False] and {*rows[0]}.isdisjoint(
            rows[1]
        ):
            titles += 1
    pattern = Pattern(head[titles:] if titles else ())
    for number, row in enumerate(head[:titles]):
        text = delimiter.join(row.cells[: row.extent])
        share = max(pattern.share(row.cells), pattern.share(pattern.split(text)))
        if (
            _counts_rows(head[number:], data)
            or pattern.share(row.cells) == pattern.share(head[titles].cells) == 1
        ):
            titles = number
            break
        note = f"skipped line {row.line} as a title: {show(text)}"
        notes.append(Caution(f"{note}; it may be a row") if share >= 0.5 else note)
    if _counts_rows(head[titles:], data):
        row = head[titles]
        titles = titles + 1
        note = f"skipped line {row.line} as counts of the rest: {show(delimiter.join(row.cells))}"
        may_be_row = row.extent == head[titles].extent and all(map(is_value, head[titles].cells))
        notes.append(Caution(f"{note}; --skip-rows 0 keeps it") if may_be_row else note)
    return head[titles:]
