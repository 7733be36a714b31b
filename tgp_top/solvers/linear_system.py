"""A positive definite system, known by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

_TOL = 3e-3


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], target: Tensor, diagonal: Tensor, max_iter: int
) -> Tensor:
    """Solves ``product(x) = target`` to a small residual, preconditioned by ``diagonal``."""
    x, residual = torch.zeros_like(target), target.clone()
    direction = residual / diagonal
    size = residual @ direction
    enough = _TOL**2 * size
    for _ in range(max_iter):
        if size <= enough:
            break
        image = product(direction)
        step = size / (direction @ image)
        x += step * direction
        residual -= step * image
        scaled = residual / diagonal
        size, previous = residual @ scaled, size
        direction = scaled + size / previous * direction
    return x
