"""How one run is measured, and the file of finished runs, which lets the benchmark resume."""

import json
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from benchmarks.problems import PROBLEMS
from benchmarks.problems.sources import ROOT
from benchmarks.results.decompositions import reused_decompositions
from benchmarks.results.methods import METHODS
from benchmarks.results.plan import Run, options_of
from benchmarks.speed.measure import compile_all_loops
from tgp_top._files import atomic_write

Result = dict[str, Any]


@cache
def warm_up() -> None:
    """Imports and compiles what a first fit would, which is no part of its time."""
    torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()
    for module in ("implicit.cpu.als", "pykeen.nn.modules"):
        with suppress(ImportError):
            import_module(module)
    compile_all_loops()


def measure(run: Run, options: dict[str, Any]) -> Result:
    """The test metrics, what the fit chose, and processor seconds: of the fit with all its tuning,
    of training once under the chosen settings, and of answering and measuring the test."""
    problem = PROBLEMS[run.problem]
    if run.percent < 100:
        problem = replace(problem, protocol=partial(problem.protocol, percent=run.percent))
    case = problem.case(run.seed)
    warm_up()
    with reused_decompositions(ROOT / "data" / "eigensystems") as saved:
        start = time.process_time()
        model = METHODS[run.method](case, **options)
        seconds = time.process_time() - start + sum(saved)
    start, metrics = time.process_time(), case.measure(model)
    times = {"seconds": seconds, "answering": time.process_time() - start}
    settings = dict(model.settings)
    times["once"] = settings.pop("once", seconds)
    metrics = {name: round(metrics[name], 5) for name in problem.metrics}
    print(*run, metrics, f"{seconds:.1f} s + {times['answering']:.1f} s", file=sys.stderr)
    return {**metrics, **{k: round(x, 3) for k, x in times.items()}, "settings": settings}


class Store:
    """A line of JSON for each run. The file is replaced whole, so it never holds half a line."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def results(self) -> dict[Run, Result]:
        lines = self.path.read_text("utf-8").splitlines() if self.path.exists() else []
        rows = map(json.loads, lines)
        return {Run(*map(row.pop, Run._fields)): row for row in rows}

    def _write(self, results: dict[Run, Result]) -> None:
        lines = (json.dumps(run._asdict() | results[run]) + "\n" for run in sorted(results))
        with atomic_write(self.path) as file:
            file.write("".join(lines).encode())

    def forget(self, runs: Iterable[Run]) -> None:
        dropped = set(runs)
        self._write({run: row for run, row in self.results().items() if run not in dropped})

    def result(self, run: Run) -> Result:
        """Measures the run if it has no result yet, and keeps that at once."""
        if run not in self.results():
            found = measure(run, options_of(run, self.result))
            self._write({**self.results(), run: found})
        return self.results()[run]
