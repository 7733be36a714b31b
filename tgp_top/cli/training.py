"""Measure a model on held-out tuples, then fit and save one on all of them."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from tgp_top.baselines.comparison import compare, rivals_of
from tgp_top.cli.inputs import Study
from tgp_top.cli.measured import HeldOut, Measured
from tgp_top.cli.output import print_metrics, say
from tgp_top.cli.parser import UsageError
from tgp_top.estimators import TOP
from tgp_top.estimators.named_input import Resolved, resolve
from tgp_top.estimators.updating import scaled_settings
from tgp_top.graphs.relation import Relation
from tgp_top.heads.default_model import is_plain
from tgp_top.io.messages import count
from tgp_top.io.options import Roles
from tgp_top.io.tuples.mode_names import mode_names
from tgp_top.typing import ModePair

FEWEST_HELD_OUT = 2
FEW_HELD_OUT = 30
# A fit on fewer tuples, or on a smaller share of them, does not choose the final settings.
FEWEST_TO_REUSE, SMALLEST_SHARE = 1000, 0.75


def fit_and_save(
    study: Study,
    node_types: list[str],
    symmetric: ModePair | None,
    mode: int | None,
    args: Namespace,
) -> None:
    _check_device(args.device)
    files: Any = study.graphs
    given = Relation(files, cast(Any, study.tuples), node_types, symmetric, {})
    problem = resolve(given, None, None, None, Roles())
    relation: Any = problem.relation
    measured = _measure(problem, mode, args) if args.holdout else None
    total, settings = relation.tuples.size(1), {}
    if measured is not None and measured.held.graphs is relation.graphs:
        seen = measured.held.train.size(1)
        searched = not is_plain(measured.model.settings)
        if searched and seen >= max(FEWEST_TO_REUSE, SMALLEST_SHARE * total):
            # The head is fitted again: kept, it would order all cells together worse.
            settings = scaled_settings(measured.model.settings, total / seen)
            settings |= {"head": "auto", "bank": None}
    say(f"Fitting on all {count(total, 'tuple')}{', with the same settings' * bool(settings)}")
    model = _fit(problem, relation.tuples, relation.columns, mode, args, **settings)
    model.save(args.out)
    say(f"Saved the model ({model.route} route) to {args.out}")
    if args.report:
        from tgp_top.cli.report import write_report

        write_report(args.report, study.understood, model, measured)
        say(f"Wrote the report to {args.report}")


def _check_device(device: str | None) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # which one depends on the backend
        raise UsageError(f"--device {device}: {str(error).splitlines()[0]}") from None


def _fit(
    problem: Resolved,
    index: Tensor,
    columns: Mapping[str, Any],
    mode: int | None,
    args: Namespace,
    graphs: Any = None,
    **settings: Any,
) -> TOP:
    given = problem.relation
    model = TOP(
        seed=args.seed,
        symmetric=given.symmetric,
        device=args.device,
        progress=args.progress,
        **settings,
    )
    model.fit(
        graphs or given.graphs,
        index,
        None,
        mode,
        node_types=given.node_types,
        ids=problem.ids,
        **columns,
    )
    model._habits = problem.habits
    return model


def _measure(problem: Resolved, asked: int | None, args: Namespace) -> Measured | None:
    held = HeldOut.of(problem.relation, args.holdout, args.seed)
    labels = [
        part["labels"] for part in (held.train_columns, held.test_columns) if "labels" in part
    ]
    size = held.test.size(1)
    if size < FEWEST_HELD_OUT or not held.train.size(1) or any(len(x.unique()) < 2 for x in labels):
        say("There are too few tuples to hold some out, so the model is not measured")
        return None
    say(f"Fitting on {count(held.train.size(1), 'tuple')}, with {size:,} held out")
    model = _fit(
        problem,
        held.train,
        held.train_columns,
        asked,
        args,
        held.graphs,
    )
    rivals = rivals_of(model, nearest=bool(args.report))
    names, remarks, rows = mode_names(model.node_types), list[str](), list[Any]()
    if held.truth:
        modes, headings = list[int](), tuple[str, ...](["model"])
        metrics = compare(model, held.test, None, truth=held.truth, rivals=rivals)
        rows = [((label,), values) for label, values in metrics.items()]
        main = "auc" if labels else "concordance"
        beaten = [*held.truth] * (metrics["TOP"][main] <= metrics["popularity"][main])
    else:
        modes = [mode for mode in range(len(names)) if asked in (None, mode)]
        beaten, headings = [], ("predict", "model")
        remarks += [
            f"{names[j]} has one node, so it is not ranked" for j in modes if model.sizes[j] == 1
        ]
        for mode in (modes := [j for j in modes if model.sizes[j] > 1]):
            metrics = compare(model, held.test, mode, (1, 10), args.max_queries, rivals=rivals)
            rows += [((names[mode], label), values) for label, values in metrics.items()]
            beaten += [names[mode]] * (metrics["TOP"]["map"] <= metrics["popularity"]["map"])
        if size > args.max_queries:
            remarks.append(f"Each row is a mean over at most {args.max_queries:,} queries")
    if size < FEW_HELD_OUT:
        remarks.append(f"warning: {size} held-out tuples give only a rough measure")
    if beaten:
        remarks.append(
            f"warning: the model does not beat popularity at predicting {', '.join(beaten)}"
        )
    if rows:
        print_metrics(headings, rows)
    for remark in remarks:
        say(remark)
    return Measured(model, held, rivals, modes, headings, rows, remarks)
