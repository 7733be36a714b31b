"""Nodes that join a type for which the model has no head for new nodes.

Each is scored as a weighted mean of its most similar nodes, which stand in for it.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.estimators.growing_graphs import Piece, Side
from tgp_top.estimators.planner import Planner
from tgp_top.estimators.state import State
from tgp_top.estimators.top_k import Best
from tgp_top.tuples import Answers, TupleSet
from tgp_top.tuples.candidates import Excluded, NodePopularity, as_rows

_NEIGHBORS = 8
_SHARPNESS = 4
_FADE = 0.4
_SAMPLED_QUERIES = 16


def mixing(similarity: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's nearest nodes and their weights, which are zero where none is similar."""
    values, nodes = similarity.topk(min(_NEIGHBORS, similarity.size(1)), dim=1)
    fade = (-_FADE * torch.arange(values.size(1), device=values.device)).exp()
    weights = (values / values[:, :1]) ** _SHARPNESS * fade
    missing = (0, _NEIGHBORS - values.size(1))
    return pad(nodes, missing), pad((weights / weights.sum(1, keepdim=True)).nan_to_num(), missing)


def stand_ins_of(
    side: Side, pieces: Sequence[Piece], explored: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor]:
    """The :func:`mixing` of the nodes past the masks' end.

    A node takes its nearest nodes that have a known tuple; or else its nearest usable ones; or
    else what its nearest new node takes.
    """
    size, found = len(explored), []
    new = torch.arange(size, side.nodes.num_nodes, device=explored.device)
    if not pieces:
        return mixing(torch.zeros(len(new), 1, device=new.device))
    for blocks in zip(*(side.rows(piece, new) for piece in pieces), strict=True):
        rows = [block.nan_to_num().scatter_(1, part[:, None], 0) for part, block in blocks]
        likeness = torch.stack(
            [row / row.amax(1, keepdim=True).clamp(min=1e-30) for row in rows]
        ).sum(0)
        old = likeness[:, :size]
        mask = torch.where((old * explored).any(1, keepdim=True), explored, usable)
        found.append((*mixing(old * mask), *mixing(likeness[:, size:])))
    nodes, weights, peers, closeness = map(torch.cat, zip(*found, strict=True))
    while True:
        placed = weights.any(1)
        offers = closeness * placed[peers]
        if not (taking := ~placed & offers.any(1)).any():
            return nodes, weights
        peer = peers.gather(1, offers.argmax(1, keepdim=True))[taking, 0]
        nodes[taking], weights[taking] = nodes[peer], weights[peer]


def fallback(state: State, known: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """A number for each node. Their sum scores a tuple with a node of which nothing is known.

    It is the other nodes' popularity, just below the model's lowest scores, or else their
    mean label or value.
    """
    count, targets = len(sizes), state.targets
    values = [NodePopularity(row, n, targets).values for row, n in zip(known, sizes, strict=True)]
    if targets is None:
        sample = known[:, :: max(1, known.size(1) // _SAMPLED_QUERIES)]
        scores = state.base.score_all(sample, count - 1)
        low = scores.min()
        span = float(scores.max() - low) / 10 or 1.0
        return [(low - span / (1 + x.to(low).log1p())) / count for x in values]
    mean = targets.mean()
    offset, slope = mean, torch.ones_like(mean)
    if calibration := getattr(state.base, "calibration", None):
        scale = calibration[0] or 1.0
        offset, slope = (mean.logit() - calibration[1]) / scale, 1 / (mean * (1 - mean) * scale)
    return [offset / count + slope * x for x in values]


class StandInPlanner(Planner):
    """Answers for added nodes too, through the planner of the fitted ones."""

    def __init__(self, fitted: Planner, state: State, known: Tensor, sizes: Sequence[int]) -> None:
        super().__init__(state.base, known, sizes, None, state.targets)
        self._fitted, self._state = fitted, state

    @cached_property
    def _takers(self) -> list[tuple[int, Answers]]:
        """For each batch of new nodes, its mode and the new nodes that each node stands in for."""
        found = []
        for new in self._state.added:
            added, place = new.weights.nonzero().t()
            pairs = torch.stack([new.nodes[added, place], added + new.first])
            found.append((new.mode, Answers(pairs, 1)))
        return found

    def _or_fallback(self, scores: Tensor, nodes: Sequence[Tensor]) -> Tensor:
        """``nodes`` has each mode's nodes, in shapes that broadcast to the scores."""
        if not self._state.priors:
            return scores
        blank, prior = torch.zeros_like(scores, dtype=torch.bool), torch.zeros_like(scores)
        for mode, (numbers, row) in enumerate(zip(self._state.priors, nodes, strict=True)):
            blank |= self._state.blank(mode, len(numbers), scores.device)[row]
            prior += numbers[row]
        return prior.where(blank, scores)

    def score(self, index: Tensor, tolerance: float = 0.0) -> Tensor:
        fitted, owner, weight = self._state.stand_ins(index)
        parts = weight * self._fitted.score(fitted, tolerance)
        scores = parts.new_zeros(index.size(1)).index_add_(0, owner, parts)
        return self._or_fallback(scores, list(index))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        fitted, owner, weight = self._state.stand_ins(index, mode)
        parts = self._fitted.score_all(fitted, mode) * weight[:, None]
        scores = parts.new_zeros(index.size(1), parts.size(1)).index_add_(0, owner, parts)
        for new in self._state.added:
            if new.mode == mode:
                scores = torch.cat([scores, (scores[:, new.nodes] * new.weights).sum(2)], 1)
        every = torch.arange(scores.size(1), device=scores.device)
        return self._or_fallback(
            scores, [every if j == mode else x[:, None] for j, x in enumerate(index)]
        )

    def tolerance(self, mode: int, given: float | None) -> float:
        return self._fitted.tolerance(mode, given)

    def _resembling(self, mode: int, row: Tensor, node: Tensor) -> tuple[Tensor, Tensor]:
        """Pairs of a query and a node, and then those with each new node that it stands in for."""
        for takers in (each for j, each in self._takers if j == mode):
            at, others = takers.of(torch.stack([node, node]))
            row, node = torch.cat([row, row[at]]), torch.cat([node, others])
        return row, node

    def recommend(
        self, index: Tensor, mode: int, k: int, excluded: Excluded, tolerance: float | None
    ) -> Best:
        """The candidates are the best answers to a query's stand-ins, and the new nodes that
        resemble those or its known answers."""
        if self._fitted.is_exhaustive(mode, k, tolerance):
            return super().recommend(index, mode, k, excluded, tolerance)
        size, allowed = self._fitted.sizes[mode], excluded.allowed
        fitted, owner, _ = self._state.stand_ins(index, mode)
        closed = excluded.of(owner).within(size)
        best = self._fitted.recommend(fitted, mode, 2 * k, closed, tolerance)[1]
        row, place = (best >= 0).nonzero().t()
        pairs = torch.cat([owner[row], excluded.row]), torch.cat([best[row, place], excluded.node])
        found = torch.stack(self._resembling(mode, *pairs))
        # A few new nodes, or those that were named, are candidates whatever they resemble.
        new = torch.arange(size, self.sizes[mode], device=index.device)
        new = (new if allowed is None else new[allowed[size:]])[: k if allowed is None else None]
        every = torch.cartesian_prod(torch.arange(index.size(1), device=index.device), new).t()
        row, node = TupleSet(torch.cat([found, every], 1)).index
        nodes = as_rows(row, node, index.size(1), int(torch.bincount(row, minlength=1).max()))
        nodes = nodes.masked_fill(excluded.among(nodes), -1)
        return self.best_among(index, mode, nodes, k, self.tolerance(mode, tolerance))
