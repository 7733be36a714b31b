"""Relations that repeat the tuples in two or three steps, as (user, order) and (order, item) do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tgp_top.data.graphs.related import EdgeSet, as_pairs
from tgp_top.data.tuples.sets import TupleSet, expand_ranges

_MOST_STEPS = 3
# A chain is a copy if this share of the pairs that it joins are tuples. One with more further pairs
# is evidence for those. A copy has about one path a tuple, and none has over so many.
_COPIED_SHARE, _PATHS_PER_EDGE = 0.97, 8


class Step(NamedTuple):
    place: int  # among the edge sets
    start: int  # the row of its index from which it is followed


class Paths(NamedTuple):
    """All paths along a chain."""

    pairs: Tensor  # [2, P]: the first and the last node of each
    edges: Tensor  # [steps, P]: the place of its edge in each step


Chain = Sequence[Step]


def _paths(edge_sets: Sequence[EdgeSet], chain: Chain, most: float = torch.inf) -> Paths | None:
    """``None`` if there are more than ``most``."""
    first, *others = (edge_sets[x.place].index[[x.start, 1 - x.start]] for x in chain)
    pairs, edges = first, torch.arange(first.size(1), device=first.device)[None]
    for index in others:
        sources, order = index[0].sort()
        start = torch.searchsorted(sources, pairs[1].contiguous())
        count = torch.searchsorted(sources, pairs[1].contiguous(), right=True) - start
        if count.sum() > most:
            return None
        path, place = expand_ranges(start, count)
        pairs = torch.stack([pairs[0, path], index[1, order[place]]])
        edges = torch.cat([edges[:, path], order[place][None]])
    return Paths(pairs, edges)


def _chains(
    edge_sets: Sequence[EdgeSet], ends: Sequence[str], before: Chain = ()
) -> Iterator[Chain]:
    """From the first end to the second, through other node types."""
    at = edge_sets[before[-1].place].ends[1 - before[-1].start] if before else ends[0]
    for place, each in enumerate(edge_sets):
        for start in (row for row in (0, 1) if each.ends[row] == at):
            chain, reached = [*before, Step(place, start)], each.ends[1 - start]
            if reached == ends[1] and before:
                yield chain
            elif reached not in ends and len(chain) < _MOST_STEPS:
                yield from _chains(edge_sets, ends, chain)


def copying_chains(edge_sets: Sequence[EdgeSet], ends: Sequence[str], links: Tensor) -> list[Chain]:
    """Those that join next to no pairs but some of these links."""
    found, known = [], TupleSet(as_pairs(links, ends))
    for chain in _chains(edge_sets, ends):
        size = len(known) + sum(edge_sets[step.place].index.size(1) for step in chain)
        if (paths := _paths(edge_sets, chain, _PATHS_PER_EDGE * size)) is None:
            continue
        pairs = TupleSet(as_pairs(paths.pairs, ends)).index.to(links.device)
        pairs = pairs[:, pairs[0] != pairs[1]] if ends[0] == ends[1] else pairs
        if pairs.size(1) and (known.find(pairs) >= 0).float().mean() >= _COPIED_SHARE:
            found.append(chain)
    return found


def without_paths(
    edge_sets: Sequence[EdgeSet], chains: Sequence[Chain], ends: Sequence[str], links: Tensor
) -> list[EdgeSet]:
    """Without any path along these chains between the two nodes of a link.

    Each path is cut at the step that has the most edges, and so shares the fewest with other paths.
    Its other edges go too, unless a path that stays has them.
    """
    kept = [torch.ones_like(each.index[0], dtype=torch.bool) for each in edge_sets]
    for chain in chains:
        paths = _paths(edge_sets, chain)
        assert paths is not None
        gone = (
            TupleSet(as_pairs(links.to(paths.pairs), ends)).find(as_pairs(paths.pairs, ends)) >= 0
        )
        cut = max(range(len(chain)), key=lambda step: len(paths.edges[step].unique()))
        for number, (step, edges) in enumerate(zip(chain, paths.edges, strict=True)):
            is_shared = torch.isin(edges, edges[~gone]) & (number != cut)
            kept[step.place][edges[gone & ~is_shared]] = False
    return [
        each if marks.all() else each[marks] for each, marks in zip(edge_sets, kept, strict=True)
    ]
