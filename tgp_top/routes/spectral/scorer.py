"""Scores of the spectral route."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tgp_top.losses.whole_tensor import log_prior
from tgp_top.terms import DenseTable, ProductSum


class SoftmaxShares(NamedTuple):
    """What an explanation needs of that loss."""

    modes: list[int]
    shares: Tensor  # of the known tuples in each mode's loss, over gamma
    unexplored: float
    cold: list[Tensor]  # each mode's nodes that count as wrong, though they have no tuple


@dataclass
class TableScorer:
    """Every score, with the kernels that explain them."""

    scores: Tensor
    kernels: list[Tensor]
    coefficients: Tensor  # the weight of each known tuple
    softmax: SoftmaxShares | None = None

    @property
    def as_sum(self) -> ProductSum:
        known = self.scores.new_empty(self.scores.dim(), 0, dtype=torch.long)
        return ProductSum([DenseTable(0, self.scores)], self.scores.shape, known)

    def score(self, index: Tensor) -> Tensor:
        return self.scores[tuple(index)]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return DenseTable(0, self.scores).fibres(index, mode).t().contiguous()

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        rows = [kernel[node] for kernel, node in zip(self.kernels, nodes, strict=True)]
        factors = torch.stack([row[at] for row, at in zip(rows, known, strict=True)])
        if self.softmax is None:
            return self.coefficients * factors.prod(0)
        # A known tuple pulls itself up and its query's candidates down. The two are large and
        # nearly cancel, so only their difference tells what the tuple did.
        total = torch.zeros_like(self.coefficients)
        for mode, share in zip(self.softmax.modes, self.softmax.shares, strict=True):
            judged = torch.cat([known[mode], self.softmax.cold[mode]])
            prior = log_prior(judged, len(rows[mode]), self.softmax.unexplored, total)
            rivals = (self.scores.movedim(mode, -1) + prior).softmax(-1) @ rows[mode]
            net = factors.clone()
            net[mode] -= rivals[tuple(row for j, row in enumerate(known) if j != mode)]
            total += share * net.prod(0)
        return total
