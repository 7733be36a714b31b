"""The hold-out of time: each of the latest events is a query, which sees only earlier ones."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top._host import on_host
from tgp_top.data import (
    Events,
    Excluded,
    Queries,
    Task,
    TupleSet,
    distinct,
    named_by_tuples,
    places_in_runs,
)
from tgp_top.terms.bank import Bank
from tgp_top.terms.context import Context
from tgp_top.terms.convex.evidence import exact_refit
from tgp_top.terms.convex.route import RouteOptions
from tgp_top.terms.events.counts import learn_sequels, rates_of
from tgp_top.terms.events.history import History, moments_of, ticks_of
from tgp_top.terms.events.shape import Shape
from tgp_top.terms.events.snapshots import Snapshot, bare, snapshot_ends, task_of
from tgp_top.terms.events.timeline import Stream, Timeline
from tgp_top.terms.extra.evidence import ExtraEvidence
from tgp_top.terms.folds import FoldRows, Folds, Rows
from tgp_top.terms.interface import Visible
from tgp_top.terms.logs import Logs
from tgp_top.terms.products.layout import FAMILIES
from tgp_top.typing import Settings

# With so many events for each tuple, counts say all that kernels of the tuples would: of what is
# to come within a horizon, and of labels and values.
_REPEATS_IN_HORIZON = 1.2
_REPEATS_OF_TARGETS = 4
_OVERLAPS = 4  # the horizons that cover one moment


def _are_unnamed(named_at: Mapping[int, ndarray], index: ndarray, times: ndarray) -> ndarray:
    return np.any([first[index[mode]] >= times for mode, first in named_at.items()], 0)


class EventRows(FoldRows):
    """The rows of some events.

    Unless tuples repeat, a query's earlier answers are no candidates. Nor is a node until the time
    that it is ``named_at``.
    """

    queries_at_once = 2048  # Each lists its node's whole past.

    def __init__(
        self,
        task: Task,
        line: Timeline,
        events: Events,
        mode: int,
        draws: Draws,
        is_open: bool,
        named_at: Mapping[int, np.ndarray],
    ) -> None:
        self._past = line.past
        self._named_at = named_at
        self._is_open = is_open
        super().__init__(replace(task, held_rows=events), line, mode, draws)
        self.answers_per_query = len(self._held) / self.left.size(1)

    def _asked(self, index: Tensor, is_sampled: bool = False) -> Queries:
        asked = super()._asked(index)
        moments = moments_of(asked)
        moments["open"] = self._is_open
        if is_sampled:
            moments["stale"] = on_host(self._draws.uniform(len(moments))) < thresholds.STALE_SHARE
        return asked

    def _closed(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        parts = [self._answers.of(queries), self._past.in_basket(self._asked(queries))]
        if not self._past.repeats:
            parts.append(self._past.answers(self._asked(queries)))
        return Excluded.of_pairs(parts)[:2]

    def _is_unnamed(self, cells: Tensor) -> Tensor:
        marks = _are_unnamed(self._named_at, on_host(cells), ticks_of(self._asked(cells)))
        return torch.from_numpy(marks).to(cells.device)

    def count_tuples(self, rows: Rows) -> int:
        """A query's many answers say little more than one does."""
        return rows.num_queries if self._held.targets is None else len(rows)


def _as_seen_from_cuts(history: History, start: int, stop: int) -> Events:
    """For some times in a fold, about a fold's worth of the events from then on, at that time."""
    places = np.linspace(start, stop, thresholds.CUTS, endpoint=False, dtype=np.int64)
    parts = []
    cuts = np.unique(history.time_of(places))
    for cut, first in zip(cuts, history.seen(cuts).tolist(), strict=True):
        later = history[first : first + min(stop - start, thresholds.MOST_AHEAD)]
        parts.append(replace(later, times=np.full(len(later), cut)))
    return parts[0].followed_by(*parts[1:])


def _split_baskets(events: Events, shape: Shape, draws: Draws) -> tuple[Events, Events]:
    """Of one basket of each source, some events just before their time, and the others."""
    events = events[on_host(draws.order(len(events)))]
    keys = np.stack([events.index[shape.source], events.numbered()[0].index[-1]])
    basket = on_host(TupleSet(torch.from_numpy(keys)).inverse)
    sizes = np.bincount(basket)
    several = (sizes[basket] > 1).nonzero()[0]
    chosen = basket[several[np.unique(keys[0, several], return_index=True)[1]]]
    order = np.isin(basket, chosen).nonzero()[0]
    order = order[basket[order].argsort(kind="stable")]
    place = on_host(places_in_runs(torch.from_numpy(basket[order])))
    is_shown = (
        place < 1 + (on_host(draws.uniform(len(sizes))) * (sizes - 1)).astype(int)[basket[order]]
    )
    shown = events[order[is_shown]]
    return replace(shown, times=np.nextafter(shown.times, -np.inf)), events[order[~is_shown]]


def _cuts(history: History, end: float, horizon: float) -> list[ndarray]:
    """For each fold, the times at which its horizons start. They overlap. The latest reaches the
    ``end``, and none starts in the first third of the stream."""
    room = end - horizon - (2 * history.time_of(np.array([0]))[0] + end) / 3
    step = min(horizon, room / 3) / _OVERLAPS
    count = min(room // step + 1, thresholds.FOLDS * thresholds.CUTS)
    cuts = end - horizon - step * np.arange(count)
    return np.array_split(cuts, min(len(cuts) // _OVERLAPS, thresholds.FOLDS))


class EventFolds(Folds):
    """With times, what is planned and searched for comes from the events before the last snapshot
    but one. The search looks ahead from there."""

    makes_fit_needless = True

    def __init__(self, task: Task) -> None:
        assert task.events is not None and task.clock is not None
        now = task.clock.present(task.events.times, len(task.events), thresholds.STRAY_SPANS[0])
        self._whole = task
        self._strays = task.events[task.events.times > now]
        self._events = events = task.events[task.events.times <= now]
        self._clock = task.clock
        self.task = replace(task, events=events)
        units = None if task.kind == "tuples" else task.units
        self._history = History(events, rates_of(task.clock), units)
        ends = snapshot_ends(self._history, len(events))
        count = ends[ends < len(events)][-1] or np.searchsorted(events.times, events.times[-1])
        self._past = events[: int(count)]
        later = distinct(events[int(count) :], task.kind, task.device)
        self.first = replace(task_of(self._past, bare(task), task.clock), held=later, extra={})

    def families(self, usual: list[str]) -> list[str]:
        """For true tuples, the terms of events say nearly all that most kernels of the tuples do.
        The vectors of ``band`` even do harm, as they differ from one snapshot to the next."""
        repeats = len(self._events) / self.task.train.size(1)
        if self.task.kind != "tuples":
            of_tuples = {name for name, cls in FAMILIES.items() if cls.role != "side"}
            return [x for x in usual if repeats < _REPEATS_OF_TARGETS or x not in of_tuples]
        needless = {*FAMILIES} - {"neighbors", "paths", "nearby", "similar", "adjacent"}
        if self.task.horizon is not None and repeats > _REPEATS_IN_HORIZON:
            needless |= {"neighbors"}
        elif self.task.is_between_types:
            needless -= {"reverse", "chained"}
        return [name for name in usual if name not in needless]

    def terms(self, bank: Bank, settings: Settings) -> Timeline:
        task = self.task
        shape = Shape.of(task)
        sequels = None
        if shape.relation is not None:
            latest = self._past[-thresholds.SEQUEL_EVENTS :]
            size = task.sizes[shape.relation]
            sequels = learn_sequels(self._history, shape, self._clock, latest, size)
        count = len(self._events)
        stream = Stream(bank.evidence, settings, self._clock, shape, sequels, task.units, count)
        stream.horizon = task.horizon
        stream.logs = Logs.of(task, [x.times is not None for x in task.related.edge_sets])
        stream.context = Context.of(task, self._events)
        line = stream.build(Visible(self._whole, exact_refit(RouteOptions())))
        line.history = self._history
        now = float(self._clock.numbers(self._events.times[-1]))
        examples = partial(line.examples, count)
        stream.extra = [ExtraEvidence.of(task, title, examples, now) for title in task.extra]
        line.built[len(self._past)] = Snapshot.of(bank, shape, self._past)
        return line

    def mode(self, line: Timeline) -> int:
        return line.shape.answer if self.task.mode is None else self.task.mode

    def rows(self, line: Timeline, whole: Visible) -> Iterator[list[FoldRows]]:
        """The events between one snapshot and the next, or within some horizons; latest first."""
        task = self.task
        history = line.history
        draws = task.draws(1)
        modes = [self.mode(line)]
        is_two_way = task.kind == "tuples" and task.is_knowledge_graph and not task.symmetric
        if is_two_way and task.mode is None and task.horizon is None:
            modes.append(line.shape.source)
        # The events of the first time have nothing to be predicted from.
        first = int(history.seen(history.time_of(np.array([0])), inclusive=True)[0])
        ends = sorted({first, *line.ends.tolist(), len(history)} - {0})
        # A node that only events name is there from its first. Others were always there.
        named_at = {}
        for mode in range(len(task.nodes)):
            marks = on_host(named_by_tuples(task, task)[mode]) & (task.kind == "tuples")
            named_at[mode] = np.where(marks, line.past.first_times(mode), -np.inf)

        def rows_of(
            events: Events, mode: int, is_open: bool, terms: Timeline = line
        ) -> list[EventRows]:
            # A horizon is asked about for the nodes that there are, and not for the next event's.
            own = {mode: named_at[mode]} if task.horizon is None else named_at
            events = events[~_are_unnamed(own, events.index, events.times)]
            if len(events) == 0:
                return []
            return [EventRows(task, terms, events, mode, draws, is_open, own)]

        def within(cut: float, horizon: float) -> list[EventRows]:
            events = history[slice(*history.seen(np.array([cut, cut + horizon])))]
            return rows_of(replace(events, times=np.full(len(events), cut)), modes[0], True)

        if (horizon := task.horizon) is not None:
            task = replace(task, mirrored=None)  # Both ways round are true then.
            for cuts in _cuts(history, line.now + line.clock.gap, horizon):
                if rows := list[FoldRows](x for cut in cuts for x in within(cut, horizon)):
                    yield rows
            return

        latest = history[-thresholds.SEQUEL_EVENTS :].numbered()[0].index[[line.shape.source, -1]]
        trips = len(TupleSet(torch.from_numpy(latest)))
        has_baskets = line.takes_history and modes == [line.shape.answer]
        has_baskets &= latest.shape[1] >= thresholds.BASKET_SIZE * trips

        def baskets(events: Events) -> list[EventRows]:
            shown, hidden = _split_baskets(events, line.shape, draws)
            terms = replace(line, history=history.beside(shown, shown, line.shape.source))
            return rows_of(hidden, line.shape.answer, False, terms)

        def late(start: int, stop: int) -> list[EventRows]:
            """Labels and values often come later than the related tables that explain them."""
            seen = ends[ends.index(start) - 1]
            if task.kind == "tuples" or line.evidence.logs is None or seen >= start:
                return []
            terms = line.with_history(line.evidence.history(history[:seen], task.kind), seen)
            return rows_of(history[start:stop], modes[0], False, terms)

        for start, stop in reversed([*pairwise(ends)]):
            fold = list[FoldRows]()
            later = _as_seen_from_cuts(history, start, stop)
            for mode in modes:
                for exact in rows_of(history[start:stop], mode, is_open=False):
                    fold.append(exact)
                    for ahead in rows_of(later, mode, is_open=True):
                        count = thresholds.OPEN_SHARE * exact.left.size(1)
                        if task.kind != "tuples":  # Each answer is then a row of its own weight.
                            count *= exact.answers_per_query / ahead.answers_per_query / 2
                        ahead.left = ahead.left[:, : math.ceil(count)]
                        fold.append(ahead)
                    for part in baskets(history[start:stop]) if has_baskets else late(start, stop):
                        count = thresholds.FURTHER_SHARE * exact.left.size(1)
                        part.left = part.left[:, : math.ceil(count)]
                        fold.append(part)
            if fold:
                yield fold

    def finished(self, line: Timeline) -> Timeline:
        line = replace(line, built={line.latest.count: line.latest})
        return line.past.extended(self._strays) if len(self._strays) else line
