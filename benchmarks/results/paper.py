"""The experiments of Liu and Yang (2016), beside the values in their plots."""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.problems import PROBLEMS
from benchmarks.results.methods import KAPPAS, PAPER, RANKS
from benchmarks.results.plan import CURVES, PERCENTS, REPEATED
from benchmarks.results.plots import OURS, add_legend, grid, look
from benchmarks.results.summary import Summary, markdown, shown

_METRICS = PROBLEMS["enzyme"].metrics
_KEYS = ["problem", "method", "kappa", "percent", "metric"]
_NO_KAPPA = "-"  # in the rows that compare methods


def _from_figures(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    kappa = table.method.str.extract("^TOP-(.+)")[0].str.lower()
    names = {"TOP": PAPER, "NN": "NearestNeighbor", "RSVM": "RankSVM"}
    return pd.DataFrame(
        {
            "problem": table.dataset.map({"Enzyme": "enzyme", "DBLP": "networks"}),
            "method": kappa.map(KAPPAS).fillna(table.method.replace(names)),
            "kappa": kappa.fillna(_NO_KAPPA),
            "percent": table.train_pct,
            "metric": table.metric.map({label: name for name, label in _METRICS.items()}),
            "published": table.value,
        }
    )


def comparison(summary: Summary, earlier: Path) -> pd.DataFrame:
    """Our means, and the paper's values: from ``TGP_TOP_DATA``, or else from an earlier table."""
    variants = [(method, kappa, 100.0) for kappa, method in KAPPAS.items()]
    variants += [(method, _NO_KAPPA, percent) for method in CURVES for percent in PERCENTS]
    rows = [
        (key, method, kappa, percent, metric, summary.mean(key, method, metric, percent))
        for key in REPEATED
        for method, kappa, percent in variants
        for metric in _METRICS
    ]
    table, folder = pd.DataFrame(rows, columns=[*_KEYS, "here"]), os.environ.get("TGP_TOP_DATA")
    if folder and (path := Path(folder, "paper_figures.csv")).is_file():
        source = _from_figures(path)
    elif earlier.is_file():
        source = pd.read_csv(earlier)
    else:
        return table.assign(published=math.nan)
    return table.merge(source[[*_KEYS, "published"]], how="left", on=_KEYS)


def winners(table: pd.DataFrame) -> str:
    """The best of what the paper compares, with all training tuples: there, and here."""
    rows, whole = [], table[table.percent == 100].dropna()
    for (key, metric), part in whole.groupby(["problem", "metric"], sort=False):
        cells = []
        for label, own in {
            "method": part.kappa == _NO_KAPPA,
            "kappa": part.kappa != _NO_KAPPA,
        }.items():
            for column in ("published", "here"):
                cells += [shown(x) for x in part[own].nlargest(1, column)[label]] or [""]
        rows.append([PROBLEMS[key].title, _METRICS[metric], *cells])
    header = ["Set", "Metric", "Best method, published", "Here", "Best kappa, published", "Here"]
    return markdown(header, rows)


def levels(table: pd.DataFrame) -> str:
    """How often the six methods, at the four shares, are above the paper's values."""
    both = table[table.kappa == _NO_KAPPA].dropna()
    above = (both.here > both.published).groupby(both.metric, sort=False)
    return ", ".join(f"{x.sum()} of {len(x)} in {_METRICS[metric]}" for metric, x in above)


def plot(summary: Summary, table: pd.DataFrame) -> Figure:
    """MAP by kappa, by the share of the training tuples, and by rank."""
    figure, axes = grid(4 * len(REPEATED) - 1, 4, 2.7)
    for key, (bars, here, there) in zip(REPEATED, (axes[:3], axes[4:]), strict=True):
        own, title = table[(table.problem == key) & (table.metric == "map")], PROBLEMS[key].title
        kappas = own[own.kappa != _NO_KAPPA]
        x = np.arange(len(kappas))
        bars.bar(x - 0.2, kappas.here, 0.4, color=OURS, label="here")
        bars.bar(x + 0.2, kappas.published, 0.4, color="#a6a6a6", label="published")
        bars.set_xticks(x, kappas.kappa, rotation=20)
        bars.set(title=f"{title}: kappa", ylabel="MAP")
        for axis, column in ((here, "here"), (there, "published")):
            for method, line in own[own.kappa == _NO_KAPPA].groupby("method", sort=False):
                axis.plot(line.percent, line[column], lw=1, label=method, **look(method))
            axis.set(title=f"{title}, {column}", xscale="log", xlabel="training tuples used")
            axis.set_xticks(PERCENTS, [f"{percent:g}%" for percent in PERCENTS])
        there.set_ylim(here.set_ylim(bottom=0))
    means = [summary.mean("enzyme", method, "map") for method in RANKS.values()]
    axes[3].plot([*RANKS], means, lw=1, **look(PAPER))
    axes[3].set(title="Enzyme: rank", xscale="log", xlabel="eigenvectors of each graph")
    axes[3].set_xticks([*RANKS], [*RANKS])
    for axis in axes:
        axis.minorticks_off()
        axis.tick_params(labelsize=8)
        axis.title.set_size(10)
    add_legend(figure, 5)
    return figure
