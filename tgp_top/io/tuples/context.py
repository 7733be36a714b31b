"""What else is known of each row, such as a price or a channel."""

from collections.abc import Mapping

import numpy as np

from tgp_top.io.options import Roles
from tgp_top.io.tables.columns import Columns, holds_codes, holds_numbers
from tgp_top.io.tables.table import Table


def context_columns(table: Table, header: bool, roles: Roles) -> dict[str, tuple[int, bool]]:
    """By name, each one's place and whether it holds numbers: those that are stated, or else those
    of the fit that the table has."""
    usual = roles.conventions.get("context", {})
    if roles.context is None:
        places = {name: table.headed(name) if header else [] for name in usual}
        return {name: (found[0], usual[name]) for name, found in places.items() if found}
    if not header:
        raise table.top_error("the columns of the context need a header", "header")
    found = {}
    for column in (table.find(name, "context") for name in roles.context):
        name = table.first[column]
        are_codes = holds_codes(np.array(table.sample(column), object))
        is_number = holds_numbers(table, column, header) and not are_codes
        found[name] = column, usual.get(name, is_number)
    return found


def read_context(parsed: Columns, columns: Mapping[str, tuple[int, bool]]) -> np.ndarray:
    """A record for each row."""
    cells = {
        name: parsed.numbers[:, parsed.numeric.index(c)] if is_number else parsed.cells[c]
        for name, (c, is_number) in columns.items()
    }
    return np.asarray(
        np.rec.fromarrays([*cells.values()], [(k, x.dtype) for k, x in cells.items()])
    )
