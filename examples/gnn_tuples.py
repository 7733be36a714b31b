"""A GNN and TOP on two graphs (Enzyme) or on three (DBLP): alone, and with their logits pooled."""

import argparse
import copy
from functools import cache
from itertools import combinations
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from torch_geometric.nn import LightGCN
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor, to_undirected

from tgp_top import evaluate, split_tuples
from tgp_top.datasets import DBLP, Enzyme, Yamanishi
from tgp_top.nn import TOPPredictor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", choices=["enzyme", "networks"], default="enzyme")
parser.add_argument("--root", default="data", help="the folder for data sets")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="take the nuclear receptors instead")
args = parser.parse_args()
torch.manual_seed(args.seed)

if args.quick:
    data = Yamanishi(args.root, "nr")[0]
else:
    data = (Enzyme(args.root) if args.data == "enzyme" else DBLP(args.root, args.data))[0]
train, val, test = split_tuples(data.tuples, args.seed)
top = TOPPredictor(data, tuples=train, mode=1, seed=args.seed).eval()

# The GNN sees each type's own graph, and an edge between any two nodes of a training tuple.
graph = data.edge_type_subgraph([e for e in data.edge_types if e[0] == e[2]])
for store in graph.edge_stores:  # A node's own edges weigh ten tuples, on average.
    store.edge_weight = store.edge_weight * 10 * store.size(0) / store.edge_weight.sum()
for (a, source), (b, target) in combinations(enumerate(data.node_types), 2):
    graph[source, "with", target].edge_index = train[[a, b]]
    graph[source, "with", target].edge_weight = torch.ones(train.size(1))
graph = graph.to_homogeneous([], ["edge_weight"])
edges = to_undirected(graph.edge_index, graph.edge_weight, reduce="max")
adj = to_torch_csr_tensor(*gcn_norm(*edges, graph.num_nodes, add_self_loops=False))
encoder = LightGCN(graph.num_nodes, embedding_dim=64, num_layers=4, normalize=False)


def gnn_logits(index):
    z = encoder.get_embedding(adj).split(top.sizes)
    return sum(z[mode][nodes] for mode, nodes in enumerate(index) if mode != 1) @ z[1].t()


@cache
def top_logits(queries):
    return top.score_all(torch.tensor(queries), mode=1)


def metrics(share, part, **options):
    """With a share of 1 it is the GNN alone, and with 0 TOP alone."""

    def score_all(index, mode):
        ours = top_logits(tuple(map(tuple, index.tolist()))) if share < 1 else 0
        return share * gnn_logits(index) + (1 - share) * ours

    return evaluate(SimpleNamespace(score_all=score_all), part, 1, train, **options)


def validation(share):
    found = metrics(share, val, max_queries=1000)
    return found["map"] + found["auc"]


optimizer, states = torch.optim.Adam(encoder.parameters(), lr=0.05), []
# A node that is in no training tuple may only be unexplored, so it counts less as a wrong answer.
prior = torch.full([top.sizes[1]], 0.1).index_fill(0, train[1], 1).log()
for step in range(20 if args.quick else 120):
    batch = train[:, torch.randperm(train.size(1))[:1024]]
    loss = F.cross_entropy(gnn_logits(batch) + prior, batch[1])
    optimizer.zero_grad()
    (loss + 0.005 / train.size(1) * encoder.embedding.weight.square().sum()).backward()
    optimizer.step()
    if step % 20 == 19:
        states.append((validation(1), copy.deepcopy(encoder.state_dict())))
encoder.load_state_dict(max(states, key=lambda pair: pair[0])[1])

# A mixture must beat each alone by more than the noise of a few hundred queries.
share = max([0, 0.05, 0.1, 0.2, 0.5, 1], key=lambda x: validation(x) - 0.02 * (0 < x < 1))
results = {name: metrics(x, test) for name, x in {"GNN": 1, "TOP": 0, "both": share}.items()}
for name, found in results.items():
    print(f"{name}: MAP {found['map']:.3f}, AUC {found['auc']:.3f}")
print(f"the GNN's share of both, chosen on validation tuples: {share}")
