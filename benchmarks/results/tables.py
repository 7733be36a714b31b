"""The tables of the results page, and its lists of losses."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from benchmarks.problems import JOBS, PROBLEMS
from benchmarks.results.methods import DEFAULT
from benchmarks.results.published import PUBLISHED, Published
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
    methods = (DEFAULT, *problem.peers)

    def figure(method: str, metric: str) -> str:
        splits, best = summary.splits(key, method, metric), summary.ranked(key, methods, metric)
        if splits.isna().any():
            return _NOT_RUN
        mean = f"{splits.mean():.3f}"
        mean = f"**{mean}**" if mean == f"{summary.mean(key, best[0], metric):.3f}" else mean
        return f"{mean} ± {splits.std():.3f}" if len(splits) > 1 else mean

    for method in dict.fromkeys([DEFAULT, *summary.ranked(key, methods), *methods]):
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


def _listed(items: Sequence[str]) -> str:
    return "; ".join(items) or "none"


def standing(summary: Summary) -> str:
    """Every loss of the default model: in any metric, and in time."""
    behind, published, slower, tuned, compared = [], [], [], [], 0
    for key, problem in PROBLEMS.items():
        for metric, label in problem.metrics.items():
            if peer := summary.best_peer(key, metric):
                compared += 1
                if (lead := summary.lead(key, metric, summary.mean(key, peer, metric))) < 0:
                    behind.append(f"{problem.title}, {label}, by {-lead:.3f} ({shown(peer)})")
            for entry in [x for x in PUBLISHED.get(key, ()) if metric in x.figures][:1]:
                if (lead := summary.lead(key, metric, entry.figures[metric])) < 0:
                    published.append(f"{problem.title}, {label}, by {-lead:.3f} ({_source(entry)})")
        peer, ours = summary.best_peer(key), summary.mean(key, DEFAULT, "seconds")
        if peer and summary.mean(key, peer, "once") < summary.mean(key, peer, "seconds"):
            tuned.append(key)
            if (ratio := ours / summary.mean(key, peer, "seconds")) > 1:
                slower.append(f"{problem.title}, {ratio:.1f} times ({peer})")
    once = sum(
        summary.mean(key, summary.best_peer(key), "once") < summary.mean(key, DEFAULT, "seconds")
        for key in tuned
    )
    return (
        f"- **Against the best peer**, `TOP()` is ahead or level in {compared - len(behind)} of "
        f"{compared} figures. It is behind in: {_listed(behind)}.\n"
        f"- **Against the leading published figure**, it is behind in: {_listed(published)}.\n"
        f"- **In time**, it beats the best peer with its tuning on {len(tuned) - len(slower)} of "
        f"the {len(tuned)} sets where that peer is tuned. It takes longer on: {_listed(slower)}.\n"
        f"- A peer whose settings are already known trains sooner than `TOP()` on {once} of "
        "those sets. Simple rules always take less time."
    )


def headline(summary: Summary) -> str:
    rows = []
    for key, job in HEADLINE.items():
        problem, peer = PROBLEMS[key], summary.best_peer(key) or PROBLEMS[key].peers[-1]
        found = (
            [summary.mean(key, x, y) for y in (problem.metric, "seconds")] for x in (DEFAULT, peer)
        )
        ours, theirs = (f"{figure:.3f} in {_seconds(seconds)} s" for figure, seconds in found)
        papers = [x for x in PUBLISHED.get(key, ()) if problem.metric in x.figures][:1]
        quoted = "".join(f"{x.figures[problem.metric]:.3f}, {_source(x)}" for x in papers)
        label = problem.metrics[problem.metric]
        rows.append([job, problem.title.split(",")[0], label, ours, f"{theirs}, {peer}", quoted])
    return markdown(["Job", "Set", "Metric", "`TOP()`", "Best peer", "Published"], rows)
