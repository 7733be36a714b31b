"""Publication records in AMiner's tagged text format."""

import codecs
import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from tgp_top._notices import warn
from tgp_top.typing import FilePath

_FIELDS = {
    "*": "title",
    "@": "authors",
    "%": "reference",
    "!": "abstract",
    "index": "id",
    "year": "year",
    "conf": "venue",
    "citation": "citations",
    "arnetid": "arnetid",
    "t": "year",
    "c": "venue",
    "o": "affiliations",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_ENTITY = re.compile(r"&#?\w+;")
_SUFFIX = re.compile(r"(Jr|Sr|II|III|IV)\.?")
_TAG = re.compile(r"#([*@%!]|index|year|conf|citation(?=-?\d*\s*$)|arnetid|t|c|o)(.*)")


class PaperRecord(NamedTuple):
    """One paper of an AMiner file."""

    id: str
    title: str
    authors: tuple[str, ...]
    venue: str
    references: tuple[str, ...]


def _as_cp1252(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _lines(path: FilePath) -> Iterator[str]:
    with open(path, "rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    with open(path, encoding="utf-16" if wide else "utf-8-sig", errors="surrogateescape") as file:
        warned = False
        for number, line in enumerate(file, 1):
            # AMiner's own files mix in bytes from a Windows code page.
            text, strays = _STRAY_BYTE.subn(_as_cp1252, line)
            if strays and not warned:
                warned = True
                warn(
                    f"{path}, line {number}: bytes that are not UTF-8, here and below, are read "
                    "as cp1252. If that garbles names, save the file as UTF-8"
                )
            yield " ".join(text.split())


def _blocks(path: FilePath) -> Iterator[tuple[int, dict[str, str], list[str]]]:
    """Each record's first line number, its single fields and its references."""
    start = 0
    last = ""
    fields: dict[str, str] = {}
    references: list[str] = []
    for number, line in enumerate(_lines(path), 1):
        if not line:
            if last:
                yield start, fields, references
            fields = {}
            references = []
            last = ""
        elif match := _TAG.match(line):
            start = start if last else number
            last = _FIELDS[match[1]]
            value = match[2].strip()
            if last == "reference":
                references.append(value)
            elif last in fields:
                raise ValueError(
                    f"{path}, line {number}: a second {last} in the record that starts at line "
                    f"{start}. Records must be separated by a blank line"
                )
            else:
                fields[last] = value
        elif last != "abstract" and not (number == 1 and line.isdigit()):
            raise ValueError(
                f"{path}, line {number}: expected a tag such as #*, #@, #c or #index, "
                f"got {line[:40]!r}"
            )
    if last:
        yield start, fields, references


def _distinct(items: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, map(str.strip, items))))


def _authors(text: str) -> tuple[str, ...]:
    """An entity's semicolon parts no names, and nor does the comma before ``Jr.``"""
    text = _ENTITY.sub(lambda match: html.unescape(match[0]), text)
    names: list[str] = []
    for part in map(str.strip, text.split(";" if ";" in text else ",")):
        if names and _SUFFIX.fullmatch(part):
            names[-1] += f", {part}"
        else:
            names.append(" ".join(part.split()))
    return _distinct(names)


def read_records(path: FilePath) -> list[PaperRecord]:
    """The records of a file. One that is repeated counts once."""
    records: dict[str, tuple[int, PaperRecord]] = {}
    for line, fields, references in _blocks(path):
        if not fields.get("id") or "title" not in fields:
            missing = "#* title" if fields.get("id") else "#index id"
            raise ValueError(f"{path}, line {line}: the record has no {missing}")
        authors = _authors(fields.get("authors", ""))
        record = PaperRecord(
            fields["id"], fields["title"], authors, fields.get("venue", ""), _distinct(references)
        )
        first_line, first = records.setdefault(record.id, (line, record))
        if first != record:
            raise ValueError(
                f"{path}, line {line}: the id {record.id} belongs to a different record at "
                f"line {first_line}"
            )
    if not records:
        raise ValueError(f"{path} holds no record")
    return [record for _, record in records.values()]
