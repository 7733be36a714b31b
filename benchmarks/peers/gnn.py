"""PyG's LightGCN and GraphSAGE on one graph of the training links and the side graphs."""

from collections.abc import Callable, Iterator
from itertools import accumulate, combinations
from typing import Any

import torch
import torch_geometric.nn as pyg
from torch import Tensor

from benchmarks.peers.base import descend, dot_products, summed, task_of, tuned_with_graphs
from benchmarks.peers.softmax import MAX_CANDIDATES, softmax_loss
from benchmarks.peers.tuning import Fitted
from benchmarks.problems.case import Case
from tgp_top.baselines.tucker import adam, propagate
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.task import Task
from tgp_top.data.tuples.sets import TupleSet

_LIGHT_CHANNELS = 128
_SAGE_CHANNELS = 64


def joint_graph(task: Task, side: float, neighbors: int) -> Adjacency:
    """Joins the nodes of each training tuple, and adds each side graph at mean degree ``side``."""
    offsets = [0, *accumulate(task.sizes)]
    edges, weights = [], []
    for j, k in combinations(range(len(task.sizes)), 2):
        pairs = torch.stack([task.train[j] + offsets[j], task.train[k] + offsets[k]])
        edges.append(TupleSet(pairs).index)
        weights.append(torch.ones(edges[-1].size(1)))
    for nodes, offset in zip(task.nodes, offsets, strict=False):
        graph = nodes.merged(task.device, neighbors)
        edges.append(graph.edge_index + offset)
        weights.append(graph.weight * side / graph.degree().mean())
    return Adjacency.from_edges(torch.cat(edges, 1), torch.cat(weights), offsets[-1])


# PyG's layers, with the sparse product swapped for one that gives the same numbers sooner.
class _LightConv(pyg.LGConv):
    def propagate(self, graph: Adjacency, x: Tensor, **_: Any) -> Tensor:
        return propagate(graph, x)


class _MeanConv(pyg.SAGEConv):
    def propagate(self, graph: Adjacency, x: tuple[Tensor, Tensor], **_: Any) -> Tensor:
        return propagate(graph, x[0]) / (graph @ torch.ones(len(x[0]), 1)).clamp(min=1e-12)


class WeightedSAGE(pyg.GraphSAGE):
    """GraphSAGE whose mean over neighbours is weighted by an ``Adjacency``."""

    def init_conv(self, in_channels: int, out_channels: int, **options: Any) -> pyg.SAGEConv:
        return _MeanConv(in_channels, out_channels, **options)


def light_model(num_nodes: int, layers: int) -> pyg.LightGCN:
    """LightGCN, to be called on a normalised ``Adjacency``."""
    model = pyg.LightGCN(num_nodes, _LIGHT_CHANNELS, layers)
    model.convs = torch.nn.ModuleList(_LightConv(normalize=False) for _ in range(layers))
    return model


def _train(
    task: Task,
    optimizer: torch.optim.Optimizer,
    embed: Callable[[bool], Tensor],
    penalty: Callable[[], Tensor],
) -> Iterator[Fitted]:
    mode, blanked = task.modes[0], task.train.clone()
    blanked[mode] = 0
    queries = TupleSet(blanked)

    def loss() -> Tensor:
        tables = embed(True).split(task.sizes)
        vectors = summed(tables, mode)(queries.index)
        fit = softmax_loss(vectors, tables[mode], queries.inverse, task.train[mode])
        return fit + penalty() / task.train.size(1)

    def frozen() -> Fitted:
        tables = embed(False).split(task.sizes)
        return dot_products(summed(tables, mode), tables[mode], mode)

    return descend(optimizer, loss, frozen)


def _light(case: Case, side: float, decay: float, layers: int, neighbors: int) -> Iterator[Fitted]:
    task = task_of(case)
    graph = joint_graph(task, side, neighbors).normalized()
    model = light_model(graph.num_nodes, layers)
    # Short steps are a little more accurate, but too few of them fit a large problem.
    lr = 0.02 if task.sizes[task.modes[0]] <= MAX_CANDIDATES else 0.05
    return _train(
        task,
        adam(model.parameters(), lr),
        lambda _: model.get_embedding(graph),
        lambda: decay / 2 * model.embedding.weight.square().sum(),
    )


def light_gcn(case: Case, **budget: int) -> Fitted:
    """LightGCN (He et al., SIGIR 2020) under the softmax loss."""
    start = {"side": 10, "decay": 0.01, "layers": 5}
    ladders = {"decay": (0.003, 0.01, 0.03, 0.1), "side": (1, 3, 10, 30), "layers": (2, 3, 5, 8)}
    return tuned_with_graphs(_light, case, start, ladders, **budget)


def _sage(
    case: Case, side: float, decay: float, dropout: float, neighbors: int
) -> Iterator[Fitted]:
    task, keep = task_of(case), 1 - dropout
    graph = joint_graph(task, side, neighbors)
    x = torch.nn.Parameter(0.1 * torch.randn(graph.num_nodes, _SAGE_CHANNELS))
    model = WeightedSAGE(_SAGE_CHANNELS, _SAGE_CHANNELS, 2, act=None)
    return _train(
        task,
        adam([{"params": [x]}, {"params": model.parameters(), "lr": 0.003}], lr=0.03),
        lambda training: model(x * (torch.rand(len(x), 1) < keep) / keep if training else x, graph),
        lambda: decay / 2 * sum(p.square().sum() for p in (x, *model.parameters())),
    )


def graph_sage(case: Case, **budget: int) -> Fitted:
    """Two layers of GraphSAGE (Hamilton et al., NeurIPS 2017) on learned node vectors."""
    start = {"side": 3, "decay": 0.03, "dropout": 0.5}
    ladders = {"side": (1, 3, 10, 30), "decay": (0.003, 0.03, 0.3, 3), "dropout": (0.2, 0.5, 0.7)}
    return tuned_with_graphs(_sage, case, start, ladders, **budget)
