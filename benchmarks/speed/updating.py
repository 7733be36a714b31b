"""`update` against a new fit, after some more tuples.

python -m benchmarks.updating [enzyme:10 enzyme:25 ml1m:10]
"""

import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from benchmarks.accuracy.problems import MODE, PROBLEMS
from benchmarks.fields import sources
from tgp_top import TOP, evaluate, split_tuples

_QUERIES = 2000


def _enzyme() -> Iterator[tuple[Any, Tensor, Tensor]]:
    problem = PROBLEMS["enzyme"]
    for seed in range(problem.num_splits):
        split = problem.split(seed)
        yield problem.graphs(), torch.cat([split.train, split.val], 1), split.test


DATA = {"enzyme": _enzyme, "ml1m": lambda: [sources.ml1m()]}


def _timed(call: Callable[..., TOP], *arguments: Any) -> tuple[TOP, float]:
    start = time.process_time()
    return call(*arguments), time.process_time() - start


def measure(graphs: Any, known: Tensor, test: Tensor, percent: int) -> list[float]:
    """The MAP of the old, the updated and the refitted model, and the seconds of the last two."""
    first, more = split_tuples(known, ratios=(100, percent))
    old = TOP().fit(graphs, first, mode=MODE)
    updated, update_time = _timed(old.update, more)
    refitted, refit_time = _timed(TOP().fit, graphs, known, None, MODE)
    models = old, updated, refitted
    maps = [evaluate(model, test, MODE, known, max_queries=_QUERIES)["map"] for model in models]
    return [*maps, update_time, refit_time]


if __name__ == "__main__":
    print("| Data | More tuples | MAP before | `update` | New fit | Its MAP | Its time |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for row in sys.argv[1:] or ["enzyme:10", "enzyme:25", "ml1m:10"]:
        name, percent = row.split(":")
        runs = torch.tensor([measure(*case, int(percent)) for case in DATA[name]()])
        before, updated, refitted, seconds, refit_seconds = runs.mean(0).tolist()
        print(
            f"| {name} | {percent}% | {before:.3f} | {updated:.3f} | {refitted:.3f} |"
            f" {updated / refitted:.1%} |"
            f" {seconds / refit_seconds:.0%} ({seconds:.1f} s of {refit_seconds:.1f} s) |",
            flush=True,
        )
