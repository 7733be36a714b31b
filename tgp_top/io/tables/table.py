"""Open a file as a table: find its delimiter, its first row and its columns."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise

from tgp_top.io.messages import Caution, FrameName, ReadError, count, place, show, show_all
from tgp_top.io.options import DELIMITERS, ColumnName, Options, Source, is_frame
from tgp_top.io.tables import binary, workbook
from tgp_top.io.tables.cells import is_fraction, is_value, name_key
from tgp_top.io.tables.delimiter import NEVER, detect_delimiter, first_lines, with_standard_quotes
from tgp_top.io.tables.encoding import to_utf8
from tgp_top.io.tables.raw_bytes import check_columns, check_lines, line_at, read_bytes
from tgp_top.io.tables.reshaping import Text
from tgp_top.io.tables.rows import (
    FEWEST_SAMPLE_ROWS,
    SAMPLE_BYTES,
    SAMPLE_ROWS,
    IsHeader,
    Row,
    commonest,
    records,
    sample,
)
from tgp_top.io.tables.stored import Stored, from_frame
from tgp_top.io.tables.top_lines import Pattern, is_triangle, with_one_separator, without_top_lines

_COMMENTS = re.compile(rf"(?:\n*+(?:[#%]++(?: [^\n]*+)?|%%[^\n]*+)\n|{NEVER})*+".encode())
_FILLED_LINE = re.compile(rb'(?m)^[ \t,;|"]*+[^\n]')
_SEPARATOR_LINE = re.compile(rb'"?sep=([,;|\t])"?\n')


@dataclass
class Table:
    """A file's text and its first rows, from which a reader decides how to parse the rest."""

    path: str
    data: bytes
    delimiter: str
    options: Options
    head: list[Row]  # the first rows below any title, each of `width` cells
    width: int
    columns: list[int]  # those that are not empty throughout `head`
    notes: list[str]
    stored: Stored | None = None  # in the place of `data`
    dates: set[str] = field(default_factory=set)  # the cells that a workbook holds as dates
    subject: str = ""  # the name of the graph that it is given for
    others: Collection[str] = ()  # those of the other graphs

    @property
    def first(self) -> list[str]:
        return self.head[0].cells

    @property
    def hidden(self) -> int:
        """The leading columns that are a frame's unnamed index, and so have no position."""
        return self.stored.hidden if self.stored else 0

    def sample(self, column: int) -> list[str]:
        """The column's filled cells in `head`, without the first row, which may be a header."""
        return [row.cells[column] for row in self.head[1:] or self.head if row.cells[column]]

    def mostly(self, column: int, test: Callable[[str], bool] = is_value) -> bool:
        cells = Counter(self.sample(column))
        return bool(cells) and 2 * sum(n for x, n in cells.items() if test(x)) >= cells.total()

    def is_key(self, column: int) -> bool:
        """Whether nearly every row has its own cell there. A row that comes again is one row."""
        rows = {(row.cells[column], *row.cells[self.hidden :]) for row in self.head}
        return len({row[0] for row in rows}) >= max(0.9 * len(rows), len(self.head) / 2)

    def counts_up(self, column: int) -> bool:
        cells = self.sample(column)
        whole = len(cells) > 1 and all(cell.isdecimal() and len(cell) < 19 for cell in cells)
        return whole and all(int(b) == int(a) + 1 for a, b in pairwise(cells))

    def count_rows(self, most: int | None = None) -> int:
        """The rows from the first of `head` on. In a text, the count stops at `most`."""
        if self.stored is not None:
            return len(self.stored.lines) + (0 if self.stored.names is None else 1)
        return sum(1 for _ in islice(_FILLED_LINE.finditer(self.data, self.head[0].offset), most))

    def has_header(self, detect: Callable[[], bool]) -> bool:
        return detect() if self.options.header is None else self.options.header

    def check_names(self, header: bool) -> None:
        if header and self.head[0].extent <= self.columns[-1]:
            raise self.top_error(
                f"the header has no name for column {self.columns[-1] + 1}", "header"
            )

    def starts_with_title(self) -> bool:
        """Whether the first row is words parted by spaces, and unlike the rows below it."""
        is_spaced = self.delimiter == " " and len(self.head) > FEWEST_SAMPLE_ROWS // 2
        return is_spaced and Pattern(self.head).stands_out(self.first)

    def note_header(self) -> None:
        if self.stored is None:
            note = f"line {self.head[0].line} is the header: {self.text(self.head[0])}"
            may_be_row = self.starts_with_title() and any(map(is_value, self.first))
            self.notes.append(Caution(f"{note}; it may be a row") if may_be_row else note)

    def headed(self, name: ColumnName | None) -> list[int]:
        """The columns with this header, or else with one that differs in case or punctuation."""
        if name is None or self.options.header is False:
            return []
        # A number is a position, unless it is the label of a frame's column.
        if str(name).isdecimal() and not isinstance(self.path, FrameName):
            return []
        text = str(name).strip()
        key = name_key(text)
        exact = [c for c in self.columns if self.first[c] == text]
        return exact or [c for c in self.columns if key and name_key(self.first[c]) == key]

    def find(self, name: ColumnName, option: str) -> int:
        """The column with this header, or at this position."""
        found = self.headed(name)
        if len(found) > 1:
            raise self.error(f"several columns are headed {show(str(name))}", option=option)
        if not found and str(name).isdecimal():
            column = int(name) - 1 + self.hidden
            found = [column] if int(name) > 0 and column in self.columns else []
        if not found:
            cells = show_all([self.first[c] for c in self.columns if self.first[c]])
            cause = f"there is no column {show(str(name))} among {cells}; positions count from 1"
            raise self.error(cause, option=option)
        return found[0]

    def at(self, line: int) -> str:
        return place(self.path, line)

    def recurs(self, text: str) -> bool:
        """Whether a cell below the first row holds this text."""
        if not text or len(self.head) < 2:
            return False
        cell = re.escape(text.encode())
        edge = re.escape(self.delimiter.encode()) + rb'\n"'
        # The text leads the pattern, so that the search skips ahead at the speed of `find`.
        before = rb"(?:(?<=[%b]%b)|(?<=[%b] %b))" % (edge, cell, edge, cell)
        pattern = re.compile(rb"%b%b *(?:[%b]|\Z)" % (cell, before, edge))
        return pattern.search(self.data, self.head[1].offset) is not None

    def rows(self, start: Row) -> Iterator[Row]:
        return records(self.path, self.data, self.delimiter, start.offset, start.line)

    def name(self, column: int, header: bool) -> str:
        named = header and self.first[column]
        position = column + 1 - self.hidden
        if not named and position < 1:
            return "the index"
        return f"column {show(self.first[column]) if named else position}"

    def text(self, row: Row) -> str:
        return show(self.delimiter.join(row.cells[: row.extent]))

    def error(self, cause: str, line: int | None = None, option: str | None = None) -> ReadError:
        return ReadError(self.path, cause, line, option)

    def top_error(self, cause: str, option: str | None = None) -> ReadError:
        """An error in the first row."""
        return self.error(cause, self.head[0].line, option)

    def warn(self, note: str) -> None:
        self.notes.append(Caution(note))

    def too_wide(self, row: Row) -> ReadError:
        name = next(name for name, mark in DELIMITERS.items() if mark == self.delimiter)
        cause = (
            f"{self.text(row)} has {count(row.extent, 'cell')}, but other rows have"
            f" {self.columns[-1] + 1}; a cell with a {name} in it needs quotes"
        )
        if row is self.head[0]:
            return self.error(f"the header or first row {cause}", row.line, "skip_rows")
        if len({other.extent for other in self.head}) > 2:
            cause += ". Or does each line list a node's partners?"
            return self.error(cause, row.line, "kind")
        return self.error(cause, row.line, "delimiter")


def open_table(
    source: Source,
    options: Options,
    is_header: IsHeader,
    *,
    spaces: bool = True,
    label: str = "the frame",
    reshape: Callable[[Text], Stored | None] = lambda _: None,
) -> Table:
    """Open a file or a data frame.

    Args:
        is_header: Knows a header by its names.
        spaces: Whether spaces may part cells.
        label: What messages call a frame.
        reshape: Gives the columns of a text that is laid out as no table is.
    """
    notes = list[str]()
    dates = set[str]()
    if is_frame(source):
        return _stored_table(FrameName(label), from_frame(label, source), options, notes)
    path = os.fspath(source)
    data = read_bytes(path)
    delimiter = options.delimiter
    if data.startswith(binary.PARQUET_MAGIC) and (
        data.endswith(binary.PARQUET_MAGIC) or data[4:5] == b"\x15"
    ):
        return _stored_table(FrameName(path), binary.from_parquet(path, data), options, notes)
    if data.startswith(workbook.MAGIC):
        data = workbook.to_csv(path, data, options.sheet, notes, dates)
        delimiter = ","
    else:
        data = to_utf8(path, data, options.encoding, notes)
    check_lines(path, data)
    if data.startswith(binary.MATRIX_MARKET_MAGIC):
        entries = binary.from_matrix_market(path, data)
        notes.append("read as Matrix Market, whose nodes are numbered from 1")
        return _stored_table(FrameName(path), entries, options, notes)
    if data.startswith(b"```"):  # as copied from a page of Markdown
        data = re.sub(rb"(?m)^```\w*$", b"", data)

    offset = 0
    if options.skip_rows is not None:
        for _ in range(min(options.skip_rows, data.count(b"\n") + 1)):
            offset = data.find(b"\n", offset) + 1 or len(data)
    elif stated := _SEPARATOR_LINE.match(data):
        offset = stated.end()
        delimiter = delimiter or stated[1].decode()
    elif (comments := _COMMENTS.match(data)) and (offset := comments.end()):
        lines = count(line_at(data, offset) - 1, "line")
        notes.append(f"skipped {lines} of comments: {show(data[:offset].decode().strip())}")
    line = line_at(data, offset)
    if delimiter is None:
        found = detect_delimiter(first_lines(data, offset))
        delimiter = found if spaces or found != " " else "\t"
    if delimiter == "::":
        data = data[:offset] + data[offset:].replace(b"\t", b" ").replace(b"::", b"\t")
        delimiter = "\t"
    data = with_standard_quotes(data, delimiter)
    stored = reshape(Text(path, data, offset, line, delimiter, notes))
    if stored:
        return replace(_stored_table(path, stored, options, notes), dates=dates)
    if delimiter == " " and b"\t" in data:
        data = _tabs_to_spaces(data)

    head = sample(records(path, data, delimiter, offset, line))
    if not head:
        raise ReadError(path, "the file holds no rows")
    mended = with_one_separator(data, offset, delimiter, head, notes)
    if mended is not data:
        data = mended
        head = sample(records(path, mended, delimiter, offset, line))
    if options.skip_rows is None:
        head = without_top_lines(head, data, delimiter, is_header, notes)
    table = Table(path, data, delimiter, options, head, 0, [], notes, None, dates)
    _find_columns(table, is_header)
    return table


def _stored_table(path: str, stored: Stored, options: Options, notes: list[str]) -> Table:
    width = len(stored.columns)
    head = [] if stored.names is None else [Row(1, 0, [name.strip() for name in stored.names])]
    head += stored.rows(0, max(FEWEST_SAMPLE_ROWS, min(SAMPLE_ROWS, SAMPLE_BYTES // 8 // width)))
    options = replace(options, header=stored.names is not None)
    return Table(path, b"", ",", options, head, width, list(range(width)), notes, stored)


def _tabs_to_spaces(data: bytes) -> bytes:
    if b'"' not in data:
        return data.replace(b"\t", b" ")
    return re.sub(rb'("[^"\n]*")|\t', lambda match: match[1] or b" ", data)


def _find_columns(table: Table, is_header: IsHeader) -> None:
    head = table.head
    width = commonest(len(row.cells) for row in head)
    if is_header(table.first):
        width = max(width, head[0].extent)
    elif is_triangle(head):
        bare = head[0].extent == 1 and is_fraction(head[1].cells[0])
        width = max(head[0].extent, head[-1].extent, table.count_rows() * bare)
    check_columns(table.path, width, head[0].line)
    for row in head:
        row.cells.extend([""] * (width - len(row.cells)))
    table.width = width
    table.columns = [c for c in range(width) if any(row.cells[c] for row in head)] or [0]
    for row in head:
        if row.extent > width:
            raise table.too_wide(row)
        del row.cells[width:]
