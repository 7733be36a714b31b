"""Means over splits, and who leads."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from benchmarks.problems import PROBLEMS
from benchmarks.problems.case import is_error
from benchmarks.results.methods import DEFAULT
from benchmarks.results.plan import Run
from benchmarks.results.runs import Result

TIMES = {"seconds": "Fit, s", "once": "Once, s", "answering": "Test, s"}
# These are no rivals: two are this package's default in another use, and one is told the answer.
_NO_RIVALS = ("TOP() + add_nodes", "TOPPredictor + GCN", "The planted path")


class Summary:
    """A figure is NaN until its method has run on every split, so that all can be compared."""

    def __init__(self, results: Mapping[Run, Result]) -> None:
        self._results = results

    def splits(self, problem: str, method: str, metric: str, percent: float = 100) -> pd.Series:
        runs = (Run(problem, method, seed, percent) for seed in range(PROBLEMS[problem].splits))
        return pd.Series([self._results.get(run, {}).get(metric) for run in runs], dtype=float)

    def mean(self, problem: str, method: str, metric: str, percent: float = 100) -> float:
        return self.splits(problem, method, metric, percent).mean(skipna=False)

    def ranked(self, problem: str, methods: Iterable[str], metric: str | None = None) -> list[str]:
        """Those that have run, best first: by default in the problem's first metric."""
        metric = metric or PROBLEMS[problem].metric
        means = pd.Series({name: self.mean(problem, name, metric) for name in methods}, dtype=float)
        return [*means.dropna().sort_values(ascending=is_error(metric), kind="stable").index]

    def best_peer(self, problem: str, metric: str | None = None) -> str | None:
        peers = (name for name in PROBLEMS[problem].peers if name not in _NO_RIVALS)
        return next(iter(self.ranked(problem, peers, metric)), None)

    def lead(self, problem: str, metric: str, other: float) -> float:
        """Of the default model over another figure, to the digits that the tables show."""
        lead = round(self.mean(problem, DEFAULT, metric), 3) - round(other, 3)
        return round(-lead if is_error(metric) else lead, 3)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def shown(method: str) -> str:
    return f"`{method}`" if method.startswith("TOP") else method
