"""A graph times a block of vectors that are being learned."""

from typing import Any

import torch
from torch import Tensor

from tgp_top.graphs import Adjacency


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, block: Tensor, graph: Adjacency) -> Tensor:
        ctx.graph = graph
        return graph @ block.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.graph @ grad, None


def propagate(graph: Adjacency, block: Tensor) -> Tensor:
    """``graph @ block``. The graph is symmetric, so the backward pass need not transpose it."""
    return _Product.apply(block, graph)
