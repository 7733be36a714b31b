"""The forms in which tuples and lists of nodes come. Each is node numbers, or becomes a table."""

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor

from tgp_top._notices import warn
from tgp_top.io.options import as_frame, is_frame, is_source
from tgp_top.io.vocabulary import Vocabulary

_LOOKED_AT = 9  # of each row's cells, to tell numbers from words


def is_read(value: object) -> bool:
    """Whether a reader returned it. Asking by class would import the readers."""
    return type(value).__name__ in ("GraphFile", "TupleFile")


def has_ids(value: object) -> bool:
    """Whether it is a frame, a file or what a reader made of one."""
    return is_source(value) or is_read(value)


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def is_list(value: object) -> bool:
    sized = hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping)
    return sized and getattr(value, "ndim", 1) > 0


def _are_numbers(cells: Any) -> bool:
    return all(isinstance(plain(cell), Number) for cell in plain(cells[:_LOOKED_AT]))


def _are_ids(names: Vocabulary, columns: Mapping[int, Sequence]) -> bool:
    """Whether the cells for each of some modes are its ids."""
    return bool(names.ids) and all(
        {str(plain(cell)) for cell in cells} <= {*names.ids[names.node_types[mode]]}
        for mode, cells in columns.items()
    )


def _are_numbered(names: Vocabulary, columns: Mapping[int, Sequence]) -> bool:
    """Whether the cells for each of some modes are numbers of its nodes."""
    return all(
        0 <= cell < len(names.ids[names.node_types[mode]])
        for mode, cells in columns.items()
        for cell in (cells if names.ids else ())
    )


def _lists_modes(names: Vocabulary, rows: Sequence, skip: int | None, usual: bool) -> bool:
    """Whether J lists of J cells are one for each mode, or else one for each tuple. Where both
    readings fit, it is the ``usual`` one."""
    cells = [[*map(plain, row)] for row in rows]
    modes = range(len(rows))
    by_mode = {j: cells[j] for j in modes if j != skip}
    by_tuple = {j: [row[j] for row in cells] for j in by_mode}
    numbers = all(map(_are_numbers, cells))
    is_tuples = isinstance(rows[0], tuple)
    if numbers and not names.has_own_ids:
        fits = [is_tuples or not usual, True]
        differ = by_mode != by_tuple
        fits = [
            x and _are_numbered(names, y) for x, y in zip(fits, (by_tuple, by_mode), strict=True)
        ]
    else:
        second = _are_numbered if numbers else _are_ids
        fits = [_are_ids(names, by_tuple), second(names, by_mode)]
        differ = by_mode != by_tuple
        differ |= numbers
    if all(fits) and differ and (usual or not is_tuples):
        what = "node numbers" if numbers else "ids"
        ways = [f"{len(rows)} tuples of ids", f"a row of {what} for each graph"]
        warn(
            f"{cells} is read as {ways[usual]}, but may be {ways[not usual]}. A data frame always "
            "holds ids, and a tensor that score takes always holds node numbers"
        )
    return usual if fits[0] == fits[1] else fits[1]


def _frame(rows: Any, columns: Sequence[object] | None = None) -> Any:
    import pandas as pd

    return pd.DataFrame(rows, columns=columns, dtype=object)


def _column(cells: Any) -> np.ndarray:
    """Dates keep their type, and so do floats, where it says how many digits they hold."""
    cells = cells.detach().cpu().numpy() if isinstance(cells, Tensor) else cells
    is_array = isinstance(cells, np.ndarray) or hasattr(cells, "iloc")
    if is_array and (array := np.asarray(cells)).dtype.kind in "fM":
        return array
    return np.array(plain(cells), dtype=object)


def of_columns(columns: Mapping) -> Any:
    """A single id stands for every row."""
    import pandas as pd

    if not any(map(is_list, columns.values())):
        return _frame([columns])
    series = [x.index for x in columns.values() if isinstance(x, pd.Series)]
    index = series[0] if len(series) == len(columns) and series[0].is_unique else None
    lists = {name: _column(x) for name, x in columns.items()}
    lengths = {len(x) for x in lists.values() if x.ndim}
    if len(lengths) > 1:
        raise ValueError(f"the columns {[*columns]} have different lengths: {sorted(lengths)}")
    return pd.DataFrame({name: x[()] for name, x in lists.items()}, index=index)


def _of_rows(tuples: Any, names: Vocabulary, skip: int | None, ids_first: bool) -> Any:
    size = len(names.modes)
    first = tuples[0]
    if hasattr(first, "_fields"):
        return _frame(tuples, first._fields)
    numbers = all(map(_are_numbers, tuples[:size]))
    may_be_tuples = len(first) == size and (
        not numbers or ids_first or bool(names.ids) or isinstance(first, tuple)
    )
    by_mode = len(tuples) == size and len({*map(len, tuples)}) == 1
    if by_mode:
        usual = not ids_first and (numbers or isinstance(first, list))
        by_mode = not may_be_tuples or _lists_modes(names, tuples, skip, usual)
    if numbers and (by_mode or not (may_be_tuples or ids_first)):
        return tuples
    rows = [*zip(*map(plain, tuples), strict=True)] if by_mode else [*map(plain, tuples)]
    if not all(is_list(row) and len(row) == size for row in rows):
        raise ValueError(f"each tuple must have {size} ids, for {', '.join(names.modes)}")
    return _frame(rows, names.modes)


def as_table(
    tuples: Any, names: Vocabulary, skip: int | None = None, *, ids_first: bool = False
) -> Any:
    """Tuples or queries that hold ids, as a frame, a path or a reader's result. An index of node
    numbers comes back as it is.

    Args:
        names: Its ``ids`` are empty for a model that has none.
        skip: The mode that queries leave open.
        ids_first: Whether whatever may hold ids does, as in ``predict``.
    """
    if is_frame(tuples):
        return as_frame(tuples)
    if has_ids(tuples) or (isinstance(tuples, Tensor) and not ids_first):
        return tuples
    if isinstance(tuples, Mapping):
        return of_columns(tuples)
    if not is_list(tuples):
        return tuples
    if hasattr(tuples, "to_frame"):  # A series or an index of pandas.
        if not hasattr(tuples, "iloc") and tuples.nlevels > 1:
            return tuples.to_frame(index=False)
        has_words = hasattr(tuples, "iloc") and tuples.index.dtype.kind == "O"
        if has_words and names.headed(tuples.index[:100]):
            return _frame([tuples.to_dict()])
        if tuples.name is not None and len(tuples) and not is_list(next(iter(tuples))):
            return tuples.to_frame().reset_index(drop=True)
        tuples = tuples.tolist()
    if getattr(getattr(tuples, "dtype", None), "names", None):
        return _frame(tuples.tolist(), tuples.dtype.names)
    if len(tuples) == 0:
        return _frame([], names.modes)
    if isinstance(tuples[0], Mapping):
        return _frame([*tuples])
    if is_list(tuples[0]):
        return _of_rows(tuples, names, skip, ids_first)
    if skip is None and not ids_first:  # One tuple.
        return tuples if _are_numbers(tuples) else _of_rows([(*tuples,)], names, skip, True)
    one = dict(enumerate([x] for x in tuples)) if len(tuples) == len(names.modes) else {}
    if isinstance(tuples, tuple) and len({*names.node_types}) > 1 and one and _are_ids(names, one):
        return _frame([tuples], names.modes)
    return _frame({"ids": plain(tuples)}) if ids_first or names.ids else tuples


def _numbers_or_ids(names: Vocabulary, columns: Mapping[int, Sequence], what: str) -> bool:
    """Whether some whole numbers are node numbers, and not ids. If both fit, they are."""
    if not (names.has_own_ids and _are_ids(names, columns)):
        return True
    both = _are_numbered(names, columns)
    if both:
        warn(
            f"{what} read as node numbers, but may be ids. Text and data frames always hold ids, "
            "and a tensor node numbers"
        )
    return both


def as_one_tuple(nodes: Any, names: Vocabulary) -> Any:
    """A flat list of numbers as an index, or as a row of ids."""
    if (
        isinstance(nodes, Tensor)
        or is_frame(nodes)
        or not is_list(nodes)
        or not _are_numbers(nodes)
    ):
        return nodes
    columns = {mode: [plain(node)] for mode, node in enumerate(nodes)}
    if len(columns) != len(names.modes) or _numbers_or_ids(names, columns, "the tuple is"):
        return np.array([*columns.values()])
    return [tuple(nodes)]


def are_node_numbers(nodes: Any, names: Vocabulary, mode: int) -> bool:
    """For a call that takes numbers first, whether a list of nodes holds those, and not ids."""
    if has_ids(nodes) or isinstance(nodes, Mapping):
        return False
    if isinstance(nodes, Tensor) or not is_list(nodes) or len(nodes) == 0:
        return True
    cells = [*map(plain, plain(nodes))]
    if not _are_numbers(cells):
        return not names.ids and isinstance(cells[0], list)  # That is a matrix, and an error.
    return _numbers_or_ids(names, {mode: cells}, "the candidates are")
