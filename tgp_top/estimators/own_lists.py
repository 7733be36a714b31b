"""The best answers where each query has its own candidates."""

from typing import Any

import torch
from torch import Tensor

from tgp_top.estimators.restrictions import Barred
from tgp_top.inputs.queries import OPEN
from tgp_top.tuples import Answers, TupleSet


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
    asked = model._planner.with_times(queries, times)[:, owner]
    asked[: len(cells)] = cells
    # The cells that differ only in the last mode share what is barred.
    groups = TupleSet(torch.cat([owner[None], cells[modes[:-1]]]))
    shared = asked.new_empty(len(asked), len(groups))
    shared[:, groups.inverse] = asked
    closed = TupleSet(torch.stack(model._excluded(shared, mode, barred)[:2]))
    kept = closed.find(torch.stack([groups.inverse, cells[mode]])) < 0
    kept &= model._answerable(asked, mode)
    scores, order = model._score(asked[:, kept]).sort(descending=True, stable=True)
    order = kept.nonzero()[:, 0][order]
    owner, turn = owner[order].sort(stable=True)
    best = torch.arange(len(owner), device=owner.device) - torch.searchsorted(owner, owner) < k
    return owner[best], scores[turn[best]], cells[:, order[turn[best]]]
