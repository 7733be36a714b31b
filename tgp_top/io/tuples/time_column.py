"""The columns of a table that say when each row happened."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from tgp_top._times import TIME_OF_DAY, BadTime, among_distinct, compact_dates, read_dates, times_of
from tgp_top.io.messages import show
from tgp_top.io.options import NONE, Conventions, Roles
from tgp_top.io.tables.cells import is_null, is_time, name_key
from tgp_top.io.tables.columns import Columns
from tgp_top.io.tables.table import Table

_TIME_OF_DAY = re.compile(rf"{TIME_OF_DAY}(z|[+-][\d:]+)?", re.I)
_LENGTHS = re.compile(r"duration|length|elapsed|spent|total|lap|watch|play|run|dwell|wait")


def _is_time_of_day(table: Table, column: int, header: bool) -> bool:
    cells = [cell for cell in table.sample(column) if not is_null(cell)]
    name = name_key(table.first[column]) if header else ""
    if name == "hour":
        cells = [f"{cell}:00" if cell.isdecimal() and int(cell) < 24 else cell for cell in cells]
    return bool(cells) and all(map(_TIME_OF_DAY.fullmatch, cells)) and not _LENGTHS.search(name)


def _as_in_the_fit(table: Table, header: bool, conventions: Conventions, role: str) -> list[int]:
    name = conventions.get(role)
    if header:
        return table.headed(name)[:1]
    alike = conventions.get("width") == len(table.columns)
    return [table.find(name, "times")] if alike and isinstance(name, int) else []


def find_time_columns(table: Table, header: bool, roles: Roles) -> list[int]:
    """The one that is stated, or else the fit's. A column of dates is followed by any that has
    their times of day, unless a fit had none."""
    if roles.times == NONE:
        return []
    if roles.times is None:
        found = _as_in_the_fit(table, header, roles.conventions, "times")
        return found and found + _as_in_the_fit(table, header, roles.conventions, "time_of_day")
    stated = table.find(roles.times, "times")
    if "times" in roles.conventions and "time_of_day" not in roles.conventions:
        return [stated]
    clocks = [column for column in table.columns if _is_time_of_day(table, column, header)]
    if stated in clocks:
        dates = [c for c in table.columns if c not in clocks and is_time("", table.sample(c))]
        return [*sorted(dates, key=lambda column: abs(column - stated))[:1], stated]
    if any(re.search(r"\d:\d\d( |$|[.:+-])", cell[7:]) for cell in table.sample(stated)):
        return [stated]
    # Of several, it is the one that follows the dates most closely.
    return [stated, *sorted(clocks, key=lambda column: abs(column - stated - 0.5))[:1]]


def check_unused_times(table: Table, header: bool, spare: Collection[int], roles: Roles) -> None:
    """For a table that was read with no times."""
    wanted = roles.conventions.get("times")
    for column in spare if roles.times is None else ():
        cells = table.sample(column)
        name = table.name(column, header)
        # The numbers of a frame's rows may well look like years.
        if not is_time((table.first[column] or "index") if header else "", cells):
            continue
        if wanted is not None:
            cause = f"{name} holds times, but the fit had its own in {show(str(wanted))}"
            raise table.error(cause, option="times")
        if not roles.conventions and len(set(cells)) > 1:
            advice = "To predict what happens next, pass --time; --time none says not to"
            table.warn(f"{name} holds times, which are passed over. {advice}")


def _since_midnight(cells: np.ndarray) -> np.ndarray:
    """A blank is midnight."""
    codes, distinct = pd.factorize(cells)
    texts = ["0" if is_null(cell) else cell for cell in map(str.strip, distinct)]
    with among_distinct(codes):
        times = read_dates(
            [f"1970-01-01 {x}:00" if x.isdecimal() else f"1970-01-01 {x}" for x in texts]
        )[0]
    return times[codes] - np.datetime64(0, "us")


def read_times(
    parsed: Columns, columns: list[int], conventions: Conventions
) -> tuple[np.ndarray, str | None]:
    """Also the order of the parts of any dates, which later files follow."""
    stored = parsed.table.stored
    usual = conventions.get("date_order")
    column = columns[0]
    cells = parsed.cells[column]
    if stored is not None:  # Text may round a number.
        cells = stored.columns[column][slice(None) if parsed.origin is None else parsed.origin]
    try:
        times, order = times_of(cells, usual)
        if usual is not None or "times" not in conventions:
            times, order = compact_dates(times, usual) or (times, order)
        if columns[1:] and times.dtype.kind == "M":
            column = columns[1]
            times = times + _since_midnight(parsed.cells[column])
    except BadTime as error:
        is_missing = is_null(parsed.cells[column][error.row])
        fault = "stands for a missing time" if is_missing else error.fault
        raise parsed.error(error.row, column, fault) from None
    if order is not None and order[0] != "y":
        first = "day" if order[0] == "d" else "month"
        parsed.table.notes.append(f"read the dates with the {first} first")
    return times, order
