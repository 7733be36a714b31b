"""Terms that count the edges of related tables, such as views and carts: those between a tuple's
two nodes, and those of each. Edges with times fade, and a query sees only the earlier ones.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any, ClassVar, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import EDGES, PAIR, Clock, EdgeSet, Events, Queries, Task, TupleSet, most_strays
from tgp_top.terms.events.counts import RATES, View
from tgp_top.terms.events.history import History, Listing, moments_of, rows_of, ticks_of
from tgp_top.terms.events.walks import STRONG
from tgp_top.terms.interface import Column, Evidence, Terms, Values, Visible
from tgp_top.terms.nodes import NodeTerms
from tgp_top.terms.paths.walks import TYPED
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.vectors import Vectors
from tgp_top.typing import ModePair

_MOST_TABLES = 8  # Of more, the largest are counted. Typed paths follow them all.
_PRIOR_NODES = 2
_GAP_EDGES = 2**14
_LEAST_AGE = 0.05  # of a table, over its span
_HISTORIES: "WeakKeyDictionary[EdgeSet, dict[Any, History]]" = WeakKeyDictionary()


def ticks_in(edges: EdgeSet, clock: Clock | None) -> ndarray:
    """By a model's clock or, if it has none, up to the last edge."""
    numbers = edges.time_numbers
    if numbers is None or len(numbers) == 0:
        return np.zeros(edges.index.size(1))
    if clock is None:
        return (numbers - numbers.max()).astype(float)
    try:
        return clock.read(edges.times, len(numbers))
    except ValueError as error:
        raise ValueError(f"the related edges of {' and '.join(edges.ends)}: {error}") from None


def _exposure(history: History, times: ndarray) -> ndarray:
    """``[R, M]``: how each count would grow if edges had come evenly since the first. A count that
    grew with the calendar would lead a head astray after its last label."""
    span = RATES[1] / history.rates[1]
    age = ((times - history[:1].times.min(initial=np.inf)) / span).clip(_LEAST_AGE)
    return np.stack([-np.expm1(-rate * age) if rate else age for rate in RATES])


def _views(edges: EdgeSet, names: Sequence[str]) -> Iterator[View]:
    """Each way in which some ends of the edges may be nodes of a cell."""
    for ends in ((0, 1), (0,), (1,)):
        for modes in permutations(range(len(names)), len(ends)):
            if [names[mode] for mode in modes] == [edges.ends[end] for end in ends]:
                yield View(ends, modes)


@dataclass(eq=False)
class Logs(Evidence):
    """Some of a task's related edge sets."""

    name = "logs"
    stored: ClassVar = {"places": [int], "spans": [float]}

    places: list[int]
    spans: list[float]  # the time that each takes, or 0 if it has no times

    @classmethod
    def of(cls, task: Task, wanted: Sequence[bool]) -> "Logs | None":
        names = [nodes.name for nodes in task.nodes]
        edge_sets = task.related.edge_sets
        places = [k for k, x in enumerate(edge_sets) if wanted[k] and any(_views(x, names))]
        places = sorted(places, key=lambda place: -edge_sets[place].index.size(1))[:_MOST_TABLES]
        ticks = [ticks_in(edge_sets[place], task.clock) for place in places]
        spans = [float(np.ptp(np.quantile(x, [0.02, 0.98]))) if len(x) else 0.0 for x in ticks]
        return cls(places, spans) if places else None

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> "Logs | None":
        """The edges between the two types of a pair, and all those of a single mode. In a snapshot,
        the stream counts those with times."""
        task = visible.task
        wanted = [
            (len(task.nodes) == 1 or task.is_beside(x))
            and (x.times is None or not task.is_snapshot)
            for x in task.related.edge_sets
        ]
        return cls.of(task, wanted) if TYPED in families else None

    def over(self, task: Task, sizes: Sequence[int], clock: Clock | None = None) -> "LogTerms":
        """Without a clock, the edges that are true tuples count once more, as tables of their own.
        So the head learns how many of a node's views became purchases."""
        edge_sets = [task.related.edge_sets[place] for place in self.places]
        names = [nodes.name for nodes in task.nodes]
        if clock is None and len(names) == 2:
            true = TupleSet(task.true_pairs((0, 1)))
            edge_sets += [x[true.find(cast(Tensor, x.between(names))) >= 0] for x in edge_sets]
        spans = (self.spans * 2)[: len(edge_sets)]
        return LogTerms(edge_sets, spans, len(self.places), names, [*sizes], task.symmetric, clock)

    def build(self, visible: Visible) -> "LogTerms":
        return self.over(visible.task, visible.task.sizes)


@dataclass(eq=False)
class LogTerms(Terms):
    """For each :class:`View` of each table, its decayed counts. A symmetric tuple gets the sum of
    both ways round."""

    name = "logs"
    stored: ClassVar = {
        "edge_sets": [EDGES],
        "spans": [float],
        "tables": int,
        "names": [str],
        "sizes": [int],
        "symmetric": PAIR,
    }

    edge_sets: list[EdgeSet]
    spans: list[float]
    tables: int  # Any further edge sets are the parts of these that are tuples.
    names: list[str]  # of each mode's node type
    sizes: list[int]
    symmetric: ModePair | None
    clock: Clock | None = None

    def __post_init__(self) -> None:
        self._views = []
        for place, (edges, span) in enumerate(zip(self.edge_sets, self.spans, strict=True)):
            is_part = place >= self.tables
            name = (edges.name or " and ".join(edges.ends)) + " that became a tuple" * is_part
            views = [x for x in _views(edges, self.names) if not (is_part and x.rows[1:])]
            self._views += [(self._history(edges, span), view, name) for view in views]
        self.columns = [
            self._column(view, name) for history, view, name in self._views for _ in history.rates
        ]

    def _column(self, view: View, name: str) -> Column:
        """In a tuple of several nodes, how busy one of them is makes no reason."""
        label = f"{name!r} for this {'pair' if view.rows[1:] else self.names[view.rows[0]]}"
        is_reason = len(view.rows) == min(2, len(self.names))
        return Column(label * is_reason, [TYPED], reasons="title", label=label)

    def _history(self, edges: EdgeSet, span: float) -> History:
        """Folds and updates share it."""
        found = _HISTORIES.setdefault(edges, {})
        if (self.clock, span) not in found:
            ticks = ticks_in(edges, self.clock)
            ones = np.ones(len(ticks), np.float32)
            weights = ones if edges.weight is None else on_host(edges.weight)
            events = Events(on_host(edges.index), ticks, weights, ones)[
                ticks.argsort(kind="stable")
            ]
            rates = np.array(RATES) / span if span else np.zeros(1)
            found[self.clock, span] = History(events, rates, None)
        return found[self.clock, span]

    def _times(self, queries: Queries) -> ndarray:
        """For an open query the tables have not fallen silent: they only end."""
        if self.clock is None:
            return np.full(1, 1e-9)
        ticks = ticks_of(queries)
        is_open = moments_of(queries)["open"]
        if not is_open.any():
            return ticks
        soon = self.last(ticks) + self._gap
        return np.where(is_open & (soon > -np.inf), np.minimum(ticks, soon), ticks)

    @cached_property
    def _gap(self) -> float:
        """The usual time from one edge to the next that is later, in the busiest table."""
        gaps = [np.diff(np.unique(x[-_GAP_EDGES:].times)) for x, _, _ in self._views]
        return min((float(np.median(x)) for x in gaps if len(x)), default=np.inf)

    def last(self, ticks: ndarray) -> ndarray:
        """The time of the last edge before each time that is no stray, or minus infinity."""
        assert self.clock is not None
        found = np.full(len(ticks), -np.inf)
        for history in {history for history, _, _ in self._views if len(history)}:
            latest = history[-most_strays(len(history)) - 1 :].times
            now = self.clock.present(latest, len(history), thresholds.STRAY_SPANS[1])
            last = history.last_before(ticks).clip(max=now)
            found = np.where(last < ticks, np.maximum(found, last), found)
        return found

    def _of(self, by_mode: list[Tensor], times: ndarray) -> list[Tensor]:
        """From nodes and times in shapes that broadcast."""
        found = list[Tensor]()
        for history, view, _ in self._views:
            *nodes, when = np.broadcast_arrays(*(on_host(by_mode[j]) for j in view.rows), times)
            sums = np.zeros((len(history.rates), when.size), np.float32)
            keys = np.stack(nodes).reshape(len(nodes), -1)
            history.tally(Listing(view.modes, 0), keys, when.flatten(), sums)
            if self.clock is not None and history.rates.any():
                sums /= _exposure(history, when.flatten())
            found += torch.from_numpy(sums).to(by_mode[0].device).unflatten(1, when.shape)
        return found

    def _both_ways(self, by_mode: list[Tensor], times: ndarray) -> Values:
        found = self._of(by_mode, times)
        if self.symmetric is None:
            return found
        first, second = self.symmetric
        by_mode[first], by_mode[second] = by_mode[second], by_mode[first]
        return [*map(torch.add, found, self._of(by_mode, times))]

    def cells(self, cells: Queries) -> Values:
        return self._both_ways([*cells.index], self._times(cells))

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        by_mode = queries.by_mode(nodes, self.sizes[queries.mode])
        return self._both_ways(by_mode, self._times(queries)[:, None])

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        """The latest partners of a query's node in each table."""
        times = np.broadcast_to(self._times(queries), len(queries)).copy()
        for history, view, _ in self._views:
            if view.rows[1:] and queries.mode in view.rows:
                end = view.rows.index(queries.mode)
                nodes = on_host(queries.index[view.rows[1 - end]])[None]
                listing = Listing((1 - end,), end)
                ptr, found = history.latest(listing, nodes, times, thresholds.SHORTLIST)
                partners = rows_of(ptr, found.other, found.amount, self.sizes[queries.mode])
                partners.sum_duplicates()
                yield Proposal(Vectors.of(partners), weight=STRONG)


class RelatedTargets(Evidence):
    """For a single mode: the mean label or value of the other nodes that each related table joins a
    node to, directly or through a node of another type."""

    name = "related targets"

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> "RelatedTargets | None":
        task = visible.task
        is_alone = len(task.nodes) == 1 and TYPED in families
        return cls() if is_alone and task.related.nodes_of(task.nodes[0].name) else None

    def build(self, visible: Visible) -> Terms:
        task = visible.task
        [nodes] = task.nodes
        size = nodes.num_nodes
        own = np.zeros((size, 2))
        own[on_host(task.train[0])] = 1
        if task.kind != "tuples":
            own[on_host(task.train[0]), 0] = on_host(task.standardized(task.observed))
        found = []
        for edges in task.related.edge_sets:
            for end in (end for end in (0, 1) if edges.ends[end] == nodes.name):
                row, other = on_host(TupleSet(edges.index[[end, 1 - end]]).index)
                width = task.related.sizes.get(edges.ends[1 - end], size)
                links = csr_array((np.ones(len(row)), (row, other)), (size, width))
                means = own[:, 0]
                if edges.ends[0] != edges.ends[1]:  # Each neighbour's mean, without the node.
                    sums = (links.T @ own)[other] - own[row]
                    links.data = sums[:, 0] / (sums[:, 1] + _PRIOR_NODES)
                    means = np.ones(width)
                found.append(links @ means / np.diff(links.indptr).clip(1))
        numbers = torch.tensor(np.stack(found), device=task.device).to(
            task.observed.weights_or_ones()
        )
        return RelatedMeans([numbers], None)


class RelatedMeans(NodeTerms):
    """The terms of :class:`RelatedTargets`."""

    name = "related means"

    def __post_init__(self) -> None:
        self.sizes = [self.numbers[0].size(1)]
        column = Column("what is known of related nodes", [TYPED], False, reasons="title")
        self.columns = [column] * len(self.numbers[0])
