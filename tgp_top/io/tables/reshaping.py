"""Text that is not laid out as a table: lists of partners, and networkx's edge lists."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from tgp_top.io.messages import Caution, ReadError, show
from tgp_top.io.tables.cells import clean_id, is_fraction, is_number, shape
from tgp_top.io.tables.delimiter import detect_delimiter, first_lines
from tgp_top.io.tables.rows import TITLE_ROWS, Row, records, sample
from tgp_top.io.tables.stored import Stored

_LEADER = re.compile(rb"(?m)^([^\s:,;]+) *(?::|->)(?:[ \t]+|$)")  # as in "aspirin: P1, P2"
_DICTIONARY = re.compile(r"(.+?)([\t,;| ])\{('.*)?\}\s*")
_ATTRIBUTE = re.compile(r"'([^']+)': (?:[\w.]+\()?('[^']*'|[^,)]+)")
_SMALL = 10  # Whole numbers up to this may be ratings or counts.


class Text(NamedTuple):
    """A file's bytes, and where its table starts."""

    path: str
    data: bytes
    offset: int  # of the first line below any comments
    line: int
    delimiter: str
    notes: list[str]


def from_networkx(text: Text) -> Stored | None:
    """Edges with their attributes in a dictionary, each of which becomes a column."""
    lines = first_lines(text.data, text.offset)
    if not lines or not all(_DICTIONARY.fullmatch(line) for line in lines[:2]):
        return None
    rows = []
    numbers = []
    for number, line in enumerate(text.data[text.offset :].decode().split("\n"), text.line):
        if line.strip():
            found = _DICTIONARY.fullmatch(line)
            if not found or len(ends := found[1].strip().split(found[2])) != 2:
                cause = f"{show(line)} is not two ids and a dictionary, as the other lines are"
                raise ReadError(text.path, cause, number)
            attributes = {key: x.strip("'") for key, x in _ATTRIBUTE.findall(found[3] or "")}
            rows.append(attributes | {"source": ends[0], "target": ends[1]})
            numbers.append(number)
    names = list(dict.fromkeys(["source", "target", *(key for row in rows for key in row)]))
    # To networkx, an edge with no weight has the weight 1.
    columns = [[row.get(name, "1" if name == "weight" else "") for row in rows] for name in names]
    text.notes.append("read as networkx writes edges, with their attributes as columns")
    return Stored(names, [np.array(column, dtype=object) for column in columns], np.array(numbers))


def from_lists(text: Text, graphs: Sequence[Collection[str]], stated: bool) -> Stored | None:
    """A pair for each partner, if a line holds a node and then its partners."""
    data = text.data
    mark = text.delimiter
    lines = first_lines(data, text.offset)
    led = bool(lines) and all(_LEADER.match(line.encode()) for line in lines)
    if led:
        mark = detect_delimiter([line.split(maxsplit=1)[-1] for line in lines])
        data = data[: text.offset] + _LEADER.sub(rb"\1" + mark.encode(), data[text.offset :])
    try:
        head = sample(records(text.path, data, mark, text.offset, text.line))
    except ReadError:
        return None
    above = _count_headings(head, graphs)
    is_sif = ".sif" in text.path.lower()
    first = 1 + _have_relations(head[above:], graphs, is_sif)
    if len(head) == above or not (stated or led or first > 1 or _are_lists(head[above:], graphs)):
        return None
    start = "a node, a relation," if first > 1 else "a node"
    note = f"read each line as {start} and then its partners"
    text.notes.append(Caution(note) if first > 1 and not is_sif else note)
    text.notes.extend(
        f"skipped line {row.line} as a heading: {show(mark.join(row.cells))}"
        for row in head[:above]
    )
    nodes = list[str]()
    partners = list[str]()
    numbers = list[int]()
    for row in records(text.path, data, mark, head[above].offset, head[above].line):
        others = list(filter(None, row.cells[first:])) or [""]
        partners += others
        nodes += row.cells[:1] * len(others)
        numbers += [row.line] * len(others)
    return Stored(None, [np.array(c, dtype=object) for c in (nodes, partners)], np.array(numbers))


def _count_headings(head: list[Row], graphs: Sequence[Collection[str]]) -> int:
    """The rows on top that start unlike those below, and hold no id."""
    shapes = {shape(row.cells[0]) for row in head[len(head) // 2 :]}
    if not any(graphs) and not all("0" in each for each in shapes):
        return 0
    for number, row in enumerate(head[:TITLE_ROWS]):
        known = any(clean_id(cell) in graph for cell in row.cells[:2] for graph in graphs)
        if known or not row.cells[0] or shape(row.cells[0]) in shapes:
            return number
    return 0


def _have_relations(head: list[Row], graphs: Sequence[Collection[str]], is_sif: bool) -> bool:
    """Whether the second cells are a few words that are no nodes, as in Cytoscape's SIF."""
    rows = [row.cells[: row.extent] for row in head if row.extent > 1]
    widths = {*map(len, rows)}
    words = {row[1] for row in rows}
    firsts = {row.cells[0] for row in head}
    rest = {cell for row in rows for cell in row[2:]}
    if min(widths, default=0) < 3 or any(map(is_number, words)) or any(map(is_fraction, rest)):
        return False
    nodes = [firsts | rest, *graphs]
    known = any(cell in graph for cell in rest for graph in (firsts, *graphs))
    likely = len(widths) > 1 and known and len(words) <= max(1, len(rows) / 3)
    return (is_sif or likely) and not any(word in graph for word in words for graph in nodes)


def _are_lists(head: list[Row], graphs: Sequence[Collection[str]]) -> bool:
    """Whether the cells past the second are more of what the second cells are."""
    rows = [row.cells[: row.extent] for row in head]
    if len(rows) < 2 or len({row[0] for row in rows}) < 0.9 * len(rows):
        return False
    if any("" in row for row in rows) or any(len(set(r[1:])) < 0.9 * len(r[1:]) for r in rows):
        return False
    rest = [cell for row in rows for cell in row[2:]]
    widths = {len(r) for r in rows if r[1:]}
    if not rest or any(map(is_fraction, rest)):
        return False
    seconds = [row[1] for row in rows if row[1:]]
    for graph in filter(None, graphs):
        if all(
            sum(clean_id(c) in graph for c in part) > 0.8 * len(part) for part in (seconds, rest)
        ):
            by_chance = all(map(str.isdecimal, rest)) and any(
                str(n) in graph for n in range(_SMALL)
            )
            return len(widths) > 2 or not by_chance
    shapes = set(map(shape, seconds))
    seen = {*seconds, *(row[0] for row in rows)}
    alike = sum(cell in seen or shape(cell) in shapes for cell in rest)
    return len(widths) > 2 and alike > 0.8 * len(rest)
