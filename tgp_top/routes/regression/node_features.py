"""What is known of a node before any of its values: where it was measured, and its graphs."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tgp_top.graphs import NodeSet
from tgp_top.kernels.operators import Operator, Sparse, multiply

_RANK, _ROUNDS = 64, 3
_DEGREE_WEIGHT = 0.3
_NEIGHBORS, _STEPS = 12, 4


def whitened(block: Tensor, ridge: float = 1e-20) -> Tensor:
    """``Q`` with ``Q Q^T = X (X^T X + ridge I)^-1 X^T``, the hat matrix of a ridge regression.

    By default that is an orthonormal basis, but the columns of ``X`` may be dependent.
    """
    gram = block.t() @ block
    gram = gram.cpu() if gram.is_mps else gram
    # The second part keeps the matrix definite in single precision.
    gram.diagonal().add_(ridge + 2e-6 * gram.diagonal().sum())
    identity = torch.ones_like(gram[0]).diag()
    inverse = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), identity, upper=False)
    return block @ inverse.t().to(block.device)


def leading_components(
    matrix: Operator, rank: int, like: Tensor, generator: torch.Generator
) -> Tensor:
    """``U S`` of a truncated SVD, up to a rotation, by subspace iteration (Halko et al., 2011)."""
    block = like.new_empty(matrix[0].shape[0], rank).normal_(generator=generator)
    for _ in range(_ROUNDS):
        right = whitened(multiply(matrix, whitened(block), transposed=True))
        block = multiply(matrix, right)
    return block


def _embedding(matrix: Operator, like: Tensor, generator: torch.Generator) -> Tensor:
    """Unit rows, whose products approximate the cosines between the matrix's rows."""
    return normalize(leading_components(matrix, _RANK, like, generator), dim=1, eps=1e-6)


def mask_features(mask: Sparse, generator: torch.Generator) -> Tensor:
    """For each row of a 0/1 matrix: a constant, its log degree, and its embedding."""
    degree = mask.degrees[0].log1p()
    spread, center = torch.std_mean(degree, correction=0)
    degree = _DEGREE_WEIGHT * (degree - center) / spread.clamp(min=0.1)
    # A popular column says little about the rows that share it.
    mask = mask.normalized(0, 0.5)
    lengths = mask.with_weights(mask.rows.weight.square()).degrees[0].sqrt()
    embedding = _embedding([1 / lengths, mask], degree, generator)
    return torch.column_stack([torch.ones_like(degree), degree, embedding])


def side_features(nodes: NodeSet, like: Tensor, generator: torch.Generator) -> Tensor:
    """An embedding of a few lazy steps along each graph and similarity, ``[n, f]``."""
    own = torch.arange(nodes.num_nodes, device=like.device)
    halves, parts = like.new_full(own.shape, 0.5), [like.new_empty(len(own), 0)]
    for graph in (graph.normalized() for graph in nodes.all_graphs(_NEIGHBORS)):
        row, col = torch.cat([graph.row, own]), torch.cat([graph.col, own])
        step = Sparse.of(row, col, torch.cat([graph.weight / 2, halves]), [len(own)] * 2)
        parts.append(_embedding([Sparse(step.rows)] * _STEPS, halves, generator))
    return torch.cat(parts, 1)
