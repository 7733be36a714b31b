"""Match the ids in a file of tuples to the nodes of the graphs, also as exports spoil them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from tgp_top.io import limits
from tgp_top.io.messages import count, show, show_all, suggest
from tgp_top.io.tables.cells import clean_id, is_null, name_key, shape
from tgp_top.io.tables.ids import rename, sort_ids, whole_number
from tgp_top.io.tables.labelled_matrix import TOTALS
from tgp_top.io.tables.table import Table
from tgp_top.io.tuples.found import FoundIds, Known

_SEPARATORS = (r"\s*;\s*", r"\s*\|\s*", r"\s*,\s*", r"\s+")


def spelling(text: str, graph: Mapping[str, int]) -> str:
    """A cell as the graph would spell it, as far as the cell alone tells."""
    text = clean_id(text)
    return text if text in graph else whole_number(text) or text


def id_parts(text: str, separator: str) -> list[str]:
    parts = re.split(separator, text.strip("[]{}()"))
    return [clean_id(part.strip("'\"")) for part in parts if part]


def is_id(text: str, graph: Mapping[str, int]) -> bool:
    """Whether a cell is an id of the graph, or a list of them."""
    lists = (id_parts(text, separator) for separator in _SEPARATORS if graph)
    return spelling(text, graph) in graph or any(
        2 * sum(part in graph for part in parts) > len(parts) for parts in lists
    )


def repair(table: Table, found: FoundIds, node_types: Sequence[str], known: Known) -> FoundIds:
    """Afterwards, a cell with no id has the id "". An id that its graph holds is left alone."""
    for mode, name in enumerate(node_types):
        graph = known[name]
        if all(text in graph for text in found.ids[mode]):
            continue
        _check_totals(table, found, mode, graph)
        found = _split_lists(table, found, mode, graph)
        absent = [text for text in found.ids[mode] if text and text not in graph]
        names = _nulls(table, absent, graph, found.places[mode])
        names |= _respellings(table, [x for x in absent if x not in names], graph)
        if names:
            ids, place = rename(found.ids[mode], names)
            found = found.with_mode(mode, ids, place[found.codes[mode]])
    return found


def _check_totals(table: Table, found: FoundIds, mode: int, graph: Mapping[str, int]) -> None:
    """A last row or column that sums the others up is no node's."""
    ids = found.ids[mode]
    codes = found.codes[mode]
    if len(codes) and (text := ids[codes[-1]]) not in graph and name_key(text) in (*TOTALS, "all"):
        alone = name_key(text) in TOTALS and (codes == codes[-1]).sum() == 1
        if alone or found.places[mode].startswith(("the rows", "the columns")):
            cause = f"{show(text)} in {found.places[mode]} starts the totals; remove them"
            raise table.error(cause, found.line_of_row(len(codes) - 1))


def _nulls(table: Table, absent: list[str], graph: Mapping[str, int], place: str) -> dict[str, str]:
    nulls = [text for text in absent if len(text) < 10 and is_null(text)]
    # With no graph to ask, one such word stands out only among ids that all have digits.
    patterned = len(nulls) == 1 and sum("0" not in shape(text) for text in absent) == 1
    if nulls and not (graph or (patterned and len(absent) > 3 and name_key(nulls[0]))):
        table.warn(f"{show_all(nulls)} in {place} may mean no value, but counts as an id")
        return {}
    if nulls:
        table.notes.append(f"read {show_all(nulls)} in {place} as no value")
    return dict.fromkeys(nulls, "")


def _plain(text: str) -> str:
    """Without a fraction of zeros, and with ordinary digits for full-width ones."""
    return whole_number(text) or unicodedata.normalize("NFKC", clean_id(text))


def _respellings(table: Table, absent: list[str], graph: Mapping[str, int]) -> dict[str, str]:
    if not absent or not (graph or whole_number(absent[0])):
        return {}
    loose = {_plain(text): text for text in graph}
    numbers = [whole_number(text) for text in absent]
    floats = all(numbers) and not any(map(whole_number, graph))
    plain = {text: _plain(text) for text in absent}
    names = {text: loose.get(key, key) for text, key in plain.items() if floats or key in loose}
    for text, name in list(names.items())[:1]:
        table.notes.append(f"read {count(len(names), 'id')} such as {show(text)} as {show(name)}")
    return names


def _split_lists(table: Table, found: FoundIds, mode: int, graph: Mapping[str, int]) -> FoundIds:
    ids = found.ids[mode]
    for separator in _SEPARATORS:
        pattern = re.compile(rf"\S{separator}\S")
        lists = {x: id_parts(x, separator) for x in filter(pattern.search, ids) if x not in graph}
        parts = [part for each in lists.values() for part in each]
        if graph:
            convincing = sum(part in graph for part in parts) > 0.8 * len(parts)
        else:
            shapes = set(map(shape, parts))
            convincing = len(set(parts)) < len(parts) and len(shapes) == 1 and "0" in min(shapes)
            if not convincing and separator in _SEPARATORS[:2] and len(set(parts)) < len(parts):
                example = show(next(iter(lists)))
                table.warn(f"{example} may be a list, but counts as one id")
        if convincing:
            break
    else:
        return found
    cells = [[x] if x in graph else lists.get(x) or id_parts(x, separator) or [""] for x in ids]
    place = {text: n for n, text in enumerate(sort_ids({x for cell in cells for x in cell}))}
    codes = found.codes[mode]
    rows = np.repeat(np.arange(len(codes)), np.array([*map(len, cells)])[codes])
    table.notes.append(f"split the lists of ids in {found.places[mode]}")
    nodes = np.array([place[text] for code in codes.tolist() for text in cells[code]])
    return found.take(rows).with_mode(mode, list(place), nodes)


def without_blanks(table: Table, found: FoundIds) -> FoundIds:
    """Leaves out the rows that lack an id, and the ids that only those rows have."""
    if all(ids[0] for ids in found.ids):
        return found
    whole = np.all(
        [(c > 0) | bool(ids[0]) for ids, c in zip(found.ids, found.codes, strict=True)], 0
    )
    if not whole.any():
        blank = next(
            place for place, ids in zip(found.places, found.ids, strict=True) if not ids[0]
        )
        raise table.error(f"no row has all its ids: {blank} is empty", found.line_of_row(0))
    first = table.at(found.line_of_row(int(whole.argmin())))
    rows = count(int((~whole).sum()), "row")
    table.warn(f"left out {rows} with no value for an id, the first in {first}")
    found = found.take(np.flatnonzero(whole))
    for mode, ids in enumerate(found.ids):
        used, codes = np.unique(found.codes[mode], return_inverse=True)
        found = found.with_mode(mode, [ids[code] for code in used], codes)
    return found


#: In the place of a node: a cell with no id, and one whose id is passed over.
OPEN = -1
SKIPPED = -2


def number_nodes(ids: Mapping[str, Sequence[str]]) -> Known:
    known = {name: {text: node for node, text in enumerate(texts)} for name, texts in ids.items()}
    for name, nodes in known.items():
        if not all(isinstance(text, str) for text in nodes):
            raise TypeError(f"the ids of {show(name)} must be strings")
        if len(nodes) < len(ids[name]):
            raise ValueError(f"the ids of {show(name)} repeat")
    return known


def match(
    table: Table,
    found: FoundIds,
    node_types: Sequence[str],
    known: Known,
    missing: str,
    strict: bool = True,
) -> tuple[np.ndarray, dict[str, list[str]], dict[str, list[str]]]:
    """Return `[J, rows]` nodes, each graph's ids, and those it lacked.

    If `strict`, a column must have some id of its graph.
    """
    _check_order(table, found, node_types, known)
    lacking: dict[str, set[str]] = {name: set() for name in known}
    examples: dict[str, str] = {}
    for mode, name in enumerate(node_types):
        absent = [
            code for code, text in enumerate(found.ids[mode]) if text and text not in known[name]
        ]
        lacking[name].update(found.ids[mode][code] for code in absent)
        if absent and (known[name] or missing != "add"):
            text = found.ids[mode][absent[0]]
            line = found.line_of_id(mode, absent[0])
            cause = f"{show(text)} is not an id of {name}{suggest(text, list(known[name]))}"
            if strict:
                _check_graph(table, found, mode, name, known, len(absent), cause, line)
            if missing == "error":
                raise table.error(cause, line)
            examples.setdefault(name, f"{table.at(line)}: {cause}" if line else cause)

    absent_ids = {name: sort_ids(texts) for name, texts in lacking.items() if texts}
    for name, example in examples.items():
        fate = "added with no neighbours" if missing == "add" else "their tuples are left out"
        number = count(len(absent_ids[name]), "id")
        texts = show_all(absent_ids[name])
        table.warn(f"{number} missing from {name}, {fate}: {texts} ({example})")
    ids = {name: list(nodes) for name, nodes in known.items()}
    if missing == "add":
        for name, added in absent_ids.items():
            ids[name] += added
            if len(ids[name]) > limits.MAX_NODES:
                raise table.error(f"{name} has more nodes than the limit of {limits.MAX_NODES:,}")
        known = {**known, **number_nodes({name: ids[name] for name in absent_ids})}
    index = []
    for name, own, codes in zip(node_types, found.ids, found.codes, strict=True):
        numbers = [known[name].get(text, SKIPPED if text else OPEN) for text in own]
        index.append(np.array(numbers, np.int64)[codes])
    return np.stack(index), ids, absent_ids


def _check_order(table: Table, found: FoundIds, node_types: Sequence[str], known: Known) -> None:
    """Refuse two columns that fit their graphs in part, and each other's in full."""
    guessed = [mode for mode, guess in enumerate(found.by_position) if guess]
    for pair in combinations(guessed, 2):
        straight, turned = (
            all(
                text in known[node_types[b]]
                for a, b in zip(pair, order, strict=True)
                for text in found.ids[a]
                if text
            )
            for order in (pair, pair[::-1])
        )
        if turned and not straight:
            both = " and ".join(found.places[mode] for mode in pair)
            raise table.error(f"by their ids, {both} may be the other way round", option="columns")


def _check_graph(
    table: Table,
    found: FoundIds,
    mode: int,
    name: str,
    known: Known,
    absent: int,
    cause: str,
    line: int | None,
) -> None:
    """Refuse a column that belongs to another graph, or to none."""
    texts = list(filter(None, found.ids[mode]))
    place = found.places[mode]
    present = len(texts) - absent
    # Whole-number ids fit other graphs by chance, so a column half in its own graph is believed.
    ambiguous = found.by_position[mode] and 2 * present < len(texts)
    for other, nodes in known.items():
        if ambiguous and sum(text in nodes for text in texts) > 0.9 * len(texts):
            raise table.error(
                f"the ids in {place} are those of {other}, not {name}", None, "columns"
            )
    if not present:
        raise table.error(f"no id in {place} is in the graph: {cause}", line)
