"""`tgp-top predict`: one query, a file of queries, or the best tuples overall."""

import math
from argparse import Namespace

import torch
from torch import Tensor

from tgp_top.cli.files import Files, Input
from tgp_top.cli.naming import Names, find_mode
from tgp_top.cli.output import report, say
from tgp_top.cli.parser import UsageError
from tgp_top.io.options import Options
from tgp_top.model import TOP
from tgp_top.tuples import TupleSet
from tgp_top.tuples.sample import unravel

ANSWERS_AT_ONCE = 2**16
MAX_CANDIDATES = 10**10


def run(args: Namespace) -> None:
    if args.predict is not None and args.queries is None:
        raise UsageError("--predict goes with --queries; otherwise every open graph is predicted")
    model = TOP.load(args.model)
    names = Names(model)
    if args.queries is not None:
        _answer_file(model, names, args)
        return
    given = names.given(args.given)
    if len(given) == len(model.sizes):
        index = torch.tensor([[given[mode]] for mode in sorted(given)])
        scores = model.score(index)
        if (model.known == index).all(0).any():
            say("This tuple is already known")
    elif given:
        scores, index = _complete(model, given, args.top)
    else:
        scores, index = model.top_tuples(min(args.top, math.prod(model.sizes)))
    names.print_header()
    names.print_tuples(scores, index)
    if len(given) < len(model.sizes) and len(scores) < args.top:
        say(f"Fewer than {args.top:,} candidates are unknown: {len(scores):,}")


def _answer_file(model: TOP, names: Names, args: Namespace) -> None:
    from tgp_top.io.queries import read_queries  # other queries need no pandas

    types = model.node_types
    mode = None if args.predict is None else find_mode("--predict", args.predict, types)
    file = Input("queries", args.queries, ())
    with Files(args, [file]).reading(file) as options:
        queries = read_queries(file.path, names.ids, types, mode, args.missing, Options(**options))
    report("queries", file.path, queries.summary, queries.notes)
    names.print_header()
    top = min(args.top, model.sizes[queries.mode])
    for batch in torch.from_numpy(queries.nodes).split(max(1, ANSWERS_AT_ONCE // top), 1):
        names.print_tuples(*_answers(model, batch, queries.mode, top))


def _answers(model: TOP, queries: Tensor, mode: int, top: int) -> tuple[Tensor, Tensor]:
    """The queries' best unknown completions, as scores `[A]` and tuples `[J, A]`."""
    scores, nodes = model.recommend(queries, mode, top)
    index = queries.repeat_interleave(nodes.size(1), 1)
    index[mode] = nodes.flatten()
    present = index[mode] >= 0
    return scores.flatten()[present], index[:, present]


def _complete(model: TOP, given: dict[int, int], top: int) -> tuple[Tensor, Tensor]:
    """The best unknown tuples that contain the given nodes."""
    free = [mode for mode in range(len(model.sizes)) if mode not in given]
    if (candidates := math.prod(model.sizes[mode] for mode in free)) > MAX_CANDIDATES:
        raise ValueError(f"{candidates:,} tuples are too many to score; add a --given")
    ranked = max(free, key=model.sizes.__getitem__)
    shape = [
        size if mode in free and mode != ranked else 1 for mode, size in enumerate(model.sizes)
    ]
    pair = list(model.symmetric or ())
    mirrored = bool(pair) and set(pair) <= set(free)  # then each tuple turns up both ways round
    wanted = min(top * (1 + mirrored), candidates)
    each = min(wanted, model.sizes[ranked])

    scores, index = torch.empty(0), torch.empty(len(shape), 0, dtype=torch.long)
    total, step = math.prod(shape), max(1, ANSWERS_AT_ONCE // each)
    for start in range(0, total, step):
        queries = unravel(torch.arange(start, min(start + step, total)), shape)
        for mode, node in given.items():
            queries[mode] = node
        new_scores, new_index = _answers(model, queries, ranked, each)
        scores, order = torch.cat([scores, new_scores]).sort(descending=True, stable=True)
        scores, index = scores[:wanted], torch.cat([index, new_index], 1)[:, order[:wanted]]
    if mirrored:
        index[pair] = index[pair].sort(0).values
        groups = TupleSet(index).inverse.tolist()
        firsts = sorted(
            {group: place for place, group in reversed(list(enumerate(groups)))}.values()
        )
        scores, index = scores[firsts], index[:, firsts]
    return scores[:top], index[:, :top]
