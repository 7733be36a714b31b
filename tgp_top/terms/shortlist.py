"""The few nodes of a mode that a query's terms make likeliest.

Some terms propose nodes, which are then ranked by ``sum_r weight_r sqrt(f_r / max f_r)``. The most
popular nodes get a few places, and any that are left. Only the first bits of that sum count, so
that the order hardly depends on how a device rounds.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import for_threads, in_threads, on_host
from tgp_top.data import Excluded, NodePopularity, Queries
from tgp_top.terms.vector_loops import DROPPED_BITS, likeliest
from tgp_top.terms.vectors import Vectors, workspace

_TIES = 2**DROPPED_BITS - 1


class Proposal(NamedTuple):
    """How strongly one term speaks for each node."""

    scores: Tensor | Vectors  # [B, n_mode], or sparse rows
    group: Hashable = None  # of the columns by which a head weighs it
    weight: float = 1.0

    def dense(self, like: Tensor) -> Tensor:
        """With a column for each query, as ``like`` has."""
        if isinstance(self.scores, Tensor):
            return self.scores.t()
        _, node, value = self.scores
        cells = torch.from_numpy(node * like.size(1) + self.scores.row).to(like.device)
        return torch.zeros_like(like).put_(cells, torch.from_numpy(value).to(like))

    def sparse(self, length: int) -> Vectors:
        """Dense rows keep so many entries each."""
        if not isinstance(self.scores, Tensor):
            return self.scores
        value, node = map(on_host, self.scores.topk(length))
        return Vectors(np.arange(len(node) + 1) * length, node.ravel(), value.ravel())


def pick(
    proposals: Iterable[Proposal],
    weights: Mapping,
    queries: Queries,
    length: int,
    popularity: NodePopularity,
    is_sparse: bool,
) -> Tensor:
    """So many open nodes of each query in order, ``[B, length]``, with -1 where they run out."""
    closed = queries.closed
    assert closed is not None
    size = len(popularity.values)
    popular = popularity.order(closed.allowed)
    reserved = math.floor(length * popularity.share)
    weighed = [(each, each.weight * weights.get(each.group, 1.0)) for each in proposals]
    if is_sparse:
        rows = [(each.sparse(length), weight) for each, weight in weighed]
        found = _from_rows(rows, closed, len(queries), size, on_host(popular), length, reserved)
        return torch.from_numpy(found).to(popular.device)
    is_open = (~closed.mask(len(queries), size)).t().contiguous().float()
    first = is_open.new_zeros(size).index_fill_(0, popular[:reserved], len(weighed))
    rough = first[:, None] * is_open
    for proposal, weight in weighed:
        part = (proposal.dense(is_open) * is_open).float().clamp_(min=0)
        part.div_(part.amax(0).clamp(min=1e-30)).clamp_(min=1e-30)  # The root of zero is slow.
        rough.add_(part.sqrt_(), alpha=weight)
    places = torch.arange(len(popular), device=popular.device)
    ties = torch.zeros_like(first, dtype=torch.int32)
    ties[popular] = (_TIES - places * _TIES // len(popular)).int()
    keys = rough.view(torch.int32).bitwise_and_(~_TIES).add_(ties[:, None]).mul_(is_open.int())
    top, nodes = keys.t().contiguous().topk(length)
    return nodes.where(top > 0, -1)


def _from_rows(
    weighed: list[tuple[Vectors, float]],
    closed: Excluded,
    count: int,
    size: int,
    popular: ndarray,
    length: int,
    reserved: int,
) -> ndarray:
    """The same by a compiled loop, which touches only the proposed nodes."""
    blocks, weights = zip(*weighed or [(Vectors.none(count), 0.0)], strict=True)
    joined = Vectors.joined(blocks)
    ptr = np.stack([joined.ptr[k * count : (k + 1) * count + 1] for k in range(len(blocks))])
    starts = on_host(closed.starts(count))
    barred = on_host(closed.node.clamp(0, size - 1))
    allowed = np.empty(0, bool) if closed.allowed is None else on_host(closed.allowed)
    nodes = np.full((count, length), -1)

    def work(part: slice) -> None:
        ends = slice(part.start, part.stop + 1)
        with workspace(size) as space:
            likeliest(
                (ptr[:, ends].copy(), joined.node, joined.value),
                np.array(weights, np.float32),
                (starts[ends], barred),
                allowed,
                popular,
                reserved,
                space.dense,
                space.scratch[0],
                nodes[part],
            )

    in_threads(work, for_threads(count, count))
    return nodes
