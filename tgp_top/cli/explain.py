"""`tgp-top explain`: the known tuples behind one score."""

from argparse import Namespace

import torch

from tgp_top.cli.names import given_nodes, time_at
from tgp_top.cli.output import print_row, say
from tgp_top.cli.parser import UsageError
from tgp_top.estimators import TOP
from tgp_top.heads.bank_builder import TYPED
from tgp_top.io.vocabulary import Vocabulary


def run(args: Namespace) -> None:
    model = TOP.load(args.model)
    names = Vocabulary.of(model)
    given = given_nodes(names, args.given)
    if lacking := [name for mode, name in enumerate(names.modes) if mode not in given]:
        flags = " ".join(f"--given {name}=ID" for name in lacking)
        raise UsageError(f"explain needs a whole tuple; add {flags}")
    nodes = [given[mode] for mode in sorted(given)]
    why = model.explain(torch.tensor(nodes), args.top, times=args.at and time_at(model, args.at, 1))
    typed = TYPED in model.settings.get("bank", {}).get("kernels", ())
    if (typed or model._state.timed) and why.reasons:
        say("Why:")
        for reason in why.reasons:
            say(f"  {reason}")
    say("What adds to the score:")
    for title, amount in why.terms.items():
        say(f"{amount:+10.3g}  {title}")
    print_row(["part", *names.modes, "contribution"])
    for known, contribution in zip(why.index.t().tolist(), why.contributions.tolist(), strict=True):
        print_row(["known", *names.spell(known)], contribution)
    print_row(["remainder", *[""] * len(nodes)], why.remainder)
    print_row(["score", *names.spell(nodes)], why.score)
