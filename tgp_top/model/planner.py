"""The one planner, which answers from a table, from whole fibres or from shortlists."""

import math
import sys
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._memory import memory_limit
from tgp_top.data import Excluded, KnownTuples, Queries, TupleSet, all_queries
from tgp_top.terms import (
    DenseTable,
    ProductSum,
    Terms,
    best_answers,
    score_cells,
    score_fibres,
    trial_queries,
)

Best = tuple[Tensor, Tensor]  # scores and nodes, [B, k]


class Planner:
    """Chooses the cheapest way to a scorer's answers. What it keeps follows from the model alone,
    so threads may share it."""

    def __init__(self, scorer: Terms, known: KnownTuples, effort: float = 1.0) -> None:
        self.effort = effort
        self.scorer = scorer
        self.known = known
        self.table: Terms | None = None  # of all scores
        self._tolerances: dict[int, float] = {}

    def _is_table_worth(self, cells: Queries) -> bool:
        """Whether these cells would take much of the work of all."""
        scorer = self.scorer
        total = math.prod(scorer.sizes)
        if cells.time is not None:
            return False
        if 4 * total > thresholds.TABLE_MEMORY * memory_limit(cells.index.device):
            return False
        fibres = [scorer.cost(mode, size) for mode, size in enumerate(scorer.sizes)]
        if min(cost.work for cost in fibres) * len(cells) < thresholds.TABLE_WORK:
            return False
        mode, queries = scorer.grouped(cells.index)
        asked = len(queries) * scorer.cost(mode, len(cells) // len(queries), cells.tolerance).work
        each = fibres[mode].work / scorer.sizes[mode] + thresholds.HEAD_WORK * fibres[mode].columns
        return asked >= max(thresholds.TABLE_WORK, thresholds.TABLE_SHARE * total * each)

    def score(self, cells: Queries) -> Tensor:
        if self.table is None and self._is_table_worth(cells):
            sizes = self.scorer.sizes
            mode = self.scorer.grouped(cells.index)[0]
            scores = self.score_all(Queries(all_queries(sizes, mode, cells.index.device), mode))
            table = scores.view(*sizes[:mode], *sizes[mode + 1 :], -1).movedim(-1, mode)
            self.table = ProductSum([DenseTable(0, table)], sizes, cells.index[:, :0])
        return score_cells(self.table or self.scorer, cells)

    def score_all(self, queries: Queries) -> Tensor:
        if queries.time is None and self.scorer.cost(queries.mode, sys.maxsize).entries:
            distinct = TupleSet(queries.index)  # Sparse terms make each query dear.
            once = Queries(distinct.index, queries.mode)
            return score_fibres(self.table or self.scorer, once)[distinct.inverse]
        return score_fibres(self.table or self.scorer, queries)

    def cheapest_mode(self, modes: Iterable[int]) -> int:
        """The one along which all cells cost least."""
        sizes = self.scorer.sizes
        return min(modes, key=lambda j: (1 + self.scorer.cost(j, sizes[j]).work) / sizes[j])

    def shortlist_length(self, k: int, tolerance: float | None) -> int:
        """How many candidates of a query are scored: ten times at a hundredth the tolerance."""
        if tolerance == 0:
            return sys.maxsize
        factor = math.sqrt(self.effort * thresholds.TOLERANCE / (tolerance or thresholds.TOLERANCE))
        return k + math.ceil(factor * max(thresholds.SHORTLIST, 4 * k))

    def _has_head(self, mode: int) -> bool:
        return self.scorer.cost(mode, self.scorer.sizes[mode]).columns > 1

    def _safe_tolerance(self, mode: int) -> float:
        """Zero if exact terms are cheap enough. Otherwise the largest tolerance whose answers to
        some trial queries hardly change at a tenth of it: thinly spread evidence needs a small one.
        """
        length = min(self.scorer.sizes[mode], 10 + thresholds.SHORTLIST)
        enough = (
            thresholds.EXACT_QUERY_WORK if self._has_head(mode) else thresholds.EXACT_CONVEX_WORK
        )
        tolerance = self.scorer.tolerance(mode, length, enough)
        if tolerance == 0:
            return 0.0
        trials = self.known.queries(trial_queries(self.known.index, mode), mode)
        trials.closed = Excluded(*self.known.answers(trials))

        def answers(tolerance: float) -> Best:
            asked = replace(trials, tolerance=tolerance)
            return best_answers(self.scorer, asked, 10, length, self.known)

        scores, nodes = answers(tolerance)
        while tolerance > thresholds.LEAST_TOLERANCE:
            if not self.scorer.cost(mode, length, tolerance).entries:
                break
            closer, others = answers(tolerance / 10)
            tied = torch.isclose(scores, closer[:, -1:], rtol=1e-4, atol=0)
            kept = (nodes[:, :, None] == others[:, None]).any(2) | tied
            if kept.float().mean() >= thresholds.AGREEMENT:
                return tolerance
            tolerance /= 10
            scores = closer
            nodes = others
        return 0.0

    def tolerance(self, mode: int, given: float | None) -> float:
        """The one that :meth:`recommend` uses."""
        if given is None and mode not in self._tolerances:
            self._tolerances[mode] = self._safe_tolerance(mode)
        return self._tolerances[mode] if given is None else given

    def is_exhaustive(self, queries: Queries, k: int, tolerance: float | None) -> bool:
        """Whether :meth:`recommend` looks at every candidate."""
        mode = queries.mode
        length = self.shortlist_length(k, tolerance)
        if thresholds.WHOLE_SHORTLISTS * length > self.scorer.sizes[mode]:
            return True
        if queries.time is None and math.prod(self.scorer.sizes) <= thresholds.WHOLE_CELLS:
            return True
        # With no head to save, a block has every score already.
        cost = self.scorer.cost(mode, length, self.tolerance(mode, tolerance))
        return not cost.entries and not self._has_head(mode)

    def recommend(self, queries: Queries, k: int, tolerance: float | None) -> Best:
        if self.is_exhaustive(queries, k, tolerance):
            return best_answers(self.table or self.scorer, queries, k, None, self.known)
        asked = replace(queries, tolerance=self.tolerance(queries.mode, tolerance))
        return best_answers(self.scorer, asked, k, self.shortlist_length(k, tolerance), self.known)

    def most_popular(self, queries: Queries, k: int, tolerance: float | None) -> Best:
        """The ``k`` most popular open nodes of each query, in the order of their scores."""
        assert queries.closed is not None
        popularity = self.known.popularity(queries.mode, self.scorer.sizes[queries.mode])
        nodes = popularity.best(len(queries), k, queries.closed)
        asked = replace(queries, tolerance=self.tolerance(queries.mode, tolerance))
        scores = self.score(asked.completed(nodes)).view_as(nodes).where(nodes >= 0, -math.inf)
        scores, order = scores.sort(descending=True, stable=True)
        return scores, nodes.gather(1, order)
