"""What is known of a node before any of its values: where it was measured, and its graphs."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tgp_top.data import NodeSet
from tgp_top.solvers import subspace_iteration, whitened
from tgp_top.terms.kernels.operators import Operator, Sparse, multiply

_RANK = 64
_DEGREE_WEIGHT = 0.3
_NEIGHBORS, _STEPS = 12, 4


def leading_components(
    matrix: Operator, rank: int, like: Tensor, generator: torch.Generator
) -> Tensor:
    """``U S`` of a truncated SVD, up to a rotation, by subspace iteration."""
    block = like.new_empty(matrix[0].shape[0], rank).normal_(generator=generator)
    ahead = partial(multiply, matrix)
    back = partial(multiply, matrix, transposed=True)
    return ahead(subspace_iteration(whitened(block), [back, ahead, back, ahead, back], whitened))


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
