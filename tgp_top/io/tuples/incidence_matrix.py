"""Pairs as a matrix of labels or values, either way round, with or without ids."""

from collections.abc import Callable, Sequence

import numpy as np

from tgp_top.io.messages import count
from tgp_top.io.options import CELLS, NONE
from tgp_top.io.tables.cells import clean_id, is_binary, is_null, is_value, name_key
from tgp_top.io.tables.ids import is_measurement, numbered
from tgp_top.io.tables.labelled_matrix import (
    aligned_header,
    check_short_rows,
    id_column,
    is_all_numbers,
    read_bare_matrix,
    read_labelled_matrix,
)
from tgp_top.io.tables.table import Table
from tgp_top.io.tuples.found import FoundIds, Known, Outcomes
from tgp_top.io.tuples.id_columns import ColumnLayout
from tgp_top.io.tuples.mode_names import named_columns


def _stated(layout: ColumnLayout) -> list[object]:
    roles = layout.roles
    stated = roles.labels, roles.values, roles.weights, roles.times
    return [x for x in stated if x not in (None, NONE)]


def is_incidence(table: Table, layout: ColumnLayout) -> bool:
    stated = _stated(layout)
    if stated:
        return CELLS in stated and not table.headed(CELLS)
    if len(layout.names) != 2 or len(table.head) < 2 or layout.roles.columns:
        return False
    if len(table.columns) > 3 and _is_bare(table, layout):
        shape = [table.count_rows(), len(table.columns)]
        binary = all(is_binary(x) or is_null(x) for row in table.head[:20] for x in row.cells)
        return binary or sorted(shape) == sorted(len(layout.graph(mode)) for mode in (0, 1))
    if table.options.header is False:
        return False
    key = id_column(table)
    names = aligned_header(table)
    known = layout.known
    columns = [column for column in table.columns if column > key] or table.columns[:-1]
    if not columns or len(layout.named(table.first)) == 2:
        return False
    if any(name_key(name) == "label" for name in names[key + 1 :]):
        return False

    def share(test: Callable[[str], bool]) -> float:
        passed = (
            table.mostly(c, lambda x: test(x) or is_null(x)) or not table.sample(c) for c in columns
        )
        return sum(passed) / len(columns)

    # A first row that starts with an id is a tuple, unless a wide field of 0 and 1 lies below it.
    corner = names[table.columns[0]]
    if corner and (_any_has_most(known, [corner]) or is_value(corner) or table.recurs(corner)):
        return len(columns) > 3 and share(is_binary) > 0.9
    ids_across = _any_has_most(known, [names[column] for column in columns])
    if len(columns) > 2:
        if ids_across:
            return share(is_value) > 0.7
        cornered = not names[key] and not table.mostly(key) and share(is_value) == 1
        return share(is_binary) > 0.9 or cornered
    # As narrow as a table with labels, whose first row starts with an id or names no ids.
    narrow = share(is_binary) == 1 or (
        not names[key] and not table.mostly(key) and share(is_value) == 1
    )
    return narrow and ids_across


def _is_bare(table: Table, layout: ColumnLayout) -> bool:
    """Whether the first row and the first column hold cells like the others, and no ids."""
    if table.stored is not None or table.options.header or not is_all_numbers(table):
        return False
    corner, *across = (table.first[column] for column in table.columns)
    across = [text for text in across if text]
    down = table.sample(table.columns[0])
    if not is_value(corner) and not is_null(corner):
        return False
    could_be_ids = all(
        len(set(x)) == len(x) and not any(map(is_measurement, x)) for x in (across, down)
    )
    if table.options.header is False or not could_be_ids:
        return True
    sizes = sorted(len(layout.graph(mode)) for mode in (0, 1))
    return sizes == sorted([table.count_rows(), len(table.columns)])


def _any_has_most(known: Known, cells: list[str]) -> bool:
    ids = [clean_id(cell) for cell in cells]
    return any(2 * sum(name in graph for name in ids) > len(ids) for graph in known.values())


def read_incidence(table: Table, layout: ColumnLayout, rows: str | None) -> FoundIds:
    node_types = layout.node_types
    roles = layout.roles
    if len(node_types) != 2:
        raise table.error(f"a matrix holds pairs, but the relation has {len(node_types)} modes")
    if roles.columns or any(name != CELLS for name in _stated(layout)):
        raise table.error(f"a matrix has no columns to name, only its {CELLS!r}", option="kind")
    bare = _is_bare(table, layout)
    if bare:
        parsed = read_bare_matrix(table, bounds=True)
        corner = ""
        down, across = map(numbered, parsed.numbers.shape)
        codes = np.arange(len(down))
        columns = table.columns
    else:
        labelled = read_labelled_matrix(table, bounds=True)
        parsed = labelled.parsed
        corner = table.first[labelled.key]
        columns = labelled.columns
        down = labelled.ids
        across = labelled.column_ids()
        codes = labelled.codes
        check_short_rows(labelled)
    if rows is not None:
        row_mode = list(node_types).index(rows)
    elif bare and len(down) != len(across) and any(sizes := [len(layout.graph(j)) for j in (0, 1)]):
        row_mode = int(sizes[0] == len(across) or sizes[1] == len(down))
    else:
        row_mode = _row_mode(table, corner, down, across, node_types, layout.known)
    order = slice(None, None, -1 if row_mode else 1)
    for name, ids in zip(node_types[order], (down, across), strict=True):
        if bare and layout.known[name] and set(ids) != set(layout.known[name]):
            cause = (
                f"a matrix with no ids numbers its {len(down):,} rows and {len(across):,} columns"
                f" from 0, but {name} has {count(len(layout.known[name]), 'node')}"
            )
            raise table.error(
                cause + (" with other ids" if len(ids) == len(layout.known[name]) else "")
            )

    cells = parsed.numbers
    gaps = np.isnan(parsed.numbers)
    stated = {
        role: CELLS for role in ("labels", "values", "weights") if getattr(roles, role) == CELLS
    }
    conventions = stated or {
        role: CELLS
        for role in ("labels", "values", "weights")
        if roles.conventions.get(role) == CELLS
    }
    threshold = roles.threshold or (
        roles.conventions.get("threshold") if "values" in conventions else None
    )
    role = "values" if threshold else next(iter(conventions), None)
    if role in (None, "labels"):
        false = -1 if role and not (cells == 0).any() else 0
        odd = (cells != false) & (cells != 1) & ~gaps
        if odd.any() and roles.values != NONE:
            number, place = divmod(int(odd.argmax()), len(across))
            raise parsed.error(number, columns[place], "is not 0 or 1", "values")
        # Where some cells are left open, a 0 was put there on purpose.
        if (
            role is None
            and gaps.any()
            and (cells == 0).any()
            and NONE not in (roles.labels, roles.values)
        ):
            role = "labels"
            note = "read 0 as known to be false, since other cells are empty"
            table.warn(f"{note}; --label none reads both as unknown")
    numbers, places = np.nonzero(~gaps if role in ("labels", "values") else ~gaps & (cells != 0))
    listed = cells[numbers, places]
    if role == "weights" and (listed < 0).any():
        first = int((listed < 0).argmax())
        raise parsed.error(numbers[first], columns[places[first]], "is a negative weight", "values")
    outcomes = Outcomes(**({role: listed} if role else {}))
    if role == "labels":
        outcomes = Outcomes(labels=(listed == 1).astype(float))
    if parsed.sides is not None:
        outcomes = outcomes._replace(sides=parsed.sides[numbers, places])
    if role and gaps.any():
        table.notes.append(f"{count(int(gaps.sum()), 'cell')} with no number, taken as unknown")
    return FoundIds(
        ids=[down, across][order],
        codes=[codes[numbers], places][order],
        places=["the rows", "the columns"][order],
        by_position=[False, False],
        layout=(
            f"{f'matrix of {role}' if role else '0/1 matrix'} with {node_types[row_mode]} in"
            f" {count(len(down), 'row')} and {node_types[1 - row_mode]} in"
            f" {count(len(across), 'column')}{', numbered from 0' if bare else ''}"
        ),
        line_of_row=lambda number: parsed.row(int(numbers[number])).line,
        outcomes=outcomes,
        threshold=threshold,
        conventions=({role: CELLS} if role else {})
        | ({"threshold": threshold} if threshold else {}),
    )


def _row_mode(
    table: Table,
    corner: str,
    down: list[str],
    across: list[str],
    node_types: Sequence[str],
    known: Known,
) -> int:
    first, second = (known[name] for name in node_types)
    straight = sum(name in first for name in down) + sum(name in second for name in across)
    turned = sum(name in second for name in down) + sum(name in first for name in across)
    if not (first and second) and len(down) != len(across):  # Numbers fit either way round.
        for ids, mode in ((down, int(not first)), (across, int(bool(first)))):
            if set(ids) == set(first or second):
                return mode
    if straight != turned or node_types[0] == node_types[1] or (not straight and first and second):
        return int(turned > straight)
    if name_key(corner) and (named := named_columns([corner], node_types)):
        return next(iter(named))
    cause = f"by their ids, the rows may be {node_types[0]} or {node_types[1]}"
    raise table.error(cause, option="rows")
