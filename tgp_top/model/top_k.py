"""The best tuples that a call may return, where several modes are open or candidates are given."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tgp_top.arguments import OPEN, Candidates
from tgp_top.data import Answers, Queries, TupleSet, mirror, places_in_runs, unravel
from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.typing import ModePair


class Barred(NamedTuple):
    """What queries that leave one mode open may not get."""

    repeats: bool | None = None  # whether known tuples may be; `None` leaves it to the model
    listed: Answers | None = None
    allowed: Tensor | None = None  # a mask of the only nodes that may be
    only: Tensor | None = None  # the only tuples that may be, as in `Candidates`


NOTHING = Barred()


class Restrictions(NamedTuple):
    """What may be returned: the nodes of some modes, less some tuples."""

    allowed: dict[int, Tensor]  # a mask for each mode that has candidates
    exclude: Tensor | None
    repeats: bool | None = None  # as in `recommend`
    only: Tensor | None = None  # the `tuples` of some candidates

    @staticmethod
    def of(
        model: Any, candidates: Candidates, exclude: Tensor | None, repeats: bool | None
    ) -> "Restrictions":
        """A column of ``exclude`` is a whole tuple, or one node with the other modes open."""
        allowed = {mode: model._marked(nodes, mode) for mode, nodes in candidates.nodes.items()}
        if exclude is None:
            return Restrictions(allowed, None, repeats, candidates.tuples)
        exclude = exclude.to(model._device)
        named = (exclude != OPEN).sum(0)
        if ((named > 1) & (named < len(exclude))).any():
            raise ValueError("each row of exclude must name every graph, or only one")
        for mode, row in enumerate(exclude[:, named < len(exclude)]):
            for j in model.symmetric if model.symmetric and mode in model.symmetric else [mode]:
                if (row != OPEN).any():
                    allowed[j] = ~model._marked(row[row != OPEN], j) & allowed.get(j, True)
        return Restrictions(allowed, exclude[:, named == len(exclude)], repeats, candidates.tuples)

    def on(self, modes: list[int], symmetric: ModePair | None) -> Barred:
        """For queries that leave these modes open, and rank the last."""
        only = self.only
        exclude = self.exclude
        if only is not None:
            for mode in self.allowed.keys() & modes:
                only = only[:, self.allowed[mode].cpu()[only[mode]]]
        listed = None if exclude is None else Answers(mirror(exclude, symmetric), modes[-1])
        return Barred(self.repeats, listed, self.allowed.get(modes[-1]), only)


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
    shape[mode] = 1
    step = max(1, BLOCK_CELLS // sizes[mode])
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
        best = best[:k]
        tuples = torch.cat([tuples, found], 1)[:, order[:k]]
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
    queries = queries.clamp(min=0)
    mode = modes[-1]
    owner, cells = _completed(queries, modes, barred.only.to(queries.device))
    asked = replace(model._queries(queries, mode, times)[owner], index=cells)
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
    best = places_in_runs(owner) < k
    return owner[best], scores[turn[best]], cells[:, order[turn[best]]]
