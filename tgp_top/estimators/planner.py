"""The one planner, which answers from a table, from whole fibres or from shortlists."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top._blocks import block_cells
from tgp_top._host import slices
from tgp_top._memory import memory_limit
from tgp_top.estimators.top_k import Best, joined, top_candidates
from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.heads.scorer import HeadScorer
from tgp_top.routes.filter.scorer import FilterScorer
from tgp_top.terms import DenseTable, ProductSum, Request, shortlists
from tgp_top.tuples import Answers, swap
from tgp_top.tuples.candidates import Excluded, NodePopularity
from tgp_top.tuples.sample import unravel
from tgp_top.typing import ModePair, Ranker, Times, TupleScorer

_BATCH_STEP = 32  # Sparse products are fastest on whole cache lines.


class Planner:
    """Answers for any scorer, by scoring whole fibres. What a planner keeps follows from the
    model alone, so threads may share it.

    Args:
        scorer: What the fit made.
        known: The training tuples.
        sizes: The nodes of each mode.
        symmetric: The modes in which a tuple gets the mean of its score and its mirror image's.
        targets: The label or the value of each known tuple.
    """

    repeats = False  # whether known tuples may be recommended, unless a call says otherwise

    def __init__(
        self,
        scorer: Ranker,
        known: Tensor,
        sizes: Sequence[int],
        symmetric: ModePair | None,
        targets: Tensor | None = None,
    ) -> None:
        self._scorer, self._known, self.sizes = scorer, known, list(sizes)
        self._symmetric, self._targets = symmetric, targets
        self._popularity: dict[int, NodePopularity] = {}
        self._answers: dict[int, Answers] = {}

    def with_times(self, index: Tensor, times: "Times | None") -> Tensor:
        """Some tuples or queries as the other methods take them."""
        if times is not None:
            raise ValueError("this model was fitted without times, so a query takes none")
        return index

    def known_answers(self, index: Tensor, mode: int) -> tuple[Tensor, Tensor]:
        """As pairs of a query's place and a node."""
        if mode not in self._answers:
            self._answers[mode] = Answers(self._known, mode)
        return self._answers[mode].of(index)

    def popularity(self, mode: int) -> NodePopularity:
        if mode not in self._popularity:
            self._popularity[mode] = NodePopularity(
                self._known[mode], self.sizes[mode], self._targets
            )
        return self._popularity[mode]

    def batch(self, mode: int) -> int:
        """The queries whose scores are held at once."""
        cells = block_cells(BLOCK_CELLS, self._known.device)
        return _BATCH_STEP * max(1, cells // (_BATCH_STEP * self.sizes[mode]))

    def _both_ways(
        self, score: Callable[[Tensor, int], Tensor], index: Tensor, mode: int
    ) -> Tensor:
        if (pair := self._symmetric) is None:
            return score(index, mode)
        other = sum(pair) - mode if mode in pair else mode
        return (score(index, mode) + score(swap(index, pair), other)) / 2

    def _one_way(self, index: Tensor, mode: int) -> Tensor:
        if isinstance(self._scorer, TupleScorer):
            return self._scorer.score(index)
        parts, score_all = index.split(self.batch(mode), 1), self._scorer.score_all
        return torch.cat([score_all(p, mode).gather(1, p[mode, :, None])[:, 0] for p in parts])

    def score(self, index: Tensor, tolerance: float = 0.0) -> Tensor:
        return self._both_ways(self._one_way, index, self.sizes.index(min(self.sizes)))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return self._both_ways(self._scorer.score_all, index, mode)

    def tolerance(self, mode: int, given: float | None) -> float:
        """The one that :meth:`recommend` uses."""
        return given or 0.0

    def is_exhaustive(self, mode: int, k: int, tolerance: float | None) -> bool:
        """Whether :meth:`recommend` looks at every candidate."""
        return True

    def recommend(
        self, index: Tensor, mode: int, k: int, excluded: Excluded, tolerance: float | None
    ) -> Best:
        parts = []
        for rows in slices(index.size(1), self.batch(mode)):
            scores = self.score_all(index[:, rows], mode)
            closed = excluded.part(rows).mask(*scores.shape)
            parts.append(top_candidates(scores.masked_fill_(closed, -math.inf), k))
        return joined(parts)

    def best_among(self, index: Tensor, mode: int, nodes: Tensor, k: int, tolerance: float) -> Best:
        """The best of some nodes ``[B, m]`` for each query. A node of -1 is none."""
        row, place = (nodes >= 0).nonzero().t()
        cells = index[:, row]
        cells[mode] = nodes[row, place]
        found = self.score(cells, tolerance) if len(row) else torch.empty(0, device=row.device)
        scores = found.new_full(nodes.shape, -math.inf).index_put_((row, place), found)
        scores, order = scores.sort(descending=True, stable=True)  # Ties stay in the given order.
        scores, nodes = pad(scores, (0, k), value=-math.inf), pad(nodes.gather(1, order), (0, k))
        return scores[:, :k], nodes[:, :k].where(scores[:, :k] > -math.inf, -1)


def shortlist_length(k: int, tolerance: float | None) -> float:
    """How many candidates of a query are scored. A hundredth of the tolerance gives ten times."""
    if tolerance == 0:
        return math.inf
    factor = math.sqrt(thresholds.TOLERANCE / (tolerance or thresholds.TOLERANCE))
    return k + math.ceil(factor * max(thresholds.SHORTLIST, 4 * k))


class TermPlanner(Planner):
    """For a sum of products, with or without a head, which needs terms only at some cells."""

    _scorer: FilterScorer | HeadScorer
    table: Tensor | None = None

    @cached_property
    def terms(self) -> ProductSum:
        if isinstance(self._scorer, HeadScorer):
            return self._scorer.bank.as_sum
        return self._scorer.as_sum.symmetrized(self._symmetric)

    @cached_property
    def _tolerances(self) -> dict[int, float]:
        return {}

    @cached_property
    def _retrievers(self) -> dict[int, float]:
        return self._scorer.retrievers() if isinstance(self._scorer, HeadScorer) else {0: 1.0}

    def _scores(self, terms: Tensor, cells: Sequence[Tensor]) -> Tensor:
        if isinstance(self._scorer, HeadScorer):
            return self._scorer.of_terms(terms, cells)
        return terms[0]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        if self.table is not None:
            return DenseTable(0, self.table).fibres(index, mode).t().contiguous()
        return self.terms.score_all(index, mode, self._scores)

    def _tabulate(self, index: Tensor, tolerance: float) -> None:
        """Makes the table of all scores, if these tuples would take much of that work anyway."""
        cells, device = math.prod(self.sizes), index.device
        least = min(self.terms.costs(j).in_blocks for j in range(len(self.sizes)))
        fits = 4 * cells <= thresholds.TABLE_MEMORY * memory_limit(device)
        if not fits or least * index.size(1) < thresholds.TABLE_WORK:
            return
        mode, queries = self.terms.queries_of(index)
        asked = len(queries) * self.terms.work(mode, index.size(1) // len(queries), tolerance)
        whole = cells * self.terms.work(mode, self.sizes[mode]) / self.sizes[mode]
        whole += cells * thresholds.HEAD_WORK * self.terms.num_features
        if asked >= max(thresholds.TABLE_WORK, thresholds.TABLE_SHARE * whole):
            shape = [1 if j == mode else size for j, size in enumerate(self.sizes)]
            every = unravel(torch.arange(math.prod(shape), device=device), shape)
            table = self.score_all(every, mode)
            self.table = table.view(*shape[:mode], *shape[mode + 1 :], -1).movedim(-1, mode)

    def score(self, index: Tensor, tolerance: float = 0.0) -> Tensor:
        if self.table is None:
            self._tabulate(index, tolerance)
        if self.table is not None:
            return self.table[tuple(index)]
        return self._scores(self.terms.cells(index, tolerance), list(index))

    def _from_shortlists(self, request: Request, k: int) -> Best:
        parts = []
        for rows, found in shortlists(self.terms, request):
            scores = self._scores(found.terms, found.cells(request.queries[:, rows], request.mode))
            scores.masked_fill_(found.nodes < 0, -math.inf)
            parts.append(top_candidates(scores, k, found.nodes))
        return joined(parts)

    def _safe_tolerance(self, mode: int) -> float:
        """Zero if exact terms are cheap enough. Otherwise the largest tolerance whose answers to
        some trial queries hardly change at a tenth of it: thinly spread evidence needs a small one.
        """
        costs, count = self.terms.costs(mode), min(self.sizes[mode], 10 + thresholds.SHORTLIST)
        headed = isinstance(self._scorer, HeadScorer)
        enough = thresholds.EXACT_QUERY_WORK if headed else thresholds.CHEAP_QUERY
        if (first := self.terms.tolerance(mode, count, enough)) == 0:
            return 0.0
        excluded = Excluded(*Answers(self._known, mode).of(costs.trials))
        picking = excluded, self.popularity(mode), self._retrievers
        request = Request(costs.trials, mode, count, *picking, first)
        scores, nodes = self._from_shortlists(request, 10)
        while request.tolerance > thresholds.LEAST_TOLERANCE:
            if not costs.way(count, request.tolerance).local:
                break
            finer = request._replace(tolerance=request.tolerance / 10)
            closer, others = self._from_shortlists(finer, 10)
            tied = torch.isclose(scores, closer[:, -1:], rtol=1e-4, atol=0)
            kept = (nodes[:, :, None] == others[:, None]).any(2) | tied
            if kept.float().mean() >= thresholds.AGREEMENT:
                return request.tolerance
            request, scores, nodes = finer, closer, others
        return 0.0

    def tolerance(self, mode: int, given: float | None) -> float:
        if given is None and mode not in self._tolerances:
            self._tolerances[mode] = self._safe_tolerance(mode)
        return self._tolerances[mode] if given is None else given

    def is_exhaustive(self, mode: int, k: int, tolerance: float | None) -> bool:
        count = shortlist_length(k, tolerance)
        if thresholds.WHOLE_SHORTLISTS * count > self.sizes[mode]:
            return True
        if math.prod(self.sizes) <= thresholds.WHOLE_CELLS:
            return True
        # With no head to save, a block has every score already.
        way = self.terms.costs(mode).way(int(count), self.tolerance(mode, tolerance))
        return not way.local and not isinstance(self._scorer, HeadScorer)

    def recommend(
        self, index: Tensor, mode: int, k: int, excluded: Excluded, tolerance: float | None
    ) -> Best:
        if self.is_exhaustive(mode, k, tolerance):
            return super().recommend(index, mode, k, excluded, tolerance)
        count, chosen = int(shortlist_length(k, tolerance)), self.tolerance(mode, tolerance)
        picking = excluded, self.popularity(mode), self._retrievers
        return self._from_shortlists(Request(index, mode, count, *picking, chosen), k)
