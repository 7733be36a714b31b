"""Terms of a row's context: its numbers, and the other rows that share one of its categories.

Those are counted among all rows, among the rows of each of its nodes, and among those of the whole
tuple; with labels or values, the term is their mean. A number also counts as a category, by its
quantile.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import product
from types import NoneType
from typing import Any, ClassVar

import numpy as np
import torch
from numpy import ndarray

from tgp_top._host import on_host
from tgp_top.data import EVENTS, Events, Queries, Task
from tgp_top.terms.events.history import History, Listing, ticks_of
from tgp_top.terms.interface import Column, Evidence, Terms, Values, Visible

# So many numbers are also cut into bins: fine ones among all rows, and coarse ones for one node.
# The fine ones give a common value a bin of its own.
_MOST_BINNED = 12
_FINE = (12, 48)
_ROWS_OF_A_BIN = 64
_COARSE = 3
_FADING = 3.0  # the rate at which rows with times fade, over the clock's span


@dataclass(eq=False)
class Context(Evidence):
    """What a fit saw of each column."""

    name = "context"
    stored: ClassVar = {
        "titles": [str],
        "are_categories": [bool],
        "quantiles": [[float]],
        "units": (NoneType, [float]),
        "rate": float,
    }

    titles: list[str]
    are_categories: list[bool]
    quantiles: list[list[float]]  # the inner edges of the fine bins, if a column has any
    units: list[float] | None  # of any labels or values
    rate: float  # at which rows fade, or 0 if they have no times

    @classmethod
    def of(cls, task: Task, rows: Events | None) -> "Context | None":
        if rows is None or not task.context:
            return None
        are_categories = ["levels" in each for each in task.context]
        binned = [k for k, is_one in enumerate(are_categories) if not is_one][:_MOST_BINNED]
        bins = _COARSE * int(np.clip(len(rows) / _ROWS_OF_A_BIN, *_FINE) // _COARSE)
        shares = np.arange(1, bins) / bins
        quantiles: Any = [
            np.quantile(row, shares).tolist() if k in binned else []
            for k, row in enumerate(rows.context)
        ]
        titles = [each["name"] for each in task.context]
        units = None if task.kind == "tuples" else [*task.units]
        rate = _FADING / task.clock.span if task.clock else 0.0
        return cls(titles, are_categories, quantiles, units, rate)

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> "Context | None":
        return cls.of(visible.task, visible.task.rows)

    def build(self, visible: Visible) -> "ContextTerms":
        if visible.task.rows is None:
            raise ValueError(f"it needs the context {', '.join(self.titles)}, as at its fit")
        return ContextTerms(self, visible.task.rows, visible.task.sizes)

    def codes(self, column: int, values: ndarray, is_fine: bool) -> ndarray:
        """The category or the bin of some values of one column."""
        if self.are_categories[column]:
            return values.astype(np.int64)
        step = 1 if is_fine else (1 + len(self.quantiles[column])) // _COARSE
        edges = np.array(self.quantiles[column][step - 1 :: step], np.float32)
        # A value that many rows have is a bin of its own.
        return np.searchsorted(edges, values) + np.searchsorted(edges, values, "right")


@dataclass(eq=False)
class ContextTerms(Terms):
    """Over some ``rows``, of which a query with a time sees the earlier ones."""

    name = "context"
    stored: ClassVar = {"evidence": Context, "rows": EVENTS, "sizes": [int]}

    evidence: Context
    rows: Events
    sizes: Sequence[int]

    def __post_init__(self) -> None:
        own = self.evidence
        modes = range(len(self.sizes))
        groups: list[tuple[int, ...]] = [(), *((mode,) for mode in modes)]
        if len(modes) > 1 and (own.rate or own.units):
            groups.append((*modes,))
        self._numbers = [k for k, is_one in enumerate(own.are_categories) if not is_one]
        coded = [k for k, is_one in enumerate(own.are_categories) if is_one or own.quantiles[k]]
        self._views = [*product(coded, groups)]
        self._histories: dict[tuple[int, bool], History] = {}
        self.columns = [
            Column(own.titles[k], is_amount=False, reasons="title") for k in self._numbers
        ]
        for column, group in self._views:
            where = "".join(f", with the node in mode {mode}" for mode in group)
            title = own.titles[column]
            label = f"{'mean at' if own.units else 'rows of'} a like {title}{where}"
            title = title if group or own.units else ""  # Such a count only weighs the others.
            self.columns.append(
                Column(title, is_amount=not own.units, reasons="title", label=label)
            )

    def _history(self, column: int, is_fine: bool) -> History:
        """Its events have one more mode, for the column's codes."""
        own = self.evidence
        if (column, is_fine) not in self._histories:
            codes = own.codes(column, self.rows.context[column], is_fine)
            events = replace(self.rows, index=np.vstack([self.rows.index, codes]), context=None)
            self._histories[column, is_fine] = History(events, np.array([own.rate]), own.units)
        return self._histories[column, is_fine]

    def cells(self, cells: Queries) -> Values:
        own = self.evidence
        count = len(cells)
        usual = np.zeros((len(own.titles), count), np.float32)
        context = usual if cells.time is None else cells.time["context"].T
        context = context if len(context) else usual
        times = ticks_of(cells) if own.rate else np.ones(count)
        index = on_host(cells.index)
        found = [context[self._numbers]]
        for column, group in self._views:
            is_fine = not group or own.are_categories[column]
            nodes = np.vstack([index[[*group]], own.codes(column, context[column], is_fine)])
            sums = np.zeros((3 if own.units else 1, count), np.float32)
            listing = Listing((*group, len(index)), 0)
            self._history(column, is_fine).tally(listing, nodes, times, sums)
            found.append(sums[1:2] if own.units else sums)
        return torch.from_numpy(np.concatenate(found)).to(cells.index.device)
