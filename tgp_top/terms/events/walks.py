"""Terms that walk from a node through the latest events."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host, slices
from tgp_top.data import Clock, Queries
from tgp_top.terms.events import loops
from tgp_top.terms.events.embedding import Embedding, Profiles
from tgp_top.terms.events.history import History, fractions, rows_of, ticks_of
from tgp_top.terms.events.loops import Entries
from tgp_top.terms.events.shape import Shape
from tgp_top.terms.interface import Column, Cost, Terms, Values
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.vectors import Vectors

#: A walk starts from this many of a node's latest partners. Each counts these shares of the next.
PARTNERS = 20
FADES = (0.4, 0.9)
# The rates, over the clock's span, at which events fade in walks of two steps, and for neighbours.
_TWO_STEP_RATES = (10.0, 300.0)
_NEIGHBOR_RATE = 30.0
_NEIGHBOR_EVENTS = 10
_QUERIES_AT_ONCE = 64
#: In a shortlist, a snapshot's bank and the longer walks count this much.
STRONG = 2.0
# About the work of the walks from one node.
_WORK = 1e5


class Kernels(NamedTuple):
    """A snapshot's kernels, each with its title, to apply to the latest events of a node.
    They may lack the latest nodes. Their last node has no neighbour, and stands for those."""

    answers: list[tuple[str, csr_array]]  # transposed, for row vectors on their left
    sources: list[tuple[str, csr_array]]
    embedding: Embedding | None = None  # whose inner products are one more kernel of the answers


class Partners(NamedTuple):
    """In compressed rows, latest first."""

    ptr: ndarray
    node: ndarray
    weights: ndarray  # [E, len(FADES)]


def _through(ptr: ndarray, weights: ndarray, rows: csr_array) -> csr_array:
    """The weighted sum of each run of some rows."""
    return csr_array((weights, np.arange(len(weights)), ptr), (len(ptr) - 1, len(weights))) @ rows


@dataclass(eq=False)
class EventWalks(Terms):
    """Terms ``f(q, a) = sum_k fade^k K[p_k, a]`` over the latest partners ``p_0, p_1, ...`` of the
    query's node ``q``. ``K`` is a kernel of the bank, or counts how often ``a`` followed ``p_k``
    for others, as in a Markov chain. Further terms start from the neighbours of ``q`` instead.
    """

    history: History
    shape: Shape
    clock: Clock
    kernels: Kernels
    sizes: Sequence[int]

    def __post_init__(self) -> None:
        self.columns = [*map(Column, self.titles)]

    @property
    def size(self) -> int:
        return self.sizes[self.shape.answer]

    @cached_property
    def titles(self) -> list[str]:
        shape = self.shape
        kernels = self.kernels
        titles = ["nodes that both met lately"] * len(_TWO_STEP_RATES) if shape.is_within else []
        if not shape.is_one_way:
            return titles
        latest = f"the latest events of the {shape.name(shape.source)}"
        titles += [f"what others did around {latest}"] * loops.SUCCESSION_TERMS
        titles += [f"{title}, from {latest}" for title, _ in kernels.answers for _ in FADES]
        titles += [f"{title}, by their latest events" for title, _ in kernels.sources]
        alike = f"{shape.name(shape.answer)}: nodes with a like embedding, from {latest}"
        return titles if kernels.embedding is None else titles + [alike] * len(FADES)

    def partners(self, mode: int, nodes: ndarray, times: ndarray, most: int = PARTNERS) -> Partners:
        """Events of one time are one step."""
        ptr, found = self.history.own.latest(self.shape.listing(mode), nodes[None], times, most)
        steps = (np.diff(found.time, prepend=0) != 0).cumsum()
        steps -= steps[ptr[:-1].repeat(np.diff(ptr))]
        weights = found.amount[:, None] * np.array(FADES) ** steps[:, None]
        return Partners(ptr, found.other, weights.astype(np.float32))

    def succession(self, nodes: ndarray, times: ndarray, partners: Partners) -> Vectors:
        shape = self.shape
        near = loops.EARLIER + loops.LATER + 1
        lists = [self.history.lists(shape.listing(j)) for j in (shape.source, shape.answer)]
        most = sum(max(loops.OTHERS[0], loops.OTHERS[1] // (2 + i)) for i in range(PARTNERS))
        starts = np.zeros(PARTNERS + 1, np.int64)
        by_source = np.zeros(self.sizes[shape.source], np.float32)
        scratch = Entries.empty(most), Entries.empty(near), starts, by_source
        room = 1 + len(nodes) * min(self.size, most * near)
        slot = np.full(self.size, -1, np.int32)
        ends = np.zeros(len(nodes) + 1, np.int64)
        node = np.empty(room, np.int64)
        terms = np.zeros((room, loops.SUCCESSION_TERMS), np.float32)
        loops.succession(*lists, nodes, times, (*partners,), scratch, (slot, ends, node, terms))
        return Vectors(ends, node[: ends[-1]], terms[: ends[-1]])

    def _contacts(self, nodes: ndarray, times: ndarray, since: ndarray) -> list[csr_array]:
        """For each rate, the events of some nodes in either mode, each times ``1 / (1 + rate *
        age)^2``. Those with one other node stay apart, and are in the same places for each rate."""
        ends = self.shape.source, self.shape.answer
        (first, a), (second, b) = (
            self.history.latest(self.shape.listing(j), nodes[None], times, None, since)
            for j in ends
        )
        row = np.arange(len(nodes))
        row = np.r_[row.repeat(np.diff(first)), row.repeat(np.diff(second))]
        order = row.argsort(kind="stable")
        time, other, amount = (np.r_[x, y][order] for x, y in zip(a, b, strict=True))
        age = ((times[row[order]] - time) / self.clock.span).astype(np.float32)
        weights = (amount / np.square(1 + rate * age) for rate in _TWO_STEP_RATES)
        return [rows_of(first + second, other, each, self.size) for each in weights]

    def two_steps(self, nodes: ndarray, times: ndarray) -> Iterator[csr_array]:
        """``sum_x w(a, x) w(x, b) / (1 + sum_y |w(x, y)|)``, where ``w`` adds up the contacts. They
        are among the last few thousand events, so that a walk is the same from either end."""
        since = self.history.time_of((self.history.seen(times) - thresholds.WALKED_EVENTS).clip(0))
        own = self._contacts(nodes, times, since)
        for near in own:
            near.sum_duplicates()
        counts = np.diff(own[0].indptr)
        middle = own[0].indices.astype(np.int64)
        theirs = self._contacts(middle, times.repeat(counts), since.repeat(counts))
        for near, far in zip(own, theirs, strict=True):
            total = rows_of(far.indptr, far.indices, abs(far.data), self.size) @ np.ones(self.size)
            yield _through(near.indptr, (near.data / (1 + total)).astype(np.float32), far)

    def _of_neighbors(self, kernel: csr_array, nodes: ndarray, times: ndarray) -> csr_array:
        near = kernel[nodes.clip(0, kernel.shape[0] - 1)]
        times = times.repeat(np.diff(near.indptr))
        listing = self.shape.listing(self.shape.source)
        neighbors = near.indices.astype(np.int64)[None]
        ptr, found = self.history.latest(listing, neighbors, times, _NEIGHBOR_EVENTS)
        age = (times.repeat(np.diff(ptr)) - found.time) / self.clock.span
        theirs = rows_of(ptr, found.other, found.amount / (1 + _NEIGHBOR_RATE * age), self.size)
        return _through(near.indptr, near.data, theirs)

    def reach(
        self, nodes: ndarray, times: ndarray, partners: Partners | None = None
    ) -> Iterator[Vectors | Profiles]:
        """All terms, from some sources; by default, through their latest partners."""
        if self.shape.is_within:
            yield from map(Vectors.of, self.two_steps(nodes, times))
        if not self.shape.is_one_way:
            return
        partners = partners or self.partners(self.shape.source, nodes, times)
        yield self.succession(nodes, times, partners)
        for _, kernel in self.kernels.answers:
            for weights in partners.weights.T:
                yield Vectors.of(rows_of(*partners[:2], weights, kernel.shape[0]) @ kernel)
        for _, kernel in self.kernels.sources:
            yield Vectors.of(self._of_neighbors(kernel, nodes, times))
        if self.kernels.embedding is not None:
            yield self.kernels.embedding.sums(*partners)

    def values(
        self, reached: Iterable[Vectors | Profiles], ptr: ndarray, wanted: ndarray
    ) -> ndarray:
        """The terms ``[T, M]`` at some nodes of each source, which are in compressed rows."""
        size = self.size + thresholds.SPARE_NODES
        return np.column_stack([each.at(ptr, wanted, size) for each in reached]).T

    def _leads_to(self, mode: int) -> bool:
        """Whether one walk from a query serves all its candidates along a mode."""
        shape = self.shape
        return mode == shape.answer or (mode == shape.source and not shape.is_one_way)

    def _reached(self, queries: Queries) -> list[Vectors | Profiles]:
        starts = on_host(queries.index[self.shape.turned([queries.mode])[0]])
        return queries.once(self, lambda: [*self.reach(starts, ticks_of(queries))])

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        """A walk for each query counts as nothing, but one for each candidate does."""
        is_against = mode == self.shape.source and self.shape.is_one_way
        return super().cost(mode, count)._replace(work=_WORK * count if is_against else 0.0)

    def cells(self, cells: Queries) -> Values:
        terms = np.zeros((len(self.columns), len(cells)), np.float32)
        self.write(on_host(cells.index), ticks_of(cells), terms)
        return torch.from_numpy(terms).to(cells.index.device)

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        if nodes is None or not (self.columns and self._leads_to(queries.mode)):
            return super().at(queries, nodes)
        ptr = np.arange(len(queries) + 1) * nodes.size(1)
        terms = self.values(self._reached(queries), ptr, on_host(nodes.clamp(min=0)).ravel())
        return torch.from_numpy(terms).to(nodes.device).unflatten(1, nodes.shape)

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        for each in self._reached(queries) if self._leads_to(queries.mode) else ():
            if isinstance(each, Vectors) and each.value.ndim == 1:
                yield Proposal(each, weight=0.5)
            elif isinstance(each, Vectors):
                total = each.value @ np.ones(each.value.shape[1], np.float32)
                yield Proposal(each._replace(value=total), weight=STRONG)

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        """A latest partner's part is the walks from it alone, less those from none."""
        shape = self.shape
        if not shape.is_one_way:
            return super().credits(cell, known)
        source = on_host(cell.index[shape.source])
        time = ticks_of(cell)
        partners = self.partners(shape.source, source, time)
        count = len(partners.node) + 1
        alone = partners._replace(ptr=np.r_[0, np.arange(count)])
        reached = self.reach(source.repeat(count), time.repeat(count), alone)
        answers = on_host(cell.index[shape.answer]).repeat(count)
        terms = self.values(reached, np.arange(count + 1), answers)
        past = self.history.before(cell)
        latest = past[(past.index[shape.source] == source).nonzero()[0][::-1][:PARTNERS]]
        return [fractions(latest, part, known) for part in terms[:, 1:] - terms[:, :1]]

    def write(self, cells: ndarray, times: ndarray, out: ndarray) -> None:
        """The terms of some cells ``[J, M]``. Those of one source and time share their walks."""
        if len(out) == 0:
            return
        start = cells[self.shape.source]
        end = cells[self.shape.answer]
        later = np.diff(times, prepend=np.nan) != 0
        runs = [later | (np.diff(x, prepend=-1) != 0) for x in (start, end)]
        if not self.shape.is_one_way and runs[1].sum() < runs[0].sum():
            start, end, runs = end, start, runs[::-1]
        order: ndarray | slice = slice(None)
        if runs[0].sum() > len(times) / 8:
            order = np.lexsort([times, start])
            start = start[order]
            end = end[order]
            times = times[order]
            runs[0] = (np.diff(times, prepend=np.nan) != 0) | (np.diff(start, prepend=-1) != 0)
        first = runs[0].nonzero()[0]
        parts = []
        ptr = np.r_[first, len(times)]
        for part in slices(len(first), _QUERIES_AT_ONCE):
            ends = ptr[part.start : part.stop + 1]
            asked = first[part]
            wanted = end[ends[0] : ends[-1]]
            parts.append(
                self.values(self.reach(start[asked], times[asked]), ends - ends[0], wanted)
            )
        out[:, order] = np.concatenate(parts, 1)
