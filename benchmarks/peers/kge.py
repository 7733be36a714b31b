"""Knowledge-graph embeddings, with the side graphs as further relations.

A tuple is a triple: its largest given node, a relation and its ranked node. With three graphs,
the remaining node is the relation.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate

import torch
import torch_geometric.nn as pyg
from torch import Tensor

from benchmarks.peers.base import descend, dot_products, partner, task_of, tuned_with_graphs
from benchmarks.peers.softmax import softmax_loss
from benchmarks.peers.tuning import Fitted
from benchmarks.problems.case import Case
from tgp_top.baselines.tucker import adam
from tgp_top.data.tuples.sets import TupleSet

_CHANNELS = 64
_SIDE_HEADS = 1024
_SIDE_EDGES = 8192


# Each model's score is a product of one vector for (head, relation) and one for the tail, so
# that a matrix product scores all tails. The tests compare these with the libraries' own scores.
class ComplExVectors(pyg.ComplEx):
    def heads(self, head: Tensor, relation: Tensor) -> Tensor:
        real, imaginary = self.node_emb(head), self.node_emb_im(head)
        cos, sin = self.rel_emb(relation), self.rel_emb_im(relation)
        return torch.cat([real * cos - imaginary * sin, imaginary * cos + real * sin], 1)

    def tails(self) -> Tensor:
        return torch.cat([self.node_emb.weight, self.node_emb_im.weight], 1)


class TuckERVectors(torch.nn.Module):
    def __init__(self, num_nodes: int, num_relations: int, channels: int, dropout: float) -> None:
        from pykeen.nn.modules import TuckERInteraction

        super().__init__()
        self.node_emb = torch.nn.Embedding(num_nodes, channels)
        self.rel_emb = torch.nn.Embedding(num_relations, num_relations)
        self.interaction = TuckERInteraction(channels, num_relations, dropout, dropout, dropout)
        torch.nn.init.xavier_normal_(self.node_emb.weight)
        torch.nn.init.xavier_normal_(self.rel_emb.weight)

    def heads(self, head: Tensor, relation: Tensor) -> Tensor:
        parts = self.interaction
        vectors = parts.head_dropout(parts.head_batch_norm(self.node_emb(head)))
        used, position = relation.unique(return_inverse=True)
        matrices = torch.einsum("ijk,rj->rik", parts.core_tensor, self.rel_emb(used))
        out = torch.zeros_like(vectors)
        for place, matrix in enumerate(parts.relation_dropout(matrices)):
            rows = (position == place).nonzero()[:, 0]
            out.index_add_(0, rows, vectors.index_select(0, rows) @ matrix)
        return parts.head_relation_dropout(parts.head_relation_batch_norm(out))

    def tails(self) -> Tensor:
        return self.node_emb.weight


Model = tuple[ComplExVectors | TuckERVectors, torch.optim.Optimizer]


def _train(
    build: Callable[..., Model], case: Case, side: float, decay: float, neighbors: int, **own: float
) -> Iterator[Fitted]:
    task = task_of(case)
    mode, head, sizes = task.modes[0], partner(task), task.sizes
    if len(sizes) > 3:
        raise ValueError(f"a triple cannot hold the nodes of {len(sizes)} graphs")
    third = next((j for j in range(len(sizes)) if j not in (mode, head)), None)
    first = dict(zip((head, mode), accumulate([0, sizes[head]]), strict=True))
    graphs = [task.nodes[j].merged(task.device, neighbors) for j in (head, mode)]
    # The two side graphs are relations 0 and 1.
    relations = 3 if third is None else 2 + sizes[third]
    model, optimizer = build(sizes[head] + sizes[mode], relations, **own)

    def triples(index: Tensor) -> Tensor:
        relation = torch.zeros_like(index[head]) if third is None else index[third]
        return torch.stack([index[head], relation + 2])

    queries = TupleSet(triples(task.train))
    rows = [graph.row for graph in graphs]

    def loss() -> Tensor:
        pairs, groups = [queries.index], [(mode, queries.inverse, task.train[mode], 1.0)]
        for relation, (j, graph) in enumerate(zip((head, mode), graphs, strict=True)):
            nodes = torch.randperm(sizes[j])[:_SIDE_HEADS]
            place = torch.full((sizes[j],), -1).index_put_((nodes,), torch.arange(len(nodes)))
            edges = (place[rows[relation]] >= 0).nonzero()[:, 0]
            if len(edges) > _SIDE_EDGES:
                edges = edges[torch.multinomial(graph.weight[edges], _SIDE_EDGES, True)]
            pairs.append(torch.stack([nodes + first[j], torch.full_like(nodes, relation)]))
            groups.append((j, place[rows[relation][edges]], graph.col[edges], side))
        vectors = model.heads(*torch.cat(pairs, 1)).split([p.size(1) for p in pairs])
        tails = model.tails()
        total = decay / (2 * task.train.size(1)) * tails.square().sum()
        for part, (j, row, answer, weight) in zip(vectors, groups, strict=True):
            if len(row) > 0:
                candidates = tails[first[j] : first[j] + sizes[j]]
                total = total + weight * softmax_loss(part, candidates, row, answer)
        return total

    def frozen() -> Fitted:
        twin = copy.deepcopy(model).eval().requires_grad_(False)
        return dot_products(lambda x: twin.heads(*triples(x)), twin.tails()[first[mode] :], mode)

    return descend(optimizer, loss, frozen)


def _complex(num_nodes: int, num_relations: int) -> Model:
    model = ComplExVectors(num_nodes, num_relations, _CHANNELS // 2)
    # Relations start as the identity and move slowly, so that nodes which are close in a
    # side graph are close in the ranked relation too.
    torch.nn.init.ones_(model.rel_emb.weight)
    named = list(model.named_parameters())
    groups = [
        {"params": [p for name, p in named if name.startswith("node")]},
        {"params": [p for name, p in named if name.startswith("rel")], "lr": 0.005},
    ]
    return model, adam(groups, lr=0.05)


def complex_embedding(case: Case, **budget: int) -> Fitted:
    """ComplEx (Trouillon et al., ICML 2016) under the softmax loss."""
    ladders = {"decay": (0.03, 0.1, 0.3, 1, 3), "side": (0.1, 0.3, 1, 3, 10)}
    start = {"side": 1, "decay": 1}
    return tuned_with_graphs(partial(_train, _complex), case, start, ladders, **budget)


@torch.no_grad()
def _tucker(num_nodes: int, num_relations: int, dropout: float) -> Model:
    model = TuckERVectors(num_nodes, num_relations, _CHANNELS, dropout)
    # As for ComplEx, every relation starts near the identity.
    model.rel_emb.weight[:, 0] = 1
    model.interaction.core_tensor.mul_(0.01)[:, 0] += torch.eye(_CHANNELS)
    rest = [*model.rel_emb.parameters(), *model.interaction.parameters()]
    groups = [{"params": model.node_emb.parameters()}, {"params": rest, "lr": 0.003}]
    return model, adam(groups, lr=0.02)


def tucker(case: Case, **budget: int) -> Fitted:
    """PyKEEN's TuckER (Balazevic et al., EMNLP 2019) under the softmax loss."""
    ladders = {"side": (0.3, 1, 3, 10), "decay": (0.03, 0.3, 3, 10), "dropout": (0.1, 0.3, 0.5)}
    start = {"side": 1, "decay": 0.3, "dropout": 0.3}
    return tuned_with_graphs(partial(_train, _tucker), case, start, ladders, **budget)
