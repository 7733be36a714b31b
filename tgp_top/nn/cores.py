"""The paper's dense core, and CP and tensor-train cores, which grow linearly with the graphs."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from tgp_top._calls import no_autocast
from tgp_top.solvers import (
    core_scores,
    kappa_tensor,
    query_scores,
    require_core,
    root_terms,
    unit_scale,
)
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


# Scores start this small, but not at zero, where every factor's gradient vanishes.
_INITIAL_SCORE = 0.01


def factored_scores(
    bases: Sequence[Tensor],
    roots: Sequence[Tensor],
    factors: Sequence[Tensor],
    complement: Callable[[list[Tensor], int], Tensor],
    index: Tensor,
    mode: int | None,
    scale: Tensor | float = 1.0,
) -> Tensor:
    """The scores of tuples ``[B]``, or of all nodes of ``mode`` in each query ``[B, n_mode]``."""
    tables = [  # [d_j, Q, ...]
        torch.einsum("qd,d...->dq...", root, factor)
        for root, factor in zip(roots, factors, strict=True)
    ]
    pieces = [
        table.new_ones(()).expand(index.size(1), *table.shape[1:])
        if j == mode
        else _rows(basis, table, index[j])
        for j, (basis, table) in enumerate(zip(bases, tables, strict=True))
    ]
    rest = scale * complement(pieces, mode or 0).flatten(1)
    if mode is None:
        return (rest * pieces[0].flatten(1)).sum(1)
    return (rest @ tables[mode].flatten(1).t()) @ bases[mode].t()


def _rows(basis: Tensor, table: Tensor, nodes: Tensor) -> Tensor:
    """Rows of ``basis @ table``. With more tuples than nodes, it is cheaper to gather last."""
    if nodes.size(0) > basis.size(0):
        return torch.tensordot(basis, table, 1).index_select(0, nodes)
    return torch.tensordot(basis.index_select(0, nodes), table, 1)


def live_factors(factors: Iterable[Tensor], roots: Sequence[Tensor]) -> list[Tensor]:
    """The factors, with zeros where kappa is zero."""
    return [
        factor * (root.sum(0) > 0).view(-1, *[1] * (factor.dim() - 1))
        for factor, root in zip(factors, roots, strict=True)
    ]


def cp_complement(pieces: list[Tensor], mode: int) -> Tensor:
    out = torch.ones_like(pieces[mode])
    for piece in pieces[:mode] + pieces[mode + 1 :]:
        out = out * piece
    return out


def cp_square_norm(factors: Sequence[Tensor]) -> Tensor:
    with no_autocast(factors[0].device):
        return reduce(operator.mul, [factor.t() @ factor for factor in factors]).sum()


class FactoredCore(torch.nn.Module):
    """``alpha = scale * sqrt(kappa) * W``, for a factored ``W`` that is never formed.

    The root of kappa is a sum of ``Q`` products, so a score is a sum of ``Q`` contractions.
    Each factor has shape ``[d_j, ...]``.
    """

    scale: Tensor

    def __init__(self, eigenvalues: Sequence[Tensor], kappa: Kappa, cells: int, rank: int) -> None:
        super().__init__()
        roots = root_terms(kappa, eigenvalues)
        for mode, root in enumerate(roots):
            self.register_buffer(f"root_{mode}", root)
        self.rank = rank
        total = reduce(operator.mul, (root @ root.t() for root in roots)).sum()
        self.register_buffer("scale", unit_scale(total, cells))
        self.factors = torch.nn.ParameterList(
            values.new_empty(len(values), *self._shape(mode, len(roots)))
            for mode, values in enumerate(eigenvalues)
        )

    def _shape(self, mode: int, num_modes: int) -> tuple[int, ...]:
        raise NotImplementedError

    def _num_terms(self) -> int:
        """How many products add up to one entry of ``W``."""
        raise NotImplementedError

    def _dense_weight(self) -> Tensor:
        raise NotImplementedError

    def _complement(self, pieces: list[Tensor], mode: int) -> Tensor:
        """The product of all pieces ``[B, Q, ...]`` but one, in that one's shape."""
        raise NotImplementedError

    def square_norm(self) -> Tensor:
        raise NotImplementedError

    def reset_parameters(self) -> None:
        std = (_INITIAL_SCORE / math.sqrt(self._num_terms())) ** (1 / len(self.factors))
        for factor in self.factors:
            torch.nn.init.normal_(factor, std=std)

    def _roots(self) -> list[Tensor]:
        return [getattr(self, f"root_{mode}") for mode in range(len(self.factors))]

    def _dense_root(self) -> Tensor:
        roots = self._roots()
        require_core([root.size(1) for root in roots], roots[0].device, roots[0].element_size())
        return _cp_tensor([root.t() for root in roots])

    def dense_kappa(self) -> Tensor:
        return self._dense_root().square()

    def alpha(self) -> Tensor:
        return self.scale * self._dense_root() * self._dense_weight()

    def forward(self, bases: Sequence[Tensor], index: Tensor, mode: int | None = None) -> Tensor:
        factors = list(self.factors)
        return factored_scores(
            bases, self._roots(), factors, self._complement, index, mode, self.scale
        )


def _cp_tensor(factors: Sequence[Tensor]) -> Tensor:
    left = factors[0].new_ones(factors[0].size(1))
    for factor in factors[:-1]:
        left = left[..., None, :] * factor
    return left @ factors[-1].t()


class CPCore(FactoredCore):
    """``W`` is a sum of ``rank`` outer products."""

    def _shape(self, mode: int, num_modes: int) -> tuple[int, ...]:
        return (self.rank,)

    def _num_terms(self) -> int:
        return self.rank

    def _dense_weight(self) -> Tensor:
        return _cp_tensor(list(self.factors))

    def _complement(self, pieces: list[Tensor], mode: int) -> Tensor:
        return cp_complement(pieces, mode)

    def square_norm(self) -> Tensor:
        return cp_square_norm(live_factors(self.factors, self._roots()))


class TensorTrainCore(FactoredCore):
    """An entry of ``W`` is a product of one ``rank`` by ``rank`` matrix for each graph."""

    def _shape(self, mode: int, num_modes: int) -> tuple[int, ...]:
        return (1 if mode == 0 else self.rank, 1 if mode == num_modes - 1 else self.rank)

    def _num_terms(self) -> int:
        return self.rank ** (len(self.factors) - 1)

    def _dense_weight(self) -> Tensor:
        out = self.factors[0].new_ones(1)
        for factor in self.factors:
            out = torch.einsum("...a,dab->...db", out, factor)
        return out[..., 0]

    def _complement(self, pieces: list[Tensor], mode: int) -> Tensor:
        left = right = pieces[0].new_ones(*pieces[0].shape[:2], 1, 1)
        for piece in pieces[:mode]:
            left = left @ piece
        for piece in pieces[:mode:-1]:
            right = piece @ right
        return (right * left).transpose(2, 3)

    def square_norm(self) -> Tensor:
        gram = self.factors[0].new_ones(1, 1)
        with no_autocast(gram.device):
            for factor in live_factors(self.factors, self._roots()):
                gram = torch.einsum("dab,dac->bc", factor, gram @ factor)
        return gram[0, 0]
