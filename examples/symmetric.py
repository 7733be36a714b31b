"""(drug, drug, side effect): one graph in two modes, trained from a DataLoader of tuples."""

import argparse

import torch
from torch.utils.data import DataLoader

from tgp_top import SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import Synthetic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train only briefly")
args = parser.parse_args()
torch.manual_seed(0)

# A made-up relation: type "a" stands for the drugs and "b" for the side effects. A pair of
# neighbouring drugs has each side effect that the first of them has alone.
data = Synthetic(sizes=(60, 12), num_tuples=120)[0]
drug, partner = data["a", "similar", "a"].edge_index
edge, single = (drug[:, None] == data.tuples[0]).nonzero().t()
tuples = torch.stack([drug[edge], partner[edge], data.tuples[1, single]])

# (a, b, effect) and (b, a, effect) are one fact, so they land in the same part.
train, test = split_tuples(tuples, seed=0, ratios=(2, 1), symmetric=(0, 1))
data = SpectralGraphProduct(rank=16)(data)
layer = TOPLayer(data, node_types=["a", "a", "b"], symmetric=(0, 1))

optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
loader = DataLoader(train.t(), batch_size=128, shuffle=True)
for _ in range(3 if args.quick else 30):
    for batch in loader:
        loss = layer.loss(batch.t(), known=train)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

metrics = evaluate(layer, test, mode=1, known=train)
print(f"MAP {metrics['map']:.3f}, AUC {metrics['auc']:.3f}")
