"""Blocks of sparse vectors on the host, and their products with the factors of operators."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import Arrays, on_host
from tgp_top.graphs import Adjacency
from tgp_top.kernels.operators import Factor, Polynomial, Series, Sparse
from tgp_top.terms import compiled

_FIRST_ROOM = 2**20
# An entry that is only read costs this share of one that is written.
READ_COST = 0.3


class TooMuchWork(Exception):
    """A workspace has reached its limit."""


class Vectors(NamedTuple):
    """Compressed rows, in each of which a node stands once."""

    ptr: ndarray
    node: ndarray
    value: ndarray

    @staticmethod
    def units(nodes: ndarray) -> "Vectors":
        return Vectors(np.arange(len(nodes) + 1), nodes.copy(), np.ones(len(nodes), np.float32))

    def times(self, factor: ndarray) -> "Vectors":
        return Vectors(self.ptr, self.node, self.value * factor)

    def scaled(self, by_row: ndarray) -> "Vectors":
        return self if (by_row == 1).all() else self.times(by_row.repeat(np.diff(self.ptr)))


_IDENTITY = Vectors(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.float32))


class Step:
    """A factor, or its transpose, for row vectors on its left. A tensor must be a diagonal."""

    def __init__(self, factor: Factor, turned: bool) -> None:
        self._factor, self._turned = factor, turned and isinstance(factor, Sparse)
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
        rows, columns = factor.matrix.rows, factor.matrix.columns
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
        return on_host(rows.ptr), on_host(rows.col), on_host(rows.weight)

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
        if (degree := len(self.series)) == 0:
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
        self._slot, self._dense = np.zeros(size, np.int32), np.zeros(size, np.float32)
        self._scratch = np.empty(size + 1, np.int64), *np.empty((2, size + 1), np.float32)
        self.work, self.limit = 0.0, np.inf

    def _spend(self, entries: float) -> None:
        self.work += entries
        if self.work > self.limit:
            raise TooMuchWork

    def step(self, block: Vectors, step: Step, tolerance: float) -> Vectors:
        most, edges = (len(block.ptr) - 1) * step.span, step.edges(block)  # That checks its nodes.
        if len(step.series):
            given = tuple(block), step.matrix, step.peak, step.highest, step.series, tolerance
            room, followed, left = _FIRST_ROOM // 8, -1, float(self.limit - self.work)
            while followed < 0:
                if room >= min(most, left) and room >= _FIRST_ROOM:
                    raise TooMuchWork
                room *= 8
                out, followed = compiled.series(
                    *given, self._slot, self._scratch, min(room, most), left
                )
        else:
            if tolerance == 0 and self.work + edges > self.limit:
                raise TooMuchWork
            peak = step.peak if tolerance > 0 else block.value
            space = self._slot, self._dense[: step.shape[1]], min(edges, most)
            out, followed = compiled.push(tuple(block), step.matrix, peak, tolerance, *space)
        self._spend(followed + len(out[1]))
        return Vectors(*out)

    def add(self, blocks: Sequence[Vectors]) -> Vectors:
        total = blocks[0]
        for block in blocks[1:]:
            self._spend(len(total.node) + len(block.node))
            total = Vectors(*compiled.add(tuple(total), tuple(block), self._slot))
        return total

    def dots(self, left: Vectors, cells: ndarray, right: Vectors, step: Step | None) -> ndarray:
        """As :func:`compiled.dots`, for a step that is no series."""
        self._spend(READ_COST * (len(left.node) + (step.edges(right) if step else len(right.node))))
        matrix = step.matrix if step else tuple(_IDENTITY)
        return compiled.dots(tuple(left), cells, tuple(right), matrix, self._dense)

    def likeliest(
        self,
        retrievers: Sequence[Vectors],
        weights: ndarray,
        excluded: tuple[ndarray, ndarray],
        allowed: ndarray,
        popular: ndarray,
        count: int,
        reserved: int,
    ) -> ndarray:
        """As :func:`compiled.likeliest`. Returns ``[B, count]``, with -1 where nodes run out."""
        firsts = np.cumsum([0, *(len(retriever.node) for retriever in retrievers)])
        joined = (
            np.stack(
                [
                    retriever.ptr + first
                    for retriever, first in zip(retrievers, firsts, strict=False)
                ]
            ),
            np.concatenate([retriever.node for retriever in retrievers]),
            np.concatenate([retriever.value for retriever in retrievers]),
        )
        out = np.full((len(excluded[0]) - 1, count), -1)
        compiled.likeliest(
            joined, weights, excluded, allowed, popular, reserved, self._slot, self._scratch, out
        )
        return out
