"""Link prediction on Enzyme with GraphSAGE."""

import argparse

import torch
import torch.nn.functional as F
import torch_geometric.transforms as T
from torch_geometric import seed_everything
from torch_geometric.nn import GraphSAGE, to_hetero

from tgp_top import SpectralGraphProduct, TOPLayer
from tgp_top.datasets import Enzyme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default="data", help="the folder for data sets")
parser.add_argument("--quick", action="store_true", help="train only briefly")
args = parser.parse_args()
seed_everything(0)

LINK, REVERSE = ("compound", "binds", "protein"), ("protein", "rev_binds", "compound")
data = T.ToUndirected()(Enzyme(args.root)[0])
data = SpectralGraphProduct()(data)
# Without rev_edge_types, the held-out links would stay in the graph the other way round.
split = T.RandomLinkSplit(0.1, 0.2, edge_types=LINK, rev_edge_types=REVERSE)
train, val, test = split(data)


class Model(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = to_hetero(GraphSAGE((-1, -1), 32, num_layers=2), data.metadata())
        self.top = TOPLayer(data)

    def forward(self, data):
        z = self.encoder(data.similarity_dict, data.edge_index_dict)
        index = data[LINK].edge_label_index
        score = (z["compound"][index[0]] * z["protein"][index[1]]).sum(1)
        return score + self.top(index)


@torch.no_grad()
def auc(data) -> float:
    score, label = model(data), data[LINK].edge_label
    return float((score[label == 1, None] > score[label == 0]).float().mean())


model = Model()
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
history = []
for _ in range(10 if args.quick else 100):
    loss = F.binary_cross_entropy_with_logits(model(train), train[LINK].edge_label)
    loss = loss + model.top.gamma / 2 * model.top.regularization()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    history.append((auc(val), auc(test)))

print(f"test AUC {max(history, key=lambda pair: pair[0])[1]:.3f} at the best validation epoch")
