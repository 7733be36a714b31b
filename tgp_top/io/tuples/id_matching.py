"""Match the ids in a file of tuples to the nodes of the graphs, by name."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from tgp_top.io import limits
from tgp_top.io.messages import count, show, show_all, suggest
from tgp_top.io.tables.ids import sort_ids
from tgp_top.io.tables.table import Table
from tgp_top.io.tuples.found import FoundIds, Known

#: In the place of a node: a cell with no id, and one whose id is passed over.
OPEN, SKIPPED = -1, -2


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
            text, line = found.ids[mode][absent[0]], found.line_of_id(mode, absent[0])
            cause = f"{show(text)} is not an id of {name}{suggest(text, list(known[name]))}"
            if strict:
                _check_graph(table, found, mode, name, known, len(absent), cause, line)
            if missing == "error":
                raise table.error(cause, line)
            examples.setdefault(name, f"{table.at(line)}: {cause}" if line else cause)

    absent_ids = {name: sort_ids(texts) for name, texts in lacking.items() if texts}
    for name, example in examples.items():
        fate = "added with no neighbours" if missing == "add" else "their tuples are left out"
        number, texts = count(len(absent_ids[name]), "id"), show_all(absent_ids[name])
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
    texts, place = list(filter(None, found.ids[mode])), found.places[mode]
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
