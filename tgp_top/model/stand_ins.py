"""Nodes that join a type for which the model has no head for new nodes.

Each is scored as a weighted mean of its most similar nodes, which stand in for it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.data import Answers, Excluded, KnownTuples, Queries, Record, TupleSet, as_rows
from tgp_top.model.growing_graphs import Piece, Side
from tgp_top.terms import (
    Facts,
    Reason,
    Scorer,
    Share,
    Values,
    Visible,
    Wrapper,
    best_answers,
    score_cells,
    score_fibres,
)

_NEIGHBORS = 8
_SHARPNESS = 4
_FADE = 0.4
_SAMPLED_QUERIES = 16
# This share of a stand-in's shortlist becomes candidates: at least twice the answers.
_KEPT_SHARE = 0.4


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
    size = len(explored)
    found = []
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
        taking = ~placed & offers.any(1)
        if not taking.any():
            return nodes, weights
        peer = peers.gather(1, offers.argmax(1, keepdim=True))[taking, 0]
        nodes[taking] = nodes[peer]
        weights[taking] = weights[peer]


def fallback(scorer: Scorer, known: KnownTuples, sizes: Sequence[int]) -> list[Tensor]:
    """A number for each node. Their sum scores a tuple with a node of which nothing is known.

    It is the other nodes' popularity, just below the model's lowest scores, or else their
    mean label or value.
    """
    count = len(sizes)
    targets = known.targets
    values = [known.popularity(mode, size).values for mode, size in enumerate(sizes)]
    if targets is None:
        sample = known.index[:, :: max(1, known.index.size(1) // _SAMPLED_QUERIES)]
        scores = score_fibres(scorer, known.queries(sample, count - 1))
        low = scores.min()
        span = float(scores.max() - low) / 10 or 1.0
        return [(low - span / (1 + x.to(low).log1p())) / count for x in values]
    mean = targets.mean()
    offset = mean
    slope = torch.ones_like(mean)
    if scorer.calibration:
        scale = scorer.calibration[0] or 1.0
        offset = (mean.logit() - scorer.calibration[1]) / scale
        slope = 1 / (mean * (1 - mean) * scale)
    return [offset / count + slope * x for x in values]


@dataclass
class NewNodes:
    """The new nodes of one mode, which are numbered from ``first``."""

    mode: int
    first: int
    nodes: Tensor  # [m, k]
    weights: Tensor  # [m, k]; all zero for a node of which nothing is known


@dataclass(eq=False)
class StandIns(Wrapper, Scorer):
    """Scores the ``added`` nodes through the fitted ones. The ``priors`` are the result of
    :func:`fallback`, if some node needs it."""

    name = "stand-ins"
    stored: ClassVar = {
        "inner": Scorer,
        "sizes": [int],
        "added": [
            Record(NewNodes, {"mode": int, "first": int, "nodes": Tensor, "weights": Tensor})
        ],
        "priors": [Tensor],
    }

    inner: Scorer
    sizes: Sequence[int]
    added: list[NewNodes]
    priors: list[Tensor]

    def __post_init__(self) -> None:
        self.calibration = self.inner.calibration

    @property
    def main(self) -> Scorer:
        return self.inner.main

    def rebuilt(self, visible: Visible) -> Scorer:
        return self.inner.rebuilt(visible)

    def batches(self, queries: Queries, size: int) -> Iterable[Tensor]:
        return self.inner.batches(queries.within(self.inner.sizes), size)

    def _of_mode(self, mode: int) -> list[NewNodes]:
        return [new for new in self.added if new.mode == mode]

    def unreached(self, mode: int) -> list[Tensor]:
        own = [new.first + (~new.weights.any(1)).nonzero()[:, 0] for new in self._of_mode(mode)]
        return own + self.inner.unreached(mode)

    def _fitted(self, queries: Queries, skip: int | None = None) -> tuple[Queries, Tensor, Tensor]:
        """Those of fitted nodes, the given one that each stands in for, and its weight."""
        index = queries.index
        owner = torch.arange(index.size(1), device=index.device)
        weight = torch.ones(index.size(1), device=index.device)
        for new in reversed(self.added):
            if new.mode == skip:
                continue
            fresh = index[new.mode] >= new.first
            row = index[new.mode, fresh] - new.first
            count = new.nodes.size(1)
            copies = index[:, fresh].repeat_interleave(count, 1)
            copies[new.mode] = new.nodes[row].flatten()
            index = torch.cat([index[:, ~fresh], copies], 1)
            owner = torch.cat([owner[~fresh], owner[fresh].repeat_interleave(count)])
            weight = torch.cat([weight[~fresh], (weight[fresh, None] * new.weights[row]).flatten()])
        return replace(queries[owner], index=index), owner, weight

    def _or_fallback(self, scores: Tensor, by_mode: Iterable[Tensor]) -> Values:
        is_blank = torch.zeros_like(scores, dtype=torch.bool)
        prior = torch.zeros_like(scores)
        for mode, (numbers, nodes) in enumerate(zip(self.priors, by_mode, strict=False)):
            is_blank |= torch.isin(nodes, torch.cat([nodes.new_empty(0), *self.unreached(mode)]))
            prior += numbers[nodes]
        return [prior.where(is_blank, scores)]

    def cells(self, cells: Queries) -> Values:
        fitted, owner, weight = self._fitted(cells)
        parts = weight * score_cells(self.inner, fitted)
        return self._or_fallback(
            parts.new_zeros(len(cells)).index_add_(0, owner, parts), cells.index
        )

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        if nodes is not None:
            return super().at(queries, nodes)
        fitted, owner, weight = self._fitted(queries, queries.mode)
        parts = score_fibres(self.inner, fitted) * weight[:, None]
        scores = parts.new_zeros(len(queries), parts.size(1)).index_add_(0, owner, parts)
        for new in self._of_mode(queries.mode):
            scores = torch.cat([scores, (scores[:, new.nodes] * new.weights).sum(2)], 1)
        return self._or_fallback(scores, queries.by_mode(None, scores.size(1)))

    @cached_property
    def _takers(self) -> list[tuple[int, Answers]]:
        """For each batch of new nodes, its mode and the new nodes that each node stands in for."""
        found = []
        for new in self.added:
            added, place = new.weights.nonzero().t()
            pairs = torch.stack([new.nodes[added, place], added + new.first])
            found.append((new.mode, Answers(pairs, 1)))
        return found

    def _resembling(self, mode: int, row: Tensor, node: Tensor) -> tuple[Tensor, Tensor]:
        """Pairs of a query and a node, and then those with each new node that it stands in for."""
        for takers in (each for j, each in self._takers if j == mode):
            at, others = takers.of(torch.stack([node, node]))
            row = torch.cat([row, row[at]])
            node = torch.cat([node, others])
        return row, node

    def shortlist(
        self, queries: Queries, length: int, known: KnownTuples, weights: Mapping | None = None
    ) -> Tensor:
        """The best answers to a query's stand-ins, and the new nodes that resemble those or its
        known answers."""
        closed = queries.closed
        assert closed is not None
        mode = queries.mode
        size = self.inner.sizes[mode]
        count = math.ceil(_KEPT_SHARE * length)
        fitted, owner, _ = self._fitted(queries, mode)
        fitted.closed = closed.of(owner).within(size)
        best = best_answers(self.inner, fitted, count, min(length, size), known)[1]
        row, place = (best >= 0).nonzero().t()
        row, node = Excluded.of_pairs([(owner[row], best[row, place]), closed[:2]])[:2]
        found = torch.stack(self._resembling(mode, row, node))
        # A few new nodes, or those that were named, are candidates whatever they resemble.
        new = torch.arange(size, self.sizes[mode], device=row.device)
        new = new[:count] if closed.allowed is None else new[closed.allowed[size:]]
        every = torch.cartesian_prod(torch.arange(len(queries), device=row.device), new).t()
        row, node = TupleSet(torch.cat([found, every], 1)).index
        is_open = ~closed.among(node, row)
        row = row[is_open]
        return as_rows(
            row, node[is_open], len(queries), max(1, int(row.bincount(minlength=1).max()))
        )

    def shares(self, cell: Queries, known: Tensor) -> Iterable[Share]:
        fitted, _, weights = self._fitted(cell)
        for row in weights.nonzero():
            shares = self.inner.shares(fitted[row], known)
            yield from (share.scaled(float(weights[row])) for share in shares)

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        return super().reasons(cell, facts) if len(self._fitted(cell)[0]) == 1 else []
