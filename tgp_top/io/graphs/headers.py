"""What the headers and the keys of a graph's table say, before the order of its columns counts."""

import re

from tgp_top.io.graphs.edge_list import is_paired
from tgp_top.io.graphs.weights import WEIGHTS
from tgp_top.io.tables.cells import is_fraction, is_named, is_time, name_key, names_ids, shape
from tgp_top.io.tables.labelled_matrix import node_column, row_numbers
from tgp_top.io.tables.table import Table

_TAGS = re.compile(
    r"(tag|genre|categor(y|ie)|class(e)?|keyword|topic|(go)?term|annotation|attribute|feature|label"
    r"|type|family|pathway|group)s?(id|name)?"
)
_PEERS = re.compile(r"friend|follow|neighbo|partner|parent|child|similar|related|other|cite|trust")
_FEWEST_ROWS = 5  # Fewer edges may well have no node at both ends.


def names_tags(table: Table, column: int) -> bool:
    """Whether a column is headed as tags, or as the nodes of another graph."""
    name = table.first[column]
    is_other = any(is_named(name, other) for other in table.others)
    is_own = is_named(name, table.subject) or table.recurs(name)
    return not is_own and (is_other or _TAGS.fullmatch(name_key(name)) is not None)


def _may_hold_nodes(table: Table, column: int, key: int) -> bool:
    """Whether a column may hold more of the nodes that are in ``key``."""
    name, cells, ids = name_key(table.first[column]), table.sample(column), table.sample(key)
    if names_tags(table, column) or any(map(is_fraction, cells)):
        return False
    own = name_key(table.first[key]).removesuffix("id")
    if _PEERS.search(name) or (own and name.removesuffix("id").endswith(own)):
        return True
    if table.mostly(key) or table.mostly(column):  # Numbers are ids of any graph by chance.
        is_id = names_ids(table.first[column]) or is_paired(table.first[key], table.first[column])
        return is_id and table.mostly(key) == table.mostly(column)
    if cells == ids:
        return False
    series = {each for each in map(shape, ids) if "0" in each}
    return not ({*ids}.isdisjoint(cells) and series.isdisjoint(map(shape, cells)))


def by_headers(table: Table) -> tuple[int, int | None] | None:
    """The column of the nodes, if it is headed as such and no other may hold the ends of edges.
    With it comes the column of their tags, or ``None`` if each node has one row."""
    columns = table.columns[max(table.hidden, row_numbers(table)) :]
    key = node_column(table)
    if key is None and columns and names_ids(table.first[columns[0]]):
        key = columns[0] if table.is_key(columns[0]) else None
    others = [column for column in columns if column != key]
    if key is None or not others or table.options.header is False:
        return None
    facts = [
        column
        for column in others
        if name_key(table.first[column]) not in WEIGHTS
        and not is_time(table.first[column], table.sample(column))
    ]
    tags = [column for column in facts if names_tags(table, column)]
    peers = [column for column in facts if _may_hold_nodes(table, column, key)]
    is_long = len(table.head) > _FEWEST_ROWS
    if table.is_key(key) and not (tags and len(others) == 1):
        # One column of peers among several is a fact about a node. Two are a numbered edge's ends.
        has_ends = len(facts) > 1 and is_paired(*(table.first[column] for column in facts[:2]))
        is_edge = has_ends or len(peers) == len(facts) > 0
        return (key, None) if is_long and not is_edge else None
    if tags:
        return key, tags[0]
    is_list = is_long and len(facts) == 1 and not peers and not table.mostly(facts[0])
    return (key, facts[0]) if is_list and not table.is_key(facts[0]) else None
