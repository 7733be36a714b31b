"""Where a predictor's features come from."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tgp_top.heads.bank import Bank
from tgp_top.heads.scorer import HeadScorer


def completions(queries: Tensor, mode: int, size: int) -> Tensor:
    """The tuples ``[J, B * size]`` that complete each query in turn."""
    rows = list(queries[:, :, None].expand(-1, -1, size))
    rows[mode] = torch.arange(size, device=queries.device).expand_as(rows[mode])
    return torch.stack(rows).flatten(1)


@dataclass(eq=False)
class BankSource:
    """The features of one bank, ``[B, F]``."""

    bank: Bank

    @property
    def num_features(self) -> int:
        return self.bank.num_features

    def of_tuples(self, index: Tensor) -> Tensor:
        return self.bank.at(index, self.bank.as_sum.tolerance(len(index) - 1, 1))

    def of_queries(self, queries: Tensor, mode: int) -> Tensor:
        """At the :func:`completions` of a block of queries."""
        nodes = torch.arange(self.bank.sizes[mode], device=queries.device)[None]
        index = [nodes if j == mode else row[:, None] for j, row in enumerate(queries)]
        terms = self.bank.as_sum.fibres(queries, mode).transpose(1, 2)
        return self.bank.features(terms, index).flatten(1).t()


@dataclass(eq=False)
class OffsetSource(BankSource):
    """With a last column: what the ``fitted`` model scores more than its main head does on these
    features. That is not zero at a cell with a new node, or if ``bank`` lacks a fold.

    In training, unknown tuples get their features from such a bank, as known tuples do. A head
    could tell the whole bank's features from those by their level alone: on a random graph, a
    small network does so without one mistake.
    """

    fitted: HeadScorer

    @property
    def num_features(self) -> int:
        return self.bank.num_features + 1

    def _with_offset(self, features: Callable[[BankSource], Tensor], cells: Tensor) -> Tensor:
        whole, head, for_new = self.fitted.bank, self.fitted.head, self.fitted.for_new
        own = features(BankSource(self.bank))
        offset = own.new_zeros(len(own))
        if whole is not self.bank:
            offset = head(features(BankSource(whole))) - head(own)
        if for_new is not None and (new := for_new.bank.has_new(cells)).any():
            offset[new] = for_new.score(cells[:, new]) - head(own[new])
        return torch.cat([own, offset[:, None]], 1)

    def of_tuples(self, index: Tensor) -> Tensor:
        return self._with_offset(lambda source: source.of_tuples(index), index)

    def of_queries(self, queries: Tensor, mode: int) -> Tensor:
        cells = completions(queries, mode, self.bank.sizes[mode])
        return self._with_offset(lambda source: source.of_queries(queries, mode), cells)
