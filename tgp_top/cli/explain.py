"""`tgp-top explain`: the reasons for one score, and its breakdown."""

import sys
from argparse import Namespace

import torch

from tgp_top.cli.names import given_nodes, time_at
from tgp_top.cli.output import print_row, say
from tgp_top.cli.parser import UsageError
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.top import TOP


def run(args: Namespace) -> None:
    model = TOP.load(args.model)
    names = Vocabulary.of(model)
    given = given_nodes(names, args.given)
    lacking = [name for mode, name in enumerate(names.modes) if mode not in given]
    if lacking:
        flags = " ".join(f"--given {name}=ID" for name in lacking)
        raise UsageError(f"explain needs a whole tuple; add {flags}")
    nodes = [given[mode] for mode in sorted(given)]
    times = args.at and time_at(model, args.at, 1)
    why = model.explain(torch.tensor(nodes), args.top, times=times)
    say(str(why))
    if args.breakdown:
        say("What each kind of evidence adds to the score:")
        for title, amount in why.terms.items():
            say(f"{amount:+10.3g}  {title}")
    if sys.stdout.isatty() and not args.breakdown:
        return  # A program that reads the output always gets the table.
    print_row(["part", *names.modes, "contribution"])
    for known, contribution in zip(why.index.t().tolist(), why.contributions.tolist(), strict=True):
        print_row(["known", *names.spell(known)], contribution)
    print_row(["remainder", *[""] * len(nodes)], why.remainder)
    print_row(["score", *names.spell(nodes)], why.score)
