"""A labelled square matrix, or a table of features."""

import re

import numpy as np

from tgp_top.io.cells import is_value, name_key
from tgp_top.io.grid import ID_NAMES, aligned_header, id_column, read_grid
from tgp_top.io.table import Table
from tgp_top.io.wording import count, show, suggest


def read_matrix(table: Table) -> tuple[list[str], np.ndarray, str]:
    """Return the ids, the matrix with rows and columns in their order, and a summary."""
    grid = read_grid(table, header=True)
    names = grid.column_ids()
    place = {name: number for number, name in enumerate(names)}
    rows = set(grid.ids)
    rowless = [name for name in names if name not in rows]
    for number, code in enumerate(grid.codes):
        if grid.ids[code] not in place:
            fault = f"has a row but no column in the matrix{suggest(grid.ids[code], rowless)}"
            raise grid.body.error(number, grid.key, fault, None if rowless else "kind")
    if rowless:
        shape = f"{count(len(rows), 'row')} and {count(len(names), 'column')}"
        cause = f"{show(rowless[0])} has a column but no row in this matrix of {shape}"
        raise table.error(cause, table.head[0].line, "kind")
    columns = np.array([place[name] for name in grid.ids])
    values = grid.body.numbers[np.ix_(grid.codes.argsort(), columns)]
    if not np.allclose(values, values.T):
        table.notes.append("the matrix is not symmetric")
    if negative := int(np.count_nonzero(values < 0)):
        table.notes.append(f"{count(negative, 'negative value')}, counted as 0")
        values = values.clip(min=0)
    if not values.diagonal().any() and np.count_nonzero(values) == values.size - len(values) > 2:
        table.notes.append("only the diagonal is 0: if these are distances, give similarities")
    return grid.ids, values, f"similarity matrix, {count(len(names), 'node')}"


def read_features(table: Table) -> tuple[list[str], np.ndarray, str]:
    """Return the ids, their features, and a summary."""
    header = table.has_header(lambda: _detect_header(table))
    grid = read_grid(table, header)
    role = "is the header" if header else "is a node, not a header"
    table.notes.append(f"line {table.head[0].line} {role}: {table.text(table.head[0])}")
    values = grid.body.numbers[grid.codes.argsort()]
    shape = f"{count(len(values), 'node')}, {count(len(grid.columns), 'feature')}"
    return grid.ids, values, f"feature table, {shape}"


def _detect_header(table: Table) -> bool:
    key, names = id_column(table), aligned_header(table)
    above = [names[c] for c in table.columns if c != key and table.mostly(c)]
    if not any(map(is_value, above)) or name_key(table.first[key]) in ID_NAMES:
        return True
    counting = above in ([str(i + start) for i in range(len(above))] for start in (0, 1))
    if counting and len(above) > 2:
        return True
    years = all(re.fullmatch(r"(19|20)\d\d", name) for name in above) and above == sorted({*above})
    if years or (table.mostly(key, str.isdecimal) and not table.first[key].isdecimal()):
        cause = f"{table.text(table.head[0])} may be a header or a node"
        raise table.error(cause, table.head[0].line, "header")
    return False
