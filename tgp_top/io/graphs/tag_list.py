"""A row for each node and tag. The tags describe the nodes, and are none themselves."""

import re

import numpy as np

from tgp_top.io.graphs.edge_list import end_columns, is_paired
from tgp_top.io.graphs.feature_encoding import RawFeatures, Words
from tgp_top.io.graphs.weights import Weighting, choose_weights
from tgp_top.io.messages import Caution, count
from tgp_top.io.tables.cells import is_fraction, is_value, name_key, shape
from tgp_top.io.tables.columns import read_columns
from tgp_top.io.tables.labelled_matrix import id_column
from tgp_top.io.tables.table import Table

_TAGS = re.compile(
    r"(tag|genre|categor(y|ie)|class(e)?|keyword|topic|(go)?term|annotation|attribute|feature|label"
    r"|type|family|pathway|group)s?(id|name)?"
)
_FEWEST_ROWS = 10  # Fewer edges may well have no node at both ends.


def _names_nodes(table: Table, column: int) -> bool:
    key = re.sub(r"s?(id|name)?$", "", name_key(table.first[column]))
    return bool(table.first[column]) and key in ("", name_key(table.subject).removesuffix("s"))


def _names_tags(table: Table, column: int) -> bool:
    name = table.first[column]
    return bool(_TAGS.fullmatch(name_key(name))) and not (
        _names_nodes(table, column) or table.recurs(name)
    )


def _ends(table: Table) -> list[int]:
    """The column of the nodes, and that of the tags."""
    ends = end_columns(table)
    turned = _names_tags(table, ends[0]) or (
        _names_nodes(table, ends[1]) and not _names_nodes(table, ends[0])
    )
    return ends[::-1] if turned else ends


def may_be_tags(table: Table) -> bool:
    """Whether the header names tags, or else names the nodes once, above two kinds of cells."""
    if table.options.header is False or len(end_columns(table)) < 2:
        return False
    node, tag = _ends(table)
    nodes, tags = table.sample(node), table.sample(tag)
    listed_once = len(set(nodes)) == len(nodes) and table.columns[-1] > max(node, tag)
    if listed_once or is_paired(table.first[node], table.first[tag]) or any(map(is_fraction, tags)):
        return False
    if not _names_nodes(table, node) and id_column(table) > max(node, tag):
        return False  # A table of features, whose ids come after its categories.
    if _names_tags(table, tag):
        return not _names_tags(table, node)
    subject = name_key(table.subject) or "node"
    named = _names_nodes(table, node) and not (
        _names_nodes(table, tag) or subject in name_key(table.first[tag])
    )
    apart = set(map(shape, nodes)).isdisjoint(map(shape, tags)) and not table.mostly(tag, is_value)
    return named and apart and len(tags) >= _FEWEST_ROWS and 2 * len(set(tags)) <= len(tags)


def read_tags(
    table: Table, weighting: Weighting, *, stated: bool
) -> tuple[list[str], RawFeatures, str] | None:
    """Return the ids, their tags and a summary; or nothing, if the tags turn out to be nodes."""
    if len(end_columns(table)) < 2:
        raise table.error("a list of tags needs two columns", table.head[0].line, "delimiter")
    node, tag = ends = _ends(table)
    header = table.has_header(
        lambda: not stated or _names_tags(table, tag) or _names_nodes(table, node)
    )
    weighted = choose_weights(table, ends, header, weighting)
    parsed = read_columns(table, header, [[node], [tag]], weighted)
    ids, tags, where = parsed.ids[node], parsed.ids[tag], table.name(tag, header)
    if not stated and not _names_tags(table, tag):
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
            f"read as a list of tags for {table.name(node, header)}, without {parsed.names(rest)}. "
            "If it is a table of features, put its ids first; --kind tags says that it is none"
        )
        table.notes.append(Caution(note))
    if header:
        table.note_header()
    words = Words(parsed.codes[node], np.array(tags, dtype=object)[parsed.codes[tag]], weights)
    summary = (
        f"list of tags, {count(len(ids), 'node')} in {table.name(node, header)}, tags in {where}"
    )
    return ids, RawFeatures([], np.empty((len(ids), 0)), {"tags": words}), summary
