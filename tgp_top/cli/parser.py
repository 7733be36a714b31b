"""The commands and their flags."""

import argparse
from collections.abc import Callable

from tgp_top import __version__
from tgp_top._thresholds import EFFORTS
from tgp_top.io.options import DECIMALS, DELIMITERS, MISSING

MAX_QUERIES = 2000


class UsageError(Exception):
    """The arguments contradict each other or the model."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tgp-top",
        description="Predict which tuples of nodes from several graphs belong together.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tgp-top {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_flags, purpose in (
        ("demo", _add_seed, "fit a small built-in problem and show the results"),
        ("fit", _fit, "fit a model to graphs and known tuples, and save it"),
        (
            "update",
            _update,
            "add tuples and nodes to a model file, or remove tuples, with no new search",
        ),
        ("predict", _predict, "list the likeliest unknown tuples as CSV"),
        ("match", _add_model, "list the further pairs of two matched graphs as CSV"),
        ("evaluate", _evaluate, "measure how well a model finds a file of tuples"),
        ("explain", _explain, "say why a tuple has its score"),
        ("similar", _similar, "list the nodes that are most like some others as CSV"),
    ):
        add_flags(commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False))
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--graph",
        action="append",
        required=True,
        metavar="NAME=FILE",
        help="an edge list, a square matrix or a feature table. Repeat a NAME for several graphs"
        " over the same nodes; leave out =FILE for nodes that have no graph",
    )
    add("--tuples", required=True, metavar="FILE", help="the known tuples: a table or a matrix")
    _add_related(parser, "tables of other relations, to follow paths through")
    add("--out", required=True, metavar="MODEL", help="the model file to write")
    add(
        "--report",
        metavar="FILE",
        help="also write one HTML page on the files, the fit and its answers",
    )
    add("--modes", metavar="NAME,NAME,...", help="each tuple column's graph, if one fills several")
    add("--symmetric", metavar="NAME", help="the order of this graph's two modes does not matter")
    add("--predict", metavar="NAME", help="choose settings for ranking this graph (default: all)")
    add(
        "--holdout",
        type=_share,
        default=0.2,
        metavar="SHARE",
        help="the share of tuples, and of nodes, held out to measure the model; with --time, the "
        "latest. 0 skips that (default: 0.2)",
    )
    add(
        "--split-by",
        choices=("auto", "tuples", "pairs", "nodes"),
        default="auto",
        help="what is hidden together, and so what the model learns to find: more tuples of known "
        "nodes, tuples between nodes that none joins yet, or also new nodes (default: auto, new "
        "nodes wherever there is a graph)",
    )
    add(
        "--effort",
        choices=[*EFFORTS],
        default="medium",
        help="low is quicker, and high more accurate (default: medium)",
    )
    add(
        "--matching",
        action=argparse.BooleanOptionalAction,
        help="whether a node has at most one partner (default: if the pairs are one to one)",
    )
    purpose = "with --time, learn the chance of an event within this time, such as 7D"
    add("--horizon", metavar="LENGTH", help=purpose)
    _add_max_queries(parser, MAX_QUERIES)
    _add_seed(parser)
    add("--device", help="a torch device, such as cuda (default: cpu)")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress bars (default: on a terminal)",
    )
    _add_column_flags(parser, weights=True, context=True)
    _add_file_flags(parser, missing="add")


def _update(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    add = parser.add_argument
    add("--tuples", metavar="FILE", help="more tuples; their new ids become nodes")
    purpose = "more nodes, with their edges, similarities or features"
    add("--graph", action="append", default=[], metavar="NAME=FILE", help=purpose)
    purpose = "tuples to take out. With the fit's column of times, only the events at those times"
    add("--remove", metavar="FILE", help=purpose)
    _add_related(parser, "more edges of the fit's other relations")
    add("--out", metavar="MODEL", help="where to write the result (default: in the place of MODEL)")
    _add_column_flags(parser, weights=True)
    _add_file_flags(parser, missing="add")


def _predict(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    query = parser.add_mutually_exclusive_group()
    _add_given(
        query,
        "fix one node, or a column of the context. With no --given and no --queries, list the "
        "best tuples overall",
    )
    query.add_argument("--queries", metavar="FILE", help="a table of tuples to score or complete")
    parser.add_argument("--predict", metavar="NAME", help="the graph that the queries lack")
    _add_top(parser, "answers to each query")
    _add_history(parser)
    purpose = "for values, add the ends of a range that holds this share of them, such as 0.9"
    parser.add_argument("--interval", type=_share, metavar="SHARE", help=purpose)
    _add_at(parser)
    parser.add_argument(
        "--repeats",
        action=argparse.BooleanOptionalAction,
        help="whether known tuples may be listed (default: if the fit's events had repeats)",
    )
    for flag, metavar, purpose in (
        ("--candidates", "[NAME=]FILE", "a list of the only ids that may complete a query"),
        ("--exclude", "FILE", "a table of tuples, or a list of ids, that may not be returned"),
    ):
        parser.add_argument(flag, action="append", default=[], metavar=metavar, help=purpose)
    _add_column_flags(parser, outcomes=False)
    _add_file_flags(parser, missing="error", matrices=False)


def _evaluate(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument("--tuples", required=True, metavar="FILE", help="the test tuples")
    purpose = "the graph to rank. Without it, the file's labels or values are predicted"
    parser.add_argument("--predict", metavar="NAME", help=purpose)
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    _add_max_queries(parser, None)
    _add_column_flags(parser)
    _add_file_flags(parser, missing="skip")


def _explain(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_given(parser, "one node of the tuple, or a column of the context; give them all")
    purpose = "also list what each kind of evidence adds, and the known tuples that add most"
    parser.add_argument("--breakdown", action="store_true", help=purpose)
    _add_top(parser, "known tuples in the breakdown")
    _add_history(parser)
    _add_at(parser)


def _similar(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_given(parser, "a node whose likes are wanted; give it once for each")
    _add_top(parser, "similar nodes for each")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file that `tgp-top fit` wrote")


def _add_related(parser: argparse.ArgumentParser, purpose: str) -> None:
    purpose += ". Each has two columns of ids, headed by their node types, and any time, weight and"
    purpose += " relation; NAME words it in reasons"
    given = {"action": "extend", "nargs": "+", "metavar": "[NAME=]FILE", "help": purpose}
    parser.add_argument("--related", default=[], **given)  # type: ignore[arg-type]


def _add_given(parser: argparse._ActionsContainer, purpose: str) -> None:
    parser.add_argument("--given", action="append", default=[], metavar="NAME=ID", help=purpose)


def _add_top(parser: argparse.ArgumentParser, what: str) -> None:
    purpose = f"the number of {what} (default: 10)"
    parser.add_argument("--top", type=_whole(1), default=10, metavar="K", help=purpose)


def _add_history(parser: argparse.ArgumentParser) -> None:
    purpose = "sessions or carts, of which a query sees only its own node's rows"
    parser.add_argument("--history", metavar="FILE", help=purpose)


def _add_at(parser: argparse.ArgumentParser) -> None:
    purpose = "after a fit with --time, see only the events before this (default: all of them)"
    parser.add_argument("--at", metavar="TIME", help=purpose)


def _add_seed(parser: argparse.ArgumentParser) -> None:
    purpose = "seeds every random choice (default: 0)"
    parser.add_argument("--seed", type=_whole(0), default=0, metavar="N", help=purpose)


def _add_max_queries(parser: argparse.ArgumentParser, default: int | None) -> None:
    purpose = f"measure on a sample of at most N queries (default: {default or 'all'})"
    parser.add_argument("--max-queries", type=_whole(1), default=default, metavar="N", help=purpose)


def _add_column_flags(
    parser: argparse.ArgumentParser,
    outcomes: bool = True,
    weights: bool = False,
    context: bool = False,
) -> None:
    add = parser.add_argument_group(
        "columns of the tuples",
        "A COLUMN is a header, a position counted from 1, 'cells' for a whole matrix, or 'none'.",
    ).add_argument
    purpose = "the column of a graph's ids (default: by the header, the ids or the order)"
    add("--columns", action="extend", nargs="+", default=[], metavar="NAME=COLUMN", help=purpose)
    add("--time", metavar="COLUMN", help="says when each row happened, as numbers or dates")
    if context:
        purpose = "what else is known of each row, and of each query, such as a price"
        add("--context", action="extend", nargs="+", metavar="COLUMN", help=purpose)
    if outcomes:
        add("--label", metavar="COLUMN", help="says which tuples are true, as 1/0, yes/no or so")
        add("--value", metavar="COLUMN", help="holds the measurements to predict")
        add("--threshold", metavar="RULE", help="which values are true, as '<100', '>=7' or '=hit'")
    if weights:
        purpose = (
            "how much each tuple counts. NAME=COLUMN gives the weights of a graph instead, and"
            " NAME=distance:COLUMN its distances"
        )
        add("--weight", action="append", default=[], metavar="COLUMN", help=purpose)


def _add_file_flags(parser: argparse.ArgumentParser, missing: str, matrices: bool = True) -> None:
    parser.add_argument(
        "--missing",
        choices=MISSING if missing == "add" else ("skip", "error"),
        default=missing,
        help=f"what to do with an id that is not in its graph (default: {missing})",
    )
    group = parser.add_argument_group(
        "reading files",
        "All of these are detected if left out. VALUE applies to every file, and WHICH=VALUE to"
        " one: WHICH is a graph's NAME, a word such as tuples or queries, or a FILE as typed.",
    )
    flags = {
        "--header": "yes or no: whether the first row names the columns",
        "--delimiter": ", ".join(DELIMITERS),
        "--decimal": " or ".join(DECIMALS),
        "--encoding": "such as cp1251 or gbk",
        "--skip-rows": "the number of lines above the table",
        "--sheet": "the name of a workbook's sheet",
    }
    if matrices:
        flags["--kind"] = (
            "edges, matrix, features, tags, lists or nodes; for tuples, table, matrix or lists"
        )
        flags["--rows"] = "the graph in the rows of a matrix of tuples"
    for flag, purpose in flags.items():
        group.add_argument(flag, action="append", default=[], metavar="VALUE", help=purpose)


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) < 2**63:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to 2^63")
        return int(text)

    return convert


def _share(text: str) -> float:
    try:
        if 0 <= float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to below 1")
