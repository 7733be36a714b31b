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
metrics = ["map", "auc", "hits@5"]
models = {"TOP.paper()": TOP.paper(), "TOP()": TOP()}

print(f"{'':16}" + "".join(f"{name:18}" for name in metrics))
# Read from Figure 5 of Liu and Yang (2016), which uses one split and does not define Hits@5.
print(f"{'published':16}" + "".join(f"{value:<18.3f}" for value in (0.190, 0.888, 0.319)))
for name, model in models.items():
    runs = []
    for seed in range(1 if args.quick else 5):
        train, val, test = split_tuples(data.tuples, seed)
        result = evaluate(model.fit(data, train, val, mode=1), test, mode=1, known=train)
        runs.append([result[metric] for metric in metrics])
    spreads, means = torch.std_mean(torch.tensor(runs), dim=0, correction=int(len(runs) > 1))
    cells = (f"{mean:.3f} +- {spread:.3f}" for mean, spread in zip(means, spreads, strict=True))
    print(f"{name:16}" + "".join(f"{cell:18}" for cell in cells))
