"""The column of a table that says when each row happened."""

import numpy as np
import pandas as pd

from tgp_top._times import BadTime, shows_day_first, times_of
from tgp_top.io.options import NONE, Conventions, Roles
from tgp_top.io.tables.cells import is_null
from tgp_top.io.tables.columns import Columns
from tgp_top.io.tables.table import Table


def find_time_column(table: Table, header: bool, roles: Roles) -> int | None:
    """The one that is stated, or else the one that had the times of the fit."""
    if roles.times is not None:
        return None if roles.times == NONE else table.find(roles.times, "times")
    name = roles.conventions.get("times")
    if header:
        return next(iter(table.headed(name)), None)
    alike = roles.conventions.get("width") == len(table.columns)
    return table.find(name, "times") if alike and isinstance(name, int) else None


def read_times(
    parsed: Columns, column: int, conventions: Conventions
) -> tuple[np.ndarray, Conventions]:
    """Also what later files should know: which of day and month comes first."""
    stored, texts, usual = parsed.table.stored, parsed.cells[column], conventions.get("day_first")
    cells = texts if stored is None else stored.columns[column]  # Text may round a number.
    cells = cells if stored is None or parsed.origin is None else cells[parsed.origin]
    try:
        times = times_of(cells, usual)
    except BadTime as error:
        fault = "stands for a missing time" if is_null(texts[error.row]) else error.fault
        raise parsed.error(error.row, column, fault) from None
    dated = times.dtype.kind == "M" and isinstance(cells[0], str)
    shown = shows_day_first(text.strip() for text in pd.unique(texts)) if dated else None
    if shown is not None:
        parsed.table.notes.append(f"read the dates with the {'day' if shown else 'month'} first")
    return times, {} if shown is None else {"day_first": shown}
