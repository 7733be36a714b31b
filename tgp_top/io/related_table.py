"""Read a table of another relation: two columns of ids, headed by their node types, and perhaps a
time, a weight and a relation.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from tgp_top.io.messages import ReadError, count, show_all
from tgp_top.io.options import NONE, Options, Roles, Source, is_frame
from tgp_top.io.tables.cells import is_time, name_key
from tgp_top.io.tables.ids import is_measurement
from tgp_top.io.tables.table import Table, open_table
from tgp_top.io.tuples.mode_names import mode_names, named_columns
from tgp_top.io.tuples.tuple_file import TupleFile, tuples_of
from tgp_top.io.vocabulary import Vocabulary

# As in `gene_1`, or in `gene.1`, which pandas makes of a repeated header.
_ORDINAL = re.compile(r"[_. ]?[12]$")
_WEIGHT = re.compile(
    r".*(weight|(?<!ac)(?<!dis)count|quantity|qty|amount|score|rating|strength|confidence)s?"
)
_AMOUNT = re.compile(r"\W*\d[\d.,e+-]*\D{0,4}")  # With a unit, it gets an error that names it.
_KIND = re.compile(r".*(type|relation(ship)?|predicate|behaviou?r|action|event|kind)(id|name)?|rel")
_MOST_KINDS = 8
#: The mode of a column of relations, and the other end of the rows of a single node.
KINDS = "relation of the rows"
NO_NODE = "any row"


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


def _is_amount(cell: str) -> bool:
    return _AMOUNT.fullmatch(cell) is not None


def _has_kinds(table: Table, column: int) -> bool:
    """Whether a few words take turns. The top of a sorted column has few too, but in runs."""
    cells = table.sample(column)
    return len({*cells}) <= min(_MOST_KINDS, len([*groupby(cells)]) / 2) and not table.mostly(
        column
    )


def _sort_columns(
    table: Table, is_known: Callable[[int], bool], least: int, names: Vocabulary
) -> tuple[list[int], dict[str, int]]:
    """The columns of ids, and that of each other role. At ``least`` so many hold ids."""
    free = [column for column in table.columns if column >= table.hidden]
    own = table.headed(names.conventions.get("times"))
    tests: dict[str, Callable[[int], object]] = {
        "times": lambda c: c in own if own else is_time(table.first[c], table.sample(c)),
        "weights": lambda c: (
            _WEIGHT.fullmatch(name_key(table.first[c])) and table.mostly(c, _is_amount)
        ),
        KINDS: lambda c: _KIND.fullmatch(name_key(table.first[c])),
    }
    roles = {}
    for role, test in tests.items():
        fitting = [c for c in free if not is_known(c) and test(c)]
        if fitting and len(free) > (2 if role == KINDS else least):
            roles[role] = fitting[0]
            free.remove(fitting[0])
    if "times" in roles and KINDS not in roles and len(free) == 2:
        # In a log of single nodes, a few words say what each row was.
        for column in (c for c in free if not is_known(c)):
            if tests[KINDS](column) or (len(names.node_types) == 1 and _has_kinds(table, column)):
                return [c for c in free if c != column], roles | {KINDS: column}
    if len(free) <= least:
        return free, roles
    measured = [c for c in free if not is_known(c) and table.mostly(c, is_measurement)]
    for column in measured if "weights" not in roles else ():
        table.warn(
            f"ignored the numbers in {table.name(column, True)}; head them 'weight' to count"
        )
    known = [*filter(is_known, free)]
    others = [c for c in free if c not in (*known, *measured) and not is_time("", table.sample(c))]
    if len(known) == len(names.node_types) == 1 and others[1:]:
        # Partners recur, and there are more of them than of anything else that does.
        best = max(others, key=lambda c: len({*table.sample(c)}) * (not table.is_key(c)))
        table.warn(f"took {table.name(best, True)} for the partners, and ignored other columns")
        others = [best]
    return known if known[1:] else sorted(known + others), roles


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
    is_pair = len(table.columns) - table.hidden == 2 and len(names.node_types) > 1
    least = 2 if is_pair else 1

    def is_known(column: int) -> bool:
        return _node_type(_ORDINAL.sub("", table.first[column]), ids, names) in ids

    columns, others = _sort_columns(table, is_known, least, names)
    headers = [table.first[column] for column in columns]
    has_enough = len(headers) == 2 or (len(headers) == 1 and (others or len(names.node_types) == 1))
    if not (has_enough and all(headers)):
        cause = (
            "a related table needs two columns of ids, headed by their node types, beside any "
            "time, weight and relation"
        )
        raise table.error(f"{cause}; this has {count(len(headers), 'column')}: {show_all(headers)}")
    stems = {_ORDINAL.sub("", header) for header in headers}
    if len(stems) == 1 and "" not in stems and not set(headers) <= set(ids):
        headers = [*stems] * len(headers)
    ends = [_node_type(header, ids, names) for header in headers]
    types = [*ends, *others.keys() & {KINDS}]
    places = dict(zip(mode_names(ends), columns, strict=True)) | others
    stated = {
        name: table.first[c] if table.headed(table.first[c]) == [c] else str(c + 1 - table.hidden)
        for name, c in places.items()
    }
    roles = Roles(
        {name: stated[name] for name in mode_names(types)},
        NONE,
        NONE,
        weights=stated.get("weights"),
        times=stated.get("times", NONE),
        conventions={"related": True} if may_be_new else {},
    )
    known = {each: [] if each == KINDS else ids.get(each, []) for each in types}
    try:
        file = tuples_of(source, known, types, "add", roles, options, "table", label=label)
    except ReadError as error:
        if error.option != "weights":
            raise
        advice = "Mend such rows, or give the column a header that names no weight"
        raise ReadError(error.path, f"{error.cause}. {advice}", error.line) from None
    first, second = [*ends, NO_NODE][:2]
    # It is usual for another relation to have further nodes, so that is no warning.
    notes = [note for note in file.notes if "added with no neighbours" not in note]
    notes += [note for note in table.notes if note not in notes]
    notes += [
        f"adds {count(len(texts), 'id')} to {each}: {show_all(texts)}"
        for each, texts in file.missing.items()
        if known[each]
    ]
    path = "" if is_frame(source) else table.path
    return RelatedTable(name, (first, second), replace(file, notes=tuple(notes)), path)
