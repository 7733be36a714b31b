"""The one form in which kernel products and convex fits are computed."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch_geometric.data import Batch

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host, slices
from tgp_top.data import Excluded, Queries, TupleSet, queries_of, swap
from tgp_top.terms.interface import Column, Cost, Terms, Values, block_width
from tgp_top.terms.products.blocks import AlongFibre, Block, block_work
from tgp_top.terms.products.product import DenseTable, LowRank, Product, Scores
from tgp_top.terms.products.ways import Costs
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.vectors import Vectors
from tgp_top.typing import ModePair

Part: TypeAlias = Product | DenseTable | LowRank | Scores


class ProductSum(Terms):
    """Terms that are each a sum of products of kernels, and of tables.

    Args:
        parts: Each adds to one term, and each term has at least one.
        sizes: The nodes of each mode.
        known: The training tuples, or as many others that are like those to be asked for.
        columns: By default they have no titles, and propose nothing.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        sizes: Sequence[int],
        known: Tensor,
        columns: Sequence[Column] = (),
    ) -> None:
        self.parts = parts
        self.sizes = list(sizes)
        self.known = known
        self.columns = columns or [Column("")] * (1 + max(part.feature for part in parts))

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    @cached_property
    def _forms(self) -> list[Part | AlongFibre]:
        return [
            LowRank.of(x, self.sizes) or AlongFibre.of(x, self.sizes) or x
            if isinstance(x, Product)
            else x
            for x in self.parts
        ]

    @cached_property
    def _products(self) -> list[Product]:
        return [form for form in self._forms if isinstance(form, Product)]

    @cached_property
    def _tables(self) -> list[DenseTable | LowRank | Scores | AlongFibre]:
        return [form for form in self._forms if not isinstance(form, Product)]

    @cached_property
    def _costs(self) -> list[Costs]:
        return [Costs(self._products, self.sizes, self.known, j) for j in range(len(self.sizes))]

    def costs(self, mode: int) -> Costs:
        return self._costs[mode]

    def share_costs(self, memo: dict) -> None:
        """With others that are much alike, so that only the first counts its work."""
        for mode, costs in enumerate(self._costs):
            costs.memo = memo.setdefault(mode, {})

    @property
    def _room(self) -> int:
        room = 2 * len(self.columns) * max(self.sizes)
        if not self._products:
            return room
        return max(room + 4 * max(self.sizes), 2 * self.known.size(1) if len(self.sizes) > 2 else 0)

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        way = self.costs(mode).way(count, tolerance)
        along = [x.product for x in self._tables if isinstance(x, AlongFibre)]
        work = way.work + block_work(along, self.sizes, mode)
        return Cost(work, max(1, way.entries) if way.local else 0, self._room, len(self.columns))

    def symmetrized(self, pair: ModePair | None) -> "ProductSum":
        """The mean of each feature at a tuple and at its mirror image. Supports have both."""
        if pair is None:
            return self
        other = {j: sum(pair) - j if j in pair else j for j in range(len(self.sizes))}
        parts: list[Part] = []
        weights: dict[Product, float] = {}
        for part in self.parts:
            if not isinstance(part, Product):
                parts.append(part.symmetrized(pair))
                continue
            turned = part._replace(
                operators=tuple(part.operators[j] for j in other.values()),
                gate=part.gate and (other[part.gate[0]], part.gate[1]),
            )
            for way in (part._replace(weight=1.0), turned._replace(weight=1.0)):
                weights[way] = weights.get(way, 0.0) + part.weight / 2
        parts += [way._replace(weight=weight) for way, weight in weights.items()]
        return ProductSum(parts, self.sizes, self.known)

    def _block(self, index: Tensor) -> Block:
        first = next(part for part in self.parts if isinstance(part, Product))
        return Block(index, self.sizes, first.support.coefficients)

    def _whole(self, queries: Queries) -> list[Tensor]:
        index = queries.index
        parts = [(table.feature, table.fibres(index, queries.mode)) for table in self._tables]
        if self._products:
            parts[:0] = self._block(index).fibres(self._products, queries.mode)
        found: dict[int, Tensor] = {}
        for feature, part in parts:
            found[feature] = found[feature] + part if feature in found else part
        return [found[feature].t() for feature in range(len(self.columns))]

    def _products_at(self, queries: Queries, row: Tensor, node: Tensor, count: int) -> Tensor:
        """``[F, M]``, at about so many nodes of each query. Their ``row`` is in order."""
        costs = self.costs(queries.mode)
        way = costs.way(count, queries.tolerance)
        out = self._products[0].support.coefficients.new_zeros(len(self.columns), len(node))
        ptr = on_host(Excluded(row, node).starts(len(queries)))

        def work(batch: Batch, part: slice) -> ndarray:
            ends = ptr[part.start : part.stop + 1]
            nodes = on_host(node[ends[0] : ends[-1]])
            return batch.cells(way.local, ends - ends[0], nodes, queries.tolerance)

        if way.local:
            local = costs.chains.map(queries, way.entries, work)
            out[list(way.local)] = torch.from_numpy(np.concatenate(local, 1)).to(out)
        rest = [product for product in self._products if product.feature not in way.local]
        for part in slices(len(queries), block_width(self._room, row.device)) if rest else ():
            at = slice(ptr[part.start], ptr[part.stop])
            column = row[at] - part.start
            for feature, block in self._block(queries.index[:, part]).fibres(rest, queries.mode):
                out[feature, at] += block.expand(self.sizes[queries.mode], -1)[node[at], column]
        return out

    def _with_tables(self, products: Tensor | None, queries: Queries, nodes: Tensor) -> Values:
        terms: list[Any] = [0] * len(self.columns) if products is None else list(products)
        for table in self._tables:
            terms[table.feature] += table.at(queries.index, queries.mode, nodes)
        return terms

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        if nodes is None:
            return queries.once(self, lambda: self._whole(queries))
        at = nodes.clamp(min=0)
        if self in queries.memo:
            shape = len(queries), self.sizes[queries.mode]
            return [term.expand(shape).gather(1, at) for term in queries.memo[self]]
        found = None
        if self._products:
            filled = (nodes >= 0).flatten().nonzero()[:, 0]
            width = nodes.size(1)
            found = self._products_at(queries, filled // width, nodes.flatten()[filled], width)
            if len(filled) < nodes.numel():
                found = found.new_zeros(len(found), nodes.numel()).index_copy_(1, filled, found)
            found = found.view(-1, *nodes.shape)
        return self._with_tables(found, queries, at)

    def cells(self, cells: Queries, mode: int | None = None) -> Values:
        """Cells share their query's work, along ``mode`` or else along the cheapest."""
        index = cells.index
        found = None
        if self._products:
            mode, rest = self.grouped(index) if mode is None else (mode, queries_of(index, mode))
            row, order = rest.inverse.sort(stable=True)
            queries = Queries(rest.index, mode, tolerance=cells.tolerance)
            found = self._products_at(queries, row, index[mode, order], len(row) // len(rest))
            found = found[:, order.argsort(), None]
        mode = len(index) - 1 if mode is None else mode
        terms = self._with_tables(found, Queries(index, mode), index[mode, :, None])
        return [term[:, 0] for term in terms]

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        """The variants of one kernel reach much the same nodes, so the first stands for all."""
        first: dict[Hashable, int] = {}
        for feature, column in enumerate(self.columns):
            if column.group is not None:
                first.setdefault(column.group, feature)
        if not is_sparse:
            terms = self.at(queries, None)
            return [Proposal(terms[feature], group) for group, feature in first.items()]
        costs = self.costs(queries.mode)
        first = {group: feature for group, feature in first.items() if feature in costs.sparse}
        if queries.tolerance:
            rough = dict.fromkeys(first.values(), queries.tolerance)
        else:
            rough = costs.proposers(tuple(first.values()))
        groups = [group for group, feature in first.items() if feature in rough]
        if not groups:
            return []

        def work(batch: Batch, _: slice) -> list[Vectors]:
            return [batch.fibre(feature, tolerance) for feature, tolerance in rough.items()]

        entries = costs.way(thresholds.SHORTLIST, queries.tolerance).entries
        found = zip(*costs.chains.map(queries, entries, work, keep=True), strict=True)
        return map(Proposal, map(Vectors.joined, found), groups)

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """What each known tuple adds to each term's products at one cell ``[J]``, ``[F, N]``."""
        block = self._block(nodes[:, None])
        tuples = TupleSet(known)
        out = block.like.new_zeros(len(self.columns), len(tuples) + 1)
        places = {}
        products = (part for part in self.parts if isinstance(part, Product))
        for feature, support, operators, weight, gate in products:
            scale = weight if gate is None else weight * gate[1][nodes[gate[0]]]
            amounts = support.coefficients * scale
            for j, (factors, row) in enumerate(zip(operators, support.index, strict=True)):
                amounts = amounts if factors is None else amounts * block.near(j, factors)[row, 0]
            if support not in places:  # The last place takes what is no known tuple.
                index = support.index
                pair = support.turned
                origin = index if pair is None else swap(index, pair)
                places[support] = tuples.find(origin) % (len(tuples) + 1)
            out[feature].index_add_(0, places[support], amounts)
        return out[:, :-1].index_select(1, tuples.inverse)
