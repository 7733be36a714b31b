"""Time as evidence: snapshots of any other evidence, and the terms of the events."""

import copy
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import NoneType
from typing import Any, ClassVar, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import (
    EVENTS,
    Clock,
    Events,
    KnownTuples,
    NodeSet,
    Queries,
    Record,
    Related,
    Task,
    TupleSet,
    most_strays,
    sizes_with,
)
from tgp_top.terms.bank import BankEvidence, Joined
from tgp_top.terms.context import Context, ContextTerms
from tgp_top.terms.convex.evidence import exact_refit
from tgp_top.terms.convex.route import RouteOptions
from tgp_top.terms.events.counts import Counts, rates_of
from tgp_top.terms.events.history import History, moments_of, ticks_of
from tgp_top.terms.events.past import PastEvents
from tgp_top.terms.events.shape import SHAPE, Shape
from tgp_top.terms.events.snapshots import (
    BARE_TASK,
    SNAPSHOT,
    Snapshot,
    SnapshotTerms,
    bare,
    snapshot_ends,
    task_of,
)
from tgp_top.terms.events.walks import EventWalks
from tgp_top.terms.extra.evidence import ExtraEvidence, ExtraTerms, named, trained
from tgp_top.terms.extra.given import Examples
from tgp_top.terms.interface import Column, Cost, Evidence, Terms, Values, Visible
from tgp_top.terms.logs import Logs, LogTerms
from tgp_top.terms.reasons import Facts, Reason
from tgp_top.terms.shortlist import pick
from tgp_top.typing import Settings

_CELLS_AT_ONCE = 2**16
_LOCK = threading.RLock()
_CLOCK = Record(
    Clock,
    {"dated": bool, "origin": int | float, **dict.fromkeys(("span", "gap", "longest"), float)},
)


@dataclass(eq=False)
class Stream(Evidence):
    """What a fit learned about a stream, beside its head."""

    name = "stream"
    stored: ClassVar = {
        "bank": BankEvidence,
        "settings": dict,
        "clock": _CLOCK,
        "shape": SHAPE,
        "sequels": (NoneType, ndarray),
        "units": [float],
        "fitted": int,
        "extra": [ExtraEvidence],
        "horizon": float | None,
        "logs": (NoneType, Logs),
        "context": (NoneType, Context),
    }
    optional = ("horizon", "logs", "context")

    bank: BankEvidence  # of each snapshot
    settings: Settings  # of their convex fit
    clock: Clock
    shape: Shape
    sequels: ndarray | None
    units: Sequence[float]
    fitted: int  # the number of events at the fit
    extra: Sequence[ExtraEvidence] = ()
    horizon: float | None = None  # as in the task
    logs: Logs | None = None
    context: Context | None = None

    def history(self, events: Events, kind: str) -> History:
        return History(events, rates_of(self.clock), None if kind == "tuples" else self.units)

    def build(self, visible: Visible) -> "Timeline":
        task = visible.task
        assert task.events is not None and task.clock is not None
        names = [nodes.name for nodes in task.nodes]
        if names != [*self.shape.names]:
            raise ValueError(f"its modes are {names}, and those of the fit {[*self.shape.names]}")
        if task.clock.dated != self.clock.dated:
            raise ValueError(f"the fit's times were {'dates' if self.clock.dated else 'numbers'}")
        shift = task.clock.origin - self.clock.origin
        events = replace(task.events, times=task.events.times + shift)
        now = self.clock.present(events.times, len(events), thresholds.STRAY_SPANS[0])
        return Timeline(
            self,
            self.history(events, task.kind),
            replace(bare(task), units=(self.units[0], self.units[1])),
            sizes_with(task.train, task.sizes, names),
            now,
            strays=events.times[events.times > now].tolist(),
            repeats=len(TupleSet(torch.from_numpy(events.numbered()[0].index)))
            > task.train.size(1),
            apart=[[*pair] for pair in task.apart],
        )


@dataclass(eq=False)
class _Zeros(Terms):
    """Stands for terms that have nothing to rest on yet."""

    sizes: Sequence[int]
    columns: Sequence[Column]

    def cells(self, cells: Queries) -> Values:
        return torch.zeros(len(self.columns), len(cells), device=cells.index.device)


@dataclass(eq=False)
class _Openness(Terms):
    """Whether a query is about the time to come, and not about one moment."""

    sizes: Sequence[int]
    columns = (Column("no time is given"),)

    def cells(self, cells: Queries) -> Values:
        marks = moments_of(cells)["open"].astype(np.float32)
        return [torch.from_numpy(marks).to(cells.index.device)]


@dataclass(eq=False)
class Timeline(Terms):
    """A model's events, and the terms that they give a cell at any time. Those follow from the
    events before that time alone. Adding events makes a new timeline."""

    name = "timeline"
    stored: ClassVar = {
        "evidence": Stream,
        "events": EVENTS,
        "task": BARE_TASK,
        "sizes": [int],
        "now": float,
        "strays": [float],
        "repeats": bool,
        "apart": [[int]],
        "latest": SNAPSHOT,
    }

    evidence: Stream
    history: History
    task: Task  # the graphs and the other relations, with no tuple
    sizes: Sequence[int]
    now: float  # the time of the latest event that is no stray
    strays: Sequence[float]  # the times of those that the fit found
    repeats: bool  # whether some tuple came again at a later time
    apart: list[list[int]]  # modes of one type, in which no event paired a node with itself
    #: A few of the snapshots that were read, by their numbers of events.
    built: dict[int, Snapshot] = field(default_factory=dict)

    @property
    def clock(self) -> Clock:
        return self.evidence.clock

    @property
    def shape(self) -> Shape:
        return self.evidence.shape

    @property
    def takes_history(self) -> bool:
        """Whether its terms can give each source some further events that no other sees."""
        return self.shape.is_one_way and not self.shape.is_within and self.task.kind == "tuples"

    @property
    def events(self) -> Events:
        return self.history[:]

    @cached_property
    def ends(self) -> ndarray:
        return snapshot_ends(self.history, self.evidence.fitted)

    @property
    def latest(self) -> Snapshot:
        return self._snapshot(int(self.ends[-1]))

    def _snapshot(self, count: int) -> Snapshot:
        """Before the first, that one gives the shape."""
        count = count or int(np.r_[self.ends, len(self.history)][1])
        with _LOCK:
            found = self.built.pop(count, None)
            if found is None:
                events = self.history[:count]
                fit = exact_refit(RouteOptions().repeating(self.evidence.settings))
                bank = self.evidence.bank.build(
                    Visible(task_of(events, self.task, self.clock), fit)
                )
                found = Snapshot.of(bank, self.shape, events)
            self.built[count] = found
            while len(self.built) > thresholds.KEPT_SNAPSHOTS:
                del self.built[next(iter(self.built))]
        return found

    @cached_property
    def _counts(self) -> Counts:
        own = self.evidence
        start = None
        if own.horizon is not None:  # A few wrong dates must not set it.
            start = float(self.history.time_of(np.array([len(self.history) // 500]))[0])
        return Counts(self.history, self.shape, self.clock, own.sequels, self.sizes, start)

    def _terms(self, count: int) -> Joined:
        """With the snapshot of so many events. Before the first, what rests on one is zero."""
        snapshot = self._snapshot(count)
        bank: Terms = SnapshotTerms(snapshot, self.history, self.task, self.sizes)
        walks: Terms = EventWalks(
            self.history, self.shape, self.clock, snapshot.kernels, self.sizes
        )
        if count == 0:
            bank = _Zeros(self.sizes, bank.columns)
            walks = _Zeros(self.sizes, walks.columns)
        if count not in self._extras:
            self._extras[count] = [self._extra(each, count) for each in self.evidence.extra]
        openness = _Openness(self.sizes)
        return Joined([bank, self._counts, walks, openness, *self._others, *self._extras[count]])

    @cached_property
    def _others(self) -> list[Terms]:
        """Those of related tables with times, and of the events' context."""
        own = self.evidence
        found = list[Terms]()
        if own.logs is not None:
            found.append(own.logs.over(self.task, self.sizes, self.clock))
        if own.context is not None:
            found.append(ContextTerms(own.context, self.events, self.sizes))
        return found

    def last_logged(self, ticks: ndarray) -> ndarray | float:
        """The time of the last edge of any related table before each time."""
        return (
            -np.inf if self.evidence.logs is None else cast(LogTerms, self._others[0]).last(ticks)
        )

    @cached_property
    def _extras(self) -> dict[int, list[Terms]]:
        """By snapshot. Each would otherwise measure its scales again for every batch."""
        return {}

    def examples(self, count: int) -> Examples:
        """So many of the first events, as a user's training gets them."""
        events = self.history[:count]
        columns = {"weights": events.weights, self.task.kind: events.targets}
        columns["times"] = self.clock.numbers(events.times)
        tensors = {role: torch.tensor(x, device=self.task.device) for role, x in columns.items()}
        return Examples(torch.tensor(events.index, device=self.task.device), tensors)

    def _extra(self, evidence: ExtraEvidence, count: int) -> Terms:
        """What learns is trained on the events of the fit, and on those of the snapshot before. A
        query that comes earlier than both has none of it."""
        extra = {evidence.title: self.task.extra[evidence.title]}
        if evidence.learns:
            fitted = self.evidence.fitted
            earlier = int(self.ends[self.ends < fitted][-1])
            stage, seen = ("all", fitted) if count >= fitted else ("earlier", earlier)
            with named(evidence.title):
                examples = partial(self.examples, seen)
                given = [trained(x, stage, examples) for x in extra.values() if 0 < seen <= count]
            extra = dict(zip(extra, given, strict=False))
        return ExtraTerms(evidence, [*self.sizes], self.task.symmetric, extra, self._times_of)

    def _times_of(self, queries: Queries) -> Tensor:
        return torch.tensor(self.clock.numbers(ticks_of(queries)), device=queries.index.device)

    @property
    def most_folds(self) -> int:
        return 1 if any(each.learns for each in self.evidence.extra) else thresholds.FOLDS

    @cached_property
    def _latest_terms(self) -> Joined:
        return self._terms(int(self.ends[-1]))

    @cached_property
    def columns(self) -> Sequence[Column]:  # type: ignore[override]
        return self._latest_terms.columns

    def _snapshot_counts(self, queries: Queries) -> ndarray:
        """The events of the snapshot that each query reads."""
        place = np.searchsorted(self.ends, self.history.seen(ticks_of(queries)), "right") - 1
        return self.ends[np.where(moments_of(queries)["stale"] & (place > 1), place - 1, place)]

    def _of_batch(self, queries: Queries) -> Joined | None:
        """``None`` if the queries read several snapshots."""
        first, *others = np.unique(self._snapshot_counts(queries)).tolist()
        return None if others else queries.once(self, lambda: self._terms(first))

    def batches(self, queries: Queries, size: int) -> Iterable[Tensor]:
        """Each reads one snapshot, and those that read the same come together."""
        counts = self._snapshot_counts(queries)
        for count in np.unique(counts):
            rows = torch.from_numpy((counts == count).nonzero()[0]).to(queries.index.device)
            yield from rows.split(min(size, _CELLS_AT_ONCE))

    def cells(self, cells: Queries) -> Values:
        terms = self._of_batch(cells)
        if terms is not None:
            return terms.cells(cells)
        return self.in_batches(cells, len(cells), lambda x: torch.stack([*self.cells(x)], 1)).t()

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        terms = self._of_batch(queries)
        return super().at(queries, nodes) if terms is None else terms.at(queries, nodes)

    def _one(self, queries: Queries) -> Joined:
        terms = self._of_batch(queries)
        assert terms is not None
        return terms

    def shortlist(
        self, queries: Queries, length: int, known: KnownTuples, weights: Mapping | None = None
    ) -> Tensor:
        """Popular nodes get only the places that are left, by the snapshot's tuples."""
        terms = self._one(queries)
        seen = getattr(terms.parts[0], "known", KnownTuples(self.task.train))
        popularity = copy.copy(seen.popularity(queries.mode, self.sizes[queries.mode]))
        popularity.share = 0
        return pick(terms.candidates(queries, True), {}, queries, length, popularity, True)

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        """Whatever the bank's way, the sparse rows of the events pick the shortlists."""
        cost = self._latest_terms.cost(mode, count, tolerance)
        return cost._replace(entries=thresholds.SHORTLIST)

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        return self._one(cell).credits(cell, known)

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        return self._one(cell).reasons(cell, facts)

    @property
    def build_work(self) -> float:
        return self.latest.bank.build_work

    @cached_property
    def past(self) -> PastEvents:
        return PastEvents(self)

    def with_history(self, history: History, common: int) -> "Timeline":
        """With one that has only so many first events in common with its own. The present moves to
        the latest event, but not to a stray."""
        last = history[-most_strays(len(history)) - len(self.strays) - 1 :].times
        believed = last[~np.isin(last, self.strays)]
        times = believed if len(believed) else last
        now = self.clock.present(times, len(history), thresholds.STRAY_SPANS[1])
        built = {count: each for count, each in [*self.built.items()] if count <= common}
        return replace(self, history=history, now=now, built=built)

    def with_extra(self, extra: Mapping[str, Any]) -> "Timeline":
        return replace(self, task=replace(self.task, extra=extra))

    def with_graphs(self, nodes: Sequence[NodeSet], related: Related) -> "Timeline":
        task = replace(self.task, nodes=[*nodes], related=related.to(self.task.device))
        return replace(self, task=task, built={})

    @classmethod
    def from_stored(cls, **fields: Any) -> "Timeline":
        """The compiled loops trust what passes here."""
        events = fields.pop("events")
        latest = fields.pop("latest")
        line = cls(history=None, built={latest.count: latest}, **fields)  # type: ignore[arg-type]
        index = events.index
        sizes = line.sizes
        shapes = {index.shape[1:], events.weights.shape, events.targets.shape, events.times.shape}
        shapes.add(events.context.shape[1:])
        if (
            shapes != {(len(events),)}
            or len(events) == 0
            or len({*line.shape.ends} & {*range(len(sizes))}) != min(2, len(sizes))
            or not len(index) == len(sizes) == len(line.task.nodes)
            or ((index < 0) | (index >= np.array(sizes)[:, None])).any()
            or any(x.num_nodes > size for x, size in zip(line.task.nodes, sizes, strict=True))
            or not (np.isfinite(events.times).all() and (np.diff(events.times) >= 0).all())
        ):
            raise TypeError("its events do not fit its nodes")
        line.history = line.evidence.history(events, line.task.kind)
        return line
