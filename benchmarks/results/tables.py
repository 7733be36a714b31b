"""The tables of the results page, and its lists of losses."""

import math
from collections.abc import Callable, Iterator

import pandas as pd

from benchmarks.problems import JOBS, PROBLEMS
from benchmarks.problems.case import is_error
from benchmarks.results.methods import DEFAULT
from benchmarks.results.plan import ours
from benchmarks.results.published import Published, leading
from benchmarks.results.summary import TIMES, Summary, markdown, shown

#: The problems that the README and the front page show, with their jobs.
HEADLINE = {
    "cora": "Links in a graph",
    "ml1m": "Recommendation",
    "fdataset": "Drugs and diseases",
    "davis": "Measured values",
    "enzyme-new": "New nodes",
    "beauty-input": "Next items",
    "uci": "Next links",
    "fb15k237": "Knowledge graphs",
}


def _seconds(value: float) -> str:
    return "" if math.isnan(value) else "<0.1" if value < 0.1 else f"{value:,.{int(value < 10)}f}"


def _source(entry: Published) -> str:
    return entry.source + "†" * (not entry.same_split)


def _rows(summary: Summary, key: str) -> Iterator[list[str]]:
    problem = PROBLEMS[key]
    rival = summary.best_peer(key) or problem.peers[-1]
    times = " / ".join(_seconds(summary.mean(key, x, "seconds")) for x in (DEFAULT, rival))
    for metric, label in problem.metrics.items():
        peer = summary.best_peer(key, metric) or rival
        splits, entry = summary.splits(key, DEFAULT, metric), leading(key, metric)
        figures = [splits.mean(), summary.mean(key, peer, metric)]
        figures = [round(x, 3) for x in figures + ([entry.figures[metric]] if entry else [])]
        best = min(figures) if is_error(metric) else max(figures)
        cells = [f"**{x:.3f}**" if x == best else f"{x:.3f}" for x in figures]
        cells[0] += f" ±{splits.std():.3f}" * (len(splits) > 1)
        cells[1] += f" {shown(peer)}"
        quoted = f"{cells[2]} {_source(entry)}" if entry else ""
        is_first = metric == problem.metric
        yield [problem.title * is_first, label, *cells[:2], quoted, times * is_first]


def job_tables(summary: Summary, job: str) -> str:
    rows = (row for key in JOBS[job] for row in _rows(summary, key))
    return markdown(["Set", "Metric", "`TOP()`", "Best peer", "Published", "Seconds"], rows)


def all_figures(summary: Summary) -> pd.DataFrame:
    """The mean of each metric and time for every method, with its deviation over the splits."""
    rows = [
        (problem.title, method, label, splits.mean(skipna=False), splits.std())
        for key, problem in PROBLEMS.items()
        for method in (*ours(key), *problem.peers)
        for name, label in (problem.metrics | TIMES).items()
        for splits in [summary.splits(key, method, name)]
    ]
    return pd.DataFrame(rows, columns=["set", "method", "measure", "mean", "deviation"])


def _behind(summary: Summary, others: Callable[[str, str], float | None]) -> tuple[int, list]:
    """How many figures of the default model ``others`` has a rival for, and those that lose."""
    count, rows = 0, []
    for key, problem in PROBLEMS.items():
        for metric, label in problem.metrics.items():
            if (rival := others(key, metric)) is not None:
                count += 1
                if (lead := summary.lead(key, metric, rival)) < 0:
                    rows.append(f"{problem.title} ({label}, by {-lead:.3f})")
    return count, rows


def standing(summary: Summary) -> str:
    """Every loss of the default model: in any metric, and in time."""

    def peer(key: str, metric: str) -> float | None:
        name = summary.best_peer(key, metric)
        return name and summary.mean(key, name, metric)

    def published(key: str, metric: str) -> float | None:
        entry = leading(key, metric)
        return entry and entry.figures[metric]

    (figures, to_peers), (quoted, to_papers) = (_behind(summary, x) for x in (peer, published))
    tuned, slower, known_sooner = 0, [], 0
    for key, problem in PROBLEMS.items():
        ours, name = summary.mean(key, DEFAULT, "seconds"), summary.best_peer(key)
        once, whole = (summary.mean(key, name, x) for x in ("once", "seconds"))
        if once < whole:
            tuned, known_sooner = tuned + 1, known_sooner + (once < ours)
            if ours > whole:
                slower.append(f"{problem.title} ({ours / whole:.1f} times)")
    return (
        f"`TOP()` is ahead of the best peer, or level with it, in {figures - len(to_peers)} of "
        f"{figures} figures, and of the leading published one in {quoted - len(to_papers)} of "
        f"{quoted}.\nOn {tuned - len(slower)} of the {tuned} sets whose best peer is tuned, it "
        "also takes less time. With its settings already known, that peer is the quicker on "
        f"{known_sooner}.\nSimple rules are always quicker. It loses:\n\n"
        f"- to a peer on {'; '.join(to_peers)};\n"
        f"- to a published figure on {'; '.join(to_papers)};\n"
        f"- in time on {'; '.join(slower)}."
    )


def headline(summary: Summary) -> str:
    rows = []
    for key, job in HEADLINE.items():
        problem, peer = PROBLEMS[key], summary.best_peer(key) or PROBLEMS[key].peers[-1]
        found = (
            [summary.mean(key, x, y) for y in (problem.metric, "seconds")] for x in (DEFAULT, peer)
        )
        ours, theirs = (f"{figure:.3f} in {_seconds(seconds)} s" for figure, seconds in found)
        entry = leading(key, problem.metric)
        quoted = f"{entry.figures[problem.metric]:.3f}, {_source(entry)}" if entry else ""
        label = problem.metrics[problem.metric]
        rows.append([job, problem.title.split(",")[0], label, ours, f"{theirs}, {peer}", quoted])
    return markdown(["Job", "Set", "Metric", "`TOP()`", "Best peer", "Published"], rows)
