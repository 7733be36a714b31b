"""`tgp-top predict`: one query, a file of queries, or the best tuples overall."""

import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tgp_top._host import slices
from tgp_top.arguments import (
    OPEN,
    Candidates,
    as_frame_of,
    check_context,
    in_context,
    one_query,
    open_modes,
    split_candidates,
)
from tgp_top.cli.names import find_mode, given_context, given_nodes, print_tuples, time_at
from tgp_top.cli.output import print_frame, print_row, report, say
from tgp_top.cli.parser import UsageError
from tgp_top.cli.reading_flags import Files, Input, roles_of
from tgp_top.io.options import NONE, Roles
from tgp_top.io.tuples.query_file import QueryFile
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.predictions import answer, warn_if_cold, warn_if_exhausted
from tgp_top.model.top import TOP
from tgp_top.model.top_k import Restrictions

ANSWERS_AT_ONCE = 2**16
_TIMELESS = Roles(times=NONE)


def run(args: Namespace) -> None:
    if args.predict is not None and args.queries is None:
        raise UsageError("--predict goes with --queries; otherwise every open graph is predicted")
    if args.time is not None and (args.queries is None or args.at):
        raise UsageError("--time names a column of --queries; --at gives one time for all")
    model = TOP.load(args.model)
    names = Vocabulary.of(model)
    lists = [_candidate_flag(flag) for flag in args.candidates]
    asked = [Input("queries", path, ()) for path in [args.queries] if path is not None]
    barred = [Input("exclude", path, ()) for path in args.exclude]
    sessions = [Input("history", path, ()) for path in [args.history] if path is not None]
    files = Files(args, [*asked, *(file for _, file in lists), *barred, *sessions])
    history = None
    for file in sessions:
        with files.reading(file) as options:
            history = names.tuples(file.path, "add", **options)
        report(file.name, file.path, history.summary, history.notes)
        names = replace(names, ids=history.ids)

    def read(
        file: Input, given: list[int] | None, missing: str, roles: Roles = _TIMELESS
    ) -> QueryFile:
        with files.reading(file) as options:
            found = names.queries(file.path, missing, given, roles, f"the {file.name}", **options)
        report(file.name, file.path, found.summary, found.notes)
        return found

    times = None
    if asked:
        mode = None if args.predict is None else find_mode("--predict", args.predict, names)
        given = None if mode is None else [j for j in range(len(model.sizes)) if j != mode]
        roles = replace(roles_of(args), times=NONE) if args.at else roles_of(args)
        table = read(asked[0], given, args.missing, roles)
        queries = torch.from_numpy(table.nodes)
        times = table.times
        context: Any = table.context
    else:
        flags, context = given_context(names, args.given)
        queries = one_query(given_nodes(names, flags), len(model.sizes))
    times = time_at(model, args.at, queries.size(1)) if args.at else times
    times = in_context(times, context, queries.size(1), names.conventions)
    check_context(times, queries.size(1), names.conventions)
    candidates = dict[int, Tensor]()
    own = list[Tensor]()
    for name, file in lists:
        if name is None and _names_several_graphs(names, file, files):
            own.append(torch.from_numpy(read(file, None, args.missing).nodes))
            continue
        if name is not None:
            find_mode("--candidates", name, names)
        modes = (
            names.modes_of(name) if name else open_modes(names, queries, "--candidates NAME=FILE")
        )
        nodes = (
            torch.from_numpy(read(file, modes[:1], args.missing).nodes[modes[0]])
            if modes
            else queries[0]
        )
        candidates |= {j: torch.cat([candidates.get(j, nodes[:0]), nodes]) for j in modes}
    if own and candidates:
        raise UsageError("--candidates takes lists of ids or tables of tuples, not both")
    allowed = split_candidates(torch.cat(own, 1)) if own else Candidates(candidates)
    tables = [torch.from_numpy(read(file, None, "pass").nodes) for file in barred]
    excluded = torch.cat(tables, 1) if tables else None
    if history is not None or context is not None:
        ids = {
            names.modes[j]: [names.ids[names.node_types[j]][n] for n in nodes]
            for j, nodes in allowed.nodes.items()
        }
        asked_for, listed, barred_ones = (
            None if x is None else as_frame_of(names, x)
            for x in (queries, allowed.tuples, excluded)
        )
        asked_for = asked_for if (queries != OPEN).any() else None
        how = {"repeats": args.repeats, "history": history, "interval": args.interval}
        found = model.predict(
            asked_for, args.top, ids or listed, barred_ones, missing="skip", times=times, **how
        )
        return print_frame(found.drop(columns=names.conventions.get("times", []), errors="ignore"))
    restrictions = Restrictions.of(model, allowed, excluded, args.repeats)
    warn_if_cold(model, names, queries)

    print_row(
        [*names.modes, *model._measures_of(model._known[:, :0], torch.empty(0), args.interval)]
    )
    answers = 0
    top = min(args.top, max(model.sizes))
    for part in slices(queries.size(1), max(1, ANSWERS_AT_ONCE // top)):
        when = None if times is None else times[part]
        scores, index, _ = answer(model, queries[:, part], args.top, restrictions, when)
        print_tuples(names, index, model._measures_of(index, scores, args.interval))
        answers += len(scores)
    warn_if_exhausted(queries, answers, "--repeats")
    if not asked and (model.known == queries).all(0).any():
        say("This tuple is already known")
    if not asked and (queries == OPEN).any() and 0 < answers < args.top:
        say(f"Fewer than {args.top:,} candidates are unknown: {answers:,}")


def _names_several_graphs(names: Vocabulary, file: Input, files: Files) -> bool:
    with files.reading(file) as options:
        return len(names.headed_in(file.path, **options)) > 1


def _candidate_flag(flag: str) -> tuple[str | None, Input]:
    name, equals, path = flag.partition("=")
    if not equals or os.path.exists(flag):
        return None, Input("candidates", flag, ())
    return name, Input("candidates", os.path.expanduser(path), ())
