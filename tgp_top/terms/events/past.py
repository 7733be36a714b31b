"""What a model with times knows at the time of each query, and how it learns of more."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top._times import parted
from tgp_top.data import (
    Clock,
    Events,
    KnownTuples,
    Observations,
    Queries,
    Task,
    TupleSet,
    as_events,
    as_moments,
    check_kind,
    distinct,
    mirror,
)
from tgp_top.io.messages import count
from tgp_top.terms.events.history import History, Listing, ticks_of
from tgp_top.terms.events.shape import Shape, returning
from tgp_top.terms.reasons import Facts, Measure
from tgp_top.typing import ModePair

# New events are in another unit if more than two lie so many spans ahead.
_FAR_SPANS = 50
# One event follows another if it is among so many next ones of the same source.
_FOLLOWING = 3
# Where fewer of the events are of a source that came before, a source is one basket.
_RETURNING = 0.05


class PastEvents(KnownTuples):
    """The tuples of a ``Timeline``. Unless they repeat, a query's earlier answers are no
    candidates. Nor is a node that only later events have brought, as it is sure to be an answer."""

    noun = "event"

    def __init__(self, line: Any) -> None:
        self.line = line
        self.repeats = line.repeats
        self.history: History = line.history
        self.clock: Clock = line.clock
        self.shape: Shape = line.shape
        self.answer = line.shape.answer
        self.device = line.task.device

    @property
    def count(self) -> int:
        return len(self.history)

    def check_times(self, times: Any, taker: str) -> None:
        pass

    def has(self, index: Tensor, times: Any) -> Tensor:
        return torch.from_numpy(self.matches(index, times)[1])

    def kept_by(self, index: Tensor, times: Any, symmetric: ModePair | None) -> ndarray:
        """It may lack the events before its own first."""
        if times is None:
            return super().kept_by(index, times, symmetric)
        start = self.clock.read(times, index.size(1)).min(initial=np.inf)
        return self.matches(index, times)[0][self.history[:].times > start]

    @cached_property
    def observed(self) -> Observations:
        return distinct(self.history.own[:], self.line.task.kind, self.device)

    @cached_property
    def index(self) -> Tensor:  # type: ignore[override]
        return self.observed.index

    @cached_property
    def targets(self) -> Tensor | None:  # type: ignore[override]
        return self.observed.targets

    def apart(self, node_types: Sequence[str]) -> Sequence[Sequence[int]]:
        return self.line.apart

    def ticks(self, times: Any, count: int) -> ndarray:
        """Of so many queries. With no time, they come after all events."""
        return np.full(count, np.inf) if parted(times)[0] is None else self.clock.read(times, count)

    def queries(self, index: Tensor, mode: int = 0, times: Any = None) -> Queries:
        """After a longer silence than the fit has seen, the model cannot know what happened
        meanwhile. A query is then *open*, as one with no time is: it is about the time to come, as
        seen just after the last event that is no stray."""
        ticks = self.ticks(times, index.size(1))
        return Queries(index, mode, self.moments(index, ticks, parted(times)[1]))

    def moments(self, index: Tensor, ticks: ndarray, context: ndarray | None = None) -> ndarray:
        """A query that completes a basket is asked just after that."""
        own, basket = (
            self._last_of(x, index, ticks) for x in (self.history.private, self.history.basket)
        )
        last = self.history.last_before(ticks)
        logged = self.line.last_logged(ticks)
        is_open = ticks - np.maximum(last, np.maximum(own, logged)) > 1.5 * self.clock.longest
        last = np.maximum(np.minimum(last, self.line.now), own)
        last = np.where(logged < last + self.clock.gap, last, logged)
        soon = np.maximum(last + self.clock.gap, np.nextafter(last, np.inf))
        completes = basket > -np.inf
        ticks = np.where(completes, np.nextafter(basket, np.inf), np.where(is_open, soon, ticks))
        return as_moments(ticks, is_open & ~completes, context)

    def _last_of(self, history: History | None, index: Tensor, ticks: ndarray) -> ndarray:
        """The time of each source's last event there, or minus infinity."""
        if history is None:
            return np.full(len(ticks), -np.inf)
        source = self.shape.source
        counts = np.zeros((len(history.rates), len(ticks)), np.float32)
        return history.tally(self.shape.listing(source), on_host(index[[source]]), ticks, counts)

    def private(
        self, rows: Tensor, columns: Mapping[str, Any], unit: float, asked: Tensor, times: Any
    ) -> Any:
        """The timeline in which each source also sees its own rows, for some queries. Rows without
        times are a basket, as are those of their query's time, and all if no source returns."""
        source = self.shape.source
        own, named = (on_host(x[source]) for x in (rows, asked))
        when = np.full(1 + np.r_[own, named].max(initial=0), np.inf)
        np.minimum.at(when, named, self.ticks(times, len(named)))
        when = when[own]  # the time of each source's first query
        if columns.get("times") is None:
            ticks = self.moments(rows, when)["ticks"]
            is_basket = np.ones(len(when), bool)
        else:
            ticks = self.clock.read(columns["times"], len(when))
            latest = self.history[-thresholds.SEQUEL_EVENTS :]
            is_once = returning(latest.index[source], latest.times) < _RETURNING
            is_basket = (ticks == when) | (is_once & (when == np.inf))
        ticks = np.where(is_basket, np.nextafter(ticks, -np.inf), ticks)
        basket = as_events(rows[:, is_basket], ticks[is_basket], None, {})
        history = self.history.beside(as_events(rows, ticks, None, columns, unit), basket, source)
        return replace(self.line, history=history)

    def in_basket(self, queries: Queries) -> tuple[Tensor, Tensor]:
        if self.history.basket is None or queries.mode != self.shape.answer:
            return super().in_basket(queries)
        return self._answers_in(self.history.basket, queries)

    def answers(self, queries: Queries) -> tuple[Tensor, Tensor]:
        """Those before each query's time, latest first."""
        is_own = queries.mode != self.shape.source
        return self._answers_in(self.history.own if is_own else self.history, queries)

    def _answers_in(self, history: History, queries: Queries) -> tuple[Tensor, Tensor]:
        given = [j for j in range(len(queries.index)) if j != queries.mode]
        listing = Listing(tuple(given), queries.mode)
        ptr, found = history.latest(listing, on_host(queries.index)[given], ticks_of(queries))
        row = np.arange(len(queries)).repeat(np.diff(ptr))
        return torch.from_numpy(row).to(self.device), torch.from_numpy(found.other).to(self.device)

    def first_times(self, mode: int) -> ndarray:
        """The time of each node's first event in any mode of its type, or infinity."""
        events = self.history[:]
        times = np.full(self.line.sizes[mode], np.inf)
        for row, name in zip(events.index, self.shape.names, strict=True):
            if name == self.shape.names[mode]:
                np.minimum.at(times, row, events.times)
        return times

    def _named_at(self, mode: int) -> ndarray:
        """The last entry stands for any node that was added."""
        if mode not in self._memo:
            times = np.r_[self.first_times(mode), np.inf]
            times[: self.line.task.sizes[mode]] = -np.inf
            times[times == np.inf] = -np.inf  # It has no event, so it was named in another way.
            self._memo[mode] = times
        return self._memo[mode]

    def left_out(self, index: Tensor, mode: int, times: Any) -> tuple[Tensor, Tensor]:
        first = self.line.task.sizes[mode]
        ticks = self.ticks(times, index.size(1))
        row, node = (self._named_at(mode)[first:] >= ticks[:, None]).nonzero()
        found = torch.from_numpy(np.stack([row, first + node])).to(self.device)
        if not self.repeats:
            earlier = self.answers(self.queries(index, mode, times))
            found = torch.cat([found, torch.stack(earlier).long()], 1)
        return found[0], found[1]

    def is_trained_on(self, index: Tensor, times: Any) -> Tensor:
        """With times, the events from which the head may have learned. Without, all that it has,
        unless tuples come again."""
        had = self.has(index, times)
        if parted(times)[0] is None:
            return had & (not self.repeats)
        fitted = self.line.evidence.fitted
        later = self.history[fitted : fitted + 1].times.min(initial=np.inf)
        return had & torch.from_numpy(self.ticks(times, index.size(1)) < later)

    def is_unnamed(self, index: Tensor, mode: int, times: Any) -> Tensor:
        named_at = self._named_at(mode).take(on_host(index[mode]), mode="clip")
        return torch.from_numpy(named_at >= self.ticks(times, index.size(1)))

    def matches(self, index: Tensor, times: Any) -> tuple[ndarray, ndarray]:
        """Marks the events that are among some tuples, and the tuples that are among the events.
        With ``times``, those must agree too."""
        events = self.history[:]
        pair = self.line.task.symmetric
        count = index.size(1)
        own = torch.from_numpy(events.index)
        other = mirror(index.cpu(), pair)
        if parted(times)[0] is not None:
            ticks = np.tile(self.clock.read(times, count), 2 if pair else 1)
            places = torch.from_numpy(np.unique(np.r_[events.times, ticks], return_inverse=True)[1])
            own = torch.cat([own, places[None, : len(events)]])
            other = torch.cat([other, places[None, len(events) :]])
        found = TupleSet(other).find(own), TupleSet(own).find(other[:, :count])
        return on_host(found[0] >= 0), on_host(found[1] >= 0)

    def seen_from(self, cell: Queries, facts: Facts) -> Facts:
        """The tuples of the earlier events, each with the time and the target of its last."""
        past = self.history.before(cell)
        places = TupleSet(self.index).find(torch.from_numpy(past.index).to(self.device))
        citable, from_the_end = np.unique(on_host(places)[::-1], return_index=True)
        last = past[len(past) - 1 - from_the_end]
        return replace(
            facts,
            known=last.index,
            places=citable,
            targets=None if facts.targets is None else last.targets,
            ranked=self.shape.answer if self.shape.is_one_way else None,
            when=lambda place: self.clock.words(float(last.times[place])),
            measures=partial(self._succession, past, facts),
        )

    def _succession(self, past: Events, facts: Facts, mode: int, node: int) -> list[Measure]:
        """An answer is near one that often came soon after it."""
        if mode != self.shape.answer or not self.shape.is_one_way:
            return []
        past = past[past.index[self.shape.source].argsort(kind="stable")]
        source = past.index[self.shape.source]
        answer = past.index[mode]
        leads = np.zeros(len(past), bool)
        for lag in range(1, _FOLLOWING + 1):
            later = (source[lag:] == source[:-lag]) & (past.times[lag:] > past.times[:-lag])
            leads[:-lag] |= later & (answer[lag:] == node)
        counts = np.bincount(answer[leads], minlength=facts.sizes[mode])
        totals = np.bincount(answer, minlength=facts.sizes[mode])

        def words(other: int) -> str:
            events = count(totals[other], "event")
            name = facts.name(mode, node)
            return f"was soon followed by {name} in {counts[other]:,} of its {events}"

        return [Measure(counts / np.sqrt(totals.clip(1)), words)]

    def joined_to(self, task: Task) -> Task:
        return replace(task, events=self.history[:], observed=self.observed, clock=self.clock)

    def with_events(self, index: Tensor, columns: Mapping[str, Any], unit: float) -> Any:
        """The timeline with more. ``columns`` has their ``times`` and what else is known of them;
        weights in ``unit``."""
        task = self.line.task
        if columns.get("times") is None:
            raise ValueError("the model was fitted with times, so the new tuples need times too")
        check_kind(task.kind, {x for x in ("labels", "values") if columns.get(x) is not None})
        ticks = self.clock.read(columns["times"], index.size(1))
        more = as_events(index, ticks, task.symmetric, columns, unit)
        if len(more) == 0:
            return self.line
        if 2 * self.history.count_held(self.shape.listing(*range(len(index))), more) > len(more):
            warn(
                "the model already has most of these events, at the same times. They now count "
                "twice, so pass only those that are new"
            )
        middle = float(np.median(more.times))
        if (
            not self.clock.dated
            and len(more) > 2
            and middle > _FAR_SPANS * self.clock.span + self.line.now
        ):
            raise self.clock.other_unit(middle)
        return self.extended(more)

    def extended(self, more: Events) -> Any:
        common = int(self.history.seen(more.times[:1])[0])
        line = self.line.with_history(self.history.extended(more), common)
        if more.times[-1] > line.now:
            warn(
                f"an event {self.clock.words(more.times[-1])} comes long after the others, which "
                f"end {self.clock.words(line.now)}. Its time may be mistyped, so a query with no "
                "time is asked before it"
            )
        return line

    def without(self, gone: ndarray) -> Any:
        """The timeline without the events in a mask."""
        history = self.line.evidence.history(self.history[:][~gone], self.line.task.kind)
        return self.line.with_history(history, int(np.r_[gone, True].argmax()))
