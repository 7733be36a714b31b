"""Accuracy against time."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.problems import PROBLEMS
from benchmarks.problems.case import is_error
from benchmarks.results.methods import DEFAULT, EFFORTS
from benchmarks.results.plan import AT_EACH_EFFORT
from benchmarks.results.published import leading
from benchmarks.results.summary import Summary
from tgp_top._files import atomic_write

OURS = "#0b5cad"
_LEAST_SECONDS = 0.05
_LEAST_SPAN = 0.06  # of a panel's metric, so that a slight difference looks slight
_PEERS = dict.fromkeys(name for problem in PROBLEMS.values() for name in problem.peers)
_LOOKS = dict(zip(_PEERS, product("os^D", colormaps["tab10"].colors[1:]), strict=False))


def grid(count: int, columns: int, height: float) -> tuple[Figure, list[Any]]:
    rows = -(-count // columns)
    figure = Figure(figsize=(11, height * rows + 0.5), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    for axis in axes[count:]:
        axis.remove()
    return figure, axes[:count]


def look(method: str) -> dict[str, Any]:
    marker, color = ("*", OURS) if method == DEFAULT else _LOOKS[method]
    return {"marker": marker, "color": color, "markersize": 14 if method == DEFAULT else 6}


def add_legend(figure: Figure, columns: int) -> None:
    pairs = (zip(*axis.get_legend_handles_labels(), strict=True) for axis in figure.axes)
    found = {label: handle for each in pairs for handle, label in each}
    figure.legend(found.values(), found, loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        # Without the library's version in it, the file changes only when the picture does.
        figure.savefig(file, format="png", dpi=100, metadata={"Software": None})


def accuracy_against_time(summary: Summary, keys: Sequence[str]) -> Figure:
    """A panel for each problem, with its first metric. A peer's line reaches back to the time of
    training it once."""
    figure, axes = grid(len(keys), 4, 2.3)
    for axis, key in zip(axes, keys, strict=True):
        problem, metric = PROBLEMS[key], PROBLEMS[key].metric
        for method in (DEFAULT, *problem.peers):
            times = [max(summary.mean(key, method, x), _LEAST_SECONDS) for x in ("once", "seconds")]
            level = [summary.mean(key, method, metric)] * 2
            axis.plot(times, level, markevery=[1], lw=1, label=method, **look(method))
        if key in AT_EACH_EFFORT:
            low, high = EFFORTS
            points = (
                [summary.mean(key, x, y) for x in (low, DEFAULT, high)] for y in ("seconds", metric)
            )
            axis.plot(*points, "*-", color=OURS, lw=1, markersize=8, label="low and high effort")
        if entry := leading(key, metric):
            axis.axhline(entry.figures[metric], color="#888", ls=":", lw=1, label="published")
        axis.set_title(problem.title, loc="left", fontsize=10, weight="bold")
        axis.set(xscale="log", xlim=(0.03, 2000))
        axis.set_xticks([0.1, 1, 10, 100, 1000], ["0.1 s", "1", "10", "100", "1,000"])
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.set_ylabel(problem.metrics[metric], fontsize=9)
        axis.tick_params(labelsize=8)
        low, high = axis.dataLim.intervaly
        margin = max(0.15 * (high - low), (_LEAST_SPAN - high + low) / 2)
        axis.set_ylim(low - margin, high + margin)
        if is_error(metric):
            axis.invert_yaxis()
    add_legend(figure, 6)
    return figure
