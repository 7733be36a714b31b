"""`tgp-top evaluate`: how well a saved model finds a file of tuples, or their labels or values."""

import json
import math
from argparse import Namespace
from dataclasses import replace

from tgp_top._host import on_host
from tgp_top.baselines.comparison import compare
from tgp_top.cli.names import find_mode
from tgp_top.cli.output import print_metrics, report, say
from tgp_top.cli.parser import UsageError
from tgp_top.cli.reading_flags import Files, Input, roles_of
from tgp_top.cli.verdict import say_definitions
from tgp_top.estimators import TOP
from tgp_top.io.options import NONE, TUPLE_KINDS
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.tuples import TupleSet


def run(args: Namespace) -> None:
    file = Input("tuples", args.tuples, TUPLE_KINDS)
    files, roles = Files(args, [file]), roles_of(args)
    model = TOP.load(args.model)
    names = Vocabulary.of(model)
    mode = None if args.predict is None else find_mode("--predict", args.predict, names)
    roles = replace(roles, weights=NONE) if "weights" in names.conventions else roles
    with files.reading(file) as options:
        tuples = names.tuples(file.path, args.missing, roles, **options)
    report("tuples", file.path, tuples.summary, tuples.notes)
    columns = tuples.columns
    truth = {} if mode is not None else {k: x for k, x in columns.items() if k != "times"}
    if mode is None and not truth and model._state.timed:
        mode = model._state.timed.line.shape.answer
    if mode is None and not truth:
        raise UsageError(
            "these tuples have no labels or values, so --predict must name a graph to rank"
        )
    kept = slice(None) if truth or "labels" not in columns else on_host(columns["labels"] == 1)
    test = tuples.listed_index[:, kept]
    times = columns["times"][kept] if "times" in columns else None
    if times is not None and (timed := model._state.timed):
        had = timed.line.matches(tuples.listed_index, columns["times"])[1]
        seen = int((had & timed.line.is_in_fit(columns["times"]))[kept].sum())
        model = model.update(
            tuples.listed_index[:, ~had], **{k: x[~had] for k, x in columns.items()}
        )
        say("Each event is predicted from all earlier ones, those of this file too")
    else:
        seen = 0 if model._planner.repeats else int((TupleSet(model.known).find(test) >= 0).sum())
    if seen:
        say(
            f"warning: the model was trained on {seen:,} of these {test.size(1):,} tuples,"
            " so the metrics overstate how well it finds new ones"
        )

    rivals = {"TOP": model} if args.json else None
    rows = compare(
        model, test, mode, max_queries=args.max_queries, truth=truth, rivals=rivals, times=times
    )
    if args.json:
        # JSON has no NaN, which is the AUC when no query has a wrong candidate.
        print(json.dumps({key: None if math.isnan(x) else x for key, x in rows["TOP"].items()}))
    else:
        print_metrics(("model",), [((name,), row) for name, row in rows.items()])
        say_definitions(rows["TOP"])
