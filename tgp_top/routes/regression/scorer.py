"""Scores as products of latent factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tgp_top.terms import LowRank, ProductSum, Support
from tgp_top.typing import ModePair


class FactorPair(NamedTuple):
    """The term of two modes. A node's row is its offset, its factors and a one, so the product of
    one row with the other reversed holds both offsets."""

    modes: list[int]
    rows: list[Tensor]  # [n, rank + 2] for each of the two
    ridges: list[Tensor]  # the penalty on a node's offset and factors, [rank + 1, rank + 1]

    def low_rank(self, num_modes: int) -> LowRank:
        left, right = self.rows
        factors = [torch.ones_like(left[:1])] * num_modes
        factors[self.modes[0]], factors[self.modes[1]] = left, right.flip(1)
        return LowRank(0, factors)


@dataclass(eq=False)
class FactorScorer:
    """``f(i) = sum over pairs of modes (a, b) of  o_a[i_a] + o_b[i_b] + u_a[i_a] . u_b[i_b]``."""

    pairs: list[FactorPair]
    known: Tensor
    targets: Tensor  # standardised
    weights: Tensor

    @cached_property
    def as_sum(self) -> ProductSum:
        sizes = {j: len(x) for p in self.pairs for j, x in zip(p.modes, p.rows, strict=True)}
        parts = [pair.low_rank(len(sizes)) for pair in self.pairs]
        return ProductSum(parts, [sizes[j] for j in range(len(sizes))], self.known)

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return self.as_sum.score_all(index, mode, lambda terms, _: terms[0])

    def score(self, index: Tensor) -> Tensor:
        return self.as_sum.cells(index)[0]

    def residuals(self, symmetric: ModePair | None) -> Support:
        """What the factors leave of each known tuple's target, times its weight."""
        fitted = self.as_sum.symmetrized(symmetric).cells(self.known)[0]
        return Support(self.known, self.weights * (self.targets - fitted))

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """With its partners' factors ``z`` fixed, a node's are a ridge regression on its tuples.
        There the tuple ``t`` adds ``z^T (Z^T W Z + ridge)^-1 z_t w_t y_t`` (Hu et al., ICDM 2008).

        This is the mean of that over the nodes of each pair. It leaves out the prior's mean, so
        its sum only approximates the score. ``known`` must be the tuples of the fit.
        """
        amounts = torch.zeros_like(self.targets)
        for modes, rows, ridges in self.pairs:
            for mode, other, partners, ridge in zip(
                modes, modes[::-1], rows[::-1], ridges, strict=True
            ):
                own = known[mode] == nodes[mode]
                asked = partners[nodes[other], 1:].flip(0)
                met = partners[known[other, own], 1:].flip(1)
                weighted = met * self.weights[own, None]
                influence = weighted @ torch.linalg.solve(weighted.t() @ met + ridge, asked)
                amounts[own] += influence * self.targets[own]
        return amounts / (2 * len(self.pairs))
