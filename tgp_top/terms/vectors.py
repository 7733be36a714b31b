"""Blocks of sparse vectors on the host, and their products with the factors of operators."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import Arrays, on_host
from tgp_top.data import Adjacency
from tgp_top.terms import vector_loops
from tgp_top.terms.kernels.operators import Factor, Polynomial, Series, Sparse

_FIRST_ROOM = 2**20
# A batch has about this many entries, and at most this many queries.
_BATCH_ENTRIES = 2**22
_MAX_BATCH = 256
# An entry that is only read costs this share of one that is written.
READ_COST = 0.3


def sparse_batch(entries: float) -> int:
    """The queries that a thread takes at once, if each has so many entries."""
    return max(1, min(_MAX_BATCH, int(_BATCH_ENTRIES // (entries + thresholds.FEW_ENTRIES))))


class TooMuchWork(Exception):
    """A workspace has reached its limit."""


class Vectors(NamedTuple):
    """Compressed rows, in each of which a node stands once. An entry may have several values."""

    ptr: ndarray
    node: ndarray
    value: ndarray

    @staticmethod
    def units(nodes: ndarray) -> "Vectors":
        return Vectors(np.arange(len(nodes) + 1), nodes.copy(), np.ones(len(nodes), np.float32))

    @staticmethod
    def none(count: int) -> "Vectors":
        return Vectors.units(np.empty(0, np.int64))._replace(ptr=np.zeros(count + 1, np.int64))

    @staticmethod
    def of(rows: csr_array) -> "Vectors":
        ptr = rows.indptr.astype(np.int64)
        return Vectors(ptr, rows.indices.astype(np.int64), rows.data.astype(np.float32))

    @staticmethod
    def joined(blocks: Sequence["Vectors"]) -> "Vectors":
        """The rows of one after those of another."""
        if len(blocks) == 1:
            return blocks[0]
        ptrs, nodes, values = zip(*blocks, strict=True)
        ptr = np.concatenate([[0], *map(np.diff, ptrs)]).cumsum()
        return Vectors(ptr, np.concatenate(nodes), np.concatenate(values))

    @property
    def row(self) -> ndarray:
        return np.arange(len(self.ptr) - 1).repeat(np.diff(self.ptr))

    def at(self, ptr: ndarray, wanted: ndarray, size: int) -> ndarray:
        """The values at some nodes of each row, which are in compressed rows too. All nodes are
        below ``size``."""
        with workspace(size) as space:
            places = vector_loops.find(self.ptr, self.node, ptr, wanted, space.slot)
        values = np.zeros((len(places), *self.value.shape[1:]), np.float32)
        values[places >= 0] = self.value.take(places[places >= 0], 0)
        return values

    def times(self, factor: ndarray) -> "Vectors":
        return Vectors(self.ptr, self.node, self.value * factor)

    def scaled(self, by_row: ndarray) -> "Vectors":
        return self if (by_row == 1).all() else self.times(by_row.repeat(np.diff(self.ptr)))


_IDENTITY = np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.float32)


class Step:
    """A factor, or its transpose, for row vectors on its left. A tensor must be a diagonal."""

    def __init__(self, factor: Factor, turned: bool) -> None:
        self._factor = factor
        self._turned = turned and isinstance(factor, Sparse)
        shape = factor.shape[0], factor.shape[-1]
        self.shape = shape[::-1] if turned else shape
        #: A number above those of all the nodes that it passes through.
        self.span = sum(factor.matrix.shape) if isinstance(factor, Polynomial) else max(shape)
        series = factor.series if isinstance(factor, Series | Polynomial) else []
        if isinstance(factor, Polynomial):  # T_k(2 x^2 - 1) is T_2k(x), for the bipartite graph x.
            series = [c for each in series for c in (each, 0.0)][:-1]
        self.series = np.array(series, np.float32)

    def _rows(self) -> Adjacency:
        factor = self._factor
        if isinstance(factor, Tensor):
            nodes = torch.arange(len(factor) + 1, device=factor.device)
            return Adjacency(nodes, nodes[:-1], factor)
        if isinstance(factor, Sparse):
            return factor.columns if self._turned else factor.rows
        if isinstance(factor, Series):
            return factor.graph
        rows = factor.matrix.rows
        columns = factor.matrix.columns
        return Adjacency(
            torch.cat([rows.ptr[:-1], columns.ptr + len(rows.col)]),
            torch.cat([rows.col + rows.num_nodes, columns.col]),
            torch.cat([rows.weight, columns.weight]),
        )

    @cached_property
    def matrix(self) -> Arrays:
        """A row holds what its node sends."""
        rows = self._rows()
        rows.check(self.span if len(self.series) else self.shape[1])
        return on_host(rows.ptr), rows.narrow_col, on_host(rows.weight)

    @cached_property
    def peak(self) -> ndarray:
        """The largest magnitude in each row."""
        ptr, _, weight = self.matrix
        return np.maximum.reduceat(np.append(np.abs(weight), np.float32(0)), ptr[:-1])

    @cached_property
    def highest(self) -> float:
        return float(self.peak.max(initial=0))

    @cached_property
    def _lengths(self) -> ndarray:
        if self._turned and isinstance(self._factor, Sparse):  # With no need to transpose.
            return np.bincount(on_host(self._factor.rows.col), minlength=self.shape[0])
        return np.diff(self.matrix[0])

    def edges(self, block: Vectors) -> int:
        """How many leave the block's nodes."""
        return int(self._lengths.take(block.node).sum())

    def cost(self, block: Vectors, tolerance: float) -> float:
        """About the entries of this step. A series spreads fast, until it has all that it may."""
        degree = len(self.series)
        if degree == 0:
            return self.edges(block)
        reach = min(len(self.matrix[1]), 1 / (tolerance or 1e-30))
        return degree * min(self.edges(block) * degree**2, reach * (len(block.ptr) - 1))


class Workspace:
    """One thread's room. It is as long as a graph, but a query touches only its own part.

    Attributes:
        work: The entries handled so far.
        limit: The entries at which to raise :class:`TooMuchWork`.
    """

    def __init__(self, size: int) -> None:
        self.slot = np.zeros(size, np.int32)
        self.dense = np.zeros(size, np.float32)
        self.scratch = np.empty(size + 1, np.int64), *np.empty((2, size + 1), np.float32)
        self.work = 0.0
        self.limit = np.inf

    def _spend(self, entries: float) -> None:
        self.work += entries
        if self.work > self.limit:
            raise TooMuchWork

    def step(self, block: Vectors, step: Step, tolerance: float) -> Vectors:
        most = (len(block.ptr) - 1) * step.span
        edges = step.edges(block)  # That checks its nodes.
        if len(step.series):
            room = _FIRST_ROOM // 8
            followed = -1
            left = float(self.limit - self.work)
            while followed < 0:
                if room >= min(most, left) and room >= _FIRST_ROOM:
                    raise TooMuchWork
                room *= 8
                out, followed = vector_loops.series(
                    tuple(block),
                    step.matrix,
                    step.peak,
                    step.highest,
                    step.series,
                    tolerance,
                    self.slot,
                    self.scratch,
                    min(room, most),
                    left,
                )
        else:
            if tolerance == 0 and self.work + edges > self.limit:
                raise TooMuchWork
            peak = step.peak if tolerance > 0 else block.value
            dense = self.dense[: step.shape[1]]
            out, followed = vector_loops.push(
                tuple(block), step.matrix, peak, tolerance, self.slot, dense, min(edges, most)
            )
        self._spend(followed + len(out[1]))
        return Vectors(*out)

    def add(self, blocks: Sequence[Vectors]) -> Vectors:
        total = blocks[0]
        for block in blocks[1:]:
            self._spend(len(total.node) + len(block.node))
            total = Vectors(*vector_loops.add(tuple(total), tuple(block), self.slot))
        return total

    def dots(self, left: Vectors, cells: ndarray, right: Vectors, step: Step | None) -> ndarray:
        """As :func:`vector_loops.dots`, for a step that is no series."""
        self._spend(READ_COST * (len(left.node) + (step.edges(right) if step else len(right.node))))
        matrix = step.matrix if step else _IDENTITY
        return vector_loops.dots(tuple(left), cells, tuple(right), matrix, self.dense)


_SPACES: list[Workspace] = []


@contextmanager
def workspace(size: int, limit: float = np.inf) -> Iterator[Workspace]:
    """Lends one for at least so many nodes. Making it takes longer than many a query."""
    try:
        space = _SPACES.pop()
    except IndexError:
        space = Workspace(size)
    if len(space.slot) < size:
        space = Workspace(size)
    space.work = 0.0
    space.limit = limit
    yield space
    _SPACES.append(space)  # Not after an error, which may leave it untidy.
