"""Scores of the spectral route."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tgp_top.solvers.cell_losses import log_prior


@dataclass
class TableScorer:
    """Every score, with the kernels that explain them."""

    scores: Tensor
    kernels: list[Tensor]
    pull: Tensor  # the weight of each known tuple
    # Under that loss: its `modes`, its `unexplored`, and the known tuples' `shares` over gamma.
    softmax: dict[str, Any] | None = None

    def score(self, index: Tensor) -> Tensor:
        return self.scores[tuple(index)]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        given = tuple(row for j, row in enumerate(index) if j != mode)
        if not given:
            return self.scores.repeat(index.size(1), 1)
        return self.scores.movedim(mode, -1)[given]

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """What each known tuple adds to the score of one tuple ``[J]``."""
        rows = [kernel[node] for kernel, node in zip(self.kernels, nodes, strict=True)]
        factors = torch.stack([row[at] for row, at in zip(rows, known, strict=True)])
        if self.softmax is None:
            return self.pull * factors.prod(0)
        # A known tuple pulls itself up and its query's candidates down. The two are large and
        # nearly cancel, so only their difference tells what the tuple did.
        total = torch.zeros_like(self.pull)
        for mode, share in zip(self.softmax["modes"], self.softmax["shares"], strict=True):
            prior = log_prior(known[mode], len(rows[mode]), self.softmax["unexplored"], total)
            rivals = (self.scores.movedim(mode, -1) + prior).softmax(-1) @ rows[mode]
            net = factors.clone()
            net[mode] -= rivals[tuple(row for j, row in enumerate(known) if j != mode)]
            total += share * net.prod(0)
        return total
