"""A matrix of similarities or distances: whole or half, with or without ids."""

from collections.abc import Collection
from itertools import combinations

import numpy as np

from tgp_top.io.graphs.weights import Weighting
from tgp_top.io.messages import count, show, suggest
from tgp_top.io.options import CELLS, NONE
from tgp_top.io.tables.cells import clean_id, is_fraction, is_null, is_value
from tgp_top.io.tables.ids import is_measurement, numbered, sort_ids, whole_number
from tgp_top.io.tables.labelled_matrix import (
    aligned_header,
    check_short_rows,
    id_column,
    is_all_numbers,
    read_bare_matrix,
    read_labelled_matrix,
)
from tgp_top.io.tables.table import Table

_JUDGED_NODES = 300
_CLEAR = 0.3  # a correlation that tells distances from similarities


def _has_bare_header(table: Table) -> bool:
    """Whether the first row names the columns, and no column names the rows."""
    names = [table.first[column] for column in table.columns]
    ids = all(names) and len(set(names)) == len(names) and not any(map(is_fraction, names))
    return table.has_header(lambda: ids and table.count_rows(len(names) + 2) == len(names) + 1)


def is_bare_square(table: Table) -> bool:
    """Whether there are as many rows as columns, and no column of ids."""
    hidden = table.hidden
    size = len(table.columns) - hidden
    width = table.width - hidden
    if size < 3 or not is_all_numbers(table, header=True) or (_has_ids(table) and not hidden):
        return False
    header = _has_bare_header(table)
    if not (header or is_all_numbers(table)) or table.count_rows(width + 2) - header not in (
        size,
        width,
    ):
        return False
    if hidden and table.first[1:] == numbered(size):
        return False  # its ids are its places
    rows = [row.cells[table.columns[0] + hidden :] for row in table.head[header:][:20]]
    pairs = [(rows[i][j], rows[j][i]) for i, j in combinations(range(min(size, len(rows))), 2)]
    if all(a == b or is_null(a) or is_null(b) for a, b in pairs):
        return True
    return not header and any(is_fraction(row[0]) for row in rows)


def read_matrix(table: Table, weighting: Weighting) -> tuple[list[str], np.ndarray, str]:
    """Return the ids, the matrix with rows and columns in their order, and a summary."""
    numbers = table.stored is None and is_all_numbers(table) and not _has_ids(table)
    if is_bare_square(table) or (numbers and is_value(table.first[table.columns[0]])):
        ids, values, how = _read_bare(table)
    else:
        ids, values = _read_labelled(table)
        how = ""
    if weighting.column is not None and not weighting.optional:
        if weighting.column != CELLS:
            what = "no weights to leave out" if weighting.column == NONE else "no column of weights"
            raise table.error(f"a matrix has {what}, only its cells", option="weights")
    elif weighting.column != CELLS:
        weighting.column = None
        weighting.distances = weighting.scale is not None or _are_distances(table, values)
    weighting.used = weighting.column == CELLS
    gaps = np.isnan(values.diagonal())
    if gaps.any():
        values[gaps, gaps] = 0 if weighting.distances else np.nanmax(values)
    values = weighting.similarities(table, values, "the cells")
    gaps = int(np.isnan(values).sum())
    if gaps:
        table.warn(f"{count(gaps, 'cell')} with no number, counted as 0")
        values = np.nan_to_num(values)
    if not np.allclose(values, values.T):
        table.notes.append("the matrix is not symmetric")
    return ids, _not_negative(table, values), f"similarity matrix, {count(len(ids), 'node')}{how}"


def _has_ids(table: Table) -> bool:
    """Whether distinct whole numbers stand along the first row and down the first column."""
    across = [table.first[c] for c in table.columns[1:]]
    down = table.sample(table.columns[0])
    if not all(len(set(x)) == len(x) and not any(map(is_measurement, x)) for x in (across, down)):
        return False
    # Down a symmetric matrix of whole numbers they stand in the same order too.
    corner = table.first[table.columns[0]]
    return not is_value(corner) or (corner == "0" and set(down) <= set(across))


def _not_negative(table: Table, values: np.ndarray) -> np.ndarray:
    negative = int(np.count_nonzero(values < 0))
    if negative:
        table.notes.append(f"{count(negative, 'negative value')}, counted as 0")
    return values.clip(min=0) if negative else values


def _mirrored(table: Table, values: np.ndarray) -> np.ndarray:
    """Fills each gap from the other side of the diagonal, where zeros may stand for a half."""
    gaps = np.isnan(values)
    for half in (np.tri(len(values), k=-1, dtype=bool), ~np.tri(len(values), dtype=bool)):
        if len(values) > 2 and not values[half].any() and values.T[half].all():
            gaps |= half
    filled = int(np.count_nonzero(gaps & ~gaps.T))
    if filled:
        table.notes.append(f"filled {count(filled, 'cell')} from across the diagonal")
    return np.where(gaps, values.T, values) if filled else values


def _read_bare(table: Table) -> tuple[list[str], np.ndarray, str]:
    header = _has_bare_header(table)
    hidden = table.hidden
    names = [clean_id(table.first[column]) for column in table.columns[hidden:]]
    values = read_bare_matrix(table, header).numbers[:, hidden:]
    values = (
        values[:, np.argmax(~np.isnan(values).all(0)) :]
        if len(values) < values.shape[1]
        else values
    )
    if values.shape[0] != values.shape[1]:
        size = f"{count(len(values), 'row')} and {count(values.shape[1], 'column')}"
        raise table.error(f"a matrix with no ids must be square, but has {size}", option="kind")
    values = _mirrored(table, values.copy())
    if not header:
        return numbered(len(values)), values, " numbered from 0"
    if len(set(names)) < len(names):
        raise table.top_error("the header repeats an id")
    order = sorted(range(len(names)), key=lambda n: (len(names[n]), names[n]))
    return sort_ids(names), values[np.ix_(order, order)], ", with rows in the header's order"


def _read_labelled(table: Table) -> tuple[list[str], np.ndarray]:
    labelled = read_labelled_matrix(table)
    rows = set(labelled.ids)
    spelt = {whole_number(text) or text: text for text in rows}
    names = [x if x in rows else spelt.get(whole_number(x) or x, x) for x in labelled.column_ids()]
    place = {name: number for number, name in enumerate(names)}
    rowless = [name for name in names if name not in rows]
    for number, code in enumerate(labelled.codes):
        if labelled.ids[code] not in place:
            other = f", and {show(rowless[0])} a column but no row" if rowless else ""
            fault = f"has a row but no column{suggest(labelled.ids[code], rowless) or other}"
            raise labelled.parsed.error(number, labelled.key, fault, None if rowless else "kind")
    if rowless:
        shape = f"{count(len(rows), 'row')} and {count(len(names), 'column')}"
        cause = (
            f"in the header, {show(rowless[0])} has a column but no row in this matrix of {shape}"
        )
        raise table.top_error(cause, "kind")
    check_short_rows(labelled)
    # Which half is missing shows in the file's order.
    columns = np.array([place[labelled.ids[code]] for code in labelled.codes])
    order = labelled.codes.argsort()
    return labelled.ids, _mirrored(table, labelled.parsed.numbers[:, columns])[np.ix_(order, order)]


def _are_distances(table: Table, values: np.ndarray) -> bool:
    """Distances have 0 on the diagonal alone, and are small where two rows are alike."""
    part = values[:_JUDGED_NODES, :_JUDGED_NODES]
    apart = ~np.eye(len(part), dtype=bool)
    if len(part) < 3 or values.diagonal().any() or np.mean(part[apart] > 0) < 0.9:
        return False
    if np.ptp(part[apart]) == 0 or (values < 0).any():
        return False
    part = np.where(apart & ~np.isnan(part), part, np.nanmean(part[apart]))
    centred = part - part.mean(0) - part.mean(1, keepdims=True) + part.mean()
    np.fill_diagonal(centred, 0)
    with np.errstate(all="ignore"):
        agreement = np.corrcoef(centred[apart], (centred @ centred.T)[apart])[0, 1]
    if len(part) < 6 or not abs(agreement) > _CLEAR:
        cause = "only the diagonal is 0, so the cells may be distances or similarities"
        raise table.error(cause, option="weights")
    if agreement > 0:
        table.notes.append("the diagonal is 0, but the cells behave as similarities do")
    return bool(agreement < 0)


def is_block(table: Table, fitted: Collection[str]) -> bool:
    """Whether the columns are nodes of a model, and the rows hold numbers."""
    if not fitted or len(table.columns) < 2 or len(table.head) < 2:
        return False
    key = id_column(table)
    names = aligned_header(table)
    columns = [column for column in table.columns if column > key]
    across = sum(clean_id(names[c]) in fitted and table.mostly(c, is_value) for c in columns)
    down = {clean_id(cell) for cell in table.sample(key)}
    square = down <= {clean_id(name) for name in names} and table.count_rows() == len(columns) + 1
    edge = not table.options.header and clean_id(names[key]) in fitted
    return 2 * across > len(columns) and not square and not edge and not is_value(names[key])


def read_block(table: Table, weighting: Weighting) -> tuple[list[str], np.ndarray, np.ndarray, str]:
    """Return the ids, the places of those with a row, their rows with NaN gaps, and a summary."""
    labelled = read_labelled_matrix(table)
    names = labelled.column_ids()
    ids = sort_ids({*names, *labelled.ids})
    place = {name: number for number, name in enumerate(ids)}
    values = np.full((len(labelled.ids), len(ids)), np.nan)
    numbers = weighting.similarities(table, labelled.parsed.numbers, "the cells")
    columns = np.array([place[name] for name in names])
    values[np.ix_(labelled.codes, columns)] = _not_negative(table, numbers)
    summary = f"similarities of {count(len(values), 'node')} to {len(names):,}"
    return ids, np.array([place[name] for name in labelled.ids]), values, summary
