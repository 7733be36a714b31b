"""Three graphs: which papers did an author publish at a venue? Completes (author, ?, venue)."""

import argparse
import time
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from torch_geometric.nn import GraphSAGE, to_hetero

from tgp_top import TOP, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import DBLP

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--domain", default="ai", help="an AMiner domain; the paper's is ai")
parser.add_argument("--root", default="data", help="where to keep the data set")
parser.add_argument("--quick", action="store_true", help="the small hci domain, at rank 32")
args = parser.parse_args()

domain = "hci" if args.quick else args.domain
data = DBLP(args.root, domain)[0]
train, val, test = split_tuples(data.tuples, seed=0)
counts = ", ".join(f"{len(ids):,} {name}s" for name, ids in data.ids.items())
print(f"{domain}: {counts}, {data.tuples.size(1):,} tuples")
if domain != "ai":
    print("The paper's figures are for the domain ai, and cannot be compared with these.")


def layer_in_a_loop():
    """The layer's logits plus a GNN's, whose features are the eigenvectors."""
    graphs = data.edge_type_subgraph([e for e in data.edge_types if e[0] == e[2]])
    spectra = SpectralGraphProduct(rank=32 if args.quick else 64)(graphs)
    layer = TOPLayer(spectra, "resolvent", normalize=True)
    features = {name: F.normalize(x) for name, x in spectra.eigenvectors_dict.items()}
    encoder = to_hetero(GraphSAGE(-1, 64, num_layers=2), spectra.metadata())

    def score_all(index, mode=1):
        z = encoder(features, spectra.edge_index_dict)
        queries = z["author"][index[0]] + z["venue"][index[2]]
        return layer.score_all(index, mode) + queries @ z["paper"].t()

    score_all(train[:, :1])  # The encoder learns the widths of its inputs.
    optimizer = torch.optim.Adam([*layer.parameters(), *encoder.parameters()], lr=0.02)
    for _ in range(15 if args.quick else 100):
        batch = train[:, torch.randperm(train.size(1))[:512]]
        optimizer.zero_grad()
        F.cross_entropy(score_all(batch), batch[1]).backward()
        optimizer.step()
    return SimpleNamespace(score_all=score_all)


torch.manual_seed(0)
paper = TOP.paper(rank=32 if args.quick else None)
fits = {
    "TOP.paper()": lambda: paper.fit(data, train, val, mode=1),
    "TOPLayer": layer_in_a_loop,
    "TOP()": lambda: TOP().fit(data, train, val, mode=1),
}
for name, fit in fits.items():
    start = time.perf_counter()
    model = fit()
    result = evaluate(model, test, mode=1, known=train)
    figures = "  ".join(f"{metric} {result[metric]:.3f}" for metric in ("map", "auc", "hits@5"))
    print(f"{name:12} {figures}  {time.perf_counter() - start:.0f} s")

# The busiest author in training, at the venue of one of their training papers.
query = train[:, train[0] == train[0].bincount().argmax()][:, :1]
author, _, venue = query[:, 0].tolist()
print(f"\n{data.ids['author'][author]} at {data.ids['venue'][venue]}:")
true = data.tuples[1, (data.tuples[0] == author) & (data.tuples[2] == venue)].tolist()
_, papers = model.recommend(query, mode=1, k=5)
for paper in papers[0].tolist():
    print(f"  {'right' if paper in true else 'wrong'}  {data.titles[paper]}")
