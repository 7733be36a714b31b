"""What separates a text's cells, and which of its quotes enclose one."""

import re

from tgp_top.io.tables.cells import quote
from tgp_top.io.tables.rows import SAMPLE_BYTES, SAMPLE_ROWS

MARKS = "\t;,|"
#: Before Python 3.11.5, a possessive group keeps the text of a failed try, unless this ends it.
NEVER = "(?!)"
# How far an even split by each counts. Spaces and commas also stand in cells, tabs hardly ever.
_TRUST = {"\t": 2, ";": 1.2, ",": 1, "|": 0.9, " ": 0.45}


def first_lines(data: bytes, offset: int) -> list[str]:
    lines = data[offset : offset + SAMPLE_BYTES].split(b"\n", SAMPLE_ROWS)
    whole = len(lines) <= SAMPLE_ROWS and offset + SAMPLE_BYTES >= len(data)
    return [
        line.decode(errors="ignore")
        for line in (lines if whole else lines[:-1] or lines)
        if line.strip()
    ]


def detect_delimiter(lines: list[str]) -> str:
    """The one under which CleverCSV finds the rows most alike. It knows no `::`, which is also a
    part of ids such as `Gene::7`."""
    from clevercsv.detect_pattern import pattern_score  # It is slow to import.
    from clevercsv.dialect import SimpleDialect

    sample = "\n".join(map(_without_decimal_commas, lines))
    scores = {mark: pattern_score(sample, SimpleDialect(mark, '"', "")) for mark in _TRUST}
    best = max(_TRUST, key=lambda mark: scores[mark] * _TRUST[mark])
    rows = lines[len(lines) // 2 :]
    if len({row.count("::") for row in rows}) == 1 and "::" in rows[0]:
        in_ids = all(best in row and "::" in row.rpartition(best)[2] for row in rows)
        even = best != " " and len({row.count(best) for row in rows}) == 1 and best in rows[0]
        return best if in_ids or even else "::"
    return best if best in sample else " "


def _without_decimal_commas(line: str) -> str:
    """Among three or more words, `0,5` is one cell."""
    words = line.split() if "," in line else []
    if len(words) > 2 and all(re.fullmatch(r"[^,]*|-?\d+,\d+", word) for word in words):
        return line.replace(",", ".")
    return line


def with_standard_quotes(data: bytes, delimiter: str) -> bytes:
    """A cell such as `"Blue"_(album)` keeps its quotes, and `\\"` inside quotes is a quote."""
    if b'"' not in data:
        return data
    ends = re.escape(delimiter) + r"\n"
    standard = rf'"(?:[^"]++|""|{NEVER})*+" *(?=[{ends}]|\Z)'
    escaped = rf'"(?:[^"\\\n]++|\\.|{NEVER})*+"(?= *[{ends}]|\Z)'
    # In a text parted by tabs, even a quote that never closes leaves no doubt where its cell ends.
    start = '"' if delimiter == "\t" else rf'"(?:[^"\\\n]|\\.|{NEVER})*+"'
    usual = rf'(?:[^"]++|(?<=[^{ends} ])"|{standard}|{NEVER})*+'
    pattern = rf'({usual})(?:({escaped})|({start}[^{ends}]*+)|("|\Z))'

    def mend(found: re.Match[bytes]) -> bytes:
        before, with_escapes, literal, lone = found.groups()
        if with_escapes:
            return before + with_escapes.replace(b'\\"', b'""')
        return before + (quote(literal.decode()).encode() if literal else lone)

    return re.sub(pattern.encode(), mend, data)
