"""All events so far, in lists that say what a node or a tuple did before any time."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import Events, Queries, TupleSet
from tgp_top.terms.events import loops
from tgp_top.terms.events.loops import Entries, Lists
from tgp_top.terms.interface import share_out


def moments_of(queries: Queries) -> ndarray:
    assert queries.time is not None
    return queries.time


def ticks_of(queries: Queries) -> ndarray:
    return moments_of(queries)["ticks"].copy()


def rows_of(ptr: ndarray, nodes: ndarray, weights: ndarray, size: int) -> csr_array:
    return csr_array((weights, nodes.clip(0, size - 1), ptr), (len(ptr) - 1, size))


def fractions(events: Events, parts: ndarray, known: Tensor) -> Tensor:
    """Each known tuple's fraction of the parts that some events have in a term."""
    places = TupleSet(known).find(torch.tensor(events.index, device=known.device))
    shares = share_out(1, torch.tensor(parts.astype(np.float32), device=known.device))
    return shares.new_zeros(known.size(1)).index_add_(0, places, shares)


class Listing(NamedTuple):
    """The events by their nodes in some modes, each with its node in one more."""

    modes: tuple[int, ...]
    other: int


@dataclass(eq=False)
class _Part:
    """Some events, all later than those of any ``earlier`` part. Lists are made when needed."""

    events: Events
    rates: ndarray
    units: Sequence[float] | None
    earlier: "_Part | None" = None
    _lists: dict[Listing, Lists] = field(default_factory=dict)

    def lists(self, listing: Listing) -> Lists:
        if listing not in self._lists:
            events = self.events
            columns = len(self.rates) * (1 if self.units is None else 2)
            keys = loops.keys_of(np.ascontiguousarray(events.index[list(listing.modes)]))
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
            size = 2 << int(1 + np.count_nonzero(np.diff(keys))).bit_length()
            weights = amounts = events.weights[order]
            if self.units is not None:
                amounts = weights * (events.targets[order] - self.units[0]) / self.units[1]
            lists = Lists(
                np.zeros(size, np.uint64),
                np.zeros((size, 2), np.int32),
                events.times[order],
                events.index[listing.other, order].astype(np.int32),
                amounts,
                np.empty((len(keys), columns), np.float32),
            )
            none = lists._replace(keys=lists.keys[:1].copy(), spans=lists.spans[:1].copy())
            old = self.earlier.lists(listing) if self.earlier else none
            loops.fill(lists, old, keys, weights, self.rates)
            self._lists[listing] = lists
        return self._lists[listing]


def _may_settle(events: Events) -> int:
    """All but the last few, as events often come a little late."""
    last = events.times[max(0, len(events) - thresholds.UNSETTLED_EVENTS)]
    return int(np.searchsorted(events.times, last))


def _most_unsettled(count: int) -> float:
    return thresholds.UNSETTLED_EVENTS + thresholds.UNSETTLED_PER_ROOT * count**0.5


class History:
    """All of a model's events, listed by their nodes. Appending makes a new history that shares all
    but the latest events with this one, and so costs only what those do. Threads may share it.

    Args:
        events: In order.
        rates: Sums decay at each of these rates.
        units: The mean and the standard deviation of the targets, if there are any.
    """

    #: Any events that only their own source sees, and those of them that are an open basket.
    private: "History | None" = None
    basket: "History | None" = None
    _merged: "History | None" = None
    owner = 0  # the mode of those sources

    def __init__(
        self,
        events: Events,
        rates: ndarray,
        units: Sequence[float] | None,
        settled: _Part | None = None,
    ) -> None:
        if settled is None:
            cut = _may_settle(events)
            # Very many of the last time settle too. If more of that time come, they part again.
            cut = len(events) if len(events) - cut > _most_unsettled(len(events)) else cut
            settled = _Part(events[:cut], rates, units)
            events = events[cut:]
        self.rates = rates
        self.units = units
        self._old = settled
        self._new = _Part(events, rates, units, settled)

    def __len__(self) -> int:
        return len(self._old.events) + len(self._new.events)

    def __getitem__(self, part: slice) -> Events:
        start, stop, _ = part.indices(len(self))
        cut = len(self._old.events)
        later = self._new.events[max(0, start - cut) : max(0, stop - cut)]
        return self._old.events[start:stop].followed_by(later)

    def extended(self, more: Events) -> "History":
        """The latest events settle once they are many times the root of all. Between, they are
        listed again at each call."""
        settled = self._old.events
        latest = self._new.events.joined(more)
        in_order = len(settled) == 0 or settled.times[-1] < latest.times[0]
        if in_order and _may_settle(latest) <= _most_unsettled(len(self)):
            return History(latest, self.rates, self.units, self._old)
        whole = settled.followed_by(latest) if in_order else settled.joined(latest)
        cut = _may_settle(whole)
        part = _Part(whole[:cut], self.rates, self.units)
        return History(whole[cut:], self.rates, self.units, part)

    def beside(self, private: Events, basket: Events, owner: int) -> "History":
        """The same, with some private events."""
        other = copy.copy(self)
        other.owner = owner
        other.private, other.basket = (
            History(x.joined(), self.rates, self.units) if len(x) else None
            for x in (private, basket)
        )
        other._merged = self.extended(private.joined()) if len(private) else None
        return other

    @property
    def own(self) -> "History":
        """With any private events. Only a query's own source may be looked up in it."""
        return self._merged or self

    def seen(self, times: ndarray, *, inclusive: bool = False) -> ndarray:
        """How many events are before each time, or also at it."""
        parts = self._old.events.times, self._new.events.times
        old, new = (np.searchsorted(x, times, "right" if inclusive else "left") for x in parts)
        return old + new

    def before(self, cell: Queries) -> Events:
        """Those that one cell may see. Private ones are among them only if they have its node."""
        found = self[: int(self.seen(ticks_of(cell))[0])]
        if self.private is None:
            return found
        own = self.private.before(cell)
        return found.joined(own[own.index[self.owner] == int(cell.index[self.owner])])

    def time_of(self, places: ndarray) -> ndarray:
        old = self._old.events.times
        new = self._new.events.times
        if len(old) == 0 or len(new) == 0:
            return (old if len(old) else new)[places]
        return np.where(
            places < len(old), old.take(places, mode="clip"), new[(places - len(old)).clip(0)]
        )

    def last_before(self, times: ndarray) -> ndarray:
        """The time of the last event before each time, or else of the first event."""
        return self.time_of((self.seen(times) - 1).clip(0))

    def lists(self, listing: Listing) -> tuple[Lists, Lists]:
        return self._old.lists(listing), self._new.lists(listing)

    def count_held(self, listing: Listing, events: Events) -> int:
        """How many of some events have an entry in their list at their very time."""
        events = events[self.seen(events.times) < len(self)]
        if len(events) == 0:  # As is usual. No list then has to be made.
            return 0
        nodes = events.index[[*listing.modes]]
        after = np.nextafter(events.times, np.inf)
        ptr, _ = self.latest(listing, nodes, after, 1, since=events.times)
        return int(ptr[-1])

    def tally(self, listing: Listing, nodes: ndarray, times: ndarray, out: ndarray) -> ndarray:
        """As :func:`loops.tally`, for the lists of some nodes ``[k, M]``."""
        keys = loops.keys_of(np.ascontiguousarray(nodes))
        return loops.tally(*self.lists(listing), keys, times, self.rates, out)

    def latest(
        self,
        listing: Listing,
        nodes: ndarray,
        times: ndarray,
        most: int | None = None,
        since: ndarray | None = None,
    ) -> tuple[ndarray, Entries]:
        """The last entries of some lists before a time each, latest first, in compressed rows."""
        lists = self.lists(listing)
        keys = loops.keys_of(np.ascontiguousarray(nodes))
        counts = loops.lengths(*lists, keys, times)
        counts -= 0 if since is None else loops.lengths(*lists, keys, since)
        ptr = np.r_[0, counts.clip(0, most).cumsum()]
        entries = Entries.empty(ptr[-1])
        loops.latest(*lists, keys, times, ptr, entries)
        return ptr, entries
