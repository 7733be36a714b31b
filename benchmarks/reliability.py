"""Draws docs/reliability.png: predicted chances against frequencies on Davis's test fold.

python -m benchmarks.reliability
"""

import torch
from matplotlib.figure import Figure

from benchmarks.problems import PROBLEMS
from benchmarks.problems.sources import ROOT
from benchmarks.results.plots import save
from tgp_top import TOP, evaluate

# A dissociation constant of at most 100 nM counts as binding.
_BINDS = 7.0
_EDGES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9)

if __name__ == "__main__":
    case = PROBLEMS["davis"].case()
    model = TOP().fit(case.graphs, case.train, labels=case.values >= _BINDS)
    test, labels = case.measure.test, (case.measure.truth >= _BINDS).float()
    chance = model.probability(test)
    bins = torch.bucketize(chance, torch.tensor(_EDGES))
    count = torch.bincount(bins)
    predicted, found = (torch.bincount(bins, x) / count for x in (chance, labels))
    error = float((count * (predicted - found).abs()).nansum() / count.sum())
    print(evaluate(model, test, labels=labels), f"expected calibration error {error:.4f}")

    figure = Figure(figsize=(4.8, 4.6), layout="constrained")
    axis = figure.subplots()
    axis.plot([0, 1], [0, 1], color="#a6a6a6", lw=1)
    spread = 2 * (predicted * (1 - predicted) / count).sqrt()
    axis.errorbar(predicted, found, spread, marker="o", ls="", color="#0b5cad", capsize=2)
    for x, y, size in zip(predicted, found, count, strict=True):
        axis.annotate(f"{size:,}", (x, y), (7, -4), textcoords="offset points", fontsize=8)
    axis.set(xlabel="predicted probability", ylabel="share that binds", aspect="equal")
    axis.set_title("Davis test pairs: counts, and two standard errors", fontsize=10)
    axis.spines[["top", "right"]].set_visible(False)
    save(figure, ROOT / "docs" / "reliability.png")
