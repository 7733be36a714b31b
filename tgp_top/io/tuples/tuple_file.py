"""Read known tuples from a file or a data frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from tgp_top._checks import check_choice
from tgp_top.io.messages import ReadError, count, show
from tgp_top.io.options import (
    MISSING,
    TUPLE_KINDS,
    ColumnName,
    Conventions,
    Missing,
    Options,
    Roles,
    Source,
    TupleKind,
)
from tgp_top.io.tables.reshaping import Text, from_lists, from_networkx
from tgp_top.io.tables.stored import Stored
from tgp_top.io.tables.table import Table, open_table
from tgp_top.io.tuples.found import FoundIds, Outcomes
from tgp_top.io.tuples.id_columns import ColumnLayout
from tgp_top.io.tuples.id_matching import match, number_nodes, repair, without_blanks
from tgp_top.io.tuples.incidence_matrix import is_incidence, read_incidence
from tgp_top.io.tuples.outcomes import passes_threshold, settle_bounds
from tgp_top.io.tuples.tuple_table import read_tuple_table

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False)
class TupleFile:
    """What `read_tuples` found.

    Attributes:
        ids: Each graph's ids: those given, followed by any that were added.
        missing: For each graph that lacked some of the file's ids, those ids.
        summary: One line on what was read.
        notes: Everything that was skipped, merged or assumed.

    Example:
        >>> read_tuples("pairs.csv", {"drug": [], "protein": []}).ids
        {'drug': ['aspirin'], 'protein': ['PTGS1']}
    """

    _positive: np.ndarray = field(repr=False)
    _negative: np.ndarray = field(repr=False)
    ids: dict[str, list[str]] = field(repr=False)
    missing: dict[str, list[str]] = field(repr=False)
    summary: str
    notes: tuple[str, ...]
    _listed: np.ndarray | None = field(default=None, repr=False)
    _outcomes: Outcomes = field(default_factory=Outcomes, repr=False)
    # How the file was read. The name is that of a released argument.
    _habits: Conventions = field(default_factory=dict, repr=False)
    _has_spare_numbers: bool = field(default=False, repr=False)
    _weightless: np.ndarray | None = field(default=None, repr=False)  # left out, as of weight 0

    @property
    def index(self) -> "Tensor":
        """The tuples that hold, `[J, N]`, sorted and each once. Entries are places in `ids`.

        With times they are in the order of the rows, and every repeat is there.
        """
        return _tensor(self._positive)

    @property
    def negative_index(self) -> "Tensor":
        """The tuples that are labelled false, in the form of `index`."""
        return _tensor(self._negative)

    @property
    def listed_index(self) -> "Tensor":
        """The tuples of both. With any `columns`, every repeat is there."""
        return _tensor(self._positive if self._listed is None else self._listed)

    @property
    def columns(self) -> dict[str, Any]:
        """Any `labels`, `values`, `weights`, `times` and `context` of `listed_index`, as keywords
        of `TOP.fit`. The last two are arrays, and the others tensors."""
        parts = ((name, x) for name, x in self._outcomes._asdict().items() if x is not None)
        return {
            name: part if name in ("times", "context") else _tensor(part) for name, part in parts
        }


def _tensor(array: np.ndarray) -> "Tensor":
    import torch

    return torch.from_numpy(np.ascontiguousarray(array))


def read_tuples(
    path: Source,
    ids: Mapping[str, Sequence[str]],
    *,
    node_types: Sequence[str] | None = None,
    missing: Missing = "add",
    columns: Mapping[str, ColumnName] | None = None,
    labels: ColumnName | None = None,
    values: ColumnName | None = None,
    threshold: str | None = None,
    weights: ColumnName | None = None,
    times: ColumnName | None = None,
    kind: TupleKind | None = None,
    rows: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
) -> TupleFile:
    """Read a table of tuples, a matrix of pairs, or a list of partners for each node.

    A column is a header, or a position counted from 1. `"cells"` stands for all the cells of a
    matrix, and `"none"` for no column. The options from `header` on are those of `read_graph`.

    Args:
        path: A file or a data frame.
        ids: Each graph's name and its nodes' ids. With no ids, a graph takes them from the file.
        node_types: The graph of each mode. By default, the graphs in their order.
        missing: For an id that its graph lacks, `"add"` a node, `"skip"` the tuple, or `"error"`.
        columns: The column of each graph. By default the header tells, or the ids, or the order.
        labels: The column that says which tuples are true. By default, the one that does.
        values: The column of measurements.
        threshold: Which values or words are true, as `"<100"` or `"=hit"`. It makes them labels.
        weights: The column of how much each tuple counts.
        times: The column of when each row happened, as numbers or dates.
        kind: `"table"`, `"matrix"` or `"lists"`.
        rows: The graph whose nodes are a matrix's rows.

    Raises:
        ReadError: If the file is unreadable, faulty, ambiguous or too large.
    """
    options = Options(header, delimiter, decimal, encoding, skip_rows, sheet)
    roles = Roles(columns, labels, values, threshold, weights, times)
    return tuples_of(path, ids, node_types, missing, roles, options, kind, rows)


def tuples_of(
    source: Source,
    ids: Mapping[str, Sequence[str]],
    node_types: Sequence[str] | None,
    missing: str,
    roles: Roles,
    options: Options | None = None,
    kind: str | None = None,
    rows: str | None = None,
    label: str = "the tuples",
) -> TupleFile:
    """`read_tuples`, which may follow the conventions of a model's earlier files."""
    types = tuple(ids if node_types is None else node_types)
    options = options or Options()
    if len(types) < (2 if node_types is None else 1):
        raise ValueError(f"tuples need at least two modes, not {len(types)}, or node_types")
    for name in types:
        check_choice(name, "each of node_types", ids)
    for option, value, choices in (
        ("missing", missing, MISSING),
        ("kind", kind, TUPLE_KINDS),
        ("rows", rows, types),
    ):
        if value is not None:
            check_choice(value, option, choices)
    known = number_nodes(ids)
    layout = ColumnLayout(types, known, roles)

    def is_header(cells: list[str]) -> bool:
        return options.header is not False and layout.is_header(cells)

    def reshape(text: Text) -> Stored | None:
        if kind is None and (edges := from_networkx(text)):
            return edges
        plain = len(types) == 2 and kind is None and roles == Roles(conventions=roles.conventions)
        return from_lists(text, [*known.values()], not plain) if plain or kind == "lists" else None

    table = open_table(source, options, is_header, label=label, reshape=reshape)
    if kind == "matrix" or (kind is None and roles.context is None and is_incidence(table, layout)):
        found = read_incidence(table, layout, rows)
    else:
        found = read_tuple_table(table, layout)
    found = without_blanks(table, repair(table, found, types, known))
    # Later tuples may well be those of new nodes alone.
    strict = not (roles.conventions and missing == "add") or any(found.by_position)
    index, all_ids, absent = match(table, found, types, known, missing, strict)
    weights = found.outcomes.weights
    weightless = None if weights is None else index[:, (weights == 0) & (index >= 0).all(0)]
    # For an update, those alone are news too.
    may_be_empty = bool(roles.conventions) and weightless is not None and weightless.size > 0
    index, outcomes = _usable(table, found, index, may_be_empty)

    true = np.ones(index.shape[1], bool) if outcomes.labels is None else outcomes.labels == 1
    if not true.any() and not roles.conventions:
        raise _none_true(table, found)
    positive = index[:, true]
    negative = index[:, ~true]
    summary = count(index.shape[1], "tuple" if outcomes.times is None else "event")
    if outcomes.labels is not None:
        rule = f" ({found.threshold})" if found.threshold else ""
        summary += f", {positive.shape[1]:,} true{rule} and {negative.shape[1]:,} false"
    elif outcomes.values is not None:
        summary += f" with values from {outcomes.values.min():g} to {outcomes.values.max():g}"
    times = outcomes.times
    if times is not None:
        first, last = (
            str(x).removesuffix(".000000").removesuffix("T00:00:00")
            for x in (times.min(), times.max())
        )
        summary += f", between {first} and {last}"
    elif outcomes.context is None:
        positive, negative = (each[:, ~_repeats(each)] for each in (positive, negative))
    summary = f"{summary}, {found.layout}"
    notes = tuple(table.notes)
    return TupleFile(
        positive,
        negative,
        all_ids,
        absent,
        summary,
        notes,
        index,
        outcomes,
        found.conventions,
        found.has_spare_numbers,
        weightless,
    )


def _none_true(table: Table, found: FoundIds) -> ReadError:
    rule = found.conventions.get("threshold")
    if rule:
        return table.error(f"no tuple is {show(rule)}", option="threshold")
    return table.error(
        "no tuple is marked 1", option="labels" if "labels" in found.conventions else None
    )


def _usable(
    table: Table, found: FoundIds, index: np.ndarray, may_be_empty: bool
) -> tuple[np.ndarray, Outcomes]:
    """The rows that say something. Of true tuples alone, a repeat says no more."""
    labels, values, weights, _, times, context = settle_bounds(
        table, found.outcomes, found.threshold
    )
    targets = labels if values is None else values
    kept = np.ones(index.shape[1], bool)
    for fault, why in (
        ((index < 0).any(axis=0), "a missing id"),
        (targets is not None and np.isnan(targets), "no label" if values is None else "no value"),
        (weights is not None and weights == 0, "the weight 0"),
    ):
        skipped = int(np.count_nonzero(kept & fault))
        if skipped:
            table.warn(f"left out {count(skipped, 'tuple')} with {why}")
            kept &= ~np.asarray(fault)
    if not kept.any() and may_be_empty:
        return index[:, :0], Outcomes()
    if not kept.any():
        raise (
            table.error(f"no tuple is left: {table.notes[-1]}")
            if len(kept)
            else _none_true(table, found)
        )

    if values is not None and found.threshold is not None:
        labels = passes_threshold(values, found.threshold).astype(float)
        values = None
    rows = np.flatnonzero(kept)
    if times is None and context is None:
        rows = rows[_sort_order(index[:, kept])]
        same = _repeats(index[:, rows])
        if same.any() and targets is None and weights is None:
            table.notes.append(f"merged {count(int(same.sum()), 'repeated tuple')}")
            rows = rows[~same]
        elif same.any():
            table.notes.append(
                f"{count(int(same.sum()), 'repeated tuple')}, each one more observation"
            )
    return index[:, rows], Outcomes(labels, values, weights, None, times, context).take(rows)


def _repeats(index: np.ndarray) -> np.ndarray:
    """Marks the sorted tuples that are the same as the one before."""
    return np.count_nonzero(np.diff(index, prepend=-1), axis=0) == 0


def _sort_order(index: np.ndarray) -> np.ndarray:
    try:
        return np.ravel_multi_index(tuple(index), tuple(index.max(axis=1) + 1)).argsort(
            kind="stable"
        )
    except ValueError:  # the product of the sizes passes 2^63
        return np.lexsort(index[::-1])
