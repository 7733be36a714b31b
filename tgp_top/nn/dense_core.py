"""The paper's core: one free coefficient for each eigenvector of the product graph."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tgp_top._checks import memory_limit, require_memory
from tgp_top.spectral.contraction import query_scores, tuple_scores
from tgp_top.spectral.kappa import Kappa, kappa_tensor

# Kappa, the weights, their gradient, an optimiser's two moments, and temporaries.
_COPIES = 8


def require_core(ranks: Sequence[int], device: torch.device, itemsize: int) -> None:
    """Refuses a dense core that could not be trained in memory."""
    cap, room = max(ranks), memory_limit(device) / (2 * _COPIES * itemsize)
    while math.prod(min(rank, cap) for rank in ranks) > room and cap > 1:
        cap = cap * 3 // 4
    require_memory(
        _COPIES * itemsize * math.prod(ranks),
        device,
        f"a core of rank {' x '.join(map(str, ranks))}",
        f"Use rank={cap}, a TOPLayer with core='cp' or core='tt', or TOP(), which has no core.",
    )


def unit_scale(kappa_sum: Tensor, cells: int) -> Tensor:
    """The factor at which weights of size one give scores of size one."""
    return (math.sqrt(cells) * kappa_sum.rsqrt()).where(kappa_sum > 0, 1)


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

    def _unscaled(self) -> Tensor:
        return self.kappa.sqrt() * self._weight()

    def alpha(self) -> Tensor:
        return self.scale * self._unscaled()

    def dense_kappa(self) -> Tensor:
        return self.kappa

    def square_norm(self) -> Tensor:
        return self._weight().where(self.kappa > 0, 0).square().sum()

    def forward(self, bases: Sequence[Tensor], index: Tensor, mode: int | None = None) -> Tensor:
        if mode is None:
            return self.scale * tuple_scores(self._unscaled(), bases, index)
        return query_scores(self.alpha(), bases, index, mode)
