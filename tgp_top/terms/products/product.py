"""One product: a sparse tensor times one operator a mode.

At the cell ``i`` it is ``weight * sum_t c_t * prod_j K_j[i_j, t_j]``, over the tuples ``t`` of its
support.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from tgp_top._host import block_cells
from tgp_top.data import Queries, TupleSet, expand_ranges, queries_of, swap
from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.terms.kernels.operators import Factor, Sparse, is_dense_matrix, multiply
from tgp_top.typing import ModePair, Ranker, TupleScorer

Factors = tuple[Factor, ...]


@dataclass(eq=False)
class Support:
    """Tuples with a coefficient each: what a term spreads over the other cells."""

    index: Tensor  # [J, N]
    coefficients: Tensor
    turned: ModePair | None = None  # the modes in which these are the known tuples turned round
    _matrices: dict[tuple, Sparse] = field(default_factory=dict, init=False)
    _fibres: dict[int, tuple[TupleSet, Sparse]] = field(default_factory=dict, init=False)
    _groups: dict[tuple, tuple[TupleSet, Tensor, Tensor, Tensor]] = field(
        default_factory=dict, init=False
    )

    def matching(self, queries: Tensor, modes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The tuples that agree with each query in some modes, as the places of both."""
        if modes not in self._groups:
            groups = TupleSet(self.index[list(modes)])
            count = torch.bincount(groups.inverse, minlength=len(groups) + 1)
            order = groups.inverse.argsort(stable=True)
            self._groups[modes] = groups, order, count.cumsum(0) - count, count
        groups, order, start, count = self._groups[modes]
        group = groups.find(queries[list(modes)])  # -1 picks the last count, which is 0.
        row, place = expand_ranges(start[group], count[group])
        return row, order[place]

    def fibres(self, mode: int, sizes: Sequence[int]) -> tuple[TupleSet, Sparse]:
        """The distinct queries along a mode, and the coefficients in a row for each. One more
        row is empty."""
        if mode not in self._fibres:
            queries = queries_of(self.index, mode)
            shape = len(queries) + 1, sizes[mode]
            rows = Sparse.of(queries.inverse, self.index[mode], self.coefficients, shape)
            self._fibres[mode] = queries, rows
        return self._fibres[mode]

    def matrix(self, rows: int | None, columns: int | None, sizes: Sequence[int]) -> Sparse:
        """The coefficients by their nodes in two modes. ``None`` adds over the nodes."""
        if (rows, columns) not in self._matrices:
            ends = [self.index[0] * 0 if j is None else self.index[j] for j in (rows, columns)]
            shape = [1 if j is None else sizes[j] for j in (rows, columns)]
            values = self.coefficients
            if len(self.index) > 2 or None in (rows, columns):
                cells = TupleSet(torch.stack(ends))
                ends = list(cells.index)
                values = values.new_zeros(len(cells)).index_add_(0, cells.inverse, values)
            self._matrices[rows, columns] = Sparse.of(ends[0], ends[1], values, shape)
        return self._matrices[rows, columns]

    def incidence(self, mode: int | None, sizes: Sequence[int], *, weighted: bool) -> Sparse:
        """A row for each node of a mode and a column for each tuple, with its coefficient or 1."""
        key = ("tuples", mode, weighted)
        if key not in self._matrices:
            tuples = torch.arange(self.index.size(1), device=self.index.device)
            self._matrices[key] = Sparse.of(
                tuples * 0 if mode is None else self.index[mode],
                tuples,
                self.coefficients if weighted else torch.ones_like(self.coefficients),
                (1 if mode is None else sizes[mode], len(tuples)),
            )
        return self._matrices[key]


class Product(NamedTuple):
    """A part of one feature."""

    feature: int
    support: Support
    operators: tuple[Factors | None, ...]  # no factor is the identity, and `None` is all ones
    weight: float = 1.0
    gate: tuple[int, Tensor] | None = None  # a mode, and a factor for each of its nodes

    def given(self, mode: int) -> tuple[tuple[int, Factors], ...]:
        """The operators through which a query along ``mode`` reaches the tuples."""
        return tuple((j, o) for j, o in enumerate(self.operators) if j != mode and o is not None)

    def scale(self, queries: Tensor, mode: int) -> Tensor | float:
        """Its weight for each query."""
        if self.gate is None or self.gate[0] == mode:
            return self.weight
        return self.gate[1][queries[self.gate[0]]] * self.weight


class Group(NamedTuple):
    """The products of one feature that end alike along some mode, and so share that work."""

    feature: int
    last: Factors | None
    gate: Tensor | None  # on the nodes of that mode
    members: tuple[Product, ...]


def grouped(products: Iterable[Product], mode: int) -> list[Group]:
    found: dict[tuple, list[Product]] = {}
    for product in products:
        gate = product.gate[1] if product.gate and product.gate[0] == mode else None
        found.setdefault((product.feature, product.operators[mode], gate), []).append(product)
    return [Group(key[0], key[1], key[2], tuple(members)) for key, members in found.items()]


_PIECE_CELLS = 2**19
# A matrix product does about this many multiply-adds in the time of one with gathered rows.
_GATHER_COST = 16


class DenseTable(NamedTuple):
    """A value for every cell."""

    feature: int
    values: Tensor

    def symmetrized(self, pair: ModePair) -> "DenseTable":
        return DenseTable(self.feature, (self.values + self.values.transpose(*pair)) / 2)

    def fibres(self, queries: Tensor, mode: int) -> Tensor:
        given = tuple(row for j, row in enumerate(queries) if j != mode)
        rows = self.values.movedim(mode, -1)[given]
        return (rows if given else rows.repeat(queries.size(1), 1)).t()

    def at(self, queries: Tensor, mode: int, nodes: Tensor) -> Tensor:
        return self.values[tuple(nodes if j == mode else x[:, None] for j, x in enumerate(queries))]


class Scores(NamedTuple):
    """The scores of any model that ranks, such as a baseline."""

    feature: int
    ranker: Ranker
    sizes: Sequence[int]
    symmetric: ModePair | None = None  # there, a tuple gets the mean with its mirror image

    def symmetrized(self, pair: ModePair) -> "Scores":
        return self._replace(symmetric=pair)

    def _both_ways(
        self, score: Callable[[Tensor, int], Tensor], index: Tensor, mode: int
    ) -> Tensor:
        pair = self.symmetric
        if pair is None:
            return score(index, mode)
        other = sum(pair) - mode if mode in pair else mode
        return (score(index, mode) + score(swap(index, pair), other)) / 2

    def _of_cells(self, index: Tensor, mode: int) -> Tensor:
        if isinstance(self.ranker, TupleScorer):
            return self.ranker.score(index)
        parts = index.split(max(1, block_cells(BLOCK_CELLS, index.device) // self.sizes[mode]), 1)
        fibres = ((self.ranker.score_all(part, mode), part[mode, :, None]) for part in parts)
        return torch.cat([scores.gather(1, nodes)[:, 0] for scores, nodes in fibres])

    def fibres(self, queries: Tensor, mode: int) -> Tensor:
        return self._both_ways(self.ranker.score_all, queries, mode).t()

    def at(self, queries: Tensor, mode: int, nodes: Tensor) -> Tensor:
        cells = Queries(queries, mode).completed(nodes).index
        smallest = self.sizes.index(min(self.sizes))
        return self._both_ways(self._of_cells, cells, smallest).view_as(nodes)


class LowRank(NamedTuple):
    """``sum_r prod_j factors[j][i_j, r]``. A factor with one row is the same for every node."""

    feature: int
    factors: Sequence[Tensor]

    @staticmethod
    def of(product: Product, sizes: Sequence[int]) -> "LowRank | None":
        """The product in this form, if it varies along one mode or has a low-rank operator."""
        support = product.support
        like = product.support.coefficients
        acting = {j: o for j, o in enumerate(product.operators) if o is not None}
        factors = [like.new_ones(1, 1) for _ in sizes]
        thin = [j for j, o in acting.items() if len(o) == 2 and all(map(is_dense_matrix, o))]
        if not acting:
            factors[0] = factors[0] * like.sum()
        elif len(acting) == 1:
            [(j, operator)] = acting.items()
            sums = like.new_zeros(sizes[j], 1).index_add_(0, support.index[j], like[:, None])
            factors[j] = multiply(operator, sums)
        elif len(sizes) == 2 and thin and not acting[1 - thin[0]]:
            j = thin[0]
            left, right = acting[j]
            assert isinstance(left, Tensor) and isinstance(right, Tensor)
            factors[j] = left
            factors[1 - j] = support.matrix(1 - j, j, sizes) @ right.t()
        else:
            return None
        if product.weight != 1:
            factors[0] = factors[0] * product.weight
        if product.gate is not None:
            factors[product.gate[0]] = factors[product.gate[0]] * product.gate[1][:, None]
        return LowRank(product.feature, factors)

    def symmetrized(self, pair: ModePair) -> "LowRank":
        """The mean with its mirror image, which has twice the rank."""
        turned = list(self.factors)
        turned[pair[0]], turned[pair[1]] = turned[pair[1]], turned[pair[0]]
        both = zip(self.factors, turned, strict=True)
        first, *rest = (torch.cat(torch.broadcast_tensors(*halves), 1) for halves in both)
        return LowRank(self.feature, [first / 2, *rest])

    def _left(self, queries: Tensor, mode: int) -> Tensor:
        given = (
            torch.embedding(factor, row) if len(factor) > 1 else factor
            for j, (factor, row) in enumerate(zip(self.factors, queries, strict=True))
            if j != mode
        )
        right = self.factors[mode]
        return math.prod(given, start=right.new_ones(queries.size(1), right.size(1)))

    def fibres(self, queries: Tensor, mode: int) -> Tensor:
        return self.factors[mode] @ self._left(queries, mode).t()

    def at(self, queries: Tensor, mode: int, nodes: Tensor) -> Tensor:
        right = self.factors[mode]
        if len(right) <= _GATHER_COST * nodes.size(1):
            whole = self._left(queries, mode) @ right.t()
            return whole.gather(1, nodes if len(right) > 1 else nodes * 0)
        step = max(1, block_cells(_PIECE_CELLS, nodes.device) // (nodes.size(1) * right.size(1)))
        return torch.cat(
            [
                torch.embedding(right, part).mul_(self._left(own, mode)[:, None]).sum(2)
                for own, part in zip(queries.split(step, 1), nodes.split(step), strict=True)
            ]
        )
