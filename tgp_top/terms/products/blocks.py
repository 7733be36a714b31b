"""Products along whole fibres, as dense blocks in torch. This path runs on every device."""

import math
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple, cast

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import Queries, TupleSet, expand_ranges
from tgp_top.terms.kernels.base import indicator
from tgp_top.terms.kernels.operators import is_dense_matrix, multiply, work
from tgp_top.terms.products.product import Factors, Product, grouped

_CELLS_AT_ONCE = 2**11


def _read_off(factors: Factors) -> int:
    """How many first factors, diagonals and then a dense matrix, need only a look at some rows."""
    tensors = takewhile(lambda factor: isinstance(factor, Tensor), factors)
    return next((place for place, factor in enumerate(tensors, 1) if is_dense_matrix(factor)), 0)


class Block:
    """Some queries ``[J, B]``, with the dense vectors ``[n, B]`` that their products share."""

    def __init__(self, queries: Tensor, sizes: Sequence[int], like: Tensor) -> None:
        self._queries = queries
        self._sizes = sizes
        self.like = like
        self._near: dict[int, dict[tuple, Tensor]] = {}
        self._spreads: dict[tuple, tuple[Tensor, dict[tuple, Tensor]]] = {}

    def near(self, mode: int, factors: Factors) -> Tensor:
        """An operator's rows at the queries' nodes."""
        nodes = self._queries[mode]
        memo = self._near.setdefault(mode, {})
        if not memo:
            memo[()] = indicator(nodes, self._sizes[mode], self.like.dtype)
        stop = _read_off(factors)
        if stop and factors[:stop] not in memo:
            *scales, matrix = cast(Sequence[Tensor], factors[:stop])
            rows = math.prod((scale[nodes, None] for scale in scales), start=matrix[nodes])
            memo[factors[:stop]] = rows.t().contiguous()
        return multiply(factors, memo[()], True, memo)

    def _spread(self, product: Product, mode: int) -> Tensor:
        """Weights the tuples by their nearness to each query, and adds them up by their node."""
        support = product.support
        count = self._queries.size(1)
        index = product.support.index
        along = None if product.operators[mode] is None else mode
        near = {j: self.near(j, factors) for j, factors in product.given(mode) if factors}
        same = tuple(j for j, factors in product.given(mode) if not factors)
        if same:
            queries = self._queries
            shared = None
            if not near and len(same) < len(queries) - 1:  # Many share, say, their relation.
                distinct = TupleSet(queries[list(same)])
                shared = distinct.inverse
                count = len(distinct)
                queries = queries[:, :count].clone()
                queries[list(same)] = distinct.index
            row, place = support.matching(queries, same)
            weights = support.coefficients[place]
            for j, block in near.items():
                weights = weights * block[index[j, place], row]
            size, cells = (
                (1, row) if along is None else (self._sizes[mode], index[mode, place] * count + row)
            )
            block = weights.new_zeros(size * count).index_add_(0, cells, weights).view(size, count)
            return block if shared is None else block.index_select(1, shared)
        if len(near) == 1:
            [(j, block)] = near.items()
            return support.matrix(along, j, self._sizes) @ block
        block, *rest = (columns.index_select(0, index[j]) for j, columns in near.items())
        for other in rest:
            block *= other
        return support.incidence(along, self._sizes, weighted=True) @ block

    def _shared(self, product: Product, mode: int) -> tuple[Tensor, dict[tuple, Tensor]]:
        key = _spread_key(product, mode)
        if key not in self._spreads:
            self._spreads[key] = self._spread(product, mode), {}
        return self._spreads[key]

    def fibres(self, products: Sequence[Product], mode: int) -> Iterator[tuple[int, Tensor]]:
        """Parts ``[n_mode, B]``, each with the feature that it adds to."""
        for feature, last, gate, members in grouped(products, mode):
            block, memo = self._shared(members[0], mode)
            scale = members[0].scale(self._queries, mode)
            if len(members) > 1 or isinstance(scale, Tensor) or scale != 1:
                block = block * scale
                memo = {}
            for member in members[1:]:
                block += self._shared(member, mode)[0] * member.scale(self._queries, mode)
            block = multiply(last or (), block, memo=memo)
            yield feature, block if gate is None else block * gate[:, None]


def _spread_key(product: Product, mode: int) -> tuple:
    return product.support, product.operators[mode] is None, product.given(mode)


def block_work(products: Sequence[Product], sizes: Sequence[int], mode: int) -> float:
    """What one query costs in a block. Work that products share counts once."""
    steps: dict[tuple, float] = {}
    for feature, last, _, members in grouped(products, mode):
        for product in members:
            key = _spread_key(product, mode)
            given = product.given(mode)
            steps[key] = 4 * sizes[mode]
            same = [sizes[j] for j, factors in given if not factors]
            each = thresholds.LOOKUP_WORK / math.prod(same) if same else len(given) ** 3
            steps[key] += product.support.index.size(1) * each
            for j, factors in given:
                for stop, factor in enumerate(factors):
                    read = stop < _read_off(factors)
                    steps[j, *factors[: stop + 1]] = (
                        4 * factor.shape[-1] if read else work([factor])
                    )
        for start, factor in enumerate(last or ()):
            steps[key if len(members) == 1 else feature, "last", *(last or ())[start:]] = work(
                [factor]
            )
    return sum(steps.values()) + 4 * sizes[mode] * len(products)


class AlongFibre(NamedTuple):
    """A product that acts along one mode of a large table, by a sum or a dense matrix. A cell
    then reads only the tuples of its own fibre, where a block would read those of a whole slice."""

    feature: int
    product: Product
    along: int
    sizes: Sequence[int]

    @staticmethod
    def of(product: Product, sizes: Sequence[int]) -> "AlongFibre | None":
        count = product.support.index.size(1)
        acting = [j for j, factors in enumerate(product.operators) if factors != ()]
        if len(sizes) < 3 or len(acting) != 1 or product.gate or count < thresholds.LARGE_TABLE:
            return None
        factors = product.operators[acting[0]]
        is_plain = factors is None or (len(factors) == 1 and is_dense_matrix(factors[0]))
        is_dense = count >= math.prod(sorted(sizes)[1:]) * thresholds.DENSE_TABLE[1]
        if is_plain and is_dense:
            return AlongFibre(product.feature, product, acting[0], sizes)
        return None

    def fibres(self, queries: Tensor, mode: int) -> Tensor:
        block = Block(queries, self.sizes, self.product.support.coefficients)
        return next(block.fibres([self.product], mode))[1]

    def at(self, queries: Tensor, mode: int, nodes: Tensor) -> Tensor:
        _, support, operators, weight, _ = self.product
        distinct, table = support.fibres(self.along, self.sizes)
        ptr = table.rows.ptr
        parts = []
        for cells in Queries(queries, mode).completed(nodes).index.split(_CELLS_AT_ONCE, 1):
            own = cells[self.along] * self.sizes[self.along]
            asked = cells.index_fill(0, cells.new_tensor(self.along), 0)
            fibre = distinct.find(asked) % table.shape[0]
            row, place = expand_ranges(ptr[fibre], ptr[fibre + 1] - ptr[fibre])
            amounts = table.rows.weight.take(place)
            for matrix in cast(Sequence[Tensor], operators[self.along] or ()):
                amounts *= matrix.take(own.take(row).add_(table.rows.col.take(place)))
            parts.append(amounts.new_zeros(len(own)).index_add_(0, row, amounts))
        return torch.cat(parts).view_as(nodes) * weight
