"""The one form in which every model's terms are computed."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._blocks import block_cells
from tgp_top._host import on_host, slices
from tgp_top.paths.walks import TERMS, Walks
from tgp_top.terms.blocks import Block
from tgp_top.terms.products import Product
from tgp_top.terms.tables import DenseTable, LowRank
from tgp_top.terms.ways import Costs, Way, may_be_local
from tgp_top.tuples.candidates import Excluded
from tgp_top.tuples.sets import TupleSet, queries_of, swap
from tgp_top.typing import ModePair

if TYPE_CHECKING:
    from tgp_top.terms.local import Batch

# A block has about this many numbers, and between these numbers of queries.
_BLOCK_CELLS, _WIDTHS = 2**25, (4, 128)


class Walked(NamedTuple):
    """The features that are the terms of typed paths."""

    first: int
    walks: Walks
    nodes: Sequence[Tensor]  # what a head reads of each mode's nodes, beside all features

    @property
    def features(self) -> slice:
        return slice(self.first, self.first + 2 * len(TERMS))


class ProductSum:
    """Features, each a sum of products of kernels, and of tables; or a term of typed paths.

    Threads may share it, since what it keeps follows from its arguments alone.

    Args:
        parts: Each adds to one feature, and each feature has at least one.
        sizes: The nodes of each mode.
        known: The training tuples, or as many others that are like those to be asked for.
        walked: The features that have no parts.
    """

    def __init__(
        self,
        parts: Sequence[Product | DenseTable | LowRank],
        sizes: Sequence[int],
        known: Tensor,
        walked: Walked | None = None,
    ) -> None:
        self.parts, self.sizes, self._known = parts, list(sizes), known
        self.walked, last = walked, max(part.feature for part in parts)
        self.num_features = max(1 + last, walked.features.stop if walked else 0)
        first = parts[0]
        self._like = first.support.coefficients if isinstance(first, Product) else first.like
        self._costs: dict[int, Costs] = {}

    def __reduce__(self) -> tuple:
        return ProductSum, (self.parts, self.sizes, self._known, self.walked)

    @cached_property
    def _forms(self) -> list[Product | DenseTable | LowRank]:
        return [(isinstance(x, Product) and LowRank.of(x, self.sizes)) or x for x in self.parts]

    @property
    def _products(self) -> list[Product]:
        return [form for form in self._forms if isinstance(form, Product)]

    @property
    def tables(self) -> list[DenseTable | LowRank]:
        return [form for form in self._forms if not isinstance(form, Product)]

    def costs(self, mode: int) -> Costs:
        if mode not in self._costs:
            self._costs[mode] = Costs(self._products, self.sizes, self._known, mode)
        return self._costs[mode]

    def work(self, mode: int, count: int, tolerance: float = 0.0) -> float:
        """What a query with so many cells costs."""
        walks = self.walked.walks.work(mode) if self.walked else 0.0
        return self.costs(mode).way(count, tolerance).work + walks

    def _walks_sparsely(self, mode: int) -> bool:
        many = self.sizes[mode] > thresholds.KERNEL_ENTITIES and may_be_local(self._like)
        return many and self.walked is not None and mode in self.walked.walks.modes[:2]

    def is_local(self, mode: int, count: int, tolerance: float) -> bool:
        """Whether sparse vectors pick a shortlist. Walks give those, but not of relations."""
        if self.walked and mode not in self.walked.walks.modes[:2]:
            return False
        return self._walks_sparsely(mode) or bool(self.costs(mode).way(count, tolerance).local)

    def tolerance(
        self, mode: int, count: int, enough: float = thresholds.EXACT_QUERY_WORK
    ) -> float:
        """Zero, unless exact terms take more than ``enough`` work and sparse vectors can help."""
        if self.work(mode, count) <= enough:
            return 0.0
        return (
            thresholds.TOLERANCE if self.costs(mode).way(count, thresholds.TOLERANCE).local else 0.0
        )

    @property
    def width(self) -> int:
        """The queries of one block."""
        tuples = self._known.size(1) * (len(self.sizes) > 2)
        cells = max((4 + 2 * self.num_features) * max(self.sizes), 2 * tuples)
        room = block_cells(_BLOCK_CELLS, self._known.device) // cells
        return max(_WIDTHS[0], min(_WIDTHS[1], room // 16 * 16 or room))

    def symmetrized(self, pair: ModePair | None) -> "ProductSum":
        """The mean of each feature at a tuple and at its mirror image. Supports have both."""
        if pair is None:
            return self
        other = {j: sum(pair) - j if j in pair else j for j in range(len(self.sizes))}
        parts: list[Product | DenseTable | LowRank] = []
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
        return ProductSum(parts, self.sizes, self._known)

    def _fibres(
        self, queries: Tensor, mode: int, skip: Sequence[int] = ()
    ) -> Iterator[tuple[int, Tensor]]:
        products = [product for product in self._products if product.feature not in skip]
        return Block(queries, self.sizes, self._like).fibres(products, mode)

    def _unwalked(self, queries: Tensor, mode: int) -> dict[int, Tensor]:
        tables = ((table.feature, table.fibres(queries, mode)) for table in self.tables)
        found: dict[int, Tensor] = {}
        for feature, part in (*self._fibres(queries, mode), *tables):
            found[feature] = found[feature] + part if feature in found else part
        return found

    def whole(self, queries: Tensor, mode: int) -> list[Tensor]:
        """Each feature, ``[n_mode, B]``."""
        found = self._unwalked(queries, mode)
        if self.walked:
            terms = self.walked.walks.fibres(queries, mode).to(self._like)
            found.update(enumerate(terms, self.walked.first))
        return [found[f].expand(self.sizes[mode], -1) for f in range(self.num_features)]

    def fibres(self, queries: Tensor, mode: int) -> Tensor:
        """The features at every completion of one block of queries, ``[F, n_mode, B]``."""
        return torch.stack(self.whole(queries, mode))

    def score_all(
        self, queries: Tensor, mode: int, head: Callable[[Tensor, Sequence[Tensor]], Tensor]
    ) -> Tensor:
        """``[B, n_mode]``, from a function of the features at some cells and of their nodes."""
        if self._walks_sparsely(mode):
            return self._score_distinct(queries, mode, head)
        nodes, parts = torch.arange(self.sizes[mode], device=queries.device)[:, None], []
        for block in queries.split(self.width, 1):
            cells = [nodes if j == mode else row[None] for j, row in enumerate(block)]
            parts.append(head(self.fibres(block, mode), cells).t())
        return torch.cat(parts)

    def _score_distinct(
        self, queries: Tensor, mode: int, head: Callable[[Tensor, Sequence[Tensor]], Tensor]
    ) -> Tensor:
        from tgp_top.terms.distinct import hashes, score_distinct  # It imports numba.

        walked = self.walked
        assert walked is not None
        keys = hashes([*walked.nodes[mode][:, :, None]], np.zeros((self.sizes[mode], 1), np.uint64))
        given, distinct = (keys, walked.walks, walked.features, head), TupleSet(queries)
        blocks = distinct.index.split(3 * self.width, 1)  # Few of the features are dense.
        parts = [score_distinct(x, mode, self._unwalked(x, mode), *given) for x in blocks]
        return torch.cat(parts)[distinct.inverse]

    def products_at(
        self,
        queries: Tensor,
        mode: int,
        row: Tensor,
        node: Tensor,
        way: Way,
        local: list[np.ndarray],
    ) -> Tensor:
        """``[F, M]`` without tables and paths, from the features that were computed locally."""
        out = self._like.new_zeros(self.num_features, len(node))
        if way.local:
            out[list(way.local)] = torch.from_numpy(np.concatenate(local, 1))
        if any(product.feature not in way.local for product in self._products):
            ends = Excluded(row, node).starts(queries.size(1)).tolist()
            for part in slices(queries.size(1), self.width):
                at = slice(ends[part.start], ends[part.stop])
                column = row[at] - part.start
                for feature, block in self._fibres(queries[:, part], mode, way.local):
                    out[feature, at] += block.expand(self.sizes[mode], -1)[node[at], column]
        return out

    def queries_of(self, index: Tensor) -> tuple[int, TupleSet]:
        """The mode along which some cells cost least, and their queries."""
        found = [queries_of(index, mode) for mode in range(len(self.sizes))]
        work = [len(queries) * self.costs(j).in_blocks for j, queries in enumerate(found)]
        # Each mode has its own preparations, so calls that are much alike should take the same.
        mode = max(j for j, each in enumerate(work) if each <= 1.5 * min(work))
        return mode, found[mode]

    def cells(self, index: Tensor, tolerance: float = 0.0, mode: int | None = None) -> Tensor:
        """The features at some cells ``[J, M]``, as ``[F, M]``. Cells share their query's work.

        Sparse vectors pass nothing along an edge that would carry less than ``tolerance`` of it.
        """
        mode, queries = self.queries_of(index) if mode is None else (mode, queries_of(index, mode))
        (row, order), local = queries.inverse.sort(stable=True), []
        node, each = index[mode, order], index.size(1) // len(queries)
        if (way := self.costs(mode).way(each, tolerance)).local:
            ptr, nodes = on_host(Excluded(row, node).starts(len(queries))), on_host(node)

            def work(batch: "Batch", part: slice) -> np.ndarray:
                ends = ptr[part.start : part.stop + 1]
                return batch.cells(way.local, ends - ends[0], nodes[ends[0] : ends[-1]], tolerance)

            local = self.costs(mode).chains.map(queries.index, way.entries, work)
        out = self.products_at(queries.index, mode, row, node, way, local)[:, order.argsort()]
        for table in self.tables:
            out[table.feature] += table.at(index, mode, index[mode, :, None])[:, 0]
        if self.walked:
            out[self.walked.features] = self.walked.walks.cells(index).to(out)
        return out

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """What each known tuple adds to each feature's products at one cell ``[J]``, ``[F, N]``."""
        block, tuples = Block(nodes[:, None], self.sizes, self._like), TupleSet(known)
        out, places = self._like.new_zeros(self.num_features, len(tuples) + 1), {}
        products = (part for part in self.parts if isinstance(part, Product))
        for feature, support, operators, weight, gate in products:
            scale = weight if gate is None else weight * gate[1][nodes[gate[0]]]
            amounts = support.coefficients * scale
            for j, (factors, row) in enumerate(zip(operators, support.index, strict=True)):
                amounts = amounts if factors is None else amounts * block.near(j, factors)[row, 0]
            if support not in places:  # The last place takes what is no known tuple.
                index, pair = support.index, support.turned
                origin = index if pair is None else swap(index, pair)
                places[support] = tuples.find(origin) % (len(tuples) + 1)
            out[feature].index_add_(0, places[support], amounts)
        return out[:, :-1].index_select(1, tuples.inverse)
