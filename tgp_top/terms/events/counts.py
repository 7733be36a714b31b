"""Terms that count earlier events: those with some or all of a cell's nodes.

For each set of modes, and each rate ``r``, one is ``sum_e w_e exp(-r (t - t_e))`` over the events
``e`` before ``t`` that have the cell's nodes there. All modes give the tuple's repeats, and one
gives a node's recent popularity.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import Clock, Events, Queries
from tgp_top.terms.events.history import History, Listing, fractions, rows_of, ticks_of
from tgp_top.terms.events.shape import Shape
from tgp_top.terms.interface import Column, Terms, Values
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.vectors import Vectors

#: Counts decay at these rates over the clock's span.
RATES = (0.0, 5.0, 50.0, 1000.0)
# An age counts as at least this share of the span.
_LEAST_AGE = 1e-6
# The latest events between two nodes whose relations count, and the rates at which they fade.
_PAIR_EVENTS = 32
_PAIR_RATES = (3.0, 30.0, 300.0)
_PRIOR_EVENTS = 3.0
# With a horizon, a query's commonest answers among so many weigh this much in its shortlist.
_HABIT_EVENTS = 1024
_HABIT_WEIGHT = 16.0
# Among the events that a count has, an older one gets less credit, at this rate over the span.
_FADING = 50.0


class View(NamedTuple):
    """The events whose nodes in ``modes`` are those that a cell has in ``rows``."""

    modes: tuple[int, ...]
    rows: tuple[int, ...]


def rates_of(clock: Clock) -> ndarray:
    return np.array(RATES) / clock.span


def _earlier_kinds(
    history: History, shape: Shape, clock: Clock, cells: ndarray, times: ndarray
) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
    """For each way round, the latest events between the two nodes of some cells: the place of
    the cell, the kind of edge, and the weights ``[len(_PAIR_RATES), E]``."""
    ends = shape.ends
    for way, rows in enumerate((ends, ends[::-1])):
        ptr, found = history.latest(shape.listing(*ends), cells[list(rows)], times, _PAIR_EVENTS)
        cell = np.arange(len(times)).repeat(np.diff(ptr))
        age = (times[cell] - found.time) / clock.span
        yield cell, 2 * found.other + way, found.amount / (1 + np.outer(_PAIR_RATES, age)) ** 2


def learn_sequels(
    history: History, shape: Shape, clock: Clock, events: Events, size: int
) -> ndarray:
    """``[R, 2 R]``: after an edge of each kind between two nodes, the share of their next
    ``events`` that have each relation."""
    assert shape.relation is not None
    counts = np.zeros((size, 2 * size))
    for cell, kind, weights in _earlier_kinds(history, shape, clock, events.index, events.times):
        shares = abs(weights[1]) / (np.bincount(cell, abs(weights[1]))[cell] + 0.1)
        np.add.at(counts, (events.index[shape.relation, cell], kind), shares)
    return (counts / (counts.sum(0) + _PRIOR_EVENTS)).astype(np.float32)


@dataclass(eq=False)
class Counts(Terms):
    """The terms of decayed counts, for each :class:`View`. A view also gives ``T / (t - t_last)``,
    for the clock's span ``T`` and its latest event.
    """

    history: History
    shape: Shape
    clock: Clock
    sequels: ndarray | None  # the result of `learn_sequels`, if a mode has relations
    sizes: Sequence[int]
    #: With a horizon, when the stream began. Counts that never fade are then divided by its age,
    #: since chances that were learned at earlier times would grow with them.
    start: float | None = None

    def __post_init__(self) -> None:
        twins = {first: second - first for first, second in self.twins}
        self.columns = [Column(x, twin=twins.get(k, 0)) for k, x in enumerate(self.titles)]
        if self.start is not None:
            self.columns.append(Column("", label="age of the stream"))

    @cached_property
    def views(self) -> list[View]:
        shape = self.shape
        modes = range(len(self.shape.names))
        sizes = {1, len(modes), *(modes[1:] if len(modes) <= thresholds.MOST_PAIRED_MODES else ())}
        sets = [each for size in sorted(sizes) for each in combinations(modes, size)]
        views = [View(each, each) for each in dict.fromkeys([*sets, self.shape.ends])]
        if shape.is_within and not shape.is_symmetric:
            views += [View(v.modes, shape.turned(v.modes)) for v in views]
        return [*dict.fromkeys(views)]

    @property
    def _width(self) -> int:
        """The terms of one view: its sums, and last how recent its latest event is."""
        return 1 + (len(RATES) if self.history.units is None else 2 * len(RATES) + 1)

    @property
    def _steps(self) -> list[tuple[View, View]]:
        """The two ends together, and one of them. A term says how many events that one has had
        since the two last met."""
        both = [view for view in self.views if view.modes == self.shape.ends]
        return [(x, View((j,), (row,))) for x in both for j, row in zip(*x, strict=True)]

    def place(self, *modes: int) -> int:
        """The first term of the events with a cell's nodes in these modes: their number."""
        return self._width * self.views.index(View(modes, modes))

    def _title(self, view: View) -> str:
        whole = len(view.modes) == len(self.shape.names)
        names = map(self.shape.name, view.rows)
        what = "this tuple" if whole else f"the {' with the '.join(names)}"
        turned = "" if view.modes == view.rows else ", turned round"
        return f"earlier events of {what}{turned}"

    @cached_property
    def titles(self) -> list[str]:
        titles = [self._title(view) for view in self.views for _ in range(self._width)]
        titles += [self._title(both) for both, _ in self._steps]
        count = 0 if self.sequels is None else len(_PAIR_RATES) + 1
        return titles + ["relations that this one tends to follow"] * count

    @cached_property
    def terms_by_view(self) -> dict[View, list[int]]:
        """The terms that rest on each view's events."""
        width = self._width
        first = self._width * len(self.views)
        found = {view: [*range(k * width, (k + 1) * width)] for k, view in enumerate(self.views)}
        for term, (both, _) in enumerate(self._steps, first):
            found[both].append(term)
        found[self._steps[0][0]] += range(first + len(self._steps), len(self.titles))
        return found

    @cached_property
    def twins(self) -> list[tuple[int, int]]:
        """The terms that trade places when a symmetric tuple is turned round."""
        if not self.shape.is_symmetric:
            return []
        places = [
            (self.place(*x), self.place(*sorted(self.shape.turned(x)))) for x, _ in self.views
        ]
        found = [(a + k, b + k) for a, b in places if a < b for k in range(self._width)]
        steps = self._width * len(self.views)
        return [*found, (steps, steps + 1)]

    def cells(self, cells: Queries) -> Values:
        terms = np.zeros((len(self.columns), len(cells)), np.float32)
        self.write(on_host(cells.index), ticks_of(cells), terms)
        return torch.from_numpy(terms).to(cells.index.device)

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        """The latest partners of a query's nodes, together, each alone, and the other way round;
        and the nodes of the latest events of all."""
        shape = self.shape
        mode = queries.mode
        index = on_host(queries.index)
        times = ticks_of(queries)
        given = tuple(j for j in range(len(index)) if j != mode)
        views = [View(x, x) for x in dict.fromkeys([given, *((j,) for j in given)])]
        listings = [(Listing(view.modes, mode), view.rows) for view in views]
        if shape.is_within and mode in shape.ends:
            listings.append((Listing((mode,), *shape.turned([mode])), shape.turned([mode])))
        for listing, rows in listings:
            history = self.history.own if shape.source in listing.modes else self.history
            ptr, found = history.latest(listing, index[[*rows]], times, thresholds.SHORTLIST)
            place = np.arange(ptr[-1]) - ptr[:-1].repeat(np.diff(ptr))
            partners = rows_of(ptr, found.other, found.amount / (1 + place), self.sizes[mode])
            partners.sum_duplicates()
            yield Proposal(Vectors.of(partners))
        yield Proposal(self._popular_lately(times, mode))
        if self.start is not None:
            listing, rows = listings[0]
            ptr, found = self.history.own.latest(listing, index[[*rows]], times, _HABIT_EVENTS)
            often = rows_of(ptr, found.other, found.amount, self.sizes[mode])
            often.sum_duplicates()
            yield Proposal(Vectors.of(often), weight=_HABIT_WEIGHT)

    def _popular_lately(self, times: ndarray, mode: int) -> Vectors:
        """Times that are a few events apart share one count."""
        most = thresholds.POPULAR_EVENTS
        seen = self.history.seen(times)
        seen = np.where(seen > most, seen - seen % (most // 16), seen)
        seen, which = np.unique(seen, return_inverse=True)
        nodes = [self.history[max(0, end - most) : end].index[mode] for end in seen.tolist()]
        ptr = np.cumsum([0, *map(len, nodes)])
        rows = rows_of(ptr, np.concatenate(nodes), np.ones(ptr[-1]), self.sizes[mode])
        rows.sum_duplicates()
        return Vectors.of(rows[which])

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        past = self.history.before(cell)
        nodes = on_host(cell.index)
        weights = past.weights / (1 + _FADING * (ticks_of(cell) - past.times) / self.clock.span)
        found: dict[int, Tensor] = {}
        for view, terms in self.terms_by_view.items():
            alike = (past.index[list(view.modes)] == nodes[list(view.rows)]).all(0)
            found |= dict.fromkeys(terms, fractions(past[alike], weights[alike], known))
        return [found.get(term) for term in range(len(self.columns))]

    def _tally(self, view: View, cells: ndarray, times: ndarray, out: ndarray) -> ndarray:
        """As :meth:`History.tally`, with any private events of each cell's source."""
        shape = self.shape
        last = self.history.tally(shape.listing(*view.modes), cells[[*view.rows]], times, out)
        if self.history.private is None:
            return last
        modes = sorted({*view.modes, shape.source})
        more = np.zeros_like(out)
        own = self.history.private.tally(shape.listing(*modes), cells[modes], times, more)
        out += more
        return np.maximum(last, own)

    def write(self, cells: ndarray, times: ndarray, out: ndarray) -> None:
        """The terms of some cells ``[J, M]``, into zeros ``[T, M]``."""
        width = self._width
        last = {}
        rows = {}
        for place, view in enumerate(self.views):
            rows[view] = part = out[place * width : (place + 1) * width]
            last[view] = self._tally(view, cells, times, part[:-1])
            part[-1] = 1 / ((times - last[view]) / self.clock.span + _LEAST_AGE)
        totals = out[: width * len(self.views) : width]
        if self.start is not None:
            out[-1] = age = ((times - self.start) / self.clock.span).clip(_LEAST_AGE)
            out = out[:-1]
        out = out[width * len(self.views) :]
        steps = self._steps
        for row, (both, one) in zip(out, steps, strict=False):
            met = np.isfinite(last[both]).nonzero()[0]
            then = np.zeros((width - 1, len(met)), np.float32)
            just_after = np.nextafter(last[both][met], np.inf)
            self._tally(one, cells[:, met], just_after, then)
            row[met] = 1 / (1 + (rows[one][0, met] - then[0]).clip(0))
        if self.sequels is not None:
            met = np.any([np.isfinite(last[both]) for both, _ in steps], 0).nonzero()[0]
            out[len(steps) :, met] = self._followed(cells[:, met], times[met])
        if self.start is not None:
            totals /= age

    def _followed(self, cells: ndarray, times: ndarray) -> ndarray:
        """The earlier events between the two nodes, each times how often this relation follows."""
        assert self.sequels is not None
        out = np.zeros((len(_PAIR_RATES) + 1, len(times)))
        count = len(self.sequels)
        for cell, kind, weights in _earlier_kinds(
            self.history, self.shape, self.clock, cells, times
        ):
            relation = cells[self.shape.relation, cell]
            fitted = (relation < count) & (kind < 2 * count)
            weights *= self.sequels[relation * fitted, kind * fitted] * fitted
            out[:-1] += [np.bincount(cell, each, len(times)) for each in weights]
            np.maximum.at(out[-1], cell, weights[1])
        return out
