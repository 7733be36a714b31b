"""A row for each node and tag. The tags describe the nodes, and are none themselves."""

import numpy as np
import pandas as pd

from tgp_top.io.graphs.edge_list import end_columns
from tgp_top.io.graphs.feature_encoding import RawFeatures, Words
from tgp_top.io.graphs.headers import by_headers, names_tags
from tgp_top.io.graphs.weights import Weighting, choose_weights
from tgp_top.io.messages import Caution, count
from tgp_top.io.tables.cells import is_null, is_value, name_key
from tgp_top.io.tables.columns import read_columns
from tgp_top.io.tables.labelled_matrix import node_column
from tgp_top.io.tables.stored import texts
from tgp_top.io.tables.table import Table

_FEATURES = ("feature", "attribute", "property", "key", "variable", "field", "name")


def tag_columns(table: Table) -> list[int]:
    """The column of the nodes, and that of the tags."""
    node, tag = by_headers(table) or (None, None)
    if node is not None and tag is not None:
        return [node, tag]
    ends = end_columns(table)
    return ends[::-1] if ends[1:] and names_tags(table, ends[0]) else ends


def may_be_tags(table: Table) -> bool:
    """Whether one of the first two columns is headed as tags, where none is as the nodes."""
    if table.options.header is False or len(ends := tag_columns(table)) < 2:
        return False
    listed_once = table.is_key(ends[0]) and table.columns[-1] > max(ends)
    return not listed_once and names_tags(table, ends[1]) and not names_tags(table, ends[0])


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
) -> tuple[list[str], RawFeatures, str] | None:
    """Return the ids, their tags and a summary; or nothing, if the tags turn out to be nodes."""
    if len(ends := tag_columns(table)) < 2:
        raise table.error("a list of tags needs two columns", table.head[0].line, "delimiter")
    node, tag = ends
    is_headed = names_tags(table, tag)
    header = table.has_header(lambda: not stated or is_headed or node == node_column(table))
    weighted = choose_weights(table, ends, header, weighting)
    parsed = read_columns(table, header, [[node], [tag]], weighted)
    ids, tags, where = parsed.ids[node], parsed.ids[tag], table.name(tag, header)
    if not stated and not is_headed:
        if not set(filter(None, ids)).isdisjoint(tags):
            return None
        note = f"read {where} as tags, which describe the nodes; --kind edges makes them nodes too"
        table.notes.append(Caution(note))
    if not ids[0]:
        raise parsed.error(int(parsed.codes[node].argmin()), node, "is no id")
    weights = None
    if weighted:
        if (negative := parsed.numbers[:, 0] < 0).any():
            raise parsed.error(
                int(negative.argmax()), weighted[0], "is a negative weight", "weights"
            )
        weights = weighting.similarities(
            table, parsed.numbers[:, 0], table.name(weighted[0], header)
        )
        where += f", weights in {table.name(weighted[0], header)}"
    parsed.note_ignored(used := {*ends, *weighted})
    if not stated and (rest := [c for c in table.columns[table.hidden :] if c not in used]):
        note = (
            f"read as a list of tags for {table.name(node, header)}, without {parsed.names(rest)}"
        )
        table.notes.append(Caution(f"{note}; if it is a table of features, put its ids first"))
    if header:
        table.note_header()
    words = Words(parsed.codes[node], np.array(tags, dtype=object)[parsed.codes[tag]], weights)
    summary = (
        f"list of tags, {count(len(ids), 'node')} in {table.name(node, header)}, tags in {where}"
    )
    return ids, RawFeatures([], np.empty((len(ids), 0)), {"tags": words}), summary
