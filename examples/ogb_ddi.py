"""ogbl-ddi under OGB's own Evaluator: a GCN, TOP and both."""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch_geometric import seed_everything
from torch_geometric.data import Data
from torch_geometric.nn import MLP
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_dense_adj, to_undirected

from tgp_top.nn import TOPPredictor

sys.modules.setdefault("outdated", None)  # Or importing ogb asks the network for its version.
from ogb.linkproppred import Evaluator  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__ + " TGP_TOP_DATA must hold ddi/.")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="take a few drugs, and train briefly")
args = parser.parse_args()
seed_everything(args.seed)

drugs = 100 if args.quick else 4267
with np.load(Path(os.environ["TGP_TOP_DATA"], "ddi", "ogbl_ddi.npz")) as file:
    pairs = {name: torch.from_numpy(x[x.max(1) < drugs]).long().t() for name, x in file.items()}
data = Data(edge_index=to_undirected(links := pairs.pop("train")), num_nodes=drugs)

# The validation pairs prefer this kernel alone to the default ones.
top = TOPPredictor(data, head="linear", bank={"kernels": ["refilled"]}, seed=args.seed).eval()


class GCN(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = torch.nn.Parameter(0.1 * torch.randn(drugs, 64))
        self.layers = torch.nn.ModuleList(torch.nn.Linear(64, 64) for _ in range(2))
        self.decoder = MLP([64, 64, 1], norm=None)

    def forward(self, index):
        z = self.embedding
        for layer in self.layers:
            z = z + layer(adj @ z).relu()
        return self.decoder(z.index_select(0, index[0]) * z.index_select(0, index[1]))[:, 0]


@torch.no_grad()
def logits(module):
    sizes = [part.size(1) for part in pairs.values()]
    return dict(zip(pairs, module(torch.cat([*pairs.values()], 1)).split(sizes), strict=True))


def hits(found, part):
    given = {"y_pred_pos": found[part], "y_pred_neg": found[f"{part}_neg"]}
    return Evaluator("ogbl-ddi").eval(given)["hits@20"]


# An eighth of all pairs are links, so a dense matrix is the faster one.
edge_index, weight = gcn_norm(data.edge_index, None, drugs)
adj = to_dense_adj(edge_index, edge_attr=weight)[0]
gcn, checks = GCN(), []
optimizer = torch.optim.Adam(gcn.parameters(), lr=0.01)
for step in range(25 if args.quick else 300):
    true = links[:, torch.randint(links.size(1), [1024 if args.quick else 16384])]
    false = torch.randint(drugs, true.shape)
    false = false[:, adj[false[0], false[1]] == 0]
    labels = torch.cat([torch.ones(true.size(1)), torch.zeros(false.size(1))])
    optimizer.zero_grad()
    F.binary_cross_entropy_with_logits(gcn(torch.cat([true, false], 1)), labels).backward()
    optimizer.step()
    if step % 25 == 24:
        checks.append(logits(gcn))
theirs, ours = max(checks, key=lambda found: hits(found, "valid")), logits(top)


def pooled(share):
    return {part: share * theirs[part] + (1 - share) * ours[part] for part in pairs}


share = max([0, 0.05, 0.1, 0.2, 0.5, 1], key=lambda x: hits(pooled(x), "valid"))
shares = {"GNN": 1, "TOP": 0, "both": share}
results = {name: {"hits@20": hits(pooled(x), "test")} for name, x in shares.items()}
for name, found in results.items():
    print(f"{name}: Hits@20 {found['hits@20']:.4f}")
print(f"the GNN's share of both, chosen on validation pairs: {share}")
