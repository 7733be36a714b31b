"""The one-class nearest-neighbour rule."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.graphs import Adjacency, NodeSet
from tgp_top.model.ranker import Ranker
from tgp_top.model.task import Task
from tgp_top.tuples.sets import expand_ranges

#: Similarities between distinct nodes, from 0 to 1. A node's similarity to itself is 1.
Likeness = Tensor | Adjacency


def _likeness(nodes: NodeSet, device: torch.device) -> Likeness:
    graph = replace(nodes, similarities=[]).merged(device).normalized()
    if not nodes.similarities:
        return graph
    parts = [matrix / matrix.max().clamp(min=1) for matrix in nodes.similarities]
    parts += [graph.dense()] if nodes.graphs else []
    return torch.stack(parts).mean(0).fill_diagonal_(1)


def _spread(values: Tensor, likeness: Likeness) -> Tensor:
    """``max_k values[b, k] * likeness[k, i]``, for nonnegative values ``[B, n]``."""
    out, (row, node) = values.clone(), values.nonzero().t()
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


class NearestNeighbor(Ranker):
    r"""Scores a tuple by its likeness to the most similar known tuple. It has no settings.

    .. math::
        f(i_1, \dots, i_J) = \max_{t\ \text{known}} \prod_j G_j[i_j, t_j]

    :math:`G_j` has a unit diagonal. Off it, it is the dense similarity where one is given
    (scaled down if it passes 1), or the normalised graph, or the mean of these.

    Args:
        seed: Unused: the rule draws nothing.
        symmetric: As for :class:`~tgp_top.TOP`.
        device: As for :class:`~tgp_top.TOP`.
        progress: Unused: a fit only stores its input.
    """

    def _fit(self, task: Task) -> dict[str, Any]:
        built = {nodes: _likeness(nodes, task.device) for nodes in dict.fromkeys(task.nodes)}
        self._likeness = [built[nodes] for nodes in task.nodes]
        return {}

    def _rows(self, mode: int, nodes: Tensor) -> Tensor:
        likeness = self._likeness[mode]
        if isinstance(likeness, Tensor):
            return likeness[nodes]
        indicator = likeness.weight.new_zeros(len(nodes), likeness.num_nodes)
        return _spread(indicator.scatter_(1, nodes[:, None], 1.0), likeness)

    def _block(self, index: Tensor, mode: int) -> Tensor:
        likeness, known = self._likeness[mode], self.known
        like = likeness if isinstance(likeness, Tensor) else likeness.weight
        weight = like.new_ones(index.size(1), known.size(1))
        for j, nodes in enumerate(index):
            if j != mode:
                weight *= self._rows(j, nodes)[:, known[j]]
        best = weight.new_zeros(index.size(1), self.sizes[mode])
        return _spread(
            best.scatter_reduce_(1, known[mode].expand_as(weight), weight, "amax"), likeness
        )

    def _score_all(self, index: Tensor, mode: int) -> Tensor:
        step = max(1, BLOCK_CELLS // max(self.known.size(1), *self.sizes))
        return torch.cat([self._block(part, mode) for part in index.split(step, 1)])

    def _state(self) -> dict[str, Any]:
        return {"likeness": [x if isinstance(x, Tensor) else vars(x) for x in self._likeness]}

    def _restore(self, state: dict[str, Any]) -> None:
        self._likeness = [x if isinstance(x, Tensor) else Adjacency(**x) for x in state["likeness"]]
