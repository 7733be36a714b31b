"""A row for each node and tag. The tags describe the nodes, and are none themselves."""

import re

import numpy as np
import pandas as pd

from tgp_top.io.graphs.edge_list import end_columns
from tgp_top.io.graphs.feature_encoding import RawFeatures, Words
from tgp_top.io.graphs.weights import Weighting, choose_weights
from tgp_top.io.messages import count
from tgp_top.io.tables.cells import is_named, is_null, is_value, name_key
from tgp_top.io.tables.columns import read_columns
from tgp_top.io.tables.labelled_matrix import node_column
from tgp_top.io.tables.stored import texts
from tgp_top.io.tables.table import Table

_FEATURES = ("feature", "attribute", "property", "key", "variable", "field", "name")


_TAGS = re.compile(
    r"(tag|genre|categor(y|ie)|class(e)?|keyword|topic|(go)?term|annotation|attribute|feature|label"
    r"|type|family|pathway|group)s?(id|name)?"
)


def names_tags(table: Table, column: int) -> bool:
    """Whether a column is headed as tags, or as the nodes of another graph."""
    name = table.first[column]
    is_tag = _TAGS.fullmatch(name_key(name)) or any(is_named(name, x) for x in table.others)
    return bool(is_tag) and not (is_named(name, table.subject) or table.recurs(name))


def tag_columns(table: Table) -> list[int]:
    """The column of the nodes, and that of the tags."""
    ends = end_columns(table)
    node = node_column(table)
    if node is None:
        return ends[::-1] if names_tags(table, ends[0]) else ends
    others = [column for column in table.columns[ends[0] :] if column != node]
    # A column that is headed as tags says more than the ids of another graph do.
    worded = [c for c in others if _TAGS.fullmatch(name_key(table.first[c]))]
    return [node, *(worded or others)[:1]]


def widened(table: Table, is_known: bool) -> pd.DataFrame | None:
    """From rows of a node, a feature and its value, a row for each node. Unless that form
    ``is_known``, some value must be a word: numbers alone are the weights of tags."""
    columns = table.columns[table.hidden :]
    if len(columns) != 3 or table.options.header is False:
        return None
    _, feature, value = (
        name_key(table.first[column]).removesuffix("name") or "name" for column in columns
    )
    has_words = not all(is_value(x) or is_null(x) for x in table.sample(columns[2]))
    if feature not in _FEATURES or value != "value" or not (is_known or has_words):
        return None
    parsed = read_columns(table, True, [], [])
    rows = pd.DataFrame({column: texts(parsed.cells[column]) for column in columns})
    cells = rows.drop_duplicates().groupby(columns[:2])[columns[2]].agg("|".join)
    table.notes.append("read each row as a node, a feature and its value")
    return cells.unstack(fill_value="").rename_axis(index="id", columns=None)


def read_tags(
    table: Table, weighting: Weighting, *, stated: bool
) -> tuple[list[str], RawFeatures, str]:
    """Return the ids, their tags and a summary."""
    ends = tag_columns(table)
    if len(ends) < 2:
        raise table.top_error("a list of tags needs two columns", "delimiter")
    node, tag = ends
    is_headed = names_tags(table, tag)
    header = table.has_header(lambda: not stated or is_headed or node == node_column(table))
    weighted = choose_weights(table, ends, header, weighting)
    parsed = read_columns(table, header, [[node], [tag]], weighted)
    ids = parsed.ids[node]
    tags = parsed.ids[tag]
    where = table.name(tag, header)
    if not stated and not is_headed:
        note = f"read {where} as tags, which describe the nodes; --kind edges makes them nodes too"
        table.warn(note)
    if not ids[0]:
        raise parsed.error(int(parsed.codes[node].argmin()), node, "is no id")
    weights = None
    if weighted:
        negative = parsed.numbers[:, 0] < 0
        if negative.any():
            raise parsed.error(
                int(negative.argmax()), weighted[0], "is a negative weight", "weights"
            )
        weights = weighting.similarities(
            table, parsed.numbers[:, 0], table.name(weighted[0], header)
        )
        where += f", weights in {table.name(weighted[0], header)}"
    used = {*ends, *weighted}
    parsed.note_ignored(used)
    if not stated and (rest := [c for c in table.columns[table.hidden :] if c not in used]):
        note = (
            f"read as a list of tags for {table.name(node, header)}, without {parsed.names(rest)}"
        )
        table.warn(f"{note}; if it is a table of features, put its ids first")
    if header:
        table.note_header()
    words = Words(parsed.codes[node], np.array(tags, dtype=object)[parsed.codes[tag]], weights)
    summary = (
        f"list of tags, {count(len(ids), 'node')} in {table.name(node, header)}, tags in {where}"
    )
    return ids, RawFeatures([], np.empty((len(ids), 0)), {"tags": words}), summary
