"""The runs: which there are, how one is measured, and the file that lets them resume."""

import json
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil
import torch

from benchmarks.fields.methods import METHODS, PEERS
from benchmarks.fields.problems import PROBLEMS
from tgp_top._files import atomic_write

METRICS = {
    "auc": "AUC",
    "aupr": "AUPR",
    "hits@100": "Hits@100",
    "recall": "recall",
    "ndcg": "NDCG",
    "concordance": "concordance",
    "mse": "MSE",
    "mrr": "MRR",
    "hits@10": "Hits@10",
}


class Run(NamedTuple):
    problem: str
    method: str
    seed: int


_COLUMNS = [*Run._fields, *METRICS, "seconds", "threads", "peak_mib", "settings"]


def planned(problems: Iterable[str], methods: Iterable[str]) -> list[Run]:
    return [
        Run(problem, method, seed)
        for method in dict.fromkeys(methods)
        for problem in dict.fromkeys(problems)
        if method == PEERS[problem] or method not in PEERS.values()
        for seed in PROBLEMS[problem].seeds
    ]


@contextmanager
def resident_bytes() -> Iterator[list[int]]:
    """Samples the memory of the whole process, with whatever earlier runs left in it."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.05):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def measure(run: Run) -> dict[str, Any]:
    """The test metrics, the cost of the fit with its tuning, and what it chose."""
    case = PROBLEMS[run.problem].case(run.seed)
    # The first optimiser of a process imports much of torch, which is no part of a fit.
    torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()
    with resident_bytes() as samples:
        start, used = time.perf_counter(), time.process_time()
        model = METHODS[run.method](case)
        # On one thread, this leaves out the wait for a core.
        seconds = min(time.perf_counter() - start, time.process_time() - used)
    metrics = case.measure(model)
    figures = ", ".join(f"{METRICS[name]} {value:.3f}" for name, value in metrics.items())
    print(
        f"{run.problem}, seed {run.seed}, {run.method}: {figures}, {seconds:.1f} s", file=sys.stderr
    )
    return {
        **metrics,
        "seconds": round(seconds, 2),
        "threads": torch.get_num_threads(),
        "peak_mib": max(samples) >> 20,
        "settings": json.dumps(getattr(model, "settings", {})),
    }


class Store:
    """One CSV row for each run. The file is replaced whole, so it never holds half a row."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def table(self) -> pd.DataFrame:
        return pd.read_csv(self.path) if self.path.exists() else pd.DataFrame(columns=_COLUMNS)

    def _rows(self) -> dict[Run, dict[str, Any]]:
        rows = self.table().to_dict("records")
        return {Run(*(row[name] for name in Run._fields)): row for row in rows}

    def _write(self, rows: dict[Run, dict[str, Any]]) -> None:
        table = pd.DataFrame([rows[run] for run in sorted(rows)], columns=_COLUMNS)
        with atomic_write(self.path) as file:
            file.write(table.to_csv(index=False, float_format="%.6g", lineterminator="\n").encode())

    def forget(self, runs: list[Run]) -> None:
        self._write({run: row for run, row in self._rows().items() if run not in runs})

    def complete(self, runs: list[Run]) -> None:
        """Measures the runs that have no row, and keeps each as soon as it ends."""
        for run in runs:
            if run not in self._rows():
                row = {**run._asdict(), **measure(run)}
                self._write({**self._rows(), run: row})
