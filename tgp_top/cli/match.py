"""`tgp-top match`: the one-to-one pairs of a model that matches two graphs."""

from argparse import Namespace

from tgp_top.cli.output import print_frame
from tgp_top.cli.parser import UsageError
from tgp_top.model.top import TOP


def run(args: Namespace) -> None:
    model = TOP.load(args.model)
    if not model.settings.get("matching"):
        raise UsageError("match needs a fit to pairs that are one to one, or fit --matching")
    print_frame(model.match())
