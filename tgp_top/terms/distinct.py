"""Scoring whole fibres, but only one of the cells that have the same features.

Sparse terms, such as typed paths, reach a small part of a large graph.
The other nodes differ in little but their degrees.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import compiled, in_threads, on_host, slices
from tgp_top.data import Queries, queries_of
from tgp_top.terms.interface import Terms, Values
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.vectors import Vectors

_BATCH = 32
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@compiled
def _mix(keys: ndarray, bits: ndarray) -> None:
    """Mixes one feature into the hashes ``[n, B]``."""
    for node in range(keys.shape[0]):
        for q in range(keys.shape[1]):
            key = (keys[node, q] + np.uint64(bits[node, q])) * _MIXER
            keys[node, q] = key ^ (key >> np.uint64(32))


@compiled
def _number(keys: ndarray, ends: ndarray, reached: ndarray, numbers: ndarray) -> ndarray:
    """Fills in ``numbers [B, n]``: a reached cell's is its row, and the others of a query share one
    if they share a hash. Returns the first cell ``[2, M]`` of each of those further numbers."""
    count, size = numbers.shape
    table = np.empty(1 << (int(np.log2(size)) + 2), np.int32)
    cells = np.empty((2, count * size), np.int64)
    found = 0
    last = np.uint64(len(table) - 1)
    for q in range(count):
        numbers[q] = -1
        table[:] = -1
        for row in range(ends[q], ends[q + 1]):
            numbers[q, reached[row]] = row
        for node in range(size):
            if numbers[q, node] < 0:
                at = keys[node, q] & last
                while table[at] >= 0 and keys[cells[1, table[at]], q] != keys[node, q]:
                    at = (at + np.uint64(1)) & last
                if table[at] < 0:
                    table[at] = found
                    cells[0, found] = q
                    cells[1, found] = node
                    found += 1
                numbers[q, node] = len(reached) + table[at]
    return cells[:, :found].copy()


class SparseTerms(Terms):
    """Terms that are zero at all but the nodes that a query reaches."""

    #: The first two are those along which a query reaches nodes.
    modes: Sequence[int] = (0, 1)

    @abstractmethod
    def on_device(self, terms: ndarray) -> Tensor: ...

    @abstractmethod
    def reaches_few(self, mode: int) -> bool:
        """Whether those are a small part of a large mode, so that sparse rows are cheaper."""

    @abstractmethod
    def reach(self, index: Tensor, mode: int) -> Vectors:
        """Those nodes with their terms, on the calling thread."""

    def thread_parts(self, count: int) -> list[slice]:
        """Parts of so many queries, for threads to take in turn."""
        return slices(count, min(_BATCH, math.ceil(count / (4 * torch.get_num_threads()))))

    def cells(self, cells: Queries) -> Values:
        """Tuples share what their query reaches."""
        index = cells.index.cpu()
        found = {mode: queries_of(index, mode) for mode in self.modes[1::-1]}
        mode, queries = min(found.items(), key=lambda each: len(each[1]))
        row, order = queries.inverse.sort(stable=True)
        ptr = np.searchsorted(on_host(row), np.arange(len(queries) + 1))
        node = on_host(index[mode, order])
        size = max(self.sizes[mode], node.max() + 1)

        def work(part: slice) -> ndarray:
            ends = ptr[part.start : part.stop + 1]
            reached = self.reach(queries.index[:, part], mode)
            return reached.at(ends - ends[0], node[ends[0] : ends[-1]], size)

        terms = np.concatenate(in_threads(work, self.thread_parts(len(queries))))
        return self.on_device(terms[on_host(order.argsort())].T)

    def _reached(self, queries: Queries) -> Vectors:
        def work(part: slice) -> Vectors:
            return self.reach(queries.index[:, part], queries.mode)

        parts = self.thread_parts(len(queries))
        return queries.once(self, lambda: Vectors.joined(in_threads(work, parts)))

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        if queries.mode not in self.modes[:2]:
            return super().at(queries, nodes)
        reached = self._reached(queries)
        size = self.sizes[queries.mode]
        if nodes is None:
            values = self.on_device(reached.value.T)
            block = values.new_zeros(len(self.columns), size * len(queries))
            cells = torch.from_numpy(reached.node * len(queries) + reached.row).to(block.device)
            block.index_copy_(1, cells, values)
            return block.view(-1, size, len(queries)).mT
        ptr = np.arange(len(queries) + 1) * nodes.size(1)
        terms = reached.at(ptr, on_host(nodes.clamp(min=0)).ravel(), size)
        return self.on_device(terms.T).unflatten(1, nodes.shape)

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        if queries.mode not in self.modes[:2]:
            return
        reached = self._reached(queries)
        for column, term in zip(self.columns, reached.value.T, strict=True):
            if column.group is not None:
                yield Proposal(reached._replace(value=np.ascontiguousarray(term)), column.group)


def _hashes(terms: Iterable[Tensor], start: ndarray) -> ndarray:
    """Of some terms ``[n, B]``, after the hashes ``start``. Of 64 bits, they do not clash."""
    keys = start.copy()
    for term in terms:
        _mix(keys, on_host(term).view(np.uint32))
    return keys


def apply_to_distinct(
    function: Callable[[Values], Tensor],
    queries: Queries,
    before: list[Tensor],
    sparse: SparseTerms,
    after: list[Tensor],
) -> Tensor:
    """As :meth:`Terms.apply`, for the terms ``before``, the ``sparse`` ones and those ``after``."""
    size = sparse.sizes[queries.mode]
    device = queries.index.device
    index = queries.index.cpu()
    others = [term.t() for term in (*before, *after)]
    by_node = [term for term in others if len(term) > 1 and term.size(1) == 1]
    by_cell = [term for term in others if len(term) > 1 and term.size(1) > 1]
    node_keys = _hashes(by_node, np.zeros((size, 1), np.uint64))
    tables = [np.broadcast_to(on_host(term), (size, len(queries))) for term in others]
    numbers = np.empty((len(queries), size), np.int64)

    def work(part: slice) -> list[Tensor]:
        reached = sparse.reach(index[:, part], queries.mode)
        start = node_keys.repeat(part.stop - part.start, 1)
        keys = _hashes((term[:, part] for term in by_cell), start)
        rest = _number(keys, reached.ptr, reached.node, numbers[part])
        row = np.r_[reached.row, rest[0]] + part.start
        node = np.r_[reached.node, rest[1]]
        own = np.zeros((len(sparse.columns), len(node)), np.float32)
        own[:, : len(reached.node)] = reached.value.T
        terms = [table[node, row] for table in tables]
        terms[len(before) : len(before)] = own
        return [torch.from_numpy(term).to(device) for term in terms]

    parts = sparse.thread_parts(len(queries))
    found = zip(parts, in_threads(work, parts), strict=True)
    places = torch.from_numpy(numbers).to(device)
    return torch.cat([function(terms).take(places[part]) for part, terms in found])
