"""The hold-out of time: each of the latest events is a query, which sees only earlier ones."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host, slices
from tgp_top.events.history import History
from tgp_top.heads.bank import Bank
from tgp_top.heads.sampling import FoldRows
from tgp_top.heads.timed_shortlists import timed_shortlists
from tgp_top.heads.timeline import Timeline, as_moments
from tgp_top.heads.training_rows import Rows
from tgp_top.terms.shortlists import Shortlist
from tgp_top.tuning.task import Task
from tgp_top.tuning.unnamed import named_by_tuples
from tgp_top.tuples.candidates import Excluded
from tgp_top.tuples.events import Events
from tgp_top.tuples.observations import distinct

_QUERIES_AT_ONCE = 2048


class EventRows(FoldRows):
    """The rows of some events. A query at time ``s`` hides ``H = {e : time(e) >= s}``, which is
    prequential evaluation (Dawid, 1984).

    A query has one more row, which numbers its time. Unless tuples ``repeat``, its earlier answers
    are no candidates. Nor is a node until the time that it is ``named_at``.
    """

    def __init__(
        self,
        task: Task,
        line: Timeline,
        outline: Bank,
        events: Events,
        mode: int,
        repeat: bool,
        generator: torch.Generator,
        is_open: bool,
        named_at: np.ndarray,
    ) -> None:
        self._line, self._repeat, self._named_at = line, repeat, named_at
        numbered, times = events.numbered()
        self._moments = as_moments(times, is_open)
        held = distinct(numbered, task.kind, task.device)
        super().__init__(replace(task, held=held), outline, mode, generator)
        self.answers_per_query = len(self._held) / self.left.size(1)

    def _split(self, index: Tensor) -> tuple[Tensor, np.ndarray]:
        return index[:-1], self._moments[on_host(index[-1])]

    def take(self, count: int) -> Rows:
        """A part at a time, as each query lists its node's whole past."""
        parts = slices(min(count, self.left.size(1)), _QUERIES_AT_ONCE)
        return Rows.join([FoldRows.take(self, part.stop - part.start) for part in parts])

    def _closed(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        parts = [self._answers.of(queries)]
        if not self._repeat:
            parts.append(self._line.known(*self._split(queries), self._mode))
        row, node = map(torch.cat, zip(*parts, strict=True))
        row, order = row.sort(stable=True)
        return row, node[order]

    def _is_unnamed(self, cells: Tensor) -> Tensor:
        nodes, moments = self._split(cells)
        marks = self._named_at[on_host(nodes[self._mode])] >= moments["time"]
        return torch.from_numpy(marks).to(cells.device)

    def _scopes(self, queries: Tensor) -> list[tuple[Tensor, Tensor]]:
        every = queries.new_ones(1, dtype=torch.bool)
        return [(every.expand(queries.size(1)), every.expand(self._line.sizes[self._mode]))]

    def _shortlists(
        self, queries: Tensor, length: int, excluded: Excluded, places: Tensor, further: Tensor
    ) -> Iterator[tuple[Tensor, Shortlist]]:
        (nodes, when), given = self._split(queries), (length, excluded, places, further)
        when["stale"] = on_host(self._rand(len(when))) < thresholds.STALE_SHARE
        return timed_shortlists(self._line, nodes, when, self._mode, *given)

    def _features(self, cells: Tensor, terms: Tensor | None = None) -> Tensor:
        return self._line.features(*self._split(cells)) if terms is None else terms.t()

    def count_tuples(self, rows: Rows) -> int:
        """A query's many answers say little more than one does."""
        return rows.num_queries if self._held.targets is None else len(rows)


def _as_seen_from_cuts(history: History, start: int, stop: int) -> Events:
    """For some times in a fold, about a fold's worth of the events from then on, at that time."""
    places = np.linspace(start, stop, thresholds.CUTS, endpoint=False, dtype=np.int64)
    parts, cuts = [], np.unique(history.time_of(places))
    for cut, first in zip(cuts, history.seen(cuts).tolist(), strict=True):
        later = history[first : first + min(stop - start, thresholds.MOST_AHEAD)]
        parts.append(replace(later, times=np.full(len(later), cut)))
    return parts[0].followed_by(*parts[1:])


def _named_at(task: Task, line: Timeline, mode: int) -> np.ndarray:
    """For each node that only events name, the time of its first. Others were always there."""
    marks = on_host(named_by_tuples(task, task)[mode]) & (task.kind == "tuples")
    return np.where(marks, line.first_times(mode), -np.inf)


def event_folds(
    task: Task, line: Timeline, outline: Bank, repeat: bool
) -> Iterator[list[FoldRows]]:
    """The events between one snapshot and the next, latest first."""
    history, shape, generator = line.history, line.shape, task.generator(1)
    both_ends = task.kind == "tuples" and task.is_knowledge_graph and not task.symmetric
    modes = [shape.answer, *[shape.source] * both_ends] if task.mode is None else [task.mode]
    # The events of the first time have nothing to be predicted from.
    first = int(history.seen(history.time_of(np.array([0])), inclusive=True)[0])
    ends = sorted({first, *line.snapshots.ends(history).tolist(), len(history)} - {0})
    named_at = {mode: _named_at(task, line, mode) for mode in modes}

    def rows_of(events: Events, mode: int, is_open: bool) -> list[EventRows]:
        events = events[named_at[mode][events.index[mode]] < events.times]
        if len(events) == 0:
            return []
        return [
            EventRows(task, line, outline, events, mode, repeat, generator, is_open, named_at[mode])
        ]

    for start, stop in reversed([*pairwise(ends)]):
        fold, later = list[FoldRows](), _as_seen_from_cuts(history, start, stop)
        for mode in modes:
            for exact in rows_of(history[start:stop], mode, is_open=False):
                fold.append(exact)
                for ahead in rows_of(later, mode, is_open=True):
                    count = thresholds.OPEN_SHARE * exact.left.size(1)
                    if task.kind != "tuples":  # Each answer is then a row of its own weight.
                        count *= exact.answers_per_query / ahead.answers_per_query / 2
                    ahead.left = ahead.left[:, : math.ceil(count)]
                    fold.append(ahead)
        if fold:
            yield fold
