"""The column of a table that says when each row happened."""

import numpy as np

from tgp_top._times import BadTime, times_of, times_of_texts
from tgp_top.io.options import NONE, Roles
from tgp_top.io.tables.cells import is_null
from tgp_top.io.tables.columns import Columns
from tgp_top.io.tables.table import Table


def find_time_column(table: Table, header: bool, roles: Roles) -> int | None:
    """The one that is stated, or else the one that had the times of the fit."""
    if roles.times is not None:
        return None if roles.times == NONE else table.find(roles.times, "times")
    name = roles.habits.get("times")
    if header:
        return next(iter(table.headed(name)), None)
    alike = roles.habits.get("width") == len(table.columns)
    return table.find(name, "times") if alike and isinstance(name, int) else None


def read_times(parsed: Columns, column: int) -> np.ndarray:
    stored, cells = parsed.table.stored, parsed.cells[column]
    try:
        if stored is None:
            return times_of_texts(cells)
        own = stored.columns[column]  # A frame's numbers and dates need not pass through text.
        return times_of(own if parsed.origin is None else own[parsed.origin])
    except BadTime as error:
        fault = "stands for a missing time" if is_null(cells[error.row]) else error.fault
        raise parsed.error(error.row, column, fault) from None
