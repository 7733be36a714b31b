"""The tables of the results page, and its lists of losses."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby

from benchmarks.problems import JOBS, PROBLEMS
from benchmarks.results.methods import DEFAULT
from benchmarks.results.plan import ours
from benchmarks.results.published import PUBLISHED, Published, leading
from benchmarks.results.summary import TIMES, Summary, markdown, shown

_NOT_RUN = "not run"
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
    methods = (*ours(key), *problem.peers)

    def figure(method: str, metric: str) -> str:
        splits, best = summary.splits(key, method, metric), summary.ranked(key, methods, metric)
        if splits.isna().any():
            return _NOT_RUN
        mean = f"{splits.mean():.3f}"
        mean = f"**{mean}**" if mean == f"{summary.mean(key, best[0], metric):.3f}" else mean
        return f"{mean} ± {splits.std():.3f}" if len(splits) > 1 else mean

    for method in dict.fromkeys([*ours(key), *summary.ranked(key, methods), *methods]):
        times = [_seconds(summary.mean(key, method, name)) for name in TIMES]
        times[1] = "" if times[1] == times[0] else times[1]
        figures = (figure(method, metric) for metric in problem.metrics)
        yield [problem.title * (method == DEFAULT), shown(method), *figures, *times]
    for entry in PUBLISHED.get(key, ()):
        figures = (f"{entry.figures[x]:.3f}" if x in entry.figures else "" for x in problem.metrics)
        yield ["", f"*{_source(entry)}, published*", *figures, *[""] * len(TIMES)]


def job_tables(summary: Summary, job: str) -> str:
    """Neighbouring problems that have the same metrics share a table."""
    tables = []
    for labels, keys in groupby(JOBS[job], lambda key: [*PROBLEMS[key].metrics.values()]):
        rows = (row for key in keys for row in _rows(summary, key))
        tables.append(markdown(["Set", "Method", *labels, *TIMES.values()], rows))
    return "\n\n".join(tables)


def _behind(
    summary: Summary, others: Callable[[str, str], tuple[str, float] | None]
) -> tuple[int, list]:
    """How many figures of the default model ``others`` has a rival for, and those that lose."""
    count, rows = 0, []
    for key, problem in PROBLEMS.items():
        for metric, label in problem.metrics.items():
            if rival := others(key, metric):
                count += 1
                if (lead := summary.lead(key, metric, rival[1])) < 0:
                    rows.append([problem.title, rival[0], f"{-lead:.3f} in {label}"])
    return count, rows


def standing(summary: Summary) -> str:
    """Every loss of the default model: in any metric, and in time."""

    def peer(key: str, metric: str) -> tuple[str, float] | None:
        name = summary.best_peer(key, metric)
        return name and (shown(name), summary.mean(key, name, metric))

    def published(key: str, metric: str) -> tuple[str, float] | None:
        entry = leading(key, metric)
        return entry and (f"*{_source(entry)}, published*", entry.figures[metric])

    (figures, to_peers), (quoted, to_papers) = (_behind(summary, x) for x in (peer, published))
    tuned, slower, known_sooner = 0, [], 0
    for key, problem in PROBLEMS.items():
        ours, name = summary.mean(key, DEFAULT, "seconds"), summary.best_peer(key)
        once, whole = (summary.mean(key, name, x) for x in ("once", "seconds"))
        if once < whole:
            tuned, known_sooner = tuned + 1, known_sooner + (once < ours)
            if ours > whole:
                slower.append([problem.title, name, f"{ours / whole:.1f} times the time"])
    return (
        f"`TOP()` is ahead of the best peer, or level with it, in {figures - len(to_peers)} of "
        f"{figures} figures, and of the leading published one in {quoted - len(to_papers)} of "
        f"{quoted}.\nOn {tuned - len(slower)} of the {tuned} sets whose best peer is tuned, it "
        "also takes less time. With its settings already known, that peer is the quicker on "
        f"{known_sooner}.\nSimple rules are always quicker. These are the losses:\n\n"
    ) + markdown(["Set", "Behind", "By"], [*to_peers, *to_papers, *slower])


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
