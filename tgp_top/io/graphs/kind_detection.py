"""Tell an edge list, a square matrix, a feature table and a catalogue apart by their first rows."""

import re
from itertools import pairwise
from typing import NoReturn

from tgp_top.io.graphs.edge_list import end_columns, has_relation_between, is_paired, named_ends
from tgp_top.io.graphs.feature_table import catalogue_column, describes, heads_catalogue
from tgp_top.io.graphs.headers import by_headers
from tgp_top.io.graphs.similarity_matrix import is_bare_square
from tgp_top.io.graphs.tag_list import may_be_tags
from tgp_top.io.graphs.weights import WEIGHTS
from tgp_top.io.tables.cells import (
    clean_id,
    is_fraction,
    is_null,
    is_number,
    is_time,
    is_value,
    name_key,
    names_ids,
    shape,
)
from tgp_top.io.tables.ids import is_measurement, whole_number
from tgp_top.io.tables.labelled_matrix import ID_NAMES, aligned_header, id_column, row_numbers
from tgp_top.io.tables.table import Table

# Whole-number ids with two more columns: edges, if the rest of the file repeats a first id.
EDGES_OR_FEATURES = "edges or features"
# A row for each node, with words about it: features, if any of those are categories.
CATALOGUE = "features or nodes"
FEWEST_TO_TELL = 5  # Fewer edges may well have no node in common.


def detect_kind(table: Table, *, tags: bool = True) -> str:
    line, last = table.head[0].line, table.columns[-1]
    if len(table.columns) - table.hidden < 2 and not table.mostly(last, is_fraction):
        plain = all(re.fullmatch(r"[\w.-]+", cell) for cell in table.sample(last))
        if len(table.head) > 1 and (plain or heads_catalogue(table) or table.stored):
            return "nodes"
    if len(table.columns) < 2:
        cause = f"a graph needs two columns or more, but {table.text(table.head[0])} is one"
        raise table.error(cause, line, "delimiter")
    if _is_matrix(table) or is_bare_square(table):
        return "matrix"
    if named_ends(table.first):
        return "edges"
    node, tag = by_headers(table) or (None, None)
    if node is not None and tag is None:
        return CATALOGUE
    if tags and (tag is not None or may_be_tags(table)):
        return "tags"
    if has_relation_between(table):
        return "edges"
    pair = _Pair(table)
    kind = _listing_kind(table) or (
        pair.of_numbers() if table.mostly(pair.ends[1]) else pair.of_words()
    )
    if kind is None:
        cause = (
            "this may be an edge list or a feature table; edges can be headed 'source' and 'target'"
        )
        raise table.error(cause, line, "kind")
    return kind


class _Pair:
    """The two columns that would be the ends of edges. Its methods give a kind, if one is clear."""

    def __init__(self, table: Table) -> None:
        self.table, self.ends = table, end_columns(table)
        self.left, self.right = (table.sample(end) for end in self.ends)
        self.distinct = len(set(self.left)) == len(self.left)
        self.others = [
            column
            for column in table.columns
            if column > self.ends[1] and (self.distinct or not is_time("", table.sample(column)))
        ]
        self.weights_named = any(name_key(table.first[c]) in WEIGHTS for c in self.others)

    def _refuse(self, cause: str, option: str | None = "kind") -> NoReturn:
        raise self.table.error(cause, self.table.head[0].line, option)

    def of_words(self) -> str | None:
        table, others, left = self.table, self.others, set(self.left)
        if table.mostly(self.ends[0], is_fraction):
            self._refuse("the ids must come before the numbers")
        if self.weights_named or left & set(self.right):
            return "edges"
        headed_as_ids = self.distinct and name_key(table.first[self.ends[0]]) in ID_NAMES
        return "edges" if not others or (len(others) == 1 and not headed_as_ids) else None

    def of_numbers(self) -> str | None:
        table, others, key = self.table, self.others, id_column(self.table)
        if not table.mostly(key):
            if not others and len(table.head) > 1 and any(map(is_fraction, self.right)):
                self._refuse(
                    "an id and one number make neither an edge nor enough features to compare"
                )
            return "features" if others else None
        if table.mostly(key, is_fraction):
            self._refuse(
                "the first column holds numbers, not ids, and a matrix with no ids must be square"
            )
        if any(map(is_measurement, self.right)):
            return "features"
        if self.ends[0] != table.columns[0]:
            return self._after_row_numbers()
        if others and self.distinct and any(map(is_fraction, self.right)):
            return "features"
        if not others or self.weights_named or (len(others) == 1 and not self.distinct):
            return "edges"
        if len(others) == 1:
            return EDGES_OR_FEATURES if table.mostly(others[0]) else "edges"
        return "features" if self.distinct else None

    def _after_row_numbers(self) -> str | None:
        """Whole numbers behind a frame's index, which may itself be the ids."""
        left, right, others = set(self.left), set(self.right), self.others
        names = [self.table.first[column] for column in (*self.ends, *others)]
        if any(map(is_measurement, left)):
            return "features"
        if self.weights_named or all(map(names_ids, names[:2])):
            return "edges"
        series = len(set(map(shape, names))) == 1 and re.fullmatch(r"\D+\d+", names[0])
        paired = is_paired(*names[:2])
        if (series and (others or not paired)) or left | right <= {"0", "1"}:
            return "features"
        if paired or (2 * len(left & right) > len(right) and len(others) < 2):
            return "edges"
        if others and self.distinct:
            return "features"
        apart = len(self.left) >= FEWEST_TO_TELL and left.isdisjoint(right)
        return None if apart or len(others) > 1 else "edges"


def _listing_kind(table: Table) -> str | None:
    """The kind of a table with a row for each node, whose second column is no node."""
    key = catalogue_column(table)
    rest = [
        c
        for c in table.columns[row_numbers(table) :]
        if c != key and table.first[c] + "".join(table.sample(c))
    ]
    numeric = [c for c in rest if table.mostly(c, lambda cell: is_value(cell) or is_null(cell))]
    ids, words = table.sample(key), [c for c in rest if c not in numeric]
    if not words or not table.is_key(key) or table.mostly(key, is_fraction):
        return None
    if any(is_paired(table.first[a], table.first[b]) for a, b in pairwise(table.columns)):
        return None
    scored = any(name_key(table.first[column]) in WEIGHTS[3:] for column in numeric)
    if scored and not (len(rest) > 2 and heads_catalogue(table)):
        return None
    beside = [cell for column in words[:2] for cell in table.sample(column)]
    same = any(row.cells[key] == row.cells[words[0]] for row in table.head)
    if len(set(ids) & set(beside)) > same * len(ids) // 2 or set(map(shape, beside)) <= set(
        map(shape, ids)
    ):
        return None
    if len(numeric) > 1 and (heads_catalogue(table) or words[0] > numeric[0]):
        return "features"
    if any(describes(table.first[column]) for column in words) and not numeric:
        return CATALOGUE
    if not heads_catalogue(table) and (len(ids) < FEWEST_TO_TELL or rest[0] in numeric):
        return None
    if len(rest) > 2 - heads_catalogue(table):
        return CATALOGUE
    cause = "no id is listed twice, so this may be edges, or only a list of nodes"
    raise table.error(cause, table.head[0].line, "kind")


def _folded(cell: str) -> str:
    return whole_number(cell) or clean_id(cell).casefold()


def _is_matrix(table: Table) -> bool:
    """Whether the ids down one column are those along the first row."""
    key, names = id_column(table), aligned_header(table)
    if table.options.header is False or len(table.head) < 2:
        return False
    numeric = [c for c in table.columns if c != key and any(map(is_value, table.sample(c)))]
    # Ids that differ only in case make a faulty matrix, which must not pass for features.
    across = {_folded(names[column]) for column in numeric}
    down = [_folded(cell) for cell in table.sample(key)]
    if is_number(names[key]):  # a corner of 0 is as likely the first cell of an edge list
        return len(numeric) > 3 and len(set(down)) == len(down) and across.issuperset(down)
    if len(numeric) < 3 and table.first[key]:
        return len(down) == len(numeric) and set(down) == across
    return 2 * sum(name in across for name in down) >= len(down) > 0
