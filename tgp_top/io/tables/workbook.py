"""One sheet of an xlsx workbook -> CSV text with one line a row."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from tgp_top.io import limits
from tgp_top.io.errors import ReadError
from tgp_top.io.messages import count, show, show_all
from tgp_top.io.tables import raw_bytes
from tgp_top.io.tables.cells import quote
from tgp_top.io.tables.raw_bytes import check_size, long_line

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Cell, Worksheet

MAGIC = b"PK\x03\x04"
SHEET_ROWS = 2**20  # the format's own limit
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_PENDING = re.compile(rb'fullCalcOnLoad="(1|true)"')
_ESCAPE = re.compile(r"_x([0-9A-Ca-cE-Fe-f][0-9A-Fa-f]{3})_")


def to_csv(path: str, data: bytes, sheet: str | None, notes: list[str], dates: set[str]) -> bytes:
    """Also adds the text of each date to `dates`."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_size(path, sum(member.file_size for member in archive.infolist()))
        if not (parts := [name for name in archive.namelist() if name.startswith("xl/")]):
            raise ReadError(path, "this zip archive is no xlsx workbook; unpack it or save as CSV")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = _load(data, values=True)
            if any("sheets/" in name and _has_formula(archive, name) for name in parts):
                formulas = _choose_sheet(path, _load(data, values=False).worksheets, sheet, notes)
                chosen = _choose_sheet(path, book.worksheets, formulas.title, [])
                pending = any(_PENDING.search(archive.read(n)) for n in parts if "book.xml" in n)
                _check_calculated(path, formulas, chosen, pending)
            else:
                chosen = _choose_sheet(path, book.worksheets, sheet, notes)
            return _sheet_text(path, chosen, notes, dates)
    except (ReadError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ReadError(path, f"the workbook is damaged or cut short ({error})") from None


def _load(data: bytes, values: bool) -> "Workbook":
    from openpyxl.cell.text import Text
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    class Reader(ExcelReader):
        def read_strings(self) -> None:
            """As they are written. openpyxl undoes one escape, which then passes for another."""
            if part := self.package.find(SHARED_STRINGS):
                for _, node in iterparse(self.archive.open(part.PartName[1:])):
                    if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                        self.shared_strings.append(Text.from_tree(node).content)
                        node.clear()

    reader = Reader(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
    reader.read()
    return reader.wb


def _has_formula(archive: zipfile.ZipFile, name: str) -> bool:
    with archive.open(name) as part:
        last = b""
        while chunk := part.read(2**20):
            if _FORMULA.search(last + chunk):
                return True
            last = chunk[-32:]
    return False


def _choose_sheet(
    path: str, sheets: list["Worksheet"], name: str | None, notes: list[str]
) -> "Worksheet":
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table
        if sheet.title == name:
            return sheet
    if name is not None:
        titles = show_all([sheet.title for sheet in sheets])
        raise ReadError(path, f"there is no sheet {show(name)}, only {titles}", option="sheet")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    # A sheet with one cell a row is a cover note, unless there is nothing else.
    filled = [s for s in visible if _has_row_of(2, s)] or [s for s in visible if _has_row_of(1, s)]
    if len(filled) > 1:
        titles = show_all([sheet.title for sheet in filled])
        raise ReadError(path, f"several sheets hold data: {titles}", option="sheet")
    chosen = (filled or sheets)[0]
    if len(sheets) > 1:
        notes.append(f"read the sheet {show(chosen.title)}, one of {len(sheets)}")
    return chosen


def _has_row_of(cells: int, sheet: "Worksheet") -> bool:
    rows = sheet.iter_rows(max_row=SHEET_ROWS, values_only=True)
    return any(len(row) - row.count(None) >= cells for row in rows)


def _rows(path: str, sheet: "Worksheet") -> Iterator[tuple["Cell", ...]]:
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > SHEET_ROWS:
            raise ReadError(path, f"the sheet has more than the {SHEET_ROWS:,} rows of xlsx")
        yield row


def _check_calculated(path: str, formulas: "Worksheet", values: "Worksheet", pending: bool) -> None:
    """A program that writes formulas stores no result, or 0 and a request to calculate."""
    results = [
        (formula, cell)
        for rows in zip(_rows(path, formulas), _rows(path, values), strict=True)
        for formula, cell in zip(*rows, strict=True)
        if formula.data_type == "f"
    ]
    stand_ins = pending and not any(cell.value for _, cell in results)
    for formula, cell in results:
        if stand_ins or (cell.value is None and cell.data_type == "n"):
            cause = (
                f"the formula in cell {formula.coordinate} was never calculated; open the workbook"
                " in a spreadsheet program, and save it"
            )
            raise ReadError(path, cause, formula.row)


def _measured(path: str, sheet: "Worksheet") -> Iterator[tuple[int, tuple["Cell", ...]]]:
    """Each row, and the size so far. One shared text may fill every cell."""
    size = width = 0
    for number, row in enumerate(_rows(path, sheet), 1):
        filled = [
            (j, len(str(x))) for j, cell in enumerate(row, 1) if (x := cell.value) is not None
        ]
        if (length := sum(each for _, each in filled)) > limits.MAX_LINE_BYTES:
            raise long_line(path, number)
        size, width = size + length, max([width, *(j for j, _ in filled[-1:])])
        check_size(path, size + width * number)
        yield size, row


def _sheet_text(path: str, sheet: "Worksheet", notes: list[str], dates: set[str]) -> bytes:
    rows, errors, is_measured = [], [], False
    for size, row in _measured(path, sheet):
        if size > raw_bytes.UNMEASURED_BYTES and not is_measured:  # Before more of it is kept.
            is_measured = all(_measured(path, sheet))
        cells = [_cell_text(cell) for cell in row]
        errors += [cell.coordinate for cell in row if cell.data_type == "e"]
        dates.update(text for text, cell in zip(cells, row, strict=True) if cell.data_type == "d")
        while cells and not cells[-1]:
            cells.pop()
        rows.append((",".join(cells).encode(), len(cells)))
    width = max((length for _, length in rows), default=0)
    if errors:
        notes.append(f"read {count(len(errors), 'error value')} as blank: {show_all(errors)}")
    return b"\n".join(text + b"," * (width - length) if length else b"" for text, length in rows)


def _cell_text(cell: "Cell") -> str:
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, str):
        value = _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value)
        return quote(" ".join(value.splitlines()))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # the id that the sheet shows as 007
    return str(value)
