"""Sending the cells that have a new node to the head that was learned for them."""

from collections.abc import Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from tgp_top.estimators.planner import Planner, TermPlanner
from tgp_top.estimators.top_k import Best, top_candidates
from tgp_top.heads.scorer import HeadScorer, split_cells, split_fibres
from tgp_top.routes.filter.scorer import FilterScorer
from tgp_top.tuples.candidates import Excluded
from tgp_top.typing import ModePair, Ranker


class NewNodePlanner(Planner):
    """Answers through one planner for each of a scorer's two heads. Nodes that joined after the
    fit are known only to the second."""

    def __init__(self, scorer: HeadScorer, known: Tensor, targets: Tensor | None) -> None:
        for_new = scorer.for_new
        assert for_new is not None
        super().__init__(scorer, known, for_new.bank.sizes, None, targets)
        self._bank = for_new.bank
        self.old, self.new = (
            TermPlanner(each, known, each.bank.sizes, None, targets) for each in (scorer, for_new)
        )

    @cached_property
    def _old_nodes(self) -> list[Tensor]:
        return [~new[:size] for new, size in zip(self._bank.new, self.old.sizes, strict=True)]

    def score(self, index: Tensor, tolerance: float = 0.0) -> Tensor:
        old, new = (partial(each.score, tolerance=tolerance) for each in (self.old, self.new))
        return split_cells(self._bank, old, new, index)

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return split_fibres(self._bank, self.old.score_all, self.new.score_all, index, mode)

    def tolerance(self, mode: int, given: float | None) -> float:
        return self.old.tolerance(mode, given)

    def is_exhaustive(self, mode: int, k: int, tolerance: float | None) -> bool:
        return self.new.is_exhaustive(mode, k, tolerance)

    def recommend(
        self, index: Tensor, mode: int, k: int, excluded: Excluded, tolerance: float | None
    ) -> Best:
        if self.is_exhaustive(mode, k, tolerance):
            return super().recommend(index, mode, k, excluded, tolerance)
        new, marks = self._bank.has_new(index, mode), self._bank.new[mode]
        new_rows, old_rows = new.nonzero()[:, 0], (~new).nonzero()[:, 0]
        of_old = excluded.of(old_rows)
        # An old query has a shortlist of old nodes, and one of new nodes.
        asked = [
            (self.new, new_rows, excluded.of(new_rows)),
            (self.old, old_rows, of_old.within(self.old.sizes[mode], self._old_nodes[mode])),
            (self.new, old_rows, of_old.within(len(marks), marks)),
        ]
        scores = self._bank.nodes[0].new_full((index.size(1), len(asked), k), -torch.inf)
        nodes = torch.full_like(scores, -1, dtype=torch.long)
        for place, (planner, rows, closed) in enumerate(asked):
            if len(rows) and len(planner.popularity(mode).order(closed.allowed)):
                found = planner.recommend(index[:, rows], mode, k, closed, tolerance)
                scores[rows, place], nodes[rows, place] = found
        return top_candidates(scores.flatten(1), k, nodes.flatten(1))


def planner_for(
    scorer: Ranker,
    known: Tensor,
    sizes: Sequence[int],
    symmetric: ModePair | None,
    targets: Tensor | None = None,
) -> Planner:
    if isinstance(scorer, HeadScorer) and scorer.for_new is not None:
        return NewNodePlanner(scorer, known, targets)
    cls = TermPlanner if isinstance(scorer, FilterScorer | HeadScorer) else Planner
    return cls(scorer, known, sizes, symmetric, targets)
