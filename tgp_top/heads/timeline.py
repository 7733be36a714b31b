"""A head's features at any time: those of a snapshot's bank, and the terms of the events."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host, slices
from tgp_top._warn import warn
from tgp_top.events.counts import Counts
from tgp_top.events.event_walks import EventWalks
from tgp_top.events.history import History, Listing
from tgp_top.events.shape import Shape
from tgp_top.graphs import NodeSet
from tgp_top.graphs.related import Related
from tgp_top.heads.bank import Bank, BankTerm
from tgp_top.heads.snapshots import Snapshot, Snapshots
from tgp_top.tuples import TupleSet, mirror
from tgp_top.tuples.clock import Clock, most_strays
from tgp_top.tuples.events import Events
from tgp_top.tuples.observations import as_events, check_kind

EVENTS = "events"
_CELLS_AT_ONCE = 2**16
# New events are in another unit if more than two lie so many spans ahead.
_FAR_SPANS = 50


def as_moments(times: ndarray, is_open: ndarray | bool) -> ndarray:
    """What terms need of some queries: the ``time`` in ticks, whether each is ``open``, and whether
    it is to read a ``stale`` snapshot, as some of a head's training queries do."""
    found = np.zeros(len(times), [("time", np.float64), ("open", bool), ("stale", bool)])
    found["time"], found["open"] = times, is_open
    return found


@dataclass(eq=False)
class Timeline:
    """A model's events, and the features that they give a cell at any time. Those follow from the
    events before that time alone. Adding events makes a new timeline."""

    history: History
    clock: Clock
    snapshots: Snapshots
    sequels: ndarray | None
    sizes: Sequence[int]
    now: float  # the time of the latest event that is no stray
    strays: Sequence[float] = ()  # the times of those that the fit found

    @property
    def shape(self) -> Shape:
        return self.snapshots.shape

    @property
    def device(self) -> torch.device:
        return self.snapshots.task.device

    @property
    def events(self) -> Events:
        return self.history[:]

    @cached_property
    def counts(self) -> Counts:
        return Counts(self.history, self.shape, self.clock, self.sequels)

    def walks(self, snapshot: Snapshot) -> EventWalks:
        return EventWalks(self.history, self.shape, self.clock, snapshot.kernels, self.sizes)

    def outline(self, snapshot: Snapshot) -> Bank:
        """A bank that lists the features, in their order. It computes none."""
        titles = [*self.counts.titles, *self.walks(snapshot).titles, "no time is given"]
        return replace(
            snapshot.bank, terms=[*snapshot.bank.terms, *(BankTerm(EVENTS, [], x) for x in titles)]
        )

    @property
    def latest(self) -> Snapshot:
        return next(self.by_snapshot(as_moments(np.array([np.inf]), True)))[0]

    def with_events(self, index: Tensor, columns: Mapping[str, Any], unit: float) -> "Timeline":
        """``columns`` has their ``times`` and what else is known of them; weights in ``unit``."""
        task, roles = self.snapshots.task, ("labels", "values")
        if columns.get("times") is None:
            raise ValueError("the model was fitted with times, so the new tuples need times too")
        check_kind(task.kind, {role for role in roles if columns.get(role) is not None})
        ticks = self.clock.read(columns["times"], index.size(1))
        if len(more := as_events(index, ticks, task.symmetric, columns, unit)) == 0:
            return self
        if 2 * self.history.count_held(self.shape.listing(*range(len(index))), more) > len(more):
            warn(
                "the model already has most of these events, at the same times. They now count "
                "twice, so pass only those that are new"
            )
        middle = float(np.median(more.times))
        if (
            not self.clock.dated
            and len(more) > 2
            and middle > _FAR_SPANS * self.clock.span + self.now
        ):
            raise self.clock.other_unit(middle)
        return self.extended(more)

    def _present(self, history: History) -> float:
        last = history[-most_strays(len(history)) - len(self.strays) - 1 :].times
        believed = last[~np.isin(last, self.strays)]
        return self.clock.present(
            believed if len(believed) else last, len(history), thresholds.STRAY_SPANS[1]
        )

    def extended(self, more: Events) -> "Timeline":
        """With further events. The present moves on to the latest of them, but not to a stray."""
        history = self.history.extended(more)
        if more.times[-1] > (now := self._present(history)):
            warn(
                f"an event {self.clock.words(more.times[-1])} comes long after the others, which "
                f"end {self.clock.words(now)}. Its time may be mistyped, so a query with no time "
                "is asked before it"
            )
        kept = self.snapshots.before(int(self.history.seen(more.times[:1])[0]))
        return replace(self, history=history, snapshots=kept, now=now)

    def matches(self, index: Tensor, times: Any) -> tuple[ndarray, ndarray]:
        """Marks the events that are among some tuples, and the tuples that are among the events.
        With ``times``, those must agree too."""
        events, pair, count = self.events, self.snapshots.task.symmetric, index.size(1)
        own, other = torch.from_numpy(events.index), mirror(index.cpu(), pair)
        if times is not None:
            ticks = np.tile(self.clock.read(times, count), 2 if pair else 1)
            places = torch.from_numpy(np.unique(np.r_[events.times, ticks], return_inverse=True)[1])
            own = torch.cat([own, places[None, : len(events)]])
            other = torch.cat([other, places[None, len(events) :]])
        found = TupleSet(other).find(own), TupleSet(own).find(other[:, :count])
        return on_host(found[0] >= 0), on_host(found[1] >= 0)

    def first_times(self, mode: int) -> ndarray:
        """The time of each node's first event in any mode of its type, or infinity."""
        events, names = self.events, self.shape.names
        times = np.full(self.sizes[mode], np.inf)
        for row in (
            row for row, name in zip(events.index, names, strict=True) if name == names[mode]
        ):
            np.minimum.at(times, row, events.times)
        return times

    def without(self, gone: ndarray) -> "Timeline":
        """Without the events in a mask."""
        old = self.history
        history = History(self.events[~gone], old.rates, old.units)
        kept = self.snapshots.before(int(np.r_[gone, True].argmax()))
        return replace(self, history=history, snapshots=kept, now=self._present(history))

    def with_graphs(self, nodes: Sequence[NodeSet], related: Related) -> "Timeline":
        task = replace(self.snapshots.task, nodes=[*nodes], related=related.to(self.device))
        return replace(self, snapshots=replace(self.snapshots, task=task, built={}))

    def ticks(self, times: Any, count: int) -> ndarray:
        """Of so many queries. With no time, they come after all events."""
        return np.full(count, np.inf) if times is None else self.clock.read(times, count)

    def when(self, ticks: ndarray) -> ndarray:
        """The moments of queries at some times. After a longer silence than the fit has seen, the
        model cannot know what happened meanwhile. The query is then ``open``, as one with no time
        is: it is about the time to come, as seen just after the last event that is no stray."""
        last, clock = self.history.last_before(ticks), self.clock
        is_open = ticks - last > 1.5 * clock.longest
        last = np.minimum(last, self.now)
        soon = np.maximum(last + clock.gap, np.nextafter(last, np.inf))
        return as_moments(np.where(is_open, soon, ticks), is_open)

    def by_snapshot(self, moments: ndarray) -> Iterator[tuple[Snapshot, ndarray, bool]]:
        """Each snapshot, the places of the moments that read it, and whether they may. Those
        before the first take its shape, and zeros."""
        ends = self.snapshots.ends(self.history)
        place = np.searchsorted(ends, self.history.seen(moments["time"]), "right") - 1
        counts = ends[place - (moments["stale"] & (place > 1))]
        for count in np.unique(counts).tolist():
            used = count or int(np.r_[ends, len(self.history)][1])
            yield self.snapshots.of(self.history, used), (counts == count).nonzero()[0], count > 0

    def joined(
        self,
        snapshot: Snapshot,
        usable: bool,
        static: Tensor,
        cells: Tensor,
        moments: ndarray,
        walked: ndarray | None = None,
    ) -> Tensor:
        """``[F, M]``, from the snapshot's own, and any terms that were ``walked`` already."""
        counts, walks, first = self.counts, self.walks(snapshot), 1 + len(snapshot.bank.terms)
        index, ticks, count = on_host(cells), moments["time"].copy(), len(counts.titles)
        terms = np.zeros((count + len(walks.titles) + 1, len(moments)), np.float32)
        counts.write(index, ticks, terms[:count])
        if walked is None:
            walks.write(index, ticks, terms[count:-1])
        else:
            terms[count:-1] = walked
        terms[-1] = moments["open"]
        for a, b in counts.twins:
            terms[a], terms[b] = np.minimum(terms[a], terms[b]), np.maximum(terms[a], terms[b])
        if not usable:
            terms[count:-1], static = 0, static * 0
        return torch.cat([static[:first], torch.from_numpy(terms).to(static), static[first:]])

    def at(self, cells: Tensor, moments: ndarray) -> Iterator[tuple[Tensor, Tensor]]:
        """The features ``[F, m]`` of one part of some cells after another, with its places."""
        for snapshot, places, usable in self.by_snapshot(moments):
            for part in (places[x] for x in slices(len(places), _CELLS_AT_ONCE)):
                own = cells[:, rows := torch.from_numpy(part).to(self.device)]
                static = snapshot.bank.at(snapshot.inside(own)).t()
                yield rows, self.joined(snapshot, usable, static, own, moments[part])

    def features(self, cells: Tensor, moments: ndarray) -> Tensor:
        """``[M, F]``."""
        places, parts = zip(*self.at(cells, moments), strict=True)
        return torch.cat(parts, 1).t()[torch.cat(places).argsort()]

    def fibres(
        self, queries: Tensor, moments: ndarray, mode: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """As :meth:`at`, for all completions of some queries: ``[F, b * n_mode]``."""
        size = self.sizes[mode]
        nodes = torch.arange(size, device=self.device)
        for snapshot, places, usable in self.by_snapshot(moments):
            bank, columns = snapshot.bank, snapshot.inside(nodes.expand(len(queries), -1))[mode]
            for block in (places[x] for x in slices(len(places), bank.as_sum.width)):
                own = queries[:, rows := torch.from_numpy(block).to(self.device)]
                terms = bank.as_sum.whole(snapshot.inside(own), mode)
                for part in slices(len(block), max(1, _CELLS_AT_ONCE // size)):
                    cells = own[:, part].repeat_interleave(size, 1)
                    cells[mode] = nodes.repeat(part.stop - part.start)
                    static = torch.stack([x.t()[part] for x in terms]).index_select(2, columns)
                    static = bank.features(static.flatten(1), list(snapshot.inside(cells)))
                    asked = cells, moments[block[part]].repeat(size)
                    yield rows[part], self.joined(snapshot, usable, static, *asked)

    def known(self, queries: Tensor, moments: ndarray, mode: int) -> tuple[Tensor, Tensor]:
        """The earlier answers to some queries, as pairs of a query's place and a node."""
        given = [j for j in range(len(queries)) if j != mode]
        ptr, found = self.history.latest(
            Listing(tuple(given), mode), on_host(queries)[given], moments["time"].copy()
        )
        row = np.arange(len(moments)).repeat(np.diff(ptr))
        return torch.from_numpy(row).to(self.device), torch.from_numpy(found.other).to(self.device)
