"""The paper's experiment on Enzyme: complete (compound, ?) from a third of the known links."""

import argparse

import torch

from tgp_top import TOP, evaluate, split_tuples
from tgp_top.datasets import Enzyme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--root", default="data", help="where to keep the data set")
parser.add_argument("--quick", action="store_true", help="one split instead of five")
args = parser.parse_args()

data = Enzyme(args.root)[0]
# Read from Figure 5 of Liu and Yang (2016), which uses one split and does not define Hits@5.
published = {"map": 0.190, "auc": 0.888, "hits@5": 0.319}
models = {"TOP.paper()": TOP.paper(), "TOP()": TOP()}

print(f"{'published':13}", *(f"{metric} {value:<15.3f}" for metric, value in published.items()))
for name, model in models.items():
    runs = []
    for seed in range(1 if args.quick else 5):
        train, val, test = split_tuples(data.tuples, seed)
        result = evaluate(model.fit(data, train, val, mode=1), test, mode=1)
        runs.append([result[metric] for metric in published])
    spreads, means = torch.std_mean(torch.tensor(runs), dim=0, correction=int(len(runs) > 1))
    figures = zip(published, means, spreads, strict=True)
    print(f"{name:13}", *(f"{metric} {mean:.3f} +- {std:.3f} " for metric, mean, std in figures))
