"""`tgp-top similar`: the nodes that are most like some given ones."""

from argparse import Namespace

from tgp_top.cli.names import given_nodes
from tgp_top.cli.output import print_frame
from tgp_top.cli.parser import UsageError
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.top import TOP


def run(args: Namespace) -> None:
    model = TOP.load(args.model)
    names = Vocabulary.of(model)
    given = [pair for flag in args.given for pair in given_nodes(names, [flag]).items()]
    types = {model.node_types[mode] for mode, _ in given}
    if len(types) != 1:
        raise UsageError("similar needs --given NAME=ID, for one or more nodes of one graph")
    [name] = types
    print_frame(model.similar(name, [names.ids[name][node] for _, node in given], args.top))
