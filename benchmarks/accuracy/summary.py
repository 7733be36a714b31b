"""Means and spreads over splits: the tables behind the page and its plots."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from benchmarks.accuracy.methods import KAPPAS, MAIN, RANKS
from benchmarks.accuracy.plan import CURVES, PERCENTS, REPEATED
from benchmarks.accuracy.problems import PROBLEMS
from benchmarks.accuracy.store import METRICS


def by_split(
    runs: pd.DataFrame, problem: str, method: str, count: int, percent: float = 100
) -> pd.DataFrame:
    """A method's metrics and seconds on the first splits, which are NaN where it has not run."""
    rows = runs[(runs.problem == problem) & (runs.method == method) & (runs.percent == percent)]
    return rows.set_index("split")[[*METRICS, "seconds"]].reindex(range(count)).astype(float)


def _rows(labels: Mapping[str, Any], splits: pd.DataFrame) -> Iterable[dict[str, Any]]:
    # A mean over only some splits could not be compared with the others, so it stays NaN.
    for metric, values in splits.items():
        mean, std = values.mean(skipna=False), values.std(skipna=False)
        yield {**labels, "metric": metric, "splits": len(values), "mean": mean, "std": std}


def methods_table(runs: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        row
        for name, problem in PROBLEMS.items()
        for method in MAIN
        for row in _rows(
            {"problem": name, "method": method}, by_split(runs, name, method, problem.num_splits)
        )
    )


def kappas_table(runs: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        row
        for name, count in REPEATED.items()
        for kappa, method in KAPPAS.items()
        for row in _rows({"problem": name, "kappa": kappa}, by_split(runs, name, method, count))
    )


def fractions_table(runs: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        row
        for name, count in REPEATED.items()
        for method in CURVES
        for percent in PERCENTS
        for row in _rows(
            {"problem": name, "method": method, "percent": percent},
            by_split(runs, name, method, count, percent),
        )
    )


def sizes_table(runs: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        row
        for rank, method in RANKS.items()
        for row in _rows(
            {"problem": "enzyme", "rank": rank},
            by_split(runs, "enzyme", method, REPEATED["enzyme"]),
        )
    )


def select(table: pd.DataFrame, **labels: Any) -> pd.DataFrame:
    """The rows that have these values in these columns."""
    return table[(table[list(labels)] == pd.Series(labels)).all(axis=1)]
