"""Runs whichever accuracy experiments have no result yet, and rebuilds docs/results.md."""

import argparse
from functools import partial
from typing import Any

import torch

from benchmarks.accuracy.measure import measure
from benchmarks.accuracy.methods import METHODS
from benchmarks.accuracy.page import write_page
from benchmarks.accuracy.plan import planned
from benchmarks.accuracy.problems import PROBLEMS, ROOT
from benchmarks.accuracy.store import Store


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    names: dict[str, Any] = {"nargs": "+", "choices": METHODS, "metavar": "METHOD"}
    parser.add_argument("--redo", default=[], help="first discard these methods' results", **names)
    parser.add_argument("--methods", default=METHODS, help="run only these methods", **names)
    parser.add_argument(
        "--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS, help="touch only these"
    )
    parser.add_argument("--page-only", action="store_true", help="fit nothing")
    args = parser.parse_args()
    if args.page_only and args.redo:
        parser.error("--page-only fits nothing, so it cannot --redo")

    torch.set_num_threads(1)
    docs = ROOT / "docs"
    (docs / "results").mkdir(parents=True, exist_ok=True)
    store = Store(docs / "results" / "runs.csv")
    runs = [run for run in planned() if run.problem in args.problems]
    if args.redo:
        store.forget(run for run in runs if run.method in args.redo)
    if not args.page_only:
        wanted = (run for run in runs if run.method in (*args.methods, *args.redo))
        store.complete(wanted, partial(measure, store))
    write_page(store.table(), docs)


if __name__ == "__main__":
    main()
