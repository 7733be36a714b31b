"""A GNN encoder and TOP's decoder on three graphs: which paper did an author publish at a venue?"""

import argparse

import torch
import torch.nn.functional as F
from torch_geometric.nn import LightGCN
from torch_geometric.utils import to_undirected

from tgp_top import SpectralGraphProduct, evaluate, split_tuples
from tgp_top.datasets import DBLP
from tgp_top.nn import TOPDecoder

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default="data", help="the folder for data sets")
parser.add_argument("--domain", default="hci", help="the field of research")
parser.add_argument("--quick", action="store_true", help="keep few eigenvectors, train briefly")
args = parser.parse_args()
torch.manual_seed(0)

data = SpectralGraphProduct(rank=32 if args.quick else 512)(DBLP(args.root, args.domain)[0])
train, _, test = split_tuples(data.tuples, seed=0)

# An edge has two ends, so the encoder sees each training tuple as two edges.
author, paper, venue = data.node_types
data[author, "wrote", paper].edge_index = train[:2]
data[paper, "appeared", venue].edge_index = train[1:]
sizes = [store.num_nodes for store in data.node_stores]
edge_index = to_undirected(data.to_homogeneous([], []).edge_index)


class Model(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = LightGCN(sum(sizes), embedding_dim=64, num_layers=2)
        self.decoder = TOPDecoder(data, kappa="resolvent")

    def score_all(self, index, mode):
        z = list(self.encoder.get_embedding(edge_index).split(sizes))
        # A product of three small embeddings has almost no gradient, so venues start near one.
        z[2] = z[2] + 1
        return self.decoder.score_all(z, index, mode)


model = Model()
optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(10 if args.quick else 100):
    batch = train[:, torch.randint(train.size(1), (1024,))]
    loss = F.cross_entropy(model.score_all(batch, mode=1), batch[1])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

metrics = evaluate(model, test, mode=1, known=train, max_queries=1000)
print(f"MAP {metrics['map']:.3f}, AUC {metrics['auc']:.3f}")
