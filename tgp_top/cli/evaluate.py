"""`tgp-top evaluate`: how well a saved model finds a file of tuples, or their labels or values."""

import json
import math
from argparse import Namespace
from dataclasses import replace

from tgp_top.baselines.comparison import compare, rivals_of
from tgp_top.cli.names import find_mode
from tgp_top.cli.output import print_metrics, report, say
from tgp_top.cli.parser import UsageError
from tgp_top.cli.reading_flags import Files, Input, roles_of
from tgp_top.cli.verdict import say_definitions
from tgp_top.evaluation.arguments import read_test
from tgp_top.io.options import NONE, TUPLE_KINDS
from tgp_top.io.tuples.tuple_file import TupleFile
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.top import TOP


def _with_events(model: TOP, events: TupleFile) -> TOP:
    """With the nodes and the events that it lacks."""
    if events.missing:
        sizes = {name: len(events.ids[name]) for name in events.missing}
        model = model.update(graphs=sizes, ids=events.missing if model.ids else None)
    had = model._own_tuples.has(events.listed_index, events.columns["times"])
    columns = {role: column[~had.numpy()] for role, column in events.columns.items()}
    return model.update(events.listed_index[:, ~had], **columns)


def run(args: Namespace) -> None:
    file = Input("tuples", args.tuples, TUPLE_KINDS)
    files = Files(args, [file])
    roles = roles_of(args)
    model = TOP.load(args.model)
    names = Vocabulary.of(model)
    mode = None if args.predict is None else find_mode("--predict", args.predict, names)
    roles = replace(roles, weights=NONE) if "weights" in names.conventions else roles
    # An event that names a new node is evidence for later ones, so that node joins the model.
    timed = model._state.past
    missing = "add" if timed and args.missing == "skip" else args.missing
    with files.reading(file) as options:
        tuples = names.tuples(file.path, missing, roles, **options)
    if timed and "times" not in tuples.columns and tuples.missing:
        raise ValueError(f"{file.path} has new ids but no times; pass --time, or update first")
    report("tuples", file.path, tuples.summary, tuples.notes)
    if mode is None and not tuples.columns.keys() & {"labels", "values"}:
        mode = model._own_tuples.answer
        if mode is None:
            raise UsageError(
                "these tuples have no labels or values, so --predict must name a graph to rank"
            )
    if timed and "times" in tuples.columns:
        model = _with_events(model, tuples)
        say("Each event is predicted from all earlier ones, those of this file too")
    test = read_test(model, tuples, mode, None, {})
    rows = compare(
        {"TOP": model} if args.json else rivals_of(model), test, max_queries=args.max_queries
    )
    if args.json:
        # JSON has no NaN, which is the AUC when no query has a wrong candidate.
        print(json.dumps({key: None if math.isnan(x) else x for key, x in rows["TOP"].items()}))
    else:
        print_metrics(("model",), [((name,), row) for name, row in rows.items()])
        say_definitions(rows["TOP"])
