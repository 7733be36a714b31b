"""The file of finished runs, which lets an interrupted benchmark resume."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.accuracy.plan import Run
from tgp_top._files import atomic_write

KEY = list(Run._fields)
METRICS = {"map": "MAP", "auc": "AUC", "hits@5": "Hits@5"}
_COLUMNS = [*KEY, *METRICS, "seconds", "settings"]


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with atomic_write(path) as file:
        file.write(table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode())


class Store:
    """One CSV row for each run. The file is replaced whole, so it never holds half a row."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def table(self) -> pd.DataFrame:
        return pd.read_csv(self.path) if self.path.exists() else pd.DataFrame(columns=_COLUMNS)

    def _rows(self) -> dict[Run, dict[str, Any]]:
        return {Run(*(row[name] for name in KEY)): row for row in self.table().to_dict("records")}

    def _write(self, rows: dict[Run, dict[str, Any]]) -> None:
        write_csv(pd.DataFrame([rows[run] for run in sorted(rows)], columns=_COLUMNS), self.path)

    def settings(self, run: Run) -> dict[str, Any]:
        return json.loads(self._rows()[run]["settings"])

    def forget(self, runs: Iterable[Run]) -> None:
        dropped = set(runs)
        self._write({run: row for run, row in self._rows().items() if run not in dropped})

    def missing(self, runs: Iterable[Run]) -> list[Run]:
        done = self._rows()
        return [run for run in runs if run not in done]

    def complete(self, runs: Iterable[Run], measure: Callable[[Run], dict[str, Any]]) -> None:
        """Measures the runs that have no row, and keeps each as soon as it ends."""
        for run in self.missing(runs):
            row = {**run._asdict(), **measure(run)}
            self._write({**self._rows(), run: row})
