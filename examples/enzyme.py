"""The paper's experiment on Enzyme: complete (compound, ?) from a third of the known links."""

import argparse
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from torch_geometric.nn import LightGCN
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor, to_undirected

from tgp_top import TOP, SimilarityGraph, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import Enzyme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default="data", help="where to keep the data set")
parser.add_argument("--quick", action="store_true", help="one split instead of five")
args = parser.parse_args()

data = Enzyme(args.root, transform=SimilarityGraph(12, fade=True))[0]
# Read from Figure 5 of Liu and Yang (2016), which uses one split and does not define Hits@5.
published = {"map": 0.190, "auc": 0.888, "hits@5": 0.319}


def joint_graph(train):
    """Each type's neighbours, which weigh ten links a node, and the training links."""
    graph = data.edge_type_subgraph([e for e in data.edge_types if e[0] == e[2]])
    for store in graph.edge_stores:
        store.edge_weight = store.edge_weight * 10 * store.size(0) / store.edge_weight.sum()
    graph["compound", "binds", "protein"].edge_index = train
    graph["compound", "binds", "protein"].edge_weight = torch.ones(train.size(1))
    graph = graph.to_homogeneous([], ["edge_weight"])
    edges = to_undirected(graph.edge_index, graph.edge_weight, reduce="max")
    return to_torch_csr_tensor(*gcn_norm(*edges, graph.num_nodes, add_self_loops=False))


def layer_in_a_loop(train, share):
    """The layer, with this share of a LightGCN's logits. Each learns from its own loss, or the one
    that memorises the links sooner would leave the other nothing to learn."""
    layer = TOPLayer(SpectralGraphProduct(energy=1, links=train)(data), "resolvent", normalize=True)
    encoder, adj = LightGCN(sum(layer.sizes), 64, num_layers=4, normalize=False), joint_graph(train)
    optimizer = torch.optim.Adam([*layer.parameters(), *encoder.parameters()], lr=0.04)
    unexplored = torch.full([layer.sizes[1]], 0.1).index_fill(0, train[1], 1).log()

    def gnn_logits(index):
        compounds, proteins = encoder.get_embedding(adj).split(layer.sizes)
        return compounds[index[0]] @ proteins.t()

    for _ in range(60):
        optimizer.zero_grad()
        layer.loss(train, mode=1).backward()
        if share:
            penalty = 0.005 / train.size(1) * encoder.embedding.weight.square().sum()
            (F.cross_entropy(gnn_logits(train) + unexplored, train[1]) + penalty).backward()
        optimizer.step()

    def score_all(index, mode):
        return (1 - share) * layer.score_all(index, mode) + share * gnn_logits(index)

    return SimpleNamespace(score_all=score_all)


models = {
    "TOP.paper()": lambda train, val: TOP.paper().fit(Enzyme(args.root)[0], train, val, mode=1),
    "TOPLayer": lambda train, val: layer_in_a_loop(train, 0),
    "with LightGCN": lambda train, val: layer_in_a_loop(train, 0.2),
    "TOP()": lambda train, val: TOP().fit(data, train, val, mode=1),
}
print(f"{'published':13}", *(f"{metric} {value:<15.3f}" for metric, value in published.items()))
for name, fit in models.items():
    runs = []
    for seed in range(1 if args.quick else 5):
        torch.manual_seed(seed)
        train, val, test = split_tuples(data.tuples, seed)
        result = evaluate(fit(train, val), test, mode=1, known=train)
        runs.append([result[metric] for metric in published])
    spreads, means = torch.std_mean(torch.tensor(runs), dim=0, correction=int(len(runs) > 1))
    figures = zip(published, means, spreads, strict=True)
    print(f"{name:13}", *(f"{metric} {mean:.3f} +- {std:.3f} " for metric, mean, std in figures))
