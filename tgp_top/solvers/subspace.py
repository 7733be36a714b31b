"""Subspace iteration (Halko et al., 2011), which finds a matrix's leading directions roughly."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor


def householder(block: Tensor) -> Tensor:
    return torch.linalg.qr(block.cpu() if block.is_mps else block).Q.to(block.device)


def _divided(block: Tensor, lower: Tensor) -> Tensor:
    identity = torch.ones_like(lower[0]).diag()
    return block @ torch.linalg.solve_triangular(lower, identity, upper=False).t().to(block.device)


def orthonormal(block: Tensor) -> Tensor:
    """By Cholesky QR, unless the columns are too nearly dependent for that."""
    wide = block.cpu() if block.is_mps else block
    lower, failed = torch.linalg.cholesky_ex(wide.t() @ wide)
    if failed or lower.diagonal().min() < 0.03 * lower.diagonal().max():
        return householder(block)
    return _divided(block, lower)


def whitened(block: Tensor, ridge: float = 1e-20) -> Tensor:
    """``Q`` with ``Q Q^T = X (X^T X + ridge I)^-1 X^T``, the hat matrix of a ridge regression.

    By default that is an orthonormal basis, but the columns of ``X`` may be dependent.
    """
    gram = block.t() @ block
    gram = gram.cpu() if gram.is_mps else gram
    # The second part keeps the matrix definite in single precision.
    gram.diagonal().add_(ridge + 2e-6 * gram.diagonal().sum())
    return _divided(block, torch.linalg.cholesky(gram))


def subspace_iteration(
    block: Tensor,
    products: Iterable[Callable[[Tensor], Tensor]],
    basis_of: Callable[[Tensor], Tensor] = orthonormal,
) -> Tensor:
    """A basis of what some products, one after another, make of a random block."""
    for multiplied in products:
        block = basis_of(multiplied(block))
    return block
