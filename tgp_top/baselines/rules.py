"""Baselines that learn nothing: popularity, and the one-class nearest-neighbour rule."""

from dataclasses import replace

import torch

from tgp_top.baselines.scorers import COUNTS, NEIGHBOR_SCORER, CountScorer, Likeness, NeighborScorer
from tgp_top.data import NodeSet, Task
from tgp_top.model.estimator import Estimator
from tgp_top.typing import Settings


class Popularity(Estimator):
    """Scores a tuple by how often its nodes occur in the known tuples. It ignores the graphs.

    Example:
        >>> Popularity().fit([3, 3], [[0, 1], [2, 2]]).recommend([[2], [0]], 1, k=1)[1].item()
        2
    """

    _schema = COUNTS

    def _fit(self, task: Task) -> tuple[CountScorer, Settings]:
        pairs = zip(task.train, task.sizes, strict=True)
        return CountScorer([torch.bincount(row, minlength=n).log1p() for row, n in pairs]), {}


def likeness(nodes: NodeSet, device: torch.device) -> Likeness:
    graph = replace(nodes, similarities=[]).merged(device).normalized()
    if not nodes.similarities:
        return graph
    parts = [matrix / matrix.max().clamp(min=1) for matrix in nodes.similarities]
    parts += [graph.dense()] if nodes.graphs else []
    return torch.stack(parts).mean(0).fill_diagonal_(1)


class NearestNeighbor(Estimator):
    r"""Scores a tuple by its likeness to the most similar known tuple. It has no settings.

    .. math::
        f(i_1, \dots, i_J) = \max_{t\ \text{known}} \prod_j G_j[i_j, t_j]

    :math:`G_j` has a unit diagonal. Off it, it is the dense similarity where one is given
    (scaled down if it passes 1), or the normalised graph, or the mean of these.

    Example:
        >>> similar = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
        >>> NearestNeighbor().fit([similar, similar], [[0], [0]]).score([[1], [1]]).item()
        0.25
    """

    _schema = NEIGHBOR_SCORER

    def _fit(self, task: Task) -> tuple[NeighborScorer, Settings]:
        built = {nodes: likeness(nodes, task.device) for nodes in dict.fromkeys(task.nodes)}
        return NeighborScorer([built[nodes] for nodes in task.nodes], task.train), {}
