"""Scores of a head over a bank."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tgp_top.heads.bank import Bank
from tgp_top.heads.head import Head

_PATH_POINTS = 32


@dataclass(eq=False)
class HeadScorer:
    bank: Bank
    head: Head
    #: The slope and intercept that turn a score into the log-odds of a true label.
    calibration: list[float] | None = None

    def of_terms(self, terms: Tensor, index: Sequence[Tensor]) -> Tensor:
        """Scores, from the arguments of :meth:`Bank.features`."""
        return self.head(self.bank.features(terms, index).flatten(1).t()).view(terms.shape[1:])

    def guides(self) -> dict[int, float]:
        """The weight of each of the bank's guides, from a half to one by the linear head's."""
        weight = self.head.weight[:-1].where(self.head.spread.isfinite(), 0)
        each = (
            weight.new_zeros(self.bank.num_features)
            .index_add_(0, self.head.source, weight)
            .tolist()
        )
        sums = {guide: sum(each[f] for f in alike) for guide, alike in self.bank.guides.items()}
        top = max(*sums.values(), 1e-30)
        return {guide: (1 + max(total / top, 0)) / 2 for guide, total in sums.items()}

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return self.bank.as_sum.score_all(index, mode, self.of_terms)

    def score(self, index: Tensor) -> Tensor:
        return self.head(self.bank.at(index))

    def _shares(self, nodes: Tensor) -> Tensor:
        """What the base and each term add to the score that the tuple has with all of them zero.

        These are integrated gradients along a straight path in the squashed features, which
        for a linear head are each weight times its feature.
        """
        bank, count = self.bank, 1 + len(self.bank.terms)
        unsorted = bank.features(
            bank.as_sum.fibres(nodes[:, None], 0)[:, nodes[0], 0], list(nodes), sort=False
        )
        order = torch.arange(len(unsorted), device=nodes.device)
        for a, b in bank.twins:
            if unsorted[a] > unsorted[b]:
                order[a], order[b] = b, a
        ends = unsorted[order].repeat(2, 1)
        ends[0, :count] = 0
        start, end = self.head.inputs(ends)
        along = (torch.arange(_PATH_POINTS, device=nodes.device)[:, None] + 0.5) / _PATH_POINTS
        path = (start + along * (end - start)).requires_grad_()
        with torch.enable_grad():
            [slopes] = torch.autograd.grad(self.head.of_inputs(path).sum(), path)
        shares = torch.zeros_like(unsorted).index_add_(
            0, self.head.source, slopes.mean(0) * (end - start)
        )
        return shares[order][:count]

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        return self.credits(nodes, known)[0].sum(0)

    def credits(self, nodes: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """The shares of the base and of each term by known tuple ``[T, N]``, and whole ``[T]``."""
        shares, parts = self._shares(nodes), self.bank.contributions(nodes, known)
        return torch.stack([share_out(*pair) for pair in zip(shares, parts, strict=True)]), shares


def share_out(total: Tensor | float, parts: Tensor) -> Tensor:
    """Divides a total among the parts that push their sum its way, in proportion.

    Parts of both signs can be far larger than their sum; these shares never pass the total.
    """
    parts = (parts * parts.sum().sign()).clamp_(min=0)
    return total * parts / parts.sum().clamp(min=1e-30)
