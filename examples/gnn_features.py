"""The eigenvectors as a GNN's node features."""

import argparse

import torch
import torch.nn.functional as F
from torch_geometric.nn import GCN
from torch_geometric.utils import to_undirected

from tgp_top import SpectralGraphProduct, evaluate, split_tuples
from tgp_top.datasets import Enzyme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default="data", help="the folder for data sets")
parser.add_argument("--quick", action="store_true", help="train only briefly")
args = parser.parse_args()
torch.manual_seed(0)

data = SpectralGraphProduct(energy=0.8)(Enzyme(args.root)[0])
train, _, test = split_tuples(data.tuples, seed=0)
# The data set holds every link, and the encoder may see only the training ones.
data["compound", "binds", "protein"].edge_index = train
sizes = [data["compound"].num_nodes, data["protein"].num_nodes]
edge_index = to_undirected(data.to_homogeneous([], []).edge_index)


class Model(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        # Each type gets columns of its own, since the two bases have nothing in common.
        x = torch.block_diag(data["compound"].eigenvectors, data["protein"].eigenvectors)
        self.register_buffer("x", x)
        self.encoder = GCN(x.size(1), hidden_channels=64, num_layers=2, dropout=0.5)

    def score_all(self, index, mode):
        z = self.encoder(self.x, edge_index).split(sizes)
        return z[1 - mode][index[1 - mode]] @ z[mode].t()


model = Model()
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in range(10 if args.quick else 60):
    loss = F.cross_entropy(model.score_all(train, mode=1), train[1])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

metrics = evaluate(model, test, mode=1, known=train)
print(f"MAP {metrics['map']:.3f}, AUC {metrics['auc']:.3f}")
