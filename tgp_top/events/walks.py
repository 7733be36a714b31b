"""Terms that walk from a node through the latest events."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import matmul
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array

from tgp_top import _thresholds as limits
from tgp_top._host import slices
from tgp_top.events import loops
from tgp_top.events.history import History
from tgp_top.events.loops import Entries, Reach
from tgp_top.events.shape import Shape
from tgp_top.events.spread import Kernels, rows_of
from tgp_top.paths.walk_loops import find_rows
from tgp_top.paths.walks import Reached
from tgp_top.tuples.events import Clock

#: A walk starts from this many of a node's latest partners. Each counts these shares of the next.
PARTNERS, FADES = 20, (0.4, 0.9)
# The rates, over the clock's span, at which events fade in walks of two steps, and those of peers.
_TWO_STEP_RATES, _PEER_RATE = (10.0, 300.0), 30.0
_PEER_EVENTS = 10
_QUERIES_AT_ONCE = 64


class Partners(NamedTuple):
    """In compressed rows, latest first."""

    ptr: ndarray
    node: ndarray
    weights: ndarray  # [E, len(FADES)]


def _room(queries: int, most: int, size: int, width: int) -> Reach:
    rows = queries * min(size, most)
    whole = (
        np.full(size, -1, np.int32),
        np.zeros(queries + 1, np.int64),
        np.empty(rows + 1, np.int64),
    )
    return Reach(*whole, np.zeros((rows + 1, width), np.float32))


def _reached(found: Reach | csr_array) -> Reached:
    if isinstance(found, Reach):
        return Reached(found.ends, found.node[: found.ends[-1]], found.terms[: found.ends[-1]])
    whole = found.indptr.astype(np.int64), found.indices.astype(np.int64)
    return Reached(*whole, found.data.astype(np.float32)[:, None])


@dataclass(eq=False)
class EventWalks:
    history: History
    shape: Shape
    clock: Clock
    kernels: Kernels
    sizes: Sequence[int]

    @property
    def size(self) -> int:
        return self.sizes[self.shape.answer]

    @cached_property
    def titles(self) -> list[str]:
        shape, kernels = self.shape, self.kernels
        titles = ["nodes that both met lately"] * len(_TWO_STEP_RATES) * shape.is_within
        if not shape.is_one_way:
            return titles
        latest = f"the latest events of the {shape.name(shape.source)}"
        titles += [f"what others did around {latest}"] * loops.SUCCESSION_TERMS
        titles += [f"{title}, from {latest}" for title, _ in kernels.sparse for _ in FADES]
        return titles + [f"{title}, by their latest events" for title, _ in kernels.peers]

    def partners(self, mode: int, nodes: ndarray, times: ndarray, most: int = PARTNERS) -> Partners:
        """Events of one time are one step."""
        ptr, found = self.history.latest(self.shape.listing(mode), nodes[None], times, most)
        steps = (np.diff(found.time, prepend=0) != 0).cumsum()
        steps -= steps[ptr[:-1].repeat(np.diff(ptr))]
        weights = found.amount[:, None] * np.array(FADES) ** steps[:, None]
        return Partners(ptr, found.other, weights.astype(np.float32))

    def succession(self, nodes: ndarray, times: ndarray, partners: Partners) -> Reached:
        shape, near = self.shape, loops.EARLIER + loops.LATER + 1
        lists = [self.history.lists(shape.listing(j)) for j in (shape.source, shape.answer)]
        most = sum(max(loops.OTHERS[0], loops.OTHERS[1] // (2 + i)) for i in range(PARTNERS))
        counts = np.zeros(PARTNERS + 1, np.int64), np.zeros(self.sizes[shape.source], np.float32)
        scratch = Entries.empty(most), Entries.empty(near), *counts
        out = _room(len(nodes), most * near, self.size, loops.SUCCESSION_TERMS)
        loops.succession(*lists, nodes, times, tuple(partners), scratch, out)
        return _reached(out)

    def two_steps(self, nodes: ndarray, times: ndarray) -> Reached:
        """Through the last few thousand events, so that it is the same from either end."""
        history, shape, seen = self.history, self.shape, self.history.seen(times)
        since = history.time_of((seen - limits.WALKED_EVENTS).clip(0))
        most = 2 * int((seen - history.seen(since)).max(initial=0).clip(0))
        ends = (shape.source, shape.answer)
        lists = tuple(part for j in ends for part in history.lists(shape.listing(j)))
        scratch, rates = tuple(map(Entries.empty, [most] * 3)), np.array(_TWO_STEP_RATES)
        out = _room(len(nodes), most, self.size, len(rates))
        loops.two_steps(lists, nodes, since, times, rates / self.clock.span, scratch, out)
        return _reached(out)

    def _of_peers(self, peers: csr_array, nodes: ndarray, times: ndarray) -> csr_array:
        near = peers[nodes.clip(0, peers.shape[0] - 1)]
        times, listing = times.repeat(np.diff(near.indptr)), self.shape.listing(self.shape.source)
        asked = near.indices.astype(np.int64)[None], times, _PEER_EVENTS
        ptr, found = self.history.latest(listing, *asked)
        age = (times.repeat(np.diff(ptr)) - found.time) / self.clock.span
        theirs = rows_of(ptr, found.other, found.amount / (1 + _PEER_RATE * age), self.size)
        return (
            rows_of(near.indptr, np.arange(near.nnz), near.data, max(1, near.nnz))[:, : near.nnz]
            @ theirs
        )

    def reach(
        self, nodes: ndarray, times: ndarray, partners: Partners | None = None
    ) -> Iterator[Reached]:
        """All terms, from some sources; by default, through their latest partners."""
        if self.shape.is_within:
            yield self.two_steps(nodes, times)
        if not self.shape.is_one_way:
            return
        partners = partners or self.partners(self.shape.source, nodes, times)
        yield self.succession(nodes, times, partners)
        for _, factors in self.kernels.sparse:
            for weights in partners.weights.T:
                start = rows_of(*partners[:2], weights, factors[0].shape[0])
                yield _reached(reduce(matmul, factors, start))
        for _, peers in self.kernels.peers:
            yield _reached(self._of_peers(peers, nodes, times))

    def at(self, reached: Iterable[Reached], ptr: ndarray, wanted: ndarray) -> ndarray:
        """The terms ``[T, M]`` at some nodes of each source, which are in compressed rows."""
        slot, parts = np.full(self.size + limits.SPARE_NODES, -1, np.int32), []
        for ends, node, terms in reached:
            rows = find_rows(ends, node, ptr, wanted, slot)
            parts.append(np.zeros((len(rows), terms.shape[1]), np.float32))
            parts[-1][rows >= 0] = terms.take(rows[rows >= 0], 0)
        return np.concatenate(parts, 1).T

    def write(self, cells: ndarray, times: ndarray, out: ndarray) -> None:
        """The terms of some cells ``[J, M]``. Those of one source and time share their walks."""
        if len(out) == 0:
            return
        start, end = cells[self.shape.source], cells[self.shape.answer]
        later = np.diff(times, prepend=np.nan) != 0
        runs = [later | (np.diff(x, prepend=-1) != 0) for x in (start, end)]
        if not self.shape.is_one_way and runs[1].sum() < runs[0].sum():
            start, end, runs = end, start, runs[::-1]
        order: ndarray | slice = slice(None)
        if runs[0].sum() > len(times) / 8:
            order = np.lexsort([times, start])
            start, end, times = start[order], end[order], times[order]
            runs[0] = (np.diff(times, prepend=np.nan) != 0) | (np.diff(start, prepend=-1) != 0)
        first, parts = runs[0].nonzero()[0], []
        ptr = np.r_[first, len(times)]
        for part in slices(len(first), _QUERIES_AT_ONCE):
            ends, asked = ptr[part.start : part.stop + 1], first[part]
            wanted = end[ends[0] : ends[-1]]
            parts.append(self.at(self.reach(start[asked], times[asked]), ends - ends[0], wanted))
        out[:, order] = np.concatenate(parts, 1)
