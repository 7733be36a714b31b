"""The plots of accuracy."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from benchmarks.accuracy.methods import BASELINES, DEFAULT, MAIN, PAPER, PEERS
from benchmarks.accuracy.plan import PERCENTS
from benchmarks.accuracy.problems import PROBLEMS
from benchmarks.accuracy.store import METRICS
from benchmarks.accuracy.summary import select

_OURS, _PAPERS, _GREY, _SAND = "#0b5cad", "#7fb2e5", "#a6a6a6", "#e0b872"
_GROUPS = {
    "this package's default": ([DEFAULT], _OURS),
    "the paper's model": ([PAPER], _PAPERS),
    "peers": (PEERS, _GREY),
    "the paper's baselines": (BASELINES, _SAND),
}
_LINES = {
    DEFAULT: (_OURS, "o"),
    PAPER: ("#56b4e9", "s"),
    "LTKM": ("#009e73", "^"),
    "NearestNeighbor": ("#e69f00", "v"),
    "RankSVM": ("#cc79a7", "D"),
    "TF": ("#999999", "x"),
    "GRTF": ("#d55e00", "P"),
}


def _grid(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    # Without the library's version in it, the file changes only when the picture does.
    figure.savefig(path, dpi=110, metadata={"Software": None})


def headline(table: pd.DataFrame) -> Figure:
    figure, axes = _grid(1, len(PROBLEMS), (11, 4.8), sharey=True)
    rows = select(table, metric="map")
    order = rows.groupby("method")["mean"].mean().reindex(MAIN).sort_values(na_position="first")
    color = {method: shade for methods, shade in _GROUPS.values() for method in methods}
    for axis, (name, problem) in zip(axes[0], PROBLEMS.items(), strict=True):
        part = select(rows, problem=name).set_index("method").loc[order.index]
        colors = [color[method] for method in part.index]
        bars = axis.barh(
            part.index, part["mean"], xerr=part["std"], color=colors, error_kw={"lw": 0.8}
        )
        axis.bar_label(bars, fmt="%.3f", padding=3, fontsize=8)
        axis.set_title(problem.title, fontsize=11)
        axis.set_xlabel(f"MAP over {problem.num_splits} splits")
        axis.margins(x=0.25, y=0.01)
        axis.set_xlim(left=0)
    handles = [Patch(color=shade, label=label) for label, (_, shade) in _GROUPS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def kappas(table: pd.DataFrame) -> Figure:
    names = list(table.problem.unique())
    figure, axes = _grid(len(names), len(METRICS), (11, 5.6))
    for row, name in zip(axes, names, strict=True):
        for axis, (metric, label) in zip(row, METRICS.items(), strict=True):
            part = select(table, problem=name, metric=metric)
            x, spread = np.arange(len(part)), part["std"].fillna(0)
            ours = axis.bar(x - 0.2, part["mean"], 0.4, yerr=spread, color=_OURS, label="here")
            theirs = axis.bar(x + 0.2, part.published, 0.4, color=_GREY, label="published")
            for bars in (ours, theirs):
                axis.bar_label(bars, fmt="%.2f", fontsize=8, padding=1)
            axis.set_xticks(x, part.kappa, fontsize=8)
            axis.set_ylabel(label)
            axis.margins(y=0.12)
        row[1].set_title(PROBLEMS[name].title)
    figure.legend(handles=[ours, theirs], loc="outside lower center", ncols=2, frameon=False)
    return figure


def fractions(table: pd.DataFrame, problem: str) -> Figure:
    figure, axes = _grid(2, len(METRICS), (11, 6.6), sharex=True, sharey="col")
    for row, column, title in zip(axes, ("mean", "published"), ("here", "published"), strict=True):
        for axis, (metric, label) in zip(row, METRICS.items(), strict=True):
            part = select(table, problem=problem, metric=metric)
            for method, line in part.groupby("method", sort=False):
                color, marker = _LINES[str(method)]
                width = 2.4 if method in (DEFAULT, PAPER) else 1.1
                axis.plot(
                    line.percent, line[column], marker=marker, c=color, lw=width, label=method
                )
            axis.set_xscale("log")
            axis.set_xticks(PERCENTS, [f"{percent:g}%" for percent in PERCENTS])
            axis.minorticks_off()
            axis.grid(axis="y", alpha=0.3)
            axis.set_title(f"{label}, {title}", fontsize=11)
    axes[1, 1].set_xlabel("share of the training tuples")
    figure.suptitle(PROBLEMS[problem].title)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    return figure


def sizes(table: pd.DataFrame) -> Figure:
    figure, axes = _grid(1, len(METRICS), (11, 3.2))
    for axis, (metric, label) in zip(axes[0], METRICS.items(), strict=True):
        part = select(table, metric=metric)
        axis.errorbar(part["rank"], part["mean"], part["std"], marker="o", color=_OURS, capsize=2)
        axis.set_xscale("log")
        axis.set_xticks(part["rank"], part["rank"])
        axis.minorticks_off()
        axis.grid(axis="y", alpha=0.3)
        axis.set(xlabel="eigenvectors of each graph", ylabel=label)
    figure.suptitle("TOP.paper on Enzyme")
    return figure
