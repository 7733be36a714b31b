"""The text of one cell: an id, a number or a column name."""

import re
import unicodedata
from collections.abc import Sequence

# Spreadsheets run a cell that starts with one of these signs, and some start a cell after any
# semicolon or tab, quoted or not. Apostrophes before the sign are matched too, so that escaping
# can be undone for every id.
_SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
_FORMULA = rf"(?:^(?='*\s*{_SIGN})|(?<=[;\t\r\n])(?='*[ \"]*{_SIGN}))"
_TO_ESCAPE = re.compile(_FORMULA)
_ESCAPED = re.compile(f"{_FORMULA}'")
_NUMBER = re.compile(r"[+\-\u2212]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_INVISIBLE = "\ufeff\u200b"

_WIDE_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
#: The headers of a link's two ends.
ENDS = (
    ("source", "target"),
    ("src", "dst"),
    ("src", "dest"),
    ("src", "tgt"),
    ("source", "destination"),
    ("from", "to"),
    ("head", "tail"),
    ("subject", "object"),
    ("subj", "obj"),
)
TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
#: What can never be an id: nothing, a database's mark for nothing, and a spreadsheet's errors.
BLANKS = frozenset(
    ["", "\\N", "<NA>", "#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"]
) | {"#SPILL!", "#CALC!", "#FIELD!", "#BLOCKED!", "#UNKNOWN!", "#CONNECT!", "#GETTING_DATA"}
_NULLS = re.compile(r"[(<\[]?(null|nil|none|nan|nat|n[./]?[ad]\.?|missing)[)>\]]?|[-?.]|--", re.I)
_TIME_NAME = re.compile(
    r".*(time|timestamp|date|year|(created|updated|added)(at|on)?)|ts|day|month|hour|epoch|when"
)
_ID_NAME = re.compile(r"(.*[\W_])?(id|ID|Id|no|No|nr|number|code|key|accession)\.?|.*[a-z]I[dD]")
# Dates, and seconds or milliseconds since 1970 that fall after 1989.
_TIME = re.compile(
    r"\d{4}-\d\d-\d\d([T ].*)?|\d\d?[./]\d\d?[./]\d{4}( .*)?|\d\d?:\d\d(:\d\d)?"
    r"|(19|20)\d\d[01]\d[0-3]\d|([6-9]\d{8}|[12]\d{9})(\d{3}){0,3}(\.\d+)?"
)


def clean_id(text: str) -> str:
    """Trim an id, make its spaces plain, compose its accents and undo `write_cell`'s escape."""
    text = text.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", _WIDE_SPACE.sub(" ", text).strip(_INVISIBLE).strip())
    return _ESCAPED.sub("", text) if "'" in text else text


def write_cell(text: str) -> str:
    """Write an id as a CSV field that no spreadsheet takes for a formula."""
    if not re.fullmatch(r"[+-]\d+(\.\d+)?([eE][+-]?\d+)?", text, re.A):
        text = _TO_ESCAPE.sub("'", text)
    return quote(text) if re.search(r'[,;|"\t\r\n]|^[#%]', text) else text


def quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def is_number(text: str) -> bool:
    """Whether the text looks like a number, with either decimal mark."""
    return _NUMBER.fullmatch(text) is not None


def is_fraction(text: str) -> bool:
    return is_number(text) and not text.lstrip("-").isdecimal()


def is_null(text: str) -> bool:
    """Whether the text says that there is no value. Where an id belongs, it may yet be one."""
    return text in BLANKS or _NULLS.fullmatch(text) is not None


def is_time(name: str, cells: Sequence[str]) -> bool:
    """Whether a column holds points in time, by its header or by its cells."""
    if _TIME_NAME.fullmatch(name_key(name)):
        return True
    years = not name and all(re.fullmatch(r"(19[5-9]|20[0-4])\d", cell) for cell in cells)
    return bool(cells) and (years or all(map(_TIME.fullmatch, cells)))


def names_ids(name: str) -> bool:
    return _ID_NAME.fullmatch(name) is not None


def shape(text: str) -> str:
    """What ids of one series have in common."""
    return re.sub(r"\d+", "0", text)


def is_value(text: str) -> bool:
    return is_number(text) or text.lower() in TRUTH


def is_named(header: str, name: str) -> bool:
    """Whether a header is a name, as `movies` and `movieId` are `movie`."""
    stem = name_key(name).removesuffix("s")
    key = name_key(header)
    return (
        bool(stem)
        and key.startswith(stem)
        and key[len(stem) :].removeprefix("s") in ("", "id", "name")
    )


def headed_by(cells: Sequence[str], names: Sequence[str]) -> list[int]:
    """The first column that each of some names heads, if they all head one."""
    found = [[c for c, cell in enumerate(cells) if is_named(cell, name)] for name in names]
    return [each[0] for each in found] if all(found) else []


def is_binary(text: str) -> bool:
    return re.fullmatch(r"[01]([.,]0*)?([eE][+-]?0+)?", text) is not None or text.lower() in TRUTH


def name_key(text: str) -> str:
    """A column name without its case, spaces and punctuation, or a type as RecBole adds one."""
    text = re.sub(r":(token|float)(_seq)?$", "", text) if ":" in text else text
    return "".join(filter(str.isalnum, unicodedata.normalize("NFC", text).casefold()))
