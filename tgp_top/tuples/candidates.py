"""Which answers a query may get, and the ones that it gets when nothing else is known."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top.tuples.sets import TupleSet, expand_ranges

_PRIOR_TUPLES = 5  # A node's mean counts as if it had this many more, of the overall mean.


class Excluded(NamedTuple):
    """The answers that some queries may not get."""

    row: Tensor  # the place of a query, in order
    node: Tensor
    allowed: Tensor | None = None  # a mask of the only nodes that any query may get

    def starts(self, count: int) -> Tensor:
        """Where the entries of each of so many queries start, and where the last end."""
        return torch.searchsorted(self.row, torch.arange(count + 1, device=self.row.device))

    def of(self, rows: Tensor) -> "Excluded":
        """For the queries in these places."""
        first, last = (torch.searchsorted(self.row, rows + step) for step in (0, 1))
        row, place = expand_ranges(first, last - first)
        return Excluded(row, self.node[place], self.allowed)

    def part(self, rows: slice) -> "Excluded":
        return self.of(torch.arange(rows.start, rows.stop, device=self.row.device))

    def within(self, size: int, allowed: Tensor | None = None) -> "Excluded":
        """For a model that has only the first so many nodes, of which some may be ``allowed``."""
        if self.allowed is not None:
            allowed = self.allowed[:size] if allowed is None else allowed & self.allowed[:size]
        return Excluded(self.row[self.node < size], self.node[self.node < size], allowed)

    def mask(self, count: int, size: int) -> Tensor:
        """Marks them among all answers to so many queries, ``[count, size]``."""
        closed = torch.zeros(count, size, dtype=torch.bool, device=self.row.device)
        closed[self.row, self.node] = True
        return closed if self.allowed is None else closed.logical_or_(~self.allowed)

    def among(self, nodes: Tensor) -> Tensor:
        """Marks them among some answers ``[B, m]``. A node of -1 is marked too."""
        row = torch.arange(len(nodes), device=nodes.device)[:, None].expand_as(nodes)
        cells = torch.stack([row, nodes.clamp(min=0)]).flatten(1)
        closed = (TupleSet(torch.stack([self.row, self.node])).find(cells) >= 0).view_as(nodes)
        closed |= nodes < 0
        return closed if self.allowed is None else closed | ~self.allowed[nodes]


def as_rows(row: Tensor, node: Tensor, count: int, width: int) -> Tensor:
    """The first nodes of each of so many sorted rows, ``[count, width]``, padded with -1."""
    place = torch.arange(len(row), device=row.device) - torch.searchsorted(row, row)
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
        if (last := self._last) is None or last[0] is not allowed:  # A planner repeats its mask.
            last = self._last = allowed, self._order[allowed[self._order]]
        return last[1]

    def best(self, count: int, k: int, excluded: Excluded) -> Tensor:
        """The ``k`` most popular open nodes of each of so many queries, padded with -1."""
        most = k + int(torch.bincount(excluded.row, minlength=1).max())
        nodes = pad(self.order(excluded.allowed)[:most], (0, 1), value=-1).expand(count, -1)
        row, place = (~excluded.among(nodes)).nonzero().t()
        return as_rows(row.contiguous(), nodes[row, place], count, k)
