"""Three graphs: which papers did an author publish at a venue? Completes (author, ?, venue)."""

import argparse
import time

from tgp_top import TOP, evaluate, split_tuples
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

models = {"TOP.paper()": TOP.paper(rank=32 if args.quick else None), "TOP()": TOP()}
for name, model in models.items():
    start = time.perf_counter()
    result = evaluate(model.fit(data, train, val, mode=1), test, mode=1)
    figures = "  ".join(f"{metric} {result[metric]:.3f}" for metric in ("map", "auc", "hits@5"))
    print(f"{name:12} {figures}  {model.route} route, {time.perf_counter() - start:.0f} s")

# The busiest author in training, at the venue of one of their training papers.
query = train[:, train[0] == train[0].bincount().argmax()][:, :1]
author, _, venue = query[:, 0].tolist()
print(f"\n{data.ids['author'][author]} at {data.ids['venue'][venue]}:")
true = data.tuples[1, (data.tuples[0] == author) & (data.tuples[2] == venue)].tolist()
_, papers = models["TOP()"].recommend(query, mode=1, k=5)
for paper in papers[0].tolist():
    print(f"  {'right' if paper in true else 'wrong'}  {data.titles[paper]}")
