"""Answering for a model with times. Here a query has one more row, with the bits of its time."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.estimators.planner import Planner, shortlist_length
from tgp_top.estimators.top_k import Best, top_candidates
from tgp_top.heads.timed_model import TimedScorer
from tgp_top.heads.timed_shortlists import timed_shortlists
from tgp_top.tuples.candidates import Excluded
from tgp_top.typing import Times


class TimedPlanner(Planner):
    """Answers each query from the events before its own time."""

    _scorer: TimedScorer  # type: ignore[assignment]

    def __init__(self, scorer: TimedScorer, sizes: Sequence[int]) -> None:
        none = torch.empty(len(sizes), 0, dtype=torch.long, device=scorer.line.device)
        super().__init__(scorer, none, sizes, None)  # type: ignore[arg-type]
        self.repeats = scorer.repeats

    def with_times(self, index: Tensor, times: "Times | None") -> Tensor:
        ticks = self._scorer.line.ticks(times, index.size(1))
        return torch.cat([index, torch.from_numpy(ticks.view(np.int64)).to(index.device)[None]])

    def split(self, index: Tensor) -> tuple[Tensor, np.ndarray]:
        """The nodes, and the moments."""
        return index[:-1], self._scorer.line.when(on_host(index[-1]).view(np.float64))

    def known_answers(self, index: Tensor, mode: int) -> tuple[Tensor, Tensor]:
        return self._scorer.line.known(*self.split(index), mode)

    def score(self, index: Tensor, tolerance: float = 0.0) -> Tensor:
        return self._scorer.score(*self.split(index))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return self._scorer.score_all(*self.split(index), mode)

    def is_exhaustive(self, mode: int, k: int, tolerance: float | None) -> bool:
        return thresholds.WHOLE_SHORTLISTS * shortlist_length(k, tolerance) > self.sizes[mode]

    def recommend(
        self, index: Tensor, mode: int, k: int, excluded: Excluded, tolerance: float | None
    ) -> Best:
        if self.is_exhaustive(mode, k, tolerance):
            return super().recommend(index, mode, k, excluded, tolerance)
        line, head, length = self._scorer.line, self._scorer.head, shortlist_length(k, tolerance)
        scores, nodes = head.center.new_empty(index.size(1), k), index.new_empty(index.size(1), k)
        for rows, found in timed_shortlists(line, *self.split(index), mode, int(length), excluded):
            each = head(found.terms.flatten(1).t()).view_as(found.nodes)
            each.masked_fill_(found.nodes < 0, -math.inf)
            scores[rows], nodes[rows] = top_candidates(each, k, found.nodes)
        return scores, nodes
