"""The one choice between dense blocks and sparse vectors, which is made for each feature."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import queries_of
from tgp_top.terms.kernels.operators import is_dense_matrix
from tgp_top.terms.products.blocks import block_work
from tgp_top.terms.products.local import Chains
from tgp_top.terms.products.product import Product
from tgp_top.terms.vectors import Vectors


def may_be_local(like: Tensor) -> bool:
    """The loops take single precision. They serve any device, so all make the same choices."""
    return like.dtype == torch.float32


def trial_queries(known: Tensor, mode: int) -> Tensor:
    """A few typical ones, from some tuples."""
    queries = queries_of(known, mode).index
    middles = torch.arange(1, 2 * thresholds.TRIALS, 2, device=queries.device)
    return queries[:, middles * queries.size(1) // (2 * thresholds.TRIALS)]


class Way(NamedTuple):
    """How to compute the features at some cells of each query."""

    work: float  # for one query
    local: Sequence[int] = ()  # the features that take sparse vectors; the others take blocks
    entries: float = 0.0  # that those handle for one query


class Costs:
    """What products cost along one mode. Local work is counted on a few trial queries, and never
    timed.

    Args:
        products: None of them is a table.
        sizes: The nodes of each mode.
        known: The tuples from which trial queries and their candidates are drawn.
        mode: The mode along which queries run.
    """

    def __init__(
        self, products: Sequence[Product], sizes: Sequence[int], known: Tensor, mode: int
    ) -> None:
        self._products = products
        self._sizes = sizes
        self._known = known
        self._mode = mode
        dense = {
            p.feature for p in products for o in p.operators if any(map(is_dense_matrix, o or ()))
        }
        #: The features that sparse vectors can compute.
        self.sparse = [f for f in dict.fromkeys(p.feature for p in products) if f not in dense]
        self.in_blocks = block_work(products, sizes, mode)
        self.memo: dict[Hashable, Any] = {}

    @cached_property
    def chains(self) -> Chains:
        sparse = [product for product in self._products if product.feature in self.sparse]
        return Chains(sparse, self._sizes, self._mode)

    @cached_property
    def trials(self) -> Tensor:
        return trial_queries(self._known, self._mode)

    def _block(self, features: Iterable[int]) -> float:
        wanted = set(features)
        return block_work(
            [p for p in self._products if p.feature in wanted], self._sizes, self._mode
        )

    def _entries(self, features: Sequence[int], count: int, tolerance: float, most: float) -> float:
        chains = self.chains
        trials = self.trials
        nodes = np.random.default_rng(0).choice(
            on_host(self._known[self._mode]), trials.size(1) * count
        )
        cells = np.arange(trials.size(1) + 1) * count
        return chains.entries(trials, most, lambda x: x.cells(features, cells, nodes, tolerance))

    def is_within(self, feature: int, work: float) -> bool:
        """Whether a feature's exact values on a shortlist take at most this work, by either way."""
        if self._block([feature]) <= work:
            return True
        most = work / thresholds.ENTRY_WORK / 2  # A shortlist has to be found too.
        return (
            feature in self.sparse
            and self._entries([feature], thresholds.SHORTLIST, 0.0, most) <= most
        )

    def price(self, feature: int) -> float:
        """The work of one feature alone on a shortlist, by the way that it takes."""
        if feature not in self.way(thresholds.SHORTLIST, 0.0).local:
            return self._block([feature])
        return thresholds.ENTRY_WORK * self._entries([feature], thresholds.SHORTLIST, 0.0, math.inf)

    def way(self, count: int, tolerance: float) -> Way:
        """The cheapest for about so many cells a query."""
        whole = Way(self.in_blocks)
        few = self._known.size(1) < thresholds.TUPLES_TO_COMPILE
        if (few and self.in_blocks <= thresholds.CHEAP_QUERY) or not self.sparse:
            return whole
        if not may_be_local(self._products[0].support.coefficients):
            return whole
        if count > thresholds.DENSE_SHARE * self._sizes[self._mode]:
            return whole
        listed = 1 if count < 8 else thresholds.SHORTLIST
        key = listed, tolerance
        if key not in self.memo:
            cheap, margin = thresholds.WORTH_COMPILING
            margin = margin if few and self.in_blocks <= cheap else 1
            most = {f: self._block([f]) / thresholds.ENTRY_WORK / margin for f in self.sparse}
            local = [
                f for f in self.sparse if self._entries([f], listed, tolerance, most[f]) <= most[f]
            ]
            entries = self._entries(local, *key, math.inf) if local else 0.0
            rest = self._block({p.feature for p in self._products} - set(local))
            mixed = Way(rest + thresholds.ENTRY_WORK * entries, local, entries)
            is_better = mixed.work * margin < whole.work
            if key[0] == 1 and is_better:  # Or a later call would stall for it.
                self.chains.prepare(local)
            self.memo[key] = mixed if is_better else whole
        return self.memo[key]

    def _fibres(self, feature: int, tolerance: float, most: float) -> Vectors | None:
        """Those of the trial queries, unless each takes more than so many entries."""
        limit = most * self.trials.size(1)
        found = self.chains.run(self.trials, limit, lambda x: x.fibre(feature, tolerance), {})
        return found and found[0]

    def proposers(self, features: tuple[int, ...]) -> dict[int, float]:
        """Those that pick a shortlist, each with its tolerance. One that reaches few nodes is not
        cut short, and its vectors then serve again for its values. Any other has no say if those
        have its best nodes anyway."""
        if features in self.memo:
            return self.memo[features]
        exact = {f: self._fibres(f, 0.0, thresholds.FEW_ENTRIES) for f in features}
        size = self._sizes[self._mode]
        reached = np.concatenate([[], *(x.row * size + x.node for x in exact.values() if x)])
        count, share = thresholds.ALREADY_PROPOSED
        found = {}
        for feature in features:
            if exact[feature]:
                found[feature] = 0.0
                continue
            rough = cast(Vectors, self._fibres(feature, thresholds.ROUGH_TOLERANCE, math.inf))
            row = rough.row
            best = np.lexsort([-rough.value, row])[np.arange(len(row)) - rough.ptr[row] < count]
            if np.isin(row[best] * size + rough.node[best], reached).sum() < share * len(best):
                found[feature] = thresholds.ROUGH_TOLERANCE
        return self.memo.setdefault(features, found)
