"""Sets of tuples, with look-up by binary search, and uniform draws from outside one."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor

from tgp_top._draws import Draws

_KEY_LIMIT = 2**63


def _locate(table: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    position = torch.searchsorted(table, values.contiguous()).clamp_(max=len(table) - 1)
    return position, table[position] == values


class TupleSet:
    """The distinct columns of a nonnegative index, in lexicographic order.

    A tuple's key is its position in a row-major tensor. Where that would overflow 64 bits,
    the key so far and the next row are first replaced by their ranks.

    Attributes:
        index: The distinct tuples, ``[J, N]``.
        inverse: Where each given tuple stands in ``index``, ``[B]``.
    """

    def __init__(self, index: Tensor) -> None:
        self._sizes = [top + 1 for top in index.amax(1).tolist()] if index.numel() else []
        self._tables: dict[int, tuple[Tensor, Tensor]] = {}
        key = index.new_zeros(index.size(1))
        span = 1
        for mode, size in enumerate(self._sizes):
            row = index[mode]
            if span * size >= _KEY_LIMIT:
                prefixes, key = key.unique(return_inverse=True)
                nodes, row = row.unique(return_inverse=True)
                self._tables[mode] = prefixes, nodes
                span = len(prefixes)
                size = len(nodes)
            key = key * size + row
            span = span * size
        if 0 < span <= len(key):  # Counting is quicker than sorting.
            is_present = key.bincount(minlength=span) > 0
            self._keys = is_present.nonzero()[:, 0]
            self.inverse = (is_present.cumsum(0) - 1)[key]
        else:
            unique = torch.unique_consecutive if (key.diff() >= 0).all() else torch.unique
            self._keys, self.inverse = unique(key, return_inverse=True)
        self.index = index.new_empty(index.size(0), len(self._keys))
        self.index[:, self.inverse] = index

    def __len__(self) -> int:
        return len(self._keys)

    def find(self, index: Tensor) -> Tensor:
        """The position of each tuple in the set, or -1."""
        key = index.new_zeros(index.size(1))
        if len(self) == 0:
            return key - 1
        found = torch.ones_like(key, dtype=torch.bool)
        for mode, size in enumerate(self._sizes):
            row = index[mode]
            found &= row <= size - 1
            if mode in self._tables:
                prefixes, nodes = self._tables[mode]
                key, has_prefix = _locate(prefixes, key)
                row, has_node = _locate(nodes, row)
                found &= has_prefix & has_node
                size = len(nodes)
            key = key * size + row
        position, has_key = _locate(self._keys, key)
        return position.where(found & has_key, -1)


def expand_ranges(start: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """Lists the ranges ``start[i] : start[i] + count[i]`` as pairs ``(i, position)``."""
    owner = torch.repeat_interleave(count)
    shift = start - (count.cumsum(0) - count)
    return owner, torch.arange(len(owner), device=count.device).add_(shift.take(owner))


def places_in_runs(row: Tensor) -> Tensor:
    """For each of some sorted numbers, how many equal ones come before it."""
    return torch.arange(len(row), device=row.device) - torch.searchsorted(row, row)


def _blank(index: Tensor, mode: int) -> Tensor:
    index = index.clone()
    index[mode] = 0
    return index


def queries_of(index: Tensor, mode: int) -> TupleSet:
    """The distinct queries of some tuples: the tuples with a zero in row ``mode``."""
    return TupleSet(_blank(index, mode))


class Answers:
    """Tuples grouped by query, which is a tuple without its node in ``mode``.

    Attributes:
        queries: The distinct queries, ``[J, Q]``, with zeros in row ``mode``.
    """

    def __init__(self, index: Tensor, mode: int) -> None:
        self.mode = mode
        index = TupleSet(index).index
        self._set = queries_of(index, mode)
        self.queries = self._set.index
        self._nodes = index[mode][self._set.inverse.argsort(stable=True)]
        # The last count is 0: `find` gives -1 for a query without answers.
        self._count = torch.bincount(self._set.inverse, minlength=len(self._set) + 1)
        self._start = self._count.cumsum(0) - self._count

    def of(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The answers to some queries, as pairs of a query's position and a node."""
        group = self._set.find(_blank(queries, self.mode))
        row, position = expand_ranges(self._start[group], self._count[group])
        return row, self._nodes[position]


def swap(index: Tensor, modes: tuple[int, int]) -> Tensor:
    """The tuples with their nodes in two modes exchanged."""
    rows = list(index)
    rows[modes[0]], rows[modes[1]] = rows[modes[1]], rows[modes[0]]
    return torch.stack(rows)


def mirror(index: Tensor, modes: tuple[int, int] | None) -> Tensor:
    """The tuples of a symmetric relation, each both ways round."""
    return index if modes is None else torch.cat([index, swap(index, modes)], 1)


def never_alike(index: Tensor, node_types: Sequence[str]) -> list[tuple[int, int]]:
    """The pairs of modes of one node type, in which no tuple pairs a node with itself."""
    pairs = combinations(range(len(index)), 2)
    return [
        (a, b)
        for a, b in pairs
        if node_types[a] == node_types[b] and not (index[a] == index[b]).any()
    ]


# Up to here a 62-bit draw modulo the count is uniform to one part in a million.
_MAX_DIRECT_CELLS = 2**42


def check_learnable(known: Tensor, sizes: Sequence[int]) -> None:
    """A ranking needs a known tuple and an unknown one."""
    if known.size(1) == 0:
        raise ValueError("there is no known tuple to learn from: the index is empty")
    cells = math.prod(sizes)
    if known.size(1) >= cells and len(TupleSet(known)) == cells:
        raise ValueError(f"there is no unknown tuple to rank: all {cells} tuples are known")


def unravel(key: Tensor, sizes: Sequence[int]) -> Tensor:
    """The tuples at some positions of a row-major tensor."""
    rows = []
    for size in reversed(sizes):
        rows.append(key % size)
        key = key // size
    return torch.stack(rows[::-1])


def ravel(index: Tensor, sizes: Sequence[int]) -> Tensor:
    """The positions of some tuples in a row-major tensor."""
    key = index[0]
    for row, size in zip(index[1:], sizes[1:], strict=True):
        key = key * size + row
    return key


def sample_unknown(
    known: Tensor, sizes: Sequence[int], count: int, draws: Draws | None = None
) -> Tensor:
    """Draws ``count`` tuples outside ``known``, uniformly and with replacement."""
    check_learnable(known, sizes)

    def draw(high: int, count: int) -> Tensor:
        if draws is None:
            return torch.randint(high, (count,), device=known.device)
        return draws.below(high, count)

    cells = math.prod(sizes)
    if cells <= _MAX_DIRECT_CELLS:
        # The r-th unknown cell is r plus the known cells before it. Shapes do not depend on
        # values here, so the host never waits for the device.
        key = ravel(known, sizes).sort().values
        distinct = (key.diff(prepend=key[:1] - 1) > 0).cumsum(0)
        rank = draw(2**62, count) % (cells - distinct[-1])
        passed = torch.searchsorted(key - distinct + 1, rank, right=True)
        return unravel(rank + torch.cat([distinct.new_zeros(1), distinct])[passed], sizes)

    members = TupleSet(known)
    kept = known[:, :0]
    while kept.size(1) < count:
        index = torch.stack([draw(size, count - kept.size(1)) for size in sizes])
        kept = torch.cat([kept, index[:, members.find(index) < 0]], 1)
    return kept


def all_queries(sizes: Sequence[int], mode: int, device: torch.device) -> Tensor:
    """Every query along a mode, with zeros in that row."""
    shape = [1 if j == mode else size for j, size in enumerate(sizes)]
    return unravel(torch.arange(math.prod(shape), device=device), shape)


def count_common(first: Tensor, second: Tensor) -> int:
    """How many columns of ``second`` are in ``first``."""
    return int((TupleSet(first).find(second.to(first.device)) >= 0).sum())
