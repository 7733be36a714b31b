"""Read queries: tuples in which some modes may be left open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tgp_top.io.messages import Caution, count
from tgp_top.io.options import Options, Source
from tgp_top.io.tables.table import Table, open_table
from tgp_top.io.tuples.context import context_columns
from tgp_top.io.tuples.id_columns import ColumnLayout
from tgp_top.io.tuples.id_matching import OPEN, SKIPPED, match, repair
from tgp_top.io.tuples.time_column import find_time_columns
from tgp_top.io.tuples.tuple_table import read_tuple_table


class QueryFile(NamedTuple):
    """A table of queries, as node numbers."""

    nodes: np.ndarray  # [J, Q], in the table's order, with `OPEN` for what is to be predicted
    rows: np.ndarray  # the query of each row that was kept
    summary: str
    notes: tuple[str, ...]
    times: np.ndarray | None  # of each query, if the table has those
    context: np.ndarray | None  # likewise


def read_queries(
    source: Source,
    layout: ColumnLayout,
    given: Sequence[int] | None,
    missing: str,
    options: Options,
    label: str,
) -> QueryFile:
    """Without the `given` modes, the header or else the ids tell which ones the table has.

    `missing="pass"` is `"skip"` for a table that need not hold any of the model's ids.
    """
    node_types = layout.node_types
    size = len(layout.names)
    strict = missing != "pass"
    count_given = size - 1 if given is None else len(given)

    def is_header(cells: list[str]) -> bool:
        return options.header is not False and layout.is_header(cells, size - count_given)

    table = open_table(source, options, is_header, spaces=count_given > 1, label=label)
    given = _given_modes(table, layout) if given is None else list(given)
    types = [node_types[mode] for mode in given]
    found = repair(table, read_tuple_table(table, layout, given), types, layout.known)
    nodes = np.full((size, len(found.codes[0])), OPEN)
    nodes[given] = match(
        table, found, types, layout.known, missing, strict or any(found.by_position)
    )[0]
    kept = (nodes != SKIPPED).all(axis=0) & (nodes != OPEN).any(axis=0)
    skipped = int((~kept).sum())
    if skipped:
        table.warn(f"left out {count(skipped, 'row')} with a missing id")
    nodes = nodes[:, kept]
    outcomes = found.outcomes.take(kept)
    times = outcomes.times
    keys = nodes if times is None else np.vstack([nodes, np.unique(times, return_inverse=True)[1]])
    # A whole tuple gets a row each time, so that its scores line up with the table.
    _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    is_own = (nodes != OPEN).all(axis=0) | (outcomes.context is not None)
    origin = np.where(is_own, np.arange(nodes.shape[1]), first[group.ravel()])
    kept, rows = np.unique(origin, return_inverse=True)
    nodes = nodes[:, kept]
    repeats = len(rows) - len(kept)
    if repeats:
        note = f"merged {count(repeats, 'repeated row')}"
        if found.ignored and label == "the queries":
            note = Caution(f"{note}, which the model cannot tell apart by {found.ignored}")
        table.notes.append(note)
    number = nodes.shape[1]
    rows_read = f"{number:,} {'query' if number == 1 else 'queries'}"
    summary = f"{rows_read if label == 'the queries' else count(number, 'row')}, {found.layout}"
    outcomes = outcomes.take(kept)
    return QueryFile(nodes, rows, summary, tuple(table.notes), outcomes.times, outcomes.context)


def _given_modes(table: Table, layout: ColumnLayout) -> list[int]:
    size = len(layout.names)
    header = layout.has_header(table)
    fixed = layout.fixed_columns(table, header)
    taken = *fixed.values(), *find_time_columns(table, header, layout.roles)
    taken += (*(column for column, _ in context_columns(table, header, layout.roles).values()),)
    free = [c for c in table.columns if c not in taken and (table.first[c] or not header)]
    lacking = [mode for mode in range(size) if mode not in fixed]

    def fit(modes: list[int]) -> float:
        """How well the other columns, in their order, hold these modes."""
        return min(layout.share(table, *pair) for pair in zip(modes, free, strict=False))

    if fixed and len(lacking) == 1:
        # Small numbers fit a numbered graph by chance, and other ids do not.
        for column in (c for c in free if layout.share(table, lacking[0], c) > 0.9):
            if not (table.mostly(column, str.isdecimal) and "1" in layout.graph(lacking[0])):
                return list(range(size))
            what = f"{table.name(column, header)} is not read as {layout.names[lacking[0]]}"
            table.warn(f"{what}; if it holds those ids, head it with that name")
    others = any(layout.share(table, mode, column) for mode in lacking for column in free)
    if fixed and (len(lacking) < 2 or not others):
        return sorted(fixed)
    if len(free) == len(lacking) and (not fixed or fit(lacking) > 0.9):
        return lacking
    if len(free) == len(lacking) - 1:
        fits = {mode: fit([other for other in lacking if other != mode]) for mode in lacking}
        # A header that means nothing to the model may be the name of any graph that fits.
        bar = min(0.5, max(fits.values())) if header else max(fits.values())
        modes = [mode for mode in lacking if fits[mode] >= bar]
        one_graph = len({layout.node_types[mode] for mode in modes}) == 1
        if len(modes) == 1 or (
            one_graph and (not header or layout.roles.conventions.get("symmetric"))
        ):
            return [mode for mode in range(size) if mode != modes[-1]]
    raise table.error("the columns do not tell which graph to predict", option="predict")
