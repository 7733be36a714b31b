"""TOP's score added to a GNN's, and the two trained jointly."""

import argparse

import torch
import torch.nn.functional as F
from torch_geometric.nn import LightGCN
from torch_geometric.utils import to_undirected

from tgp_top import SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import Enzyme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default="data", help="the folder for data sets")
parser.add_argument("--quick", action="store_true", help="train only briefly")
args = parser.parse_args()
torch.manual_seed(0)

data = SpectralGraphProduct(energy=1.0)(Enzyme(args.root)[0])
train, _, test = split_tuples(data.tuples, seed=0)
# The data set holds every link, and the encoder may see only the training ones.
data["compound", "binds", "protein"].edge_index = train
sizes = [data["compound"].num_nodes, data["protein"].num_nodes]
edge_index = to_undirected(data.to_homogeneous([], []).edge_index)


class Model(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = LightGCN(sum(sizes), embedding_dim=64, num_layers=3)
        self.top = TOPLayer(data, kappa="resolvent")

    def score_all(self, index, mode):
        z = self.encoder.get_embedding(edge_index).split(sizes)
        return z[1 - mode][index[1 - mode]] @ z[mode].t() + self.top.score_all(index, mode)


model = Model()
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
for _ in range(10 if args.quick else 60):
    loss = F.cross_entropy(model.score_all(train, mode=1), train[1])
    loss = loss + 1e-4 * model.encoder.embedding.weight.square().sum()
    loss = loss + 0.03 * model.top.gamma * model.top.regularization()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

metrics = evaluate(model, test, mode=1, known=train)
print(f"MAP {metrics['map']:.3f}, AUC {metrics['auc']:.3f}")
