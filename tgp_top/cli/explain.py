"""`tgp-top explain`: the reasons for one score, and its breakdown."""

import sys
from argparse import Namespace
from dataclasses import replace

import torch

from tgp_top.cli.names import given_context, given_nodes, time_at
from tgp_top.cli.output import print_row, say
from tgp_top.cli.parser import UsageError
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.top import TOP


def run(args: Namespace) -> None:
    model = TOP.load(args.model)
    names = Vocabulary.of(model)
    history = args.history and names.tuples(args.history, "add")
    names = replace(names, ids=history.ids) if history else names
    flags, context = given_context(names, args.given)
    given = given_nodes(names, flags)
    lacking = [name for mode, name in enumerate(names.modes) if mode not in given]
    if lacking:
        more = " ".join(f"--given {name}=ID" for name in lacking)
        raise UsageError(f"explain needs a whole tuple; add {more}")
    nodes = [given[mode] for mode in sorted(given)]
    times = args.at and time_at(model, args.at, 1)
    cell = (
        dict(zip(names.modes, names.spell(nodes), strict=True)) if history else torch.tensor(nodes)
    )
    why = model.explain(cell, args.top, times=times, context=context, history=history)
    say(str(why))
    if args.breakdown:
        say("What each kind of evidence adds to the score:")
        for title, amount in why.terms.items():
            say(f"{amount:+10.3g}  {title}")
    if sys.stdout.isatty() and not args.breakdown:
        return  # A program that reads the output always gets the table.
    print_row(["part", *names.modes, "contribution"])
    for *known, contribution in why.to_frame().itertuples(index=False):
        if contribution:
            print_row(["known", *known], contribution)
    print_row(["remainder", *[""] * len(nodes)], why.remainder)
    print_row(["score", *names.spell(nodes)], why.score)
