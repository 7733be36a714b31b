"""The paper's core: one free coefficient for each eigenvector of the product graph."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tgp_top.solvers import core_scores, kappa_tensor, query_scores, require_core, unit_scale
from tgp_top.typing import Kappa


class DenseCore(torch.nn.Module):
    """Holds ``weight``, where ``alpha = scale * sqrt(kappa) * weight``.

    So one learning rate serves every problem, the regulariser is a plain square norm, and
    nothing is divided by kappa.
    """

    kappa: Tensor
    scale: Tensor

    def __init__(
        self,
        eigenvalues: Sequence[Tensor],
        kappa: Kappa,
        cells: int,
        symmetric: tuple[int, int] | None,
    ) -> None:
        super().__init__()
        like = eigenvalues[0]
        require_core([len(values) for values in eigenvalues], like.device, like.element_size())
        values = kappa_tensor(kappa, eigenvalues)
        if symmetric is not None:
            values = ((values + values.transpose(*symmetric)) / 2).contiguous()
        self.symmetric = symmetric
        self.register_buffer("kappa", values)
        self.register_buffer("scale", unit_scale(values.sum(), cells))
        self.weight = torch.nn.Parameter(torch.zeros_like(values))

    def reset_parameters(self) -> None:
        torch.nn.init.zeros_(self.weight)

    def _weight(self) -> Tensor:
        if self.symmetric is None:
            return self.weight
        return (self.weight + self.weight.transpose(*self.symmetric)) / 2

    def alpha(self) -> Tensor:
        return self.scale * (self.kappa.sqrt() * self._weight())

    def dense_kappa(self) -> Tensor:
        return self.kappa

    def square_norm(self) -> Tensor:
        return self._weight().where(self.kappa > 0, 0).square().sum()

    def forward(self, bases: Sequence[Tensor], index: Tensor, mode: int | None = None) -> Tensor:
        if mode is None:
            return self.scale * core_scores(self._weight(), bases, index, self.kappa)
        return query_scores(self.alpha(), bases, index, mode)
