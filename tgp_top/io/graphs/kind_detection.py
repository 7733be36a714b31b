"""What kind of graph a table is. Its headers and its keys count before the order of its columns."""

import re

from tgp_top.io.graphs.edge_list import has_relation_between, is_paired, named_ends
from tgp_top.io.graphs.feature_table import describes
from tgp_top.io.graphs.similarity_matrix import is_bare_square
from tgp_top.io.graphs.tag_list import names_tags
from tgp_top.io.graphs.text import has_phrases, words_of
from tgp_top.io.graphs.weights import WEIGHTS
from tgp_top.io.tables.cells import (
    clean_id,
    is_fraction,
    is_named,
    is_number,
    is_time,
    is_value,
    name_key,
    names_ids,
    shape,
)
from tgp_top.io.tables.ids import is_measurement, whole_number
from tgp_top.io.tables.labelled_matrix import aligned_header, id_column, node_column, row_numbers
from tgp_top.io.tables.table import Table

# Whole-number ids with two more columns: edges, if the rest of the file repeats a first id.
EDGES_OR_FEATURES = "edges or features"
# A row for each node: features, if it has any numbers or categories.
CATALOGUE = "features or nodes"
_FEWEST_TO_TELL = 5  # Fewer edges may well have no node in common.
_SENTENCE = 4  # words
_PEERS = re.compile(
    "friend|follow|neighbo|partner|parent|child|similar.|related|other|cite|trust|next|^ref"
    "|interact|replac|alternat|link"
)


def detect_kind(table: Table) -> str:
    line = table.head[0].line
    last = table.columns[-1]
    if len(table.columns) - table.hidden < 2 and not table.mostly(last, is_fraction):
        plain = all(re.fullmatch(r"[\w.-]+", cell) for cell in table.sample(last))
        if len(table.head) > 1 and (plain or node_column(table) is not None or table.stored):
            return "nodes"
    if len(table.columns) < 2:
        cause = f"a graph needs two columns or more, but {table.text(table.head[0])} is one"
        raise table.error(cause, line, "delimiter")
    if _is_matrix(table) or is_bare_square(table):
        return "matrix"
    if named_ends(table.first):
        return "edges"
    columns = table.columns[row_numbers(table) :]
    headed = node_column(table)
    key = id_column(table) if headed is None else headed
    if headed is None and _has_ends(table, columns):
        key = columns[0]
    others = [column for column in columns if column != key]
    if table.mostly(key, is_measurement):
        cause = "the first column holds numbers, not ids, and a matrix with no ids must be square"
        raise table.error(cause, line, "kind")
    if (
        table.counts_up(key)
        and _has_ends(table, others)
        and not is_named(table.first[key], table.subject)
    ):
        return "edges"
    far = _holds_nodes(table, others[0], key)
    if not far and has_relation_between(table):
        return "edges"
    kind = (_of_keyed if table.is_key(key) else _of_repeated)(table, key, others, far)
    if kind is None:
        cause = "this may be edges, or describe nodes; edges can be headed 'source' and 'target'"
        raise table.error(cause, line, "kind")
    return kind


def _has_ends(table: Table, columns: list[int]) -> bool:
    """Whether the first two of some columns are an edge's ends, and no series as f1, f2, f3."""
    names = [table.first[column] for column in columns[:3]]
    if len(names) < 2 or (len(names) > 2 and len({*map(shape, names)}) == 1):
        return False
    left, right = ({*table.sample(column)} for column in columns[:2])
    if any(map(is_measurement, left)) or left | right <= {"0", "1"}:
        return False
    far = _holds_nodes(table, columns[1], columns[0])
    # Three columns of ids are rather a key, and those of other tables.
    is_alike = sum(map(names_ids, names)) == 2 == sum(map(names_ids, names[:2])) or (
        2 * len(left & right) > len(right) and len(columns) < 4
    )
    return far or (far is None and (is_alike or name_key(table.first[columns[-1]]) in WEIGHTS[:2]))


def _tells_of(table: Table, column: int, key: int) -> bool:
    """Whether a column has dates or sentences, where the ids are none."""
    cells = table.sample(column)
    if not table.mostly(column) and is_time("", cells):
        return not is_time("", table.sample(key))
    is_long = sum(len(words_of(cell)) for cell in cells) > _SENTENCE * len(cells)
    return is_long and has_phrases(cells) and not has_phrases(table.sample(key))


def _holds_nodes(table: Table, column: int, key: int) -> bool | None:
    """Whether a column holds more of the nodes that are in ``key``. ``None`` if nothing tells."""
    own, name = (name_key(table.first[each]).removesuffix("id") for each in (key, column))
    ids = table.sample(key)
    cells = table.sample(column)
    if names_tags(table, column) or describes(name) or any(map(is_measurement, cells)):
        return False
    if _tells_of(table, column, key):
        return False
    if table.mostly(key) != table.mostly(column):
        return None if len(ids) < _FEWEST_TO_TELL and not table.mostly(column) else False
    if _PEERS.search(name) or is_paired(own, name) or (len(own) > 2 and own in name):
        return True
    common = {*ids} & {*cells}
    if table.mostly(key):  # Small numbers are ids of a numbered graph by chance.
        return True if 2 * len({x for x in common if len(x) > 3}) > len({*cells}) else None
    series = {each for each in map(shape, ids) if "0" in each}
    return True if common or not series.isdisjoint(map(shape, cells)) else None


def _of_keyed(table: Table, key: int, others: list[int], far: bool | None) -> str | None:
    """The kind of a table with a row for each node."""
    is_headed = key == node_column(table) or names_ids(table.first[key])
    is_weighted = any(name_key(table.first[column]) in WEIGHTS for column in others[1:])
    is_short = len(table.head) <= _FEWEST_TO_TELL
    cells = table.sample(others[0])
    recurs = 2 * len({*cells}) <= len(cells)
    if far:
        return CATALOGUE if is_headed and len(others) > 2 and not is_weighted else "edges"
    if len(others) == 1 and names_tags(table, others[0]):
        return "tags"
    if far is False:
        is_bare = len(others) == 1 and not is_headed and not describes(table.first[others[0]])
        is_bare &= not _tells_of(table, others[0], key)
        return None if is_bare and not any(map(is_measurement, cells)) else CATALOGUE
    if is_weighted and not (is_headed and (recurs or len(others) > 2)):
        return "edges"
    if len(others) > 2 or (is_headed and (recurs or len(others) > 1)):
        return CATALOGUE
    if not table.mostly(key):
        return "edges" if is_short and not is_headed else CATALOGUE if recurs else None
    if is_headed and not names_ids(table.first[others[0]]):
        return CATALOGUE
    return EDGES_OR_FEATURES if len(others) == 2 and table.mostly(others[1]) else "edges"


def _of_repeated(table: Table, key: int, others: list[int], far: bool | None) -> str | None:
    """The kind of a table in which nodes come again."""
    if far:
        return "edges"
    if names_tags(table, key) or names_tags(table, others[0]):
        return "tags"
    is_headed = key == node_column(table)
    cells = table.sample(others[0])
    if (
        is_headed
        and (key > others[0] or far is False)
        and any(names_tags(table, c) for c in others)
    ):
        return "tags"
    if far is False and table.mostly(others[0]):
        return CATALOGUE  # Reading it names the node that has two rows.
    if (
        is_headed
        and not table.mostly(others[0])
        and 2 * len({*cells}) <= len(cells) > _FEWEST_TO_TELL
    ):
        return "tags"
    return "edges" if len(others) < 3 or far is None else None


def _folded(cell: str) -> str:
    return whole_number(cell) or clean_id(cell).casefold()


def _is_matrix(table: Table) -> bool:
    """Whether the ids down one column are those along the first row."""
    key = id_column(table)
    names = aligned_header(table)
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
