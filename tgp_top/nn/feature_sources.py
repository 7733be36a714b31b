"""Where a predictor's features come from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tgp_top.heads.bank import Bank
from tgp_top.heads.head import Head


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
class FoldSource(BankSource):
    """The features of unknown tuples in training: those of a bank that lacks one fold.

    Known tuples get theirs from such banks, and a head could tell the whole bank's features from
    those by their level alone: on a random graph, a small network does so without one mistake.
    A last column holds what the fitted head scores more with the whole bank.
    """

    whole: BankSource
    head: Head

    @property
    def num_features(self) -> int:
        return self.bank.num_features + 1

    def _with_offset(self, own: Tensor, whole: Tensor) -> Tensor:
        return torch.cat([own, (self.head(whole) - self.head(own))[:, None]], 1)

    def of_tuples(self, index: Tensor) -> Tensor:
        return self._with_offset(super().of_tuples(index), self.whole.of_tuples(index))

    def of_queries(self, queries: Tensor, mode: int) -> Tensor:
        own = super().of_queries(queries, mode)
        return self._with_offset(own, self.whole.of_queries(queries, mode))
