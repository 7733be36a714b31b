"""An edge list, with optional weights."""

import re
from bisect import bisect_right
from zlib import crc32

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tgp_top.io.graphs.feature_encoding import spelling
from tgp_top.io.graphs.weights import WEIGHTS, Weighting, choose_weights
from tgp_top.io.messages import count, show_all
from tgp_top.io.tables.cells import (
    ENDS,
    headed_by,
    is_fraction,
    is_null,
    is_number,
    is_value,
    name_key,
    names_ids,
    shape,
)
from tgp_top.io.tables.columns import Columns, read_columns
from tgp_top.io.tables.ids import rename, whole_number
from tgp_top.io.tables.labelled_matrix import TOTALS, node_column, row_numbers
from tgp_top.io.tables.stored import texts
from tgp_top.io.tables.table import Table

LONGEST_NULL = 6
_RELATIONS = ("relation", "rel", "relationtype", "edgetype", "type", "predicate")
_FEWEST_OF_A_KIND = 10
_NAMED_COLUMNS = 100  # An edge list has its ends among its first columns.
PAIRS = ("12", "21", "ab", "ba")  # the endings of names such as gene1 and gene2


def named_ends(cells: list[str]) -> list[int]:
    """The two columns that a header names as an edge's ends, if it does."""
    plain = [re.sub(r"(?<=..)node(id)?$", "", name_key(cell)) for cell in cells[:_NAMED_COLUMNS]]
    pairs = (*ENDS, ("node1", "node2"), ("nodea", "nodeb"), ("id1", "id2"))
    return next(filter(None, (headed_by(plain, pair) for pair in pairs)), [])


def is_edge_header(cells: list[str]) -> bool:
    # Nodes may well be called node1 and node2, so numbered names prove nothing.
    ends = named_ends(cells)
    return bool(ends) and name_key(cells[ends[0]])[:2] not in ("no", "id")


def end_columns(table: Table) -> list[int]:
    if table.options.header is not False and (ends := named_ends(table.first)):
        return ends
    skipped = row_numbers(table)
    if table.columns[2:] and name_key(table.first[table.columns[0]]) in ("id", "edge", "edgeid"):
        skipped = int(is_paired(*(table.first[column] for column in table.columns[1:3])))
    ends = table.columns[skipped : skipped + 3]
    return ends[::2] if has_relation_between(table) else ends[:2]


def has_relation_between(table: Table) -> bool:
    """Whether the rows are like `a binds b`: words that are no nodes, between two sets of nodes."""
    columns = table.columns[row_numbers(table) :][:3]
    if len(columns) < 3 or len(table.head) < 2 or table.mostly(columns[1]):
        return False
    left, middle, right = ({*table.sample(column)} for column in columns)
    if any(map(is_fraction, right)) or name_key(table.first[columns[2]]) in WEIGHTS:
        return False
    if len(middle) > max(_FEWEST_OF_A_KIND, 0.9 * len(table.head)):  # These are names.
        return False
    numbers = table.mostly(columns[2])
    alike = {*map(shape, left)} & {*map(shape, right)} and not {*map(shape, left)} & {
        *map(shape, middle)
    }
    repeats = 3 * len(middle) <= len(table.sample(columns[1])) or len(middle) == 1
    related = (left & right and not numbers) or (
        alike and repeats and (not numbers or len(right) > len(left) / 2)
    )
    return bool(related) and middle.isdisjoint(left | right)


def is_paired(left: str, right: str) -> bool:
    """Whether two headers differ as `gene1` and `gene2` do."""
    left, right = (re.sub(r"(?<=...)id$", "", name_key(name)) for name in (left, right))
    return len(left) > 2 and left[:-1] == right[:-1] and left[-1] + right[-1] in PAIRS


def read_edges(
    table: Table, weighting: Weighting, *, may_be_features: bool
) -> tuple[list[str], sp.coo_array, str, np.ndarray | None]:
    """Return the ids, each edge once in the upper triangle, a summary and, if a column has their
    relations, the edges as triples."""
    ends = end_columns(table)
    if len(ends) < 2:
        raise table.top_error("an edge list needs two columns", "delimiter")
    header = table.has_header(lambda: _detect_header(table, ends))
    table.check_names(header)
    weighted = choose_weights(table, ends, header, weighting)
    parsed = read_columns(table, header, [ends], weighted, gaps=True)
    parsed.note_used([*ends, *weighted])
    parsed.note_ignored({*ends, *weighted})
    ids, source, target, whole = _whole_edges(parsed, ends)
    if table.stored is not None and table.stored.shape is not None:
        ids, source, target = _with_all_numbers(table, table.stored.shape, ids, source, target)
    elif not named_ends(table.first):
        _note_two_kinds(table, ends, header)
    if may_be_features and _could_be_features(source, target, len(ids)):
        cause = "these three columns of numbers may be weighted edges, or ids with two features"
        raise table.error(cause, option="kind")
    weights = None
    if weighted:
        weights = parsed.numbers[:, 0]
        if not (weights[whole] >= 0).all():
            number = int(np.arange(len(weights))[whole][(weights[whole] >= 0).argmin()])
            fault = "is a negative weight" if weights[number] < 0 else "is not a finite number"
            raise parsed.error(number, weighted[0], fault, "weights")
        weights = weighting.similarities(table, weights[whole], table.name(weighted[0], header))

    if header:
        table.note_header()
    edges = merge_edges(source, target, weights, len(ids))
    repeats = len(source) - edges.nnz
    if repeats:
        kept = (
            "; repeats have their mean weight, and a pair its larger direction" if weighted else ""
        )
        table.notes.append(f"merged {count(repeats, 'repeated or reversed edge')}{kept}")
    loops = int(np.count_nonzero(edges.row == edges.col))
    if loops:
        table.notes.append(f"{count(loops, 'edge')} from a node to itself")
    zeros = edges.nnz - int(np.count_nonzero(edges.data))
    if zeros:
        table.notes.append(f"{count(zeros, 'edge')} of weight 0, which is no link")
    how = f"weights in {table.name(weighted[0], header)}" if weighted else "no weights"
    summary = f"edge list, {count(len(ids), 'node')}, {count(edges.nnz, 'edge')}, {how}"
    named = [c for c in table.columns if header and name_key(table.first[c]) in _RELATIONS]
    named += [ends[0] + 1] * has_relation_between(table)
    if not named:
        return ids, edges, summary, None
    # A relation has the same number in any file.
    codes, names = pd.factorize(texts(parsed.cells[named[0]])[whole])
    kinds = np.array([crc32(spelling(name).encode()) for name in names])[codes]
    return ids, edges, summary, np.stack([source, kinds, target])


def _whole_edges(
    parsed: Columns, ends: list[int]
) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray | slice]:
    """The ids, the two ends of each row that has both, and those rows."""
    table = parsed.table
    ids = parsed.ids[ends[0]]
    codes = [parsed.codes[end] for end in ends]
    # One blank makes a data frame write a column of whole numbers as floats.
    floats = [table.mostly(end, lambda cell: bool(whole_number(cell))) for end in ends]
    spoilt = any(floats) and (not ids[0] or not all(floats))
    if spoilt and all(not x or x.isdecimal() or whole_number(x) for x in ids):
        ids, place = rename(ids, {text: whole_number(text) or text for text in ids})
        codes = [place[part] for part in codes]
        table.notes.append("read ids such as '7.0' as whole numbers")
    for end, column in zip(ends, codes, strict=True):
        if name_key(ids[column[-1]]) in TOTALS and sum((c == column[-1]).sum() for c in codes) == 1:
            raise parsed.error(len(column) - 1, end, "starts a row of totals; remove it")
    short = ids[: bisect_right(ids, LONGEST_NULL, key=len)]
    if parsed.cells[ends[0]].dtype == object and (nulls := [x for x in short if x and is_null(x)]):
        table.warn(f"{show_all(nulls)} may mean no value, but counts as an id")
    if ids[0]:
        return ids, codes[0], codes[1], slice(None)
    whole = np.flatnonzero((codes[0] > 0) & (codes[1] > 0))
    if not len(whole):
        raise table.top_error("no row has two ids")
    first = parsed.row(int(np.minimum(*codes).argmin())).line
    lacking = count(len(codes[0]) - len(whole), "row")
    table.warn(f"no edge in {lacking} with a blank id, first in {table.at(first)}")
    return ids[1:], codes[0][whole] - 1, codes[1][whole] - 1, whole


def _with_all_numbers(
    table: Table, size: tuple[int, int], ids: list[str], source: np.ndarray, target: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """A matrix also has the nodes that are in none of its entries."""
    if size[0] != size[1]:
        raise table.error(
            f"the matrix of a graph must be square, but is {size[0]:,} by {size[1]:,}"
        )
    place = np.array([*map(int, ids)]) - 1
    return [*map(str, range(1, size[0] + 1))], place[source], place[target]


def _note_two_kinds(table: Table, ends: list[int], header: bool) -> None:
    nodes, others = ({*map(shape, table.sample(end))} for end in ends)
    if (
        len(table.head) > _FEWEST_OF_A_KIND
        and all("0" in x for x in nodes)
        and nodes.isdisjoint(others)
    ):
        note = (
            f"the ids in {table.name(ends[1], header)} are of another kind, but count as nodes too"
        )
        table.warn(f"{note}; --kind tags makes them describe the others")


def _could_be_features(source: np.ndarray, target: np.ndarray, size: int) -> bool:
    """Whether no first id repeats, and the rows do not form a path or a ring either."""
    if len(source) > size or np.bincount(source).max() > 1:
        return False
    return size > len(source) + 1 or np.bincount(target).max() > 1


def _detect_header(table: Table, ends: list[int]) -> bool:
    names = [table.first[end] for end in ends]
    below = [cell for end in ends for cell in table.sample(end)]
    if (
        is_edge_header(table.first)
        or (node_column(table) is not None and not table.recurs(names[0]))
        or (all(map(names_ids, names)) and not any(map(table.recurs, names)))
    ):
        return True
    if table.starts_with_title() and not any(table.recurs(x) for x in names if not is_number(x)):
        return True
    numeric = [c for c in table.columns if c not in ends and table.mostly(c)]
    if any(is_value(table.first[c]) for c in numeric) or any(map(is_number, names)):
        return False
    if any(table.first[c] for c in numeric):
        titled = any(name_key(table.first[c]) in WEIGHTS for c in numeric)
        return titled or not any(map(table.recurs, names))
    paired = is_paired(*names)
    if len(table.head) == 1:
        return paired
    shapes = set(map(shape, below))
    if any(shape(name) in shapes for name in names) or any(map(table.recurs, names)):
        if paired:
            row = table.head[0]
            table.notes.append(f"read line {row.line} as an edge, not a header: {table.text(row)}")
        return False
    if paired or names[0] == names[1] or all(re.search(r"\d", cell) for cell in below):
        return True
    cause = f"{table.text(table.head[0])} may be a header or an edge: no other row has these ids"
    raise table.top_error(cause, "header")


def _order_of(keys: np.ndarray, limit: int) -> np.ndarray:
    """A plain sort is several times faster than an argsort, so each row's number joins its key."""
    bits = len(keys).bit_length()
    if limit << bits > 2**64:
        return keys.argsort()
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.view(np.uint64).sort()
    packed &= 2**bits - 1
    return packed


def merge_edges(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray | None, size: int
) -> sp.coo_array:
    """Each undirected edge once, sorted, in the upper triangle. Rows that repeat have their mean
    weight. As in any graph, a pair then takes the larger of its two directions."""
    keys = np.minimum(source, target) * np.int64(size)
    keys += np.maximum(source, target)
    order = keys if weights is None else _order_of(keys, size**2)
    keys.sort()
    is_first = np.r_[True, keys[1:] != keys[:-1]]
    if weights is None:
        merged = np.ones(is_first.sum())
    else:
        merged = weights[order[is_first]]
        is_repeated = ~(is_first & np.r_[is_first[1:], True])
        rows = order[is_repeated]
        starts = is_first[is_repeated]
        ways = 2 * starts.cumsum() - 2 + (source[rows] > target[rows])
        sums, counts = (np.bincount(ways, x, 2 * starts.sum()) for x in (weights[rows], None))
        means = sums / counts.clip(1)
        merged[is_repeated[is_first]] = np.maximum(means[::2], means[1::2])
    return sp.coo_array((merged, np.divmod(keys[is_first], size)), shape=(size, size))
