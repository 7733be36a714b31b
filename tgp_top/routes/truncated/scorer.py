"""Scores of the paper's model."""

from dataclasses import dataclass

from torch import Tensor

from tgp_top.spectral.contraction import core_scores, query_scores


@dataclass
class CoreScorer:
    """A truncated core with its bases."""

    bases: list[Tensor]
    alpha: Tensor
    kappa: Tensor
    coefficients: Tensor  # the weight of each known tuple

    def score(self, index: Tensor) -> Tensor:
        return core_scores(self.alpha, self.bases, index)

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return query_scores(self.alpha, self.bases, index, mode)

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        core = self.kappa
        for mode, basis in enumerate(self.bases):
            core = core * basis[nodes[mode]].view(-1, *[1] * (len(self.bases) - 1 - mode))
        return self.coefficients * core_scores(core, self.bases, known)
