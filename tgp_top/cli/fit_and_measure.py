"""Measure a model on held-out tuples, then fit and save one on all of them."""

import math
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch

from tgp_top._calls import own_state
from tgp_top.arguments import Resolved, read_relation, resolve
from tgp_top.baselines.comparison import compare, rivals_of
from tgp_top.cli.inputs import Study
from tgp_top.cli.measured import (
    KNOWN_NODES,
    NEW_NODES,
    HeldOut,
    Measured,
    new_node_rows,
    of_old_nodes,
)
from tgp_top.cli.output import Metrics, print_metrics, say
from tgp_top.cli.parser import UsageError
from tgp_top.cli.verdict import say_definitions, verdicts
from tgp_top.data import (
    Nodes,
    Relation,
    Task,
    TupleSet,
    check_hold_outs,
    make_task,
    mirror,
    queries_of,
    without_memorised,
)
from tgp_top.evaluation.arguments import read_test
from tgp_top.io.messages import count
from tgp_top.io.options import Roles
from tgp_top.io.tuples.mode_names import mode_names
from tgp_top.model.fitting import is_plain, least_main_head
from tgp_top.model.top import TOP
from tgp_top.model.top_k import listed_tuples
from tgp_top.model.updating import scaled_settings
from tgp_top.typing import ModePair

FEW_HELD_OUT = 30
# A fit on fewer tuples, or on a smaller share of them or of the cells, does not choose the final
# settings.
FEWEST_TO_REUSE = 1000
SMALLEST_SHARE = 0.75


@own_state()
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
    problem = resolve(given, None, None, None, Roles(), study.related or None)
    asked = None if args.matching is None and args.split_by == "auto" else bool(args.matching)
    problem.relation = read_relation(problem.relation._replace(matching=asked), None, "auto", None)[
        0
    ]
    relation: Any = problem.relation
    if relation.matching:
        say("The pairs are one to one, so the two graphs are matched. --no-matching says not to")
        say("A matching reads any names and relations too, even where they count as ignored above")
    measured = None
    if args.holdout:
        task = make_task(
            relation.graphs,
            relation.tuples,
            mode=mode,
            node_types=relation.node_types,
            symmetric=symmetric,
            seed=args.seed,
            device="cpu",
            columns={**relation.columns, "context": None},
            related=relation.related,
            matching=relation.matching,
        )
        measured = _measure(problem, without_memorised(task)[0], args)
    total = relation.tuples.size(1)
    settings = {}
    if measured is not None and not task.overlaps:
        seen = measured.held.train.size(1)
        searched = not is_plain(measured.model.settings) and task.events is None
        as_large = math.prod(measured.model.sizes) >= SMALLEST_SHARE * math.prod(task.sizes)
        if searched and as_large and seen >= max(FEWEST_TO_REUSE, SMALLEST_SHARE * total):
            # The head is fitted again: kept, it would order all cells together worse.
            settings = scaled_settings(measured.model.settings, total / seen)
            settings |= {"head": "auto", "bank": None, "hold_out": args.split_by}
    how = ", with the same settings" if settings else ""
    say(f"Fitting on all {count(total, _word(relation))}{how}")
    model = _fit(problem, mode, args, **settings)
    model.save(args.out)
    say(f"Saved the model to {args.out}")
    if args.report:
        from tgp_top.cli.report import write_report

        write_report(args.report, study.understood, model, measured)
        say(f"Wrote the report to {args.report}")


def _word(given: Relation) -> str:
    return "event" if "times" in given.columns else "tuple"


def _check_device(device: str | None) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # which one depends on the backend
        raise UsageError(f"--device {device}: {str(error).splitlines()[0]}") from None


def _fit(
    problem: Resolved,
    mode: int | None,
    args: Namespace,
    held: HeldOut | None = None,
    **settings: Any,
) -> TOP:
    """To all the rows, or to those that are not ``held`` out."""
    given: Any = problem.relation
    ids = problem.ids
    if held is not None:
        given = given._replace(
            graphs=held.graphs, tuples=held.train, columns=held.train_columns, related=held.related
        )
        ids = held.train_ids
    common = {name: getattr(args, name) for name in ("seed", "effort", "device", "progress")}
    common |= {"hold_out": args.split_by, "matching": given.matching}
    model = TOP(symmetric=given.symmetric, **common | settings)
    model.fit(
        given.graphs,
        given.tuples,
        mode=mode,
        node_types=given.node_types,
        ids=ids,
        related=given.related,
        horizon=args.horizon,
        **given.columns,
    )
    model._conventions = {**model._conventions, **problem.conventions}
    return model


def _measure_new_nodes(
    problem: Resolved, task: Task, first: TOP, ranked: list[int], args: Namespace
) -> Metrics:
    """``first`` was fitted to known nodes. If it has a head for new ones, only that is needed."""
    seen = first._state.training  # It lacks any graph that was the relation itself.
    described = any(side.nodes.parts for side in seen.sides.values())
    if (
        args.split_by not in ("auto", "nodes")
        or seen.context
        or len(task.nodes) == 1
        or not (described and Nodes.types(task))
    ):
        return []
    held = HeldOut.of(replace(task, hold_out="nodes"), problem.relation, args.holdout, problem.ids)
    if not held.is_enough:
        return []
    say(f"Fitting on {count(held.train.size(1), 'tuple')}, with some nodes held out whole")
    learned = "nodes" in check_hold_outs(first.settings.get("hold_out"))
    settings = least_main_head(task) if learned else {}
    model = _fit(problem, task.mode, args, held, **settings, hold_out="auto")
    rivals = rivals_of(model, nearest=bool(args.report))
    return list(new_node_rows(task, held, rivals, ranked, args.max_queries))


def _with_hidden_events(model: TOP, held: HeldOut) -> TOP:
    assert held.ids is not None
    if held.train_ids != {name: held.ids[name] for name in held.graphs}:
        model = model.update(
            graphs={name: len(held.ids[name]) for name in held.graphs}, ids=held.ids
        )
    return model.update(held.test, **held.test_columns)


def _within_horizon(model: Any, held: HeldOut, args: Namespace) -> list[str]:
    """How the ten likeliest answers to some queries fared, if the hidden events last that long."""
    past = model._own_tuples
    ticks = past.ticks(held.test_columns["times"], held.test.size(1))
    end = past.line.now + past.clock.length(args.horizon)
    remark = (
        f"Probabilities are for the horizon {args.horizon}, but the table is for the next event"
    )
    if ticks.max() < end:
        return [remark]
    queries = queries_of(model.known, past.answer).index
    queries = queries[:, :: 1 + queries.size(1) // args.max_queries]
    _, cells = listed_tuples(queries, past.answer, *model.recommend(queries, past.answer))
    later = TupleSet(mirror(held.test[:, ticks <= end], model.symmetric))
    right = (later.find(cells.cpu()) >= 0).float().mean()
    expected = model.probability(cells).mean()
    fared = f"{right:.1%} came within the horizon, and {expected:.1%} were expected to"
    return [remark, f"Of each query's top ten, {fared}"]


def _measure(problem: Resolved, task: Task, args: Namespace) -> Measured | None:
    given: Any = problem.relation
    timed = task.events is not None
    asked = task.mode
    remarks = list[str]()
    split = replace(task, hold_out="pairs") if args.split_by == "pairs" and not timed else task
    held = HeldOut.of(split, given, args.holdout, problem.ids)
    hidden = held.test.size(1)
    held = held if timed else held.of_named_nodes(given.node_types)
    if not held.is_enough:
        say("There are too few tuples to hold some out, so the model is not measured")
        return None
    unnamed = hidden - held.test.size(1)
    if unnamed:
        remarks.append(
            f"Left out {count(unnamed, 'held-out tuple')} with a node that no other tuple names"
        )
    which = f"the latest {hidden:,}" if timed else f"{hidden:,}"
    say(f"Fitting on {count(held.train.size(1), _word(given))}, with {which} held out")
    model = _fit(problem, asked, args, held)
    if args.horizon is not None:
        remarks += _within_horizon(model, held, args)
    if timed:
        model = _with_hidden_events(model, held)
        asked = model._own_tuples.answer if asked is None else asked
        remarks.append("Each held-out event is predicted from all earlier events")
    ranked = [j for j, size in enumerate(model.sizes) if asked in (None, j) and size > 1]
    new_rows = [] if timed else _measure_new_nodes(problem, task, model, ranked, args)
    if new_rows:
        known = held.tested_on(of_old_nodes(task, held))
        held = known if known.is_enough else held
    size = held.test.size(1)
    rivals = rivals_of(model, nearest=bool(args.report))
    names = mode_names(model.node_types)
    rows = list[Any]()
    beaten = list[str]()
    headings = ("model",) if held.truth else ("predict", "model")
    modes: Sequence[int | None] = [None] if held.truth else ranked
    tests = [read_test(model, held.test, mode, None, held.test_columns) for mode in modes]
    for test in tests:
        metrics = compare(rivals, test, (1, 10), args.max_queries)
        labels = [] if test.mode is None else [names[test.mode]]
        rows += [((*labels, name), values) for name, values in metrics.items()]
        main = next(x for x in ("map", "auc", "concordance") if x in metrics["TOP"])
        if metrics["TOP"][main] <= metrics["popularity"][main]:
            beaten += labels or held.truth
    if not held.truth:
        single = [name for j, name in enumerate(names) if asked in (None, j) and j not in ranked]
        remarks += [f"{name} has one node, so it is not ranked" for name in single]
        if size > args.max_queries:
            remarks.append(f"Each row is a mean over at most {args.max_queries:,} queries")
    if size < FEW_HELD_OUT:
        remarks.append(f"warning: {size} held-out tuples give only a rough measure")
    if beaten:
        remarks.append(
            f"warning: the model does not beat popularity at predicting {', '.join(beaten)}"
        )
    for sentence in verdicts(rows, new_rows, names):
        say(sentence)
    if new_rows:
        say(f"{KNOWN_NODES}:")
    if rows:
        print_metrics(headings, rows)
    if new_rows:
        print(flush=True)
        say(f"{NEW_NODES}:")
        print_metrics(("new", *headings), new_rows)
    say_definitions(rows[0][1] if rows else ())
    for remark in remarks:
        say(remark)
    return Measured(model, held, rivals, tests, headings, rows, remarks, new_rows)
