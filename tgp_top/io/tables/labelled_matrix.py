"""Rows of numbers, with or without ids: what matrices and feature tables have in common."""

from typing import NamedTuple

import numpy as np

from tgp_top.io.messages import show
from tgp_top.io.tables.cells import (
    BLANKS,
    clean_id,
    is_named,
    is_null,
    is_value,
    name_key,
    names_ids,
)
from tgp_top.io.tables.columns import Columns, note_dates, read_columns
from tgp_top.io.tables.ids import find_unusable, is_measurement, whole_number
from tgp_top.io.tables.table import Table

ID_NAMES = ("", "id", "name", "node", "nodeid", "index", "unnamed0")
ROW_NAMES = ("", "unnamed0", "index", "row", "rownumber", "rowid", "no", "nr", "n", "x", "level0")
TOTALS = ("total", "totals", "sum", "grandtotal")


class LabelledMatrix(NamedTuple):
    """A table of numbers with a column of ids."""

    parsed: Columns
    key: int  # the column of ids
    columns: list[int]  # those of numbers

    @property
    def ids(self) -> list[str]:
        return self.parsed.ids[self.key]

    @property
    def codes(self) -> np.ndarray:
        return self.parsed.codes[self.key]

    def column_ids(self) -> list[str]:
        table = self.parsed.table
        ids = [clean_id(table.first[column]) for column in self.columns]
        seen = set()
        for column, name in zip(self.columns, ids, strict=True):
            if name in BLANKS or name in seen:
                fault = f"repeats the id {show(name)}" if name in seen else "has no id"
                raise table.top_error(f"column {column + 1} {fault}")
            seen.add(name)
        unusable = find_unusable(ids)
        if unusable:
            raise table.top_error(f"{show(ids[unusable[0]])} {unusable[1]}")
        note_dates(table, ids)
        return ids


def aligned_header(table: Table) -> list[str]:
    """The first row, moved right if it has no cell above the ids, as R writes it."""
    last = table.columns[-1]
    short = table.head[0].extent == last and table.first[table.columns[0]] and table.mostly(last)
    short = short and not table.mostly(table.columns[0], is_measurement)
    return ["", *table.first[:-1]] if short else table.first


def row_numbers(table: Table) -> int:
    """How many of the first columns only number the rows, as a data frame's index does."""
    names = aligned_header(table)
    skipped = 0
    for column in table.columns[:-2]:
        cells = table.sample(column)
        name = name_key(names[column])
        named = name in ROW_NAMES or name.startswith("unnamed")
        if not (
            named
            and all(x.isdecimal() or whole_number(x) for x in cells)
            and (not name or table.counts_up(column))
        ):
            break
        skipped += 1
    return skipped


def _holds_ids(table: Table, column: int) -> bool:
    """Whether a column that follows the row numbers names the rows."""
    cells = table.sample(column)
    name = aligned_header(table)[column]
    if is_value(name) or not cells or not table.is_key(column):
        return False
    if not table.mostly(column, lambda cell: is_value(cell) or is_null(cell)):
        return True
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    numbers = list(map(int, cells))
    orderly = numbers == sorted(numbers) or max(numbers) - min(numbers) < len(numbers)
    return name_key(name) in ID_NAMES or (orderly and len(cells) > 4)


def node_column(table: Table) -> int | None:
    """The column that is headed by the graph's name, or else as `id`."""
    headers = aligned_header(table)
    for name in (table.subject, "id") if table.options.header is not False else ():
        headed = [c for c in table.columns if is_named(headers[c], name)]
        if headed:
            # Of `drug_name` and `drug_id`, the second has the ids.
            return max(headed, key=lambda column: names_ids(table.first[column]))
    return None


def id_column(table: Table) -> int:
    """The one that is headed as such. Else the first, unless that numbers the rows, or the ids
    evidently stand in the last."""
    first = table.columns[0]
    last = table.columns[-1]
    names = aligned_header(table)
    headed = node_column(table)
    for column in (
        c for c in table.columns if c == headed or (headed is None and names_ids(names[c]))
    ):
        if table.is_key(column):
            return column
    skipped = (
        1
        if len(table.columns) == 2 and not names[first] and not table.mostly(last)
        else row_numbers(table)
    )
    if skipped and table.mostly(first) and _holds_ids(table, table.columns[skipped]):
        return table.columns[skipped]
    if not table.mostly(first) or name_key(names[first]) in ID_NAMES:
        return first
    could_be_ids = all(map(str.isdecimal, table.sample(first))) and table.is_key(first)
    named = bool(names[last]) and name_key(names[last]) in ID_NAMES
    return last if named or not (could_be_ids or table.mostly(last)) else first


def columns_beside(table: Table, header: bool, key: int) -> list[int]:
    """All but the ids and any row numbers. A header that lacks its corner is put in line."""
    start = key if key in table.columns[: row_numbers(table) + 1] else row_numbers(table)
    if header:
        table.first[:] = aligned_header(table)
    counting = {c for c in table.columns if header and not table.first[c] and table.counts_up(c)}
    return [c for c in table.columns if c != key and c >= start and c not in counting]


def read_labelled_matrix(table: Table, *, bounds: bool = False) -> LabelledMatrix:
    """With ids in the header too, and NaN for the gaps."""
    key = id_column(table)
    # One number makes a column numeric, so that its other cells are errors and not ignored.
    columns = [
        column
        for column in columns_beside(table, True, key)
        if any(map(is_value, cells := table.sample(column))) or all(map(is_null, cells))
    ]
    if not columns and len(table.head) > 1:
        raise table.error("there is no column of numbers", table.head[-1].line, "kind")
    parsed = read_columns(table, True, [[key]], columns, gaps=True, bounds=bounds)
    parsed.note_ignored({key, *columns})
    labelled = LabelledMatrix(parsed, key, columns)
    check_rows(labelled)
    return labelled


def check_short_rows(labelled: LabelledMatrix) -> None:
    """A row that lost a cell has moved the others, and a header with one too many has too."""
    parsed = labelled.parsed
    gaps = np.isnan(labelled.parsed.numbers)
    if gaps[:, -1].any() and not gaps[:, :-1].any():
        table = parsed.table
        row = parsed.row(int(gaps[:, -1].argmax()))
        if len(row.cells) <= labelled.columns[-1] and gaps[:, -1].all():
            raise table.top_error("the header has one cell more than the rows")
        if len(row.cells) <= labelled.columns[-1]:
            raise table.error(f"{table.text(row)} has one cell fewer than other rows", row.line)


def is_all_numbers(table: Table, header: bool = False) -> bool:
    """Whether the cells are numbers or gaps, but for a few slips, which reading them will name."""
    rows = [row.cells for row in table.head[header:][:20]]
    good = np.array([[is_value(cell) or is_null(cell) for cell in row] for row in rows], ndmin=2)
    return (
        bool(good.size)
        and min(good[0].mean(), good[:, table.columns[0]].mean(), good.mean() - 0.3) > 0.6
    )


def read_bare_matrix(table: Table, header: bool = False, *, bounds: bool = False) -> Columns:
    """Every cell, with NaN for the gaps. Rows and columns are known by their places alone."""
    # A column may be empty in the first rows only, and a trailing delimiter adds one to each.
    table.columns = list(range(table.width))
    parsed = read_columns(table, header, [], table.columns, gaps=True, bounds=bounds)
    filled = ~np.isnan(parsed.numbers)
    if not filled.any():
        raise table.error("the matrix holds no number")
    # Rows and columns that are spelt out as "nan" stay.
    rows, columns = (int(np.flatnonzero(filled.any(axis))[-1]) + 1 for axis in (1, 0))
    spelt = [column for column in table.columns[columns:] if table.sample(column)]
    columns = max([columns, *(column + 1 for column in spelt)])
    while rows < len(filled) and any(isinstance(cells[rows], str) for cells in parsed.cells):
        rows += 1
    parsed.numbers = parsed.numbers[:rows, :columns]
    parsed.sides = None if parsed.sides is None else parsed.sides[:rows, :columns]
    return parsed


def check_rows(labelled: LabelledMatrix) -> None:
    parsed = labelled.parsed
    codes = labelled.codes
    if not labelled.ids[0]:
        raise parsed.error(int(codes.argmin()), labelled.key, "is no id")
    if len(labelled.ids) < len(codes):
        firsts = np.unique(codes, return_index=True)[1][codes]
        number = int((firsts != np.arange(len(codes))).argmax())
        fault = f"is already the id of {parsed.table.at(parsed.row(int(firsts[number])).line)}"
        raise parsed.error(number, labelled.key, fault)
    if name_key(labelled.ids[codes[-1]]) in TOTALS and labelled.columns:
        sums = np.isclose(parsed.numbers[-1], np.nansum(parsed.numbers[:-1], axis=0), rtol=0.01)
        if 2 * sums.sum() >= len(sums):
            raise parsed.error(len(codes) - 1, labelled.key, "starts a row of totals; remove it")
