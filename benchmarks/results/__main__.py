"""Runs whichever experiments have no result yet, and rebuilds docs/results.md."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from benchmarks.problems import PROBLEMS
from benchmarks.problems.sources import ROOT
from benchmarks.results.methods import METHODS
from benchmarks.results.plan import planned
from benchmarks.results.runs import Store


def main(argv: Sequence[str] | None = None, root: Path = ROOT) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.results", description=__doc__)
    for flag, names in {"--problems": PROBLEMS, "--methods": METHODS}.items():
        only: Any = {"choices": names, "default": names, "metavar": "NAME"}
        parser.add_argument(flag, nargs="+", help=f"only these of: {', '.join(names)}", **only)
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--redo", action="store_true", help="first discard their results")
    group.add_argument("--page-only", action="store_true", help="fit nothing")
    args = parser.parse_args(argv)

    (root / "docs" / "results").mkdir(parents=True, exist_ok=True)
    store = Store(root / "docs" / "results" / "runs.jsonl")
    runs = [x for x in planned() if x.problem in args.problems and x.method in args.methods]
    if args.redo:
        # Without the data nothing could be run again, so fail before a result is lost.
        for problem in args.problems:
            PROBLEMS[problem].case()
        store.forget(runs)
    for run in [] if args.page_only else runs:
        store.result(run)

    from benchmarks.results.page import write_page  # It needs matplotlib, which the runs do not.

    write_page(store.results(), root)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
