"""One sheet of an xlsx workbook -> CSV text with one line a row."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, CellError, SheetVisibleEnum

from tgp_top.io.messages import ReadError, show, show_all
from tgp_top.io.tables.cells import quote
from tgp_top.io.tables.raw_bytes import check_size
from tgp_top.io.tables.stored import text_of

MAGIC = b"PK\x03\x04"
_CELL_BYTES = 32  # that calamine takes for each cell of a sheet's rectangle
_FORMULA = re.compile(rb'<c r="([A-Z]+(\d+))"(?![^>]*"str")[^>]*><f[^<]*+(?:</f>)?(?:<v>([^<]*))?')


def to_csv(path: str, data: bytes, sheet: str | None, notes: list[str], dates: set[str]) -> bytes:
    """Also adds the text of each date to `dates`."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if "xl/workbook.xml" not in archive.namelist():
            raise ReadError(path, "this zip archive is no xlsx workbook; unpack it or save as CSV")
        _check_limits(path, archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        name = _choose_sheet(path, book, sheet)
        markup = _markup_of(archive, name)
        _check_calculated(path, archive, markup)
        rows = _rows(book, name)
        _pad_with_zeros(rows, archive, markup)
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        ElementTree.ParseError,
        LookupError,
    ) as error:
        raise ReadError(path, f"the workbook is damaged or cut short ({error})") from None
    if sheet is None and len(book.sheet_names) > 1:
        notes.append(f"read the sheet {show(name)}, one of {len(book.sheet_names)}")
    dates.update(text_of(x) for row in rows for x in row if isinstance(x, datetime.date))
    return "\n".join(",".join(map(_cell_text, row)) for row in rows).encode()


def _parts(archive: zipfile.ZipFile, folder: str) -> Iterator[bytes]:
    return (archive.read(name) for name in archive.namelist() if folder in name)


def _check_limits(path: str, archive: zipfile.ZipFile) -> None:
    """calamine spells out each use of a shared text, and pads a sheet to its farthest cell."""
    check_size(path, sum(member.file_size for member in archive.infolist()))
    shared = b"".join(_parts(archive, "sharedStrings"))
    lengths = [len(text) for text in re.split(rb"<(?:\w+:)?si[ />]", shared)[1:]]
    for sheet in _parts(archive, "worksheets/"):
        uses = re.finditer(rb't="s"[^>]*>\s*<(?:\w+:)?v>(\d+)', sheet)
        check_size(path, sum(lengths[int(use[1])] for use in uses))
        letters = max({*re.findall(rb' r="([A-Z]+)\d', sheet)}, key=_column_number, default=b"")
        height = max((int(x[1]) for x in re.finditer(rb' r="[A-Z]*(\d+)', sheet)), default=0)
        check_size(path, _CELL_BYTES * height * _column_number(letters))


def _column_number(letters: bytes) -> int:
    return sum(26**place * (letter - ord("@")) for place, letter in enumerate(letters[::-1]))


def _choose_sheet(path: str, book: CalamineWorkbook, name: str | None) -> str:
    if name is not None:
        if name not in book.sheet_names:
            cause = f"there is no sheet {show(name)}, only {show_all(book.sheet_names)}"
            raise ReadError(path, cause, option="sheet")
        return name
    visible = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
    widths = {each: _most_filled(_rows(book, each)) for each in visible}
    # A sheet with one cell a row is a cover note, unless there is nothing else.
    filled = [x for x in visible if widths[x] > 1] or [x for x in visible if widths[x]]
    if len(filled) > 1:
        raise ReadError(path, f"several sheets hold data: {show_all(filled)}", option="sheet")
    return (filled or book.sheet_names)[0]


def _rows(book: CalamineWorkbook, name: str) -> list[list]:
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    return sheet.to_python(skip_empty_area=False, preserve_errors=True)


def _most_filled(rows: list[list]) -> int:
    return max((len(row) - row.count("") for row in rows), default=0)


def _elements(archive: zipfile.ZipFile, part: str, tags: str) -> list[dict[str, str]]:
    """The attributes of each element at a path of tags."""
    path = ".//{*}" + tags.replace("/", "/{*}")
    return [x.attrib for x in ElementTree.fromstring(archive.read(part)).iterfind(path)]


def _markup_of(archive: zipfile.ZipFile, name: str) -> bytes:
    """A sheet's XML, for its formulas and formats, of which calamine tells nothing."""
    [sheet] = [x for x in _elements(archive, "xl/workbook.xml", "sheet") if x["name"] == name]
    links = _elements(archive, "xl/_rels/workbook.xml.rels", "Relationship")
    key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    target = {link["Id"]: link["Target"] for link in links}[key]
    return archive.read("xl/" + target.removeprefix("/xl/"))


def _pad_with_zeros(rows: list[list], archive: zipfile.ZipFile, markup: bytes) -> None:
    """The id 7 is `007` where the sheet shows it so."""
    if "xl/styles.xml" not in archive.namelist():
        return
    formats = _elements(archive, "xl/styles.xml", "numFmt")
    codes = {x["numFmtId"]: x["formatCode"] for x in formats if {*x["formatCode"]} == {"0"}}
    for number, style in enumerate(_elements(archive, "xl/styles.xml", "cellXfs/xf")):
        code = codes.get(style.get("numFmtId", ""))
        if code:
            for letters, row in re.findall(rb'r="([A-Z]+)(\d+)" s="%d"[^>/]*><v>' % number, markup):
                cells = rows[int(row) - 1]
                column = _column_number(letters) - 1
                if isinstance(cells[column], float):
                    cells[column] = text_of(cells[column]).zfill(len(code))


def _check_calculated(path: str, archive: zipfile.ZipFile, markup: bytes) -> None:
    """A program that writes formulas stores no result, or 0 and a request to calculate."""
    formulas = _FORMULA.findall(markup)
    all_zero = all(result == b"0" for _, _, result in formulas)
    is_pending = all_zero and re.search(
        rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")
    )
    for cell, row, result in formulas:
        if is_pending or not result:
            cause = (
                f"the formula in cell {cell.decode()} was never calculated; open the workbook in a"
                " spreadsheet program, and save it"
            )
            raise ReadError(path, cause, int(row))


def _cell_text(value: object) -> str:
    text = value.value if isinstance(value, CellError) else text_of(value)
    return quote(" ".join(text.splitlines())) if isinstance(value, str) and text else text
