"""Parse the rows below the header at the speed of pandas' C parser."""

import re
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pandas as pd

from tgp_top.io import limits
from tgp_top.io.messages import ReadError, count, show, show_all
from tgp_top.io.tables.c_parser import parse
from tgp_top.io.tables.cells import (
    BLANKS,
    clean_id,
    is_fraction,
    is_null,
    is_number,
    is_time,
    is_value,
    name_key,
    names_ids,
)
from tgp_top.io.tables.floats import shows_decimal_comma, to_floats
from tgp_top.io.tables.ids import (
    encode,
    find_unusable,
    integers_keep_their_text,
    rename,
    rounded_ids,
)
from tgp_top.io.tables.rows import Row
from tgp_top.io.tables.stored import text_of, texts
from tgp_top.io.tables.table import Table

NEAR_THE_TOP = 2
MOST_HEADERS = 100_000
_MOST_NAMED = 100
_MOST_LEVELS = 12
_CODE = re.compile(r"(?=.*\d)[^\W_]+([ -][^\W_]+)*")
_CODES = re.compile(r".*(code|zip|isbn\d*|phone)|(ean|upc|gtin|sku)\d*")
_NUMERIC = re.compile(r"\d|^\W?inf(inity)?$", re.I)
_MONTHS = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_SHORT_DATE = re.compile(rf"-(?:{_MONTHS})\n")
_BOUNDS = {"<": -1, "\u2264": -1, ">": 1, "\u2265": 1}


@dataclass
class Columns:
    """The rows of a table that are not blank, and do not repeat the header."""

    table: Table
    header: bool
    cells: list[np.ndarray]  # every column, as parsed
    ids: dict[int, list[str]] = field(default_factory=dict)  # by column; shared within a group
    codes: dict[int, np.ndarray] = field(default_factory=dict)  # by column; places in `ids`
    numbers: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # [rows, columns]
    numeric: Sequence[int] = ()  # the columns of `numbers`
    #: As `numbers`: 1 where a cell is like ">10", and -1 where it is like "<10".
    sides: np.ndarray | None = None
    origin: np.ndarray | None = None  # each row's place among the table's, once some are dropped

    def row(self, number: int) -> Row:
        """Find a row again. Only messages need its line, so only they pay for it."""
        number = number if self.origin is None else int(self.origin[number])
        if self.table.stored is not None:
            return self.table.stored.rows(number, number + 1)[0]
        rows = self.table.rows(self.table.head[self.header])
        return deque(islice(rows, number + 1), maxlen=1)[0]

    def drop(self, numbers: np.ndarray) -> None:
        rows = np.arange(len(self.cells[0])) if self.origin is None else self.origin
        self.origin = np.delete(rows, numbers)
        self.cells = [np.delete(column, numbers) for column in self.cells]
        if not len(self.origin):
            raise self.table.error("there is a header, but no rows below it")

    def words(self, column: int) -> tuple[list[str], np.ndarray]:
        """The distinct cells of a column that was parsed as text, and each row's place in them."""
        words, (codes,) = encode([self.cells[column]])
        return words, codes

    def note_ignored(self, used: Collection[int]) -> None:
        table = self.table
        ignored = [c for c in table.columns[table.hidden :] if c not in used]
        if ignored:
            table.notes.append(f"ignored {self.names(ignored)}")

    def note_used(self, columns: Sequence[int], how: str = "") -> None:
        """Unless the note on the header will show them all."""
        table = self.table
        shown = table.stored is None and not table.text(table.head[0]).endswith("...'")
        if self.header and columns and not shown:
            table.notes.append(f"used {self.names(columns)}{how}")

    def names(self, columns: Sequence[int]) -> str:
        names = [self.table.name(column, self.header) for column in columns]
        if len(names) > _MOST_NAMED:
            return f"{len(names):,} columns, from {names[0]} to {names[-1]}"
        return ", ".join(names)

    def error(self, number: int, column: int, fault: str, option: str | None = None) -> ReadError:
        """The error "<cell> in <column> <fault>"."""
        row = self.row(number)
        name = self.table.name(column, self.header)
        cell = row.cells[column] if column < len(row.cells) else ""
        if not cell:
            return self.table.error(f"{name} is empty in {self.table.text(row)}", row.line)
        return self.table.error(f"{show(cell)} in {name} {fault}", row.line, option)


def read_columns(
    table: Table,
    header: bool,
    groups: Sequence[Sequence[int]],
    numeric: Sequence[int],
    *,
    gaps: bool = False,
    bounds: bool = False,
    features: bool = False,
) -> Columns:
    """Read columns of ids and of finite numbers. The columns of one group share their ids.

    A cell with no id gets the id "", which sorts first. With `gaps`, a cell with no number is NaN.
    With `bounds`, a number may follow < or >. Of `features`, the columns of codes are left out, and
    a stray word is a gap.
    """
    if header and len(table.head) == 1:
        raise table.top_error("there is a header, but no rows below it")
    textual = [column for group in groups for column in group]
    cells = [x for row in table.head[header:] for c in numeric if "," in (x := row.cells[c])]
    decimal = table.options.decimal or ("," if shows_decimal_comma(cells) else ".")
    columns = _parse_ids_as_needed(table, header, textual, numeric, decimal)
    if not table.options.decimal and decimal == ".":
        left = [columns[column] for column in numeric if columns[column].dtype == object]
        if any(map(shows_decimal_comma, left)):  # the first one lies below the sample
            decimal = ","
            columns = _parse_ids_as_needed(table, header, textual, numeric, decimal)
    if decimal == ",":
        table.notes.append("read commas in numbers as decimal marks")

    parsed = Columns(table, header, columns)
    _encode_ids(parsed, groups)
    if textual and _drop_blank_rows(parsed, textual[0]):
        _encode_ids(parsed, groups)
    if textual and header and _drop_headers(parsed, textual):
        _encode_ids(parsed, groups)
    if features and _drop_repeats(parsed, textual[0]):
        _encode_ids(parsed, groups)
    _check_unused(parsed)
    for group in groups:
        _check_ids(parsed, group)
    parsed.numeric = [c for c in numeric if not (features and holds_codes(parsed.cells[c]))]
    if features:
        _blank_stray_words(parsed)
    _convert_numbers(parsed, parsed.numeric, decimal, gaps, bounds)
    return parsed


def holds_numbers(table: Table, column: int, header: bool) -> bool:
    """Digits are codes if the header says so, if they have leading zeros, or if all are long and
    of one length, and are no times."""
    cells = [cell for cell in table.sample(column) if not is_null(cell)]
    name = table.first[column] if header else ""
    named = _CODES.fullmatch(name_key(name)) or (names_ids(name) and name[-2:].lower() == "id")
    lengths = {*map(len, cells)}
    is_long = len(lengths) == 1 and min(lengths) > 8 and len(cells) > 9 and not is_time(name, cells)
    is_coded = named or is_long or any(re.fullmatch(r"0\d+", x) for x in cells)
    if cells and all(re.match(r"\d\d?\.\d\d?\.\d{4}\b", cell) for cell in cells):
        return False
    if is_coded and cells and not any(map(is_fraction, cells)):
        return False
    return 2 * sum(map(is_value, cells)) >= len(cells)


def note_dates(table: Table, ids: list[str]) -> None:
    """Spreadsheets turn names such as MARCH1 and SEPT2 into dates."""
    dates = sorted(table.dates.intersection(ids)) if table.dates else []
    if _SHORT_DATE.search("\n".join(ids) + "\n"):
        dates += [text for text in ids if re.fullmatch(rf"\d\d?-({_MONTHS})", text)]
    if dates:
        cause = "a spreadsheet may have made them from names such as MARCH1"
        table.warn(f"dates stand where ids belong: {show_all(dates)}; {cause}")


def _parse_ids_as_needed(
    table: Table, header: bool, textual: list[int], numeric: Sequence[int], decimal: str
) -> list[np.ndarray]:
    # Integers parse several times faster than text, and are the same ids if they print the same.
    digits = [c for c in textual if all(row.cells[c].isdecimal() for row in table.head[header:])]
    if digits == textual and integers_keep_their_text(table.data, table.delimiter):
        columns = parse(table, header, [*textual, *numeric], decimal)
        if all(columns[c].dtype.kind == "i" and columns[c].min() >= 0 for c in textual):
            return columns
    return parse(table, header, numeric, decimal)


def _encode_ids(parsed: Columns, groups: Sequence[Sequence[int]]) -> None:
    for group in groups:
        ids, codes = encode([parsed.cells[column] for column in group])
        if parsed.cells[group[0]].dtype == object and BLANKS.intersection(ids) - {""}:
            ids, place = rename(ids, dict.fromkeys(BLANKS, ""))
            codes = [place[part] for part in codes]
        if len(ids) > limits.MAX_NODES:
            raise parsed.table.error(f"there are more ids than the limit of {limits.MAX_NODES:,}")
        parsed.ids.update(dict.fromkeys(group, ids))
        parsed.codes.update(zip(group, codes, strict=True))


def _is_empty(column: np.ndarray) -> np.ndarray:
    if column.dtype != object:
        return pd.isna(column)
    return np.array([not c.strip() if isinstance(c, str) else c != c for c in column], bool)


def _drop_blank_rows(parsed: Columns, key: int) -> bool:
    if parsed.ids[key][0]:
        return False
    blank = np.flatnonzero(parsed.codes[key] == 0)
    stored = parsed.table.stored
    for column in parsed.cells:
        blank = blank[_is_empty(column[blank])]
    if len(blank):
        parsed.drop(blank)
        parsed.origin = parsed.origin if stored else None  # `Table.rows` passes over them too
    return len(blank) > 0


def _drop_headers(parsed: Columns, textual: list[int]) -> bool:
    """Files that were joined repeat their header."""
    table = parsed.table
    again = np.ones(len(parsed.cells[0]), bool)
    names = [clean_id(table.first[column]) for column in table.columns[:20]]
    spellings = {way(name) for name in names for way in (str, str.lower, str.upper, str.title)}
    for column in textual:
        ids = parsed.ids[column]
        if spellings.isdisjoint(ids):
            return False
        again &= np.isin(parsed.codes[column], [n for n, x in enumerate(ids) if x in spellings])
    wanted = [name_key(table.first[c]) for c in table.columns]
    repeats = []
    for number in np.flatnonzero(again)[:MOST_HEADERS].tolist():
        cells = [name_key(text_of(parsed.cells[column][number])) for column in table.columns]
        if all(
            a == b or (is_number(b) and a.startswith(b)) for a, b in zip(cells, wanted, strict=True)
        ):
            repeats.append(number)
        elif sorted(cells) == sorted(wanted):
            cause = "the header appears again, with its columns in another order"
            raise table.error(cause, parsed.row(number).line)
    if repeats:
        table.notes.append(f"skipped {count(len(repeats), 'repeat')} of the header")
        parsed.drop(np.array(repeats))
    return bool(repeats)


def _drop_repeats(parsed: Columns, key: int) -> bool:
    """A node's row says nothing new the second time."""
    if len(parsed.ids[key]) == len(parsed.codes[key]):
        return False
    cells = pd.DataFrame(dict(enumerate([parsed.codes[key], *parsed.cells[parsed.table.hidden :]])))
    repeats = np.flatnonzero(cells.duplicated())
    if len(repeats):
        parsed.table.notes.append(f"skipped {count(len(repeats), 'repeated row')}")
        parsed.drop(repeats)
    return len(repeats) > 0


def _check_unused(parsed: Columns) -> None:
    for column in sorted(set(range(len(parsed.cells))).difference(parsed.table.columns)):
        empty = _is_empty(parsed.cells[column])
        if not empty.all():
            raise parsed.table.too_wide(parsed.row(int(empty.argmin())))


def _check_ids(parsed: Columns, group: Sequence[int]) -> None:
    ids = parsed.ids[group[0]]
    fault = find_unusable(ids)
    if fault:
        hits = np.stack([parsed.codes[column] == fault[0] for column in group], axis=1)
        number, place = divmod(int(hits.argmax()), len(group))
        raise parsed.error(number, group[place], fault[1])
    if parsed.cells[group[0]].dtype == object:
        note_dates(parsed.table, ids)
        stored = parsed.table.stored
        types = [stored.columns[column].dtype for column in group] if stored else []
        most = min([2**53, *(2 << np.finfo(each).nmant for each in types if each.kind == "f")])
        rounded = rounded_ids(ids, most)
        if rounded:
            cause = "so different ids may have become one; keep them as text or as integers"
            parsed.table.warn(
                f"{show_all(rounded)}: rounded floats stand where ids belong, {cause}"
            )


def holds_codes(column: np.ndarray) -> bool:
    """Whether cells such as `T8H1N` or `5+` are no slips among numbers: they are many, or the
    numbers are long and whole, or there are only a few different cells."""
    cells = [x.strip() for x in texts(column)] if column.dtype == object else []
    cells = [x for x in cells if not is_null(x)]
    odd = [x for x in cells if not is_value(x) and re.search(r"\d", x)]
    if not odd:
        return False
    is_long = all(x.isdecimal() and len(x) > 2 for x in {*cells} - {*odd})
    are_few = len({*cells}) <= min(_MOST_LEVELS, len(cells) / 4)
    return (
        are_few
        or len({*odd}) > max(2, len(cells) / 20)
        or (is_long and all(map(_CODE.fullmatch, odd)))
    )


def _is_word(cell: object) -> bool:
    text = cell.strip() if isinstance(cell, str) else ""
    return not (_NUMERIC.search(text) or is_null(text) or is_value(text))


def _blank_stray_words(parsed: Columns) -> None:
    """Such as "unknown". A row of them near the top is rather a further header, and stays."""
    columns = [c for c in parsed.numeric if parsed.cells[c].dtype == object]
    marks = {c: np.array([*map(_is_word, parsed.cells[c])], bool) for c in columns}
    if 1 < len(marks) == len(parsed.numeric):
        is_header = np.all([*marks.values()], 0)
        is_header[NEAR_THE_TOP:] = False
        marks = {column: each & ~is_header for column, each in marks.items()}
    for column, each in marks.items():
        words = sorted({*parsed.cells[column][each]})
        if words:
            parsed.cells[column] = np.where(each, "", parsed.cells[column])
            where = parsed.table.name(column, parsed.header)
            parsed.table.warn(f"took {show_all(words)} in {where} for gaps")


def _convert_numbers(
    parsed: Columns, numeric: Sequence[int], decimal: str, gaps: bool, bounds: bool
) -> None:
    stated = parsed.table.options.decimal is not None
    columns = parsed.cells
    floats = [to_floats(columns[column], decimal, grouping=stated) for column in numeric]
    stacked = floats[0] if len(floats) == 1 else np.array(floats)  # one column needs no copy
    parsed.numbers = stacked.reshape(len(numeric), len(columns[0])).T
    finite = np.isfinite(parsed.numbers)
    if finite.all():
        return
    for place, column in enumerate(numeric if gaps else ()):
        odd = np.flatnonzero(~finite[:, place])
        cells = [text.strip() for text in texts(columns[column][odd])]
        finite[odd, place] = list(map(is_null, cells))
        if bounds and any(sides := [_BOUNDS.get(cell[:1], 0) for cell in cells]):
            bare = np.array([cell[1:].lstrip("= ") for cell in cells], dtype=object)
            limit = np.where(sides, to_floats(bare, decimal, grouping=stated), np.nan)
            if parsed.sides is None:
                parsed.sides = np.zeros(finite.shape, np.int8)
            parsed.numbers[odd, place] = limit
            parsed.sides[odd, place] = sides
            finite[odd, place] |= np.isfinite(limit)
    if finite.all():
        return
    number, place = divmod(int(finite.argmin()), len(numeric))
    column = numeric[place]
    cell = str(columns[column][number]).strip()
    if is_number(cell) and ("," if decimal == "." else ".") in cell:
        fault = "has a comma, which may mark decimals or thousands"
        if decimal == ",":
            fault = "has a point, but the decimal mark of other numbers is a comma"
        raise parsed.error(number, column, fault, "decimal")
    all_text = number < NEAR_THE_TOP and len(numeric) > 1 and not finite[number].any()
    raise parsed.error(number, column, "is not a finite number", "skip_rows" if all_text else None)
