"""Tuples as a table: one row a tuple, one column a mode, and perhaps an outcome and a weight."""

from collections.abc import Sequence

from tgp_top.io.messages import count, show_all
from tgp_top.io.tables.cells import is_number
from tgp_top.io.tables.columns import read_columns
from tgp_top.io.tables.table import Table
from tgp_top.io.tuples.context import context_columns, read_context
from tgp_top.io.tuples.found import FoundIds, Outcomes
from tgp_top.io.tuples.id_columns import ColumnLayout
from tgp_top.io.tuples.outcomes import OutcomeColumns
from tgp_top.io.tuples.time_column import check_unused_times, find_time_columns, read_times


def read_tuple_table(
    table: Table, layout: ColumnLayout, modes: Sequence[int] | None = None
) -> FoundIds:
    """Read tuples; or, given `modes`, queries: the columns of those modes, with no outcome."""
    wanted = list(range(len(layout.names)) if modes is None else modes)
    names = [layout.names[mode] for mode in wanted]
    header = layout.has_header(table)
    rest = OutcomeColumns(table, header, layout.roles) if modes is None else None
    timed = find_time_columns(table, header, layout.roles)
    context = context_columns(table, header, layout.roles)
    described = [column for column, _ in context.values()]
    taken = [*described, *(rest.columns.values() if rest else ()), *timed]
    columns, by_position = layout.choose(table, header, wanted, taken)
    spare = [column for column in table.columns if column not in (*columns, *timed, *described)]
    numeric = rest.look_at(spare) if rest else []
    if rest and not {*described}.isdisjoint(rest.columns.values()):
        raise table.error("what is to be predicted, or its weight, cannot be context too")
    numeric += [column for column, is_number in context.values() if is_number]
    parsed = read_columns(table, header, [[c] for c in columns], numeric, gaps=True, bounds=True)
    if header:
        table.note_header()
    outcomes = rest.read(parsed) if rest else Outcomes()
    times, order = read_times(parsed, timed, layout.roles.conventions) if timed else (None, None)
    outcomes = outcomes._replace(
        times=times, context=read_context(parsed, context) if context else None
    )
    used = [*columns, *timed, *described, *(rest.columns.values() if rest else ())]
    spare = [column for column in spare if column not in used]
    if not header and not layout.roles.columns and not layout.roles.conventions.get("width"):
        excused = {*rest.explained, *rest.measured[:1]} if rest else set()
        if not excused.issuperset(spare):
            cause = f"there are {count(len(table.columns), 'column')} for {show_all(names)}"
            raise table.top_error(f"{cause}, and no header", "columns")
    parsed.note_ignored(used)
    for column in spare if rest else ():
        # Numbers fit a graph by chance.
        fits = [mode for mode in wanted if layout.share(table, mode, column) > 0.9]
        if fits and not table.mostly(column, is_number) and not layout.roles.columns:
            what = f"{table.name(column, header)} holds ids of {layout.node_types[fits[0]]} too"
            table.warn(f"{what}; if it belongs to the tuples, pass --modes")

    if not timed:
        check_unused_times(table, header, spare, layout.roles)
        lost = layout.roles.times is None and layout.roles.conventions.get("times")
        for name in (table.name(c, header) for c in (rest.measured if rest and lost else ())):
            table.warn(f"there is no {lost!r}; if {name} has the times, pass --time")
    places = [table.name(column, header) for column in columns]
    parts = [f"{name} in {place}" for name, place in zip(names, places, strict=True)]
    parts += [f"times in {table.name(column, header)}" for column in timed]
    parts += [f"context in {table.name(column, header)}" for column in described]
    conventions: dict[str, object] = {}
    if rest:
        parts += rest.layout()
        conventions = {role: rest.convention(column) for role, column in rest.columns.items()}
        conventions |= {"columns": [rest.convention(column) for column in columns]}
        conventions |= zip(("times", "time_of_day"), map(rest.convention, timed), strict=False)
        conventions |= {"context": {k: x for k, (_, x) in context.items()}} if context else {}
        conventions |= {"date_order": order} if order else {}
        conventions |= {"threshold": rest.threshold} if rest.threshold else {}
        conventions |= {} if header else {"width": len(table.columns)}
    return FoundIds(
        ids=[parsed.ids[column] for column in columns],
        codes=[parsed.codes[column] for column in columns],
        places=places,
        by_position=by_position,
        layout=", ".join(parts),
        line_of_row=lambda number: parsed.row(number).line,
        outcomes=outcomes,
        threshold=rest.threshold if rest and outcomes.values is not None else None,
        conventions=conventions,
        ignored=parsed.names([c for c in spare if c >= table.hidden]),
        has_spare_numbers=bool(rest and rest.measured),
    )
