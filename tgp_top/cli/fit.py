"""`tgp-top fit`: from files to a measured, saved model."""

import os
from argparse import Namespace

from tgp_top._files import check_writable
from tgp_top.cli.inputs import Study
from tgp_top.cli.names import find_mode
from tgp_top.cli.parser import UsageError
from tgp_top.io.messages import show
from tgp_top.io.vocabulary import Vocabulary


def run(args: Namespace) -> None:
    study = Study(args)
    node_types = _node_types(args.modes, study.names)
    symmetric = _symmetric(args.symmetric, node_types)
    mode = None if args.predict is None else find_mode("--predict", args.predict, node_types)
    check_writable(args.out, study.paths)
    if args.report is not None:
        check_writable(args.report, study.paths)
        if os.path.realpath(args.report) == os.path.realpath(args.out):
            raise UsageError("--report and --out name the same file")
    study.read(Vocabulary({}, node_types, {}))

    # Only now is torch loaded, so that a mistake in a file is reported at once.
    from tgp_top.cli.fit_and_measure import fit_and_save

    fit_and_save(study, node_types, symmetric, mode, args)


def _node_types(modes: str | None, names: list[str]) -> list[str]:
    node_types = names if modes is None else [name.strip() for name in modes.split(",")]
    for name in node_types:
        find_mode("--modes", name, names)
    unused = [name for name in names if name not in node_types]
    if unused:
        raise UsageError(f"--modes leaves out the graph {unused[0]}")
    if len(node_types) < 2 and modes is None:
        raise UsageError(
            f"a tuple has two nodes or more: add a --graph, or pass --modes {names[0]},{names[0]}."
            f" For a label or a value of one node, pass --modes {names[0]}"
        )
    return node_types


def _symmetric(name: str | None, node_types: list[str]) -> tuple[int, int] | None:
    if name is None:
        return None
    modes = [mode for mode, graph in enumerate(node_types) if graph == name]
    if len(modes) != 2:
        raise UsageError(f"--symmetric needs a graph that --modes lists twice, not {show(name)}")
    return modes[0], modes[1]
