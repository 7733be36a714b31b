"""The best unknown tuples, where several modes are open or each query has its own candidates."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tgp_top.arguments import OPEN
from tgp_top.data import Answers, Queries, TupleSet, unravel
from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.model.restrictions import Barred

_MAX_SEARCHED = 10**10


def best_tuples(
    model: Any, unknown_scores: Callable[[Tensor, int], Tensor], given: Mapping[int, int], k: int
) -> tuple[Tensor, Tensor]:
    """Scores every tuple with the given nodes, a block at a time, and keeps the ``k`` best."""
    sizes = model.sizes
    pair = model.symmetric
    device = model._device
    shape = [1 if j in given else size for j, size in enumerate(sizes)]
    if math.prod(shape) > _MAX_SEARCHED:
        raise ValueError(
            f"there are {math.prod(shape):.1e} tuples, too many to search for the best; the limit "
            f"is {_MAX_SEARCHED:.0e}. Ask for the completions of more given nodes instead"
        )
    mode = model._planner.cheapest_mode(j for j in range(len(sizes)) if j not in given)
    shape[mode], step = 1, max(1, BLOCK_CELLS // sizes[mode])
    best = torch.empty(0, device=device)
    tuples = best.new_empty(len(sizes), 0, dtype=torch.long)
    for start in range(0, math.prod(shape), step):
        keys = torch.arange(start, min(start + step, math.prod(shape)), device=device)
        queries = unravel(keys, shape)
        for j, node in given.items():
            queries[j] = node
        scores = unknown_scores(queries, mode)
        if pair is not None and given.keys().isdisjoint(pair):  # Each turns up both ways round.
            nodes = Queries(queries, mode).by_mode(None, sizes[mode])
            scores.masked_fill_(nodes[pair[0]] > nodes[pair[1]], -math.inf)
        values, cells = scores.flatten().topk(min(k, scores.numel()))
        found = queries[:, cells // sizes[mode]]
        found[mode] = cells % sizes[mode]
        best, order = torch.cat([best, values]).sort(descending=True, stable=True)
        best, tuples = best[:k], torch.cat([tuples, found], 1)[:, order[:k]]
    return best[best > -math.inf], tuples[:, best > -math.inf]


def listed_tuples(
    queries: Tensor, mode: int, scores: Tensor, nodes: Tensor
) -> tuple[Tensor, Tensor]:
    """The answers of ``recommend``, as scores ``[A]`` and whole tuples ``[J, A]``."""
    index = queries.repeat_interleave(nodes.size(1), 1)
    index[mode] = nodes.flatten()
    return scores[nodes >= 0], index[:, index[mode] >= 0]


def _completed(queries: Tensor, modes: list[int], table: Tensor) -> tuple[Tensor, Tensor]:
    """Pairs of a query's place, and that query with its open ``modes`` from a row of the table
    that agrees with it in the others."""
    named = [j for j, row in enumerate(table) if (row != OPEN).all()]
    if not set(modes) <= set(named):
        raise ValueError("a table of candidates must have a column for each graph that is open")
    rows = TupleSet(table.clamp(min=0)).index
    keys = [j for j in named if j not in modes]
    places = torch.arange(rows.size(1), device=rows.device)
    listed = Answers(torch.cat([places[None], rows[keys]]), 0)
    owner, place = listed.of(torch.cat([queries[:1], queries[keys]]))
    cells = queries[:, owner]
    cells[modes] = rows[modes][:, place]
    return owner, cells


def best_listed(
    model: Any, queries: Tensor, modes: list[int], k: int, barred: Barred, times: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """For each query ``[J, B]`` in turn, its best ``k`` of ``barred.only``: the query's place, the
    score and the whole tuple. ``barred.listed`` is for the last of the open ``modes``."""
    assert barred.only is not None
    queries, mode = queries.clamp(min=0), modes[-1]
    owner, cells = _completed(queries, modes, barred.only.to(queries.device))
    asked = replace(model._own_tuples.queries(queries, mode, times)[owner], index=cells)
    # The cells that differ only in the last mode share what is barred.
    groups = TupleSet(torch.cat([owner[None], cells[modes[:-1]]]))
    shared = owner.new_empty(len(groups))
    shared[groups.inverse] = torch.arange(len(owner), device=owner.device)
    closed = TupleSet(torch.stack(model._excluded(asked[shared], barred)[:2]))
    kept = closed.find(torch.stack([groups.inverse, cells[mode]])) < 0
    kept = (kept & model._answerable(asked)).nonzero()[:, 0]
    scores, order = model._score(asked[kept]).sort(descending=True, stable=True)
    order = kept[order]
    owner, turn = owner[order].sort(stable=True)
    best = torch.arange(len(owner), device=owner.device) - torch.searchsorted(owner, owner) < k
    return owner[best], scores[turn[best]], cells[:, order[turn[best]]]
