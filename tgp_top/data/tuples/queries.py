"""Queries, the tuples that a model knows when it gets them, and the answers that they may get."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top._times import parted
from tgp_top.data.tuples.events import as_moments
from tgp_top.data.tuples.sets import (
    Answers,
    TupleSet,
    expand_ranges,
    mirror,
    never_alike,
    places_in_runs,
)
from tgp_top.typing import ModePair

_PRIOR_TUPLES = 5  # A node's mean counts as if it had this many more, of the overall mean.


class Excluded(NamedTuple):
    """The answers that some queries may not get."""

    row: Tensor  # the place of a query, in order
    node: Tensor
    allowed: Tensor | None = None  # a mask of the only nodes that any query may get

    @staticmethod
    def of_pairs(parts: Sequence[tuple[Tensor, Tensor]]) -> "Excluded":
        """From some pairs of places and nodes, in any order."""
        row, node = map(torch.cat, zip(*parts, strict=True))
        row, order = row.sort(stable=True)
        return Excluded(row, node[order])

    def starts(self, count: int) -> Tensor:
        """Where the entries of each of so many queries start, and where the last end."""
        return torch.searchsorted(self.row, torch.arange(count + 1, device=self.row.device))

    def of(self, rows: Tensor) -> "Excluded":
        """For the queries in these places."""
        first, last = (torch.searchsorted(self.row, rows + step) for step in (0, 1))
        row, place = expand_ranges(first, last - first)
        return Excluded(row, self.node[place], self.allowed)

    def within(self, size: int, allowed: Tensor | None = None) -> "Excluded":
        """For a model that has so many nodes, of which some may be ``allowed``."""
        if self.allowed is not None:
            own = pad(self.allowed, (0, size - len(self.allowed)))
            allowed = own if allowed is None else allowed & own
        return Excluded(self.row[self.node < size], self.node[self.node < size], allowed)

    def mask(self, count: int, size: int) -> Tensor:
        """Marks them among all answers to so many queries, ``[count, size]``."""
        closed = torch.zeros(count, size, dtype=torch.bool, device=self.row.device)
        closed[self.row, self.node] = True
        return closed if self.allowed is None else closed.logical_or_(~self.allowed)

    def among(self, nodes: Tensor, row: Tensor | None = None) -> Tensor:
        """Marks them among some answers ``[B, m]``, or among those of the queries in the places
        ``row``. A node of -1 is marked too."""
        if row is None:
            row = torch.arange(len(nodes), device=nodes.device)[:, None].expand_as(nodes)
        cells = torch.stack([row, nodes.clamp(min=0)]).flatten(1)
        closed = (TupleSet(torch.stack([self.row, self.node])).find(cells) >= 0).view_as(nodes)
        closed |= nodes < 0
        return closed if self.allowed is None else closed | ~self.allowed[nodes]


@dataclass(eq=False)
class Queries:
    """Some tuples whose node in one mode is open. Where whole tuples are asked about, they are
    called *cells*, and ``mode`` is not read."""

    index: Tensor  # [J, B]
    mode: int = 0
    #: When each is asked, and in which context, as `as_moments` gives them. Without, no term has
    #: a time, and the context is the usual one.
    time: ndarray | None = None
    closed: Excluded | None = None  # what their shortlists leave out
    #: Sparse vectors pass nothing along an edge that would carry less than this share of them.
    tolerance: float = 0.0
    #: Lets the calls about these queries share their work. A copy by ``replace`` shares it too.
    memo: dict = field(default_factory=dict)

    def __len__(self) -> int:
        return self.index.size(1)

    def __getitem__(self, rows: Tensor) -> "Queries":
        time = None if self.time is None else self.time[on_host(rows)]
        closed = self.closed and self.closed.of(rows)
        return Queries(self.index[:, rows], self.mode, time, closed, self.tolerance)

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    def within(self, sizes: Sequence[int]) -> "Queries":
        """For a model that has only so many nodes. Its last stands in the place of any later."""
        return replace(self, index=self.index.minimum(self.index.new_tensor(sizes)[:, None] - 1))

    def by_mode(self, nodes: Tensor | None, size: int = 0) -> list[Tensor]:
        """Each mode's nodes, in shapes that broadcast to ``[B, m]``. The open mode has ``nodes``,
        with 0 for -1, or else all its ``size`` nodes."""
        own = torch.arange(size, device=self.index.device)[None] if nodes is None else nodes
        rows = list(self.index[:, :, None])
        rows[self.mode] = own.clamp(min=0)
        return rows

    def completed(self, nodes: Tensor | None, size: int = 0) -> "Queries":
        """The ``B * m`` cells of :meth:`by_mode`, one query after another."""
        rows = self.by_mode(nodes, size)
        width = rows[self.mode].size(1)
        index = torch.stack([row.expand(len(self), width) for row in rows]).flatten(1)
        time = None if self.time is None else self.time.repeat(width)
        return Queries(index, self.mode, time, tolerance=self.tolerance)


def top_candidates(scores: Tensor, k: int, nodes: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each row's ``k`` best finite scores and their columns, or those columns' ``nodes``, padded
    with -1."""
    best, places = scores.topk(min(k, scores.size(1)), dim=1)
    missing = (0, k - best.size(1))
    found = (places if nodes is None else nodes.gather(1, places)).where(best > -torch.inf, -1)
    return pad(best, missing, value=-torch.inf), pad(found, missing, value=-1)


def as_rows(row: Tensor, node: Tensor, count: int, width: int) -> Tensor:
    """The first nodes of each of so many sorted rows, ``[count, width]``, padded with -1."""
    place = places_in_runs(row)
    table = node.new_full((count, width + 1), -1)
    table[row, place.clamp(max=width)] = node
    return table[:, :width]


class NodePopularity:
    """The nodes of one mode by their number of known tuples or, given targets, by their mean.

    It orders whatever no evidence reaches: the rest of a shortlist, and the answers to a query
    of which nothing is known.

    Attributes:
        values: Each node's count, or how far its targets lie from the mean, shrunk if it has few.
        share: The part of a shortlist that is kept for the most popular nodes.
    """

    def __init__(self, nodes: Tensor, size: int, targets: Tensor | None = None) -> None:
        self.values = torch.bincount(nodes, minlength=size)[:size]
        self.share = thresholds.POPULAR_SHARE
        self._last: tuple[Tensor, Tensor] | None = None
        if targets is not None:
            sums = targets.new_zeros(size).index_add_(0, nodes, targets - targets.mean())
            self.values = sums / (self.values + _PRIOR_TUPLES)
            self.share = thresholds.WELL_RATED_SHARE

    @cached_property
    def _order(self) -> Tensor:
        return self.values.argsort(descending=True, stable=True)

    def order(self, allowed: Tensor | None) -> Tensor:
        if allowed is None:
            return self._order
        last = self._last
        if last is None or last[0] is not allowed:  # A planner repeats its mask.
            last = self._last = allowed, self._order[allowed[self._order]]
        return last[1]

    def best(self, count: int, k: int, excluded: Excluded) -> Tensor:
        """The ``k`` most popular open nodes of each of so many queries, padded with -1."""
        most = k + int(torch.bincount(excluded.row, minlength=1).max())
        nodes = pad(self.order(excluded.allowed)[:most], (0, 1), value=-1).expand(count, -1)
        row, place = (~excluded.among(nodes)).nonzero().t()
        return as_rows(row.contiguous(), nodes[row, place], count, k)


class KnownTuples:
    """The tuples that a model has seen, with any label or value of each. Each method takes the
    ``times`` of its tuples, which only a subclass reads."""

    repeats = False  # whether they may be recommended, unless a call says otherwise
    noun = "tuple"  # what messages call one
    answer: int | None = None  # the mode that they show to be asked for, if any

    def __init__(self, index: Tensor, targets: Tensor | None = None) -> None:
        self.index = index
        self.targets = targets

    @cached_property
    def _memo(self) -> dict:
        return {}

    @property
    def count(self) -> int:
        return self.index.size(1)

    def check_times(self, times: Any, taker: str) -> None:
        if parted(times)[0] is not None:
            raise ValueError(f"this model was fitted without times, so {taker} takes none")

    def queries(self, index: Tensor, mode: int = 0, times: Any = None) -> Queries:
        self.check_times(times, "a query")
        context = parted(times)[1]
        if context is None:
            return Queries(index, mode)
        return Queries(index, mode, as_moments(np.full(index.size(1), np.inf), False, context))

    def has(self, index: Tensor, times: Any) -> Tensor:
        """Marks the tuples that are among them."""
        return TupleSet(self.index).find(index.to(self.index.device)) >= 0

    def kept_by(self, index: Tensor, times: Any, symmetric: ModePair | None) -> ndarray:
        """For each of them that a later list of all tuples should have, whether it does."""
        return on_host(TupleSet(mirror(index, symmetric)).find(self.index) >= 0)

    def answers(self, queries: Queries) -> tuple[Tensor, Tensor]:
        """The known ones, as pairs of a query's place and a node."""
        if queries.mode not in self._memo:
            self._memo[queries.mode] = Answers(self.index, queries.mode)
        return self._memo[queries.mode].of(queries.index.to(self.index.device))

    def in_basket(self, queries: Queries) -> tuple[Tensor, Tensor]:
        """What the baskets that some queries are to complete already have, in the same form."""
        return queries.index[0, :0], queries.index[0, :0]

    def popularity(self, mode: int, size: int) -> NodePopularity:
        if (mode, size) not in self._memo:
            self._memo[mode, size] = NodePopularity(self.index[mode], size, self.targets)
        return self._memo[mode, size]

    def apart(self, node_types: Sequence[str]) -> Sequence[Sequence[int]]:
        """The pairs of modes in which no tuple has a node with itself."""
        return never_alike(self.index, node_types)

    def joined_to(self, task: Any) -> Any:
        """The fit's task, with any tuples that have come since."""
        return task

    def seen_from(self, cell: Queries, facts: Any) -> Any:
        """Of the facts that reasons may cite, those that one cell may see."""
        return facts

    def left_out(self, index: Tensor, mode: int, times: Any) -> tuple[Tensor, Tensor]:
        """What is no candidate when a model is measured, in the form of :meth:`answers`."""
        return self.answers(Queries(index, mode))

    def is_trained_on(self, index: Tensor, times: Any) -> Tensor:
        """Marks the tuples that the model has seen when it is asked about them."""
        return self.has(index, times)

    def is_unnamed(self, index: Tensor, mode: int, times: Any) -> Tensor:
        """Marks the tuples whose answer is a node that nothing had named by their time."""
        return torch.zeros_like(index[0], dtype=torch.bool)
