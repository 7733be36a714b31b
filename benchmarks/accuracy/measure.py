"""One run: fit on the training and validation tuples, then test."""

import json
import sys
import time
from functools import partial
from typing import Any

import torch

from benchmarks.accuracy.decompositions import reused_decompositions
from benchmarks.accuracy.methods import build
from benchmarks.accuracy.plan import Run, gamma_source
from benchmarks.accuracy.problems import MODE, PROBLEMS, ROOT
from benchmarks.accuracy.store import METRICS, Store
from tgp_top import evaluate


def _inherited_gamma(store: Store, run: Run) -> float | None:
    if (source := gamma_source(run)) is None:
        return None
    store.complete([source], partial(measure, store))
    # The loss is a mean, so the same prior weighs more against fewer tuples.
    return store.settings(source)["gamma"] * source.percent / run.percent


def measure(store: Store, run: Run) -> dict[str, Any]:
    """The test metrics, the CPU seconds of the fit with its tuning, and what it chose."""
    problem = PROBLEMS[run.problem]
    graphs, (train, val, test) = problem.graphs(), problem.split(run.split, run.percent)
    model = build(run.method, run.split, problem.large, _inherited_gamma(store, run))
    # The first optimiser of a process imports much of torch, which is no part of a fit.
    torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()
    with reused_decompositions(ROOT / "data" / "eigensystems") as saved:
        start = time.process_time()
        model.fit(graphs, train, val, MODE)
        seconds = time.process_time() - start + sum(saved)
    metrics = evaluate(model, test, MODE, known=train)
    print(
        f"{run.problem}, split {run.split}, {run.percent:g}%, {run.method}: "
        f"MAP {metrics['map']:.3f}, AUC {metrics['auc']:.3f}, {seconds:.1f} s",
        file=sys.stderr,
    )
    return {
        **{name: metrics[name] for name in METRICS},
        "seconds": round(seconds, 3),
        "settings": json.dumps(model.settings),
    }
