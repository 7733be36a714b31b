"""Read a table of another relation: two columns of ids, headed by their node types."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from tgp_top.io.messages import count, show_all
from tgp_top.io.options import Options, Roles, Source, is_frame
from tgp_top.io.tables.table import open_table
from tgp_top.io.tuples.mode_names import mode_names, named_columns
from tgp_top.io.tuples.tuple_file import TupleFile, tuples_of
from tgp_top.io.vocabulary import Vocabulary

# As in `gene_1`, or in `gene.1`, which pandas makes of a repeated header.
_ORDINAL = re.compile(r"[_. ]?[12]$")


class RelatedTable(NamedTuple):
    """A table of edges of another relation than the predicted one."""

    name: str  # of the relation; it may be empty
    ends: tuple[str, str]
    file: TupleFile
    path: str  # empty for a frame


def _node_type(header: str, ids: Mapping[str, Sequence[str]], names: Vocabulary) -> str:
    if header in ids:
        return header
    known = [names.node_types[mode] for mode in names.headed([header])]
    known += [name for name in ids if named_columns([header], [name])]
    return known[0] if known else header


def read_related(
    name: str,
    source: Source,
    ids: Mapping[str, Sequence[str]],
    names: Vocabulary,
    options: Options | None = None,
    *,
    may_be_new: bool = False,
) -> RelatedTable:
    """`ids` are those of every type so far, and `names` those of the tuples. Unless all ids
    `may_be_new`, a column of a known type must have some id of it."""
    options = replace(options or Options(), header=True)
    label = "the related table"

    def is_header(cells: list[str]) -> bool:
        return all(cells[:2]) and any(_node_type(cell, ids, names) in ids for cell in cells)

    table = open_table(source, options, is_header, label=label)
    columns = [column for column in table.columns if column >= table.hidden]
    headers = [table.first[column] for column in columns]
    if len(headers) != 2 or not all(headers):
        cause = "a related table needs two columns of ids, headed by their node types"
        raise table.error(f"{cause}; this has {count(len(headers), 'column')}: {show_all(headers)}")
    stems = {_ORDINAL.sub("", header) for header in headers}
    if len(stems) == 1 and "" not in stems and not set(headers) <= set(ids):
        headers = [*stems] * 2
    first, second = (_node_type(header, ids, names) for header in headers)
    places = dict(zip(mode_names([first, second]), columns, strict=True))
    roles = Roles(
        {mode: str(column + 1 - table.hidden) for mode, column in places.items()},
        conventions={"related": True} if may_be_new else {},
    )
    known = {each: ids.get(each, []) for each in (first, second)}
    file = tuples_of(source, known, (first, second), "add", roles, options, "table", label=label)
    # It is usual for another relation to have further nodes, so that is no warning.
    notes = [note for note in file.notes if "added with no neighbours" not in note]
    notes += [
        f"adds {count(len(texts), 'id')} to {each}: {show_all(texts)}"
        for each, texts in file.missing.items()
        if known[each]
    ]
    path = "" if is_frame(source) else table.path
    return RelatedTable(name, (first, second), replace(file, notes=tuple(notes)), path)
