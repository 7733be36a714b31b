"""What each baseline fits, and what a model file holds of it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tgp_top.data import ADJACENCY, Adjacency, Record, expand_ranges
from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.solvers import core_scores, query_scores

#: Similarities between distinct nodes, from 0 to 1. A node's similarity to itself is 1.
Likeness = Tensor | Adjacency


@dataclass
class Tucker:
    """A core ``[d_1, ..., d_J]`` and a factor ``[n_j, d_j]`` for each mode."""

    core: Tensor
    factors: list[Tensor]

    def score(self, index: Tensor) -> Tensor:
        return core_scores(self.core, self.factors, index)

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return query_scores(self.core, self.factors, index, mode)

    def snapshot(self) -> "Tucker":
        return Tucker(self.core.detach().clone(), [f.detach().clone() for f in self.factors])


@dataclass
class PairScorer:
    """A sum of terms, each a bilinear form in the features of two modes."""

    features: list[Tensor]  # [n_j, d_j]
    terms: list[list[int]]  # the modes of each term: a pair, or the only mode there is
    weight: Tensor  # the terms' matrices, end to end

    def matrices(self) -> list[Tensor]:
        shapes = [[self.features[j].size(1) for j in term] for term in self.terms]
        parts = self.weight.split([math.prod(shape) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        own = self.features[mode]
        direction = own.new_zeros(index.size(1), own.size(1))
        offset = own.new_zeros(index.size(1))
        for term, matrix in zip(self.terms, self.matrices(), strict=True):
            rows = [self.features[j][index[j]] for j in term if j != mode]
            if len(rows) == 2:
                offset += ((rows[0] @ matrix) * rows[1]).sum(1)
            elif rows:
                direction += rows[0] @ (matrix if term[1] == mode else matrix.t())
            else:
                direction += matrix
        return torch.addmm(offset[:, None], direction, own.t())


@dataclass
class CountScorer:
    """A sum of one number for each node."""

    logs: list[Tensor]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        scores = self.logs[mode].repeat(index.size(1), 1)
        for j, log in enumerate(self.logs):
            if j != mode:
                scores += log[index[j], None]
        return scores


def _spread(values: Tensor, likeness: Likeness) -> Tensor:
    """``max_k values[b, k] * likeness[k, i]``, for nonnegative values ``[B, n]``."""
    out = values.clone()
    row, node = values.nonzero().t()
    dense = isinstance(likeness, Tensor)
    width = len(likeness) if isinstance(likeness, Tensor) else int(likeness.ptr.diff().max())
    step = max(1, BLOCK_CELLS // max(1, width) // (4 if dense else 1))
    for rows, nodes in zip(row.split(step), node.split(step), strict=True):
        weight = values[rows, nodes]
        if isinstance(likeness, Tensor):
            reached = likeness[nodes].mul_(weight[:, None])
            out.scatter_reduce_(0, rows[:, None].expand_as(reached), reached, "amax")
        else:
            start = likeness.ptr[nodes]
            owner, edge = expand_ranges(start, likeness.ptr[nodes + 1] - start)
            cells = rows[owner] * out.size(1) + likeness.col[edge]
            out.view(-1).scatter_reduce_(0, cells, weight[owner] * likeness.weight[edge], "amax")
    return out


@dataclass
class NeighborScorer:
    """The largest product of likenesses to a known tuple."""

    likeness: list[Likeness]
    known: Tensor

    def _rows(self, mode: int, nodes: Tensor) -> Tensor:
        likeness = self.likeness[mode]
        if isinstance(likeness, Tensor):
            return likeness[nodes]
        indicator = likeness.weight.new_zeros(len(nodes), likeness.num_nodes)
        return _spread(indicator.scatter_(1, nodes[:, None], 1.0), likeness)

    def _block(self, index: Tensor, mode: int) -> Tensor:
        likeness = self.likeness[mode]
        known = self.known
        like = likeness if isinstance(likeness, Tensor) else likeness.weight
        weight = like.new_ones(index.size(1), known.size(1))
        for j, nodes in enumerate(index):
            if j != mode:
                weight *= self._rows(j, nodes)[:, known[j]]
        best = weight.new_zeros(index.size(1), _size(likeness))
        return _spread(
            best.scatter_reduce_(1, known[mode].expand_as(weight), weight, "amax"), likeness
        )

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        step = max(1, BLOCK_CELLS // max(self.known.size(1), *map(_size, self.likeness)))
        return torch.cat([self._block(part, mode) for part in index.split(step, 1)])


def _size(likeness: Likeness) -> int:
    return len(likeness) if isinstance(likeness, Tensor) else likeness.num_nodes


TUCKER = Record(Tucker, {"core": Tensor, "factors": [Tensor]})
PAIR_SCORER = Record(PairScorer, {"features": [Tensor], "terms": [[int]], "weight": Tensor})
COUNTS = Record(CountScorer, {"logs": [Tensor]})
NEIGHBOR_SCORER = Record(NeighborScorer, {"likeness": [(Tensor, ADJACENCY)]}, shared=("known",))
