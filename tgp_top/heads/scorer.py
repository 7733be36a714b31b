"""Scores of a head over a bank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.heads.bank import Bank
from tgp_top.heads.bank_builder import mixed_modes
from tgp_top.heads.head import Head

_PATH_POINTS = 32

OfCells = Callable[[Tensor], Tensor]
OfFibres = Callable[[Tensor, int], Tensor]


@dataclass(eq=False)
class HeadScorer:
    bank: Bank
    head: Head
    #: The slope and intercept that turn a score into the log-odds of a true label.
    calibration: list[float] | None = None
    #: Scores the cells that have a new node, in the same units.
    for_new: "HeadScorer | None" = None

    @property
    def new_modes(self) -> set[int]:
        """Of each node type whose new nodes it has learned, the first mode."""
        return set() if self.for_new is None else mixed_modes(self.for_new.bank.recipes)

    def unreached(self, mode: int) -> Tensor:
        """The nodes that joined after the fit, and that no mix leads from to an old node."""
        first = self.bank.sizes[mode]
        numbers = (self.for_new or self).bank.nodes[mode][:, first:]
        return first + (numbers == 0).all(0).nonzero()[:, 0]

    def of_cell(self, nodes: Tensor) -> "HeadScorer":
        """The scorer that answers for one tuple ``[J]``."""
        new = self.for_new
        return new if new is not None and new.bank.has_new(nodes[:, None]) else self

    def of_terms(self, terms: Tensor, index: Sequence[Tensor]) -> Tensor:
        """Scores, from the arguments of :meth:`Bank.features`."""
        return self.head(self.bank.features(terms, index).flatten(1).t()).view(terms.shape[1:])

    def retrievers(self) -> dict[int, float]:
        """The weight of each of the bank's retrievers: from 0.5 to 1, by the linear head's."""
        weight = self.head.weight[:-1].where(self.head.spread.isfinite(), 0)
        zeros = weight.new_zeros(self.bank.num_features)
        each = zeros.index_add_(0, self.head.source, weight).tolist()
        sums = {
            retriever: sum(each[f] for f in alike)
            for retriever, alike in self.bank.retrievers.items()
        }
        top = max(*sums.values(), 1e-30)
        return {retriever: (1 + max(total / top, 0)) / 2 for retriever, total in sums.items()}

    def _score_all(self, index: Tensor, mode: int) -> Tensor:
        return self.bank.as_sum.score_all(index, mode, self.of_terms)

    def _score(self, index: Tensor) -> Tensor:
        return self.head(self.bank.at(index))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        if (new := self.for_new) is None:
            return self._score_all(index, mode)
        return split_fibres(new.bank, self._score_all, new.score_all, index, mode)

    def score(self, index: Tensor) -> Tensor:
        if (new := self.for_new) is None:
            return self._score(index)
        return split_cells(new.bank, self._score, new.score, index)

    def _shares(self, nodes: Tensor) -> Tensor:
        """What the base and each term add to the score of one tuple."""
        bank, count = self.bank, 1 + len(self.bank.terms)
        terms = bank.as_sum.fibres(nodes[:, None], 0)[:, nodes[0], 0]
        unsorted = bank.features(terms, list(nodes), sort=False)
        order = torch.arange(len(unsorted), device=nodes.device)
        for a, b in bank.twins:
            if unsorted[a] > unsorted[b]:
                order[a], order[b] = b, a
        return feature_shares(self.head, unsorted[order], count)[order][:count]

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        return self.credits(nodes, known)[0].sum(0)

    def credits(self, nodes: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """The shares of the base and of each term by known tuple ``[T, N]``, and whole ``[T]``."""
        shares, parts = self._shares(nodes), self.bank.contributions(nodes, known)
        credits = torch.stack([share_out(*pair) for pair in zip(shares, parts, strict=True)])
        if (walked := self.bank.as_sum.walked) is not None:
            credits[walked.features] = shares[walked.features, None] * walked.walks.shares(
                nodes, known
            )
        return credits, shares


def feature_shares(head: Head, features: Tensor, count: int) -> Tensor:
    """What each of the first so many features adds to the score that has them all at zero.

    These are integrated gradients along a straight path in the squashed features, which for a
    linear head are each weight times its feature.
    """
    ends = features.repeat(2, 1)
    ends[0, :count] = 0
    start, end = head.inputs(ends)
    along = (torch.arange(_PATH_POINTS, device=ends.device)[:, None] + 0.5) / _PATH_POINTS
    path = (start + along * (end - start)).requires_grad_()
    with torch.enable_grad():
        [slopes] = torch.autograd.grad(head.of_inputs(path).sum(), path)
    return torch.zeros_like(features).index_add_(0, head.source, slopes.mean(0) * (end - start))


def split_cells(bank: Bank, old: OfCells, new: OfCells, index: Tensor) -> Tensor:
    """Scores by ``new`` where a tuple has one of the bank's new nodes, and else by ``old``."""
    marks, scores = bank.has_new(index), bank.nodes[0].new_empty(index.size(1))
    for score, kept in ((old, ~marks), (new, marks)):
        if kept.any():
            scores[kept] = score(index[:, kept])
    return scores


def split_fibres(bank: Bank, old: OfFibres, new: OfFibres, index: Tensor, mode: int) -> Tensor:
    """As :func:`split_cells`, for all completions. ``old`` may lack the last nodes, if new."""
    old_queries, new_answers = ~bank.has_new(index, mode), bank.new[mode]
    scores = bank.nodes[0].new_zeros(index.size(1), len(new_answers))
    if (needed := ~old_queries | new_answers.any()).any():
        scores[needed] = new(index[:, needed], mode)
    if old_queries.any():
        found = old(index[:, old_queries], mode)
        found = pad(found, (0, len(new_answers) - found.size(1)))
        scores[old_queries] = scores[old_queries].where(new_answers, found)
    return scores


def share_out(total: Tensor | float, parts: Tensor) -> Tensor:
    """Divides a total among the parts that push their sum its way, in proportion.

    Parts of both signs can be far larger than their sum; these shares never pass the total.
    """
    parts = (parts * parts.sum().sign()).clamp_(min=0)
    return total * parts / parts.sum().clamp(min=1e-30)
