"""Answers to a table of queries, in which each row may leave other modes open."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._calls import own_state
from tgp_top._notices import warn
from tgp_top.arguments import OPEN
from tgp_top.data import Queries, TupleSet
from tgp_top.io.messages import show_all
from tgp_top.io.options import as_frame, is_frame
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.answers import Answering
from tgp_top.model.top_k import Restrictions, best_listed, best_tuples, listed_tuples


def _best(
    model: Answering, given: dict[int, int], top: int, restrictions: Restrictions, time: Any
) -> tuple[Tensor, Tensor]:
    """The best tuples where several modes are open."""
    allowed = restrictions.allowed
    pair = model.symmetric
    barred = cache(lambda mode: restrictions.on([mode], pair))

    def scores(index: Tensor, mode: int) -> Tensor:
        table = model._unknown_scores(index, mode, barred(mode), time)
        cells = Queries(index, mode).by_mode(None, table.size(1))
        ways = [cells]
        if pair is not None and given.keys().isdisjoint(pair):  # It is listed one way round only.
            ways.append([cells[sum(pair) - j if j in pair else j] for j in range(len(cells))])
        closed = torch.ones_like(table, dtype=torch.bool)
        for way in ways:
            shut = torch.zeros_like(closed)
            for j in allowed.keys() - given.keys():
                shut |= ~allowed[j][way[j]]
            closed &= shut
        return table.masked_fill_(closed, -torch.inf)

    return best_tuples(model, scores, given, top)


def _from_own_lists(
    model: Answering,
    queries: Tensor,
    top: int,
    restrictions: Restrictions,
    at: Callable[[Tensor], Any],
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For the queries that leave the same modes open, one group after another."""
    patterns = TupleSet((queries == OPEN).long())
    for number, pattern in enumerate(patterns.index.t()):
        modes = pattern.nonzero()[:, 0].tolist()
        if modes:
            asked = (patterns.inverse == number).nonzero()[:, 0]
            barred = restrictions.on(modes, model.symmetric)
            owner, *found = best_listed(model, queries[:, asked], modes, top, barred, at(asked))
            yield asked[owner], found[0], found[1]


@own_state()
def answer(
    model: Answering,
    queries: Tensor,
    top: int,
    restrictions: Restrictions,
    times: ndarray | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each query's answers, in order: their scores ``[A]``, tuples ``[J, A]`` and queries."""
    queries = queries.to(model._device)

    def at(places: Tensor) -> Any:
        return None if times is None else times[places.tolist()]

    lacking = (queries == OPEN).sum(0)
    parts = []
    whole = (lacking == 0).nonzero()[:, 0]
    parts.append((whole, model.score(queries[:, whole], times=at(whole)), queries[:, whole]))
    if restrictions.only is not None:
        parts += _from_own_lists(model, queries, top, restrictions, at)
        lacking = torch.zeros_like(lacking)
    for mode, row in enumerate(queries):
        asked = ((lacking == 1) & (row == OPEN)).nonzero()[:, 0]
        if len(asked):
            nodes = (
                restrictions.allowed[mode].nonzero()[:, 0] if mode in restrictions.allowed else None
            )
            batch = queries[:, asked]
            k = min(top, model.sizes[mode])
            keywords = {"times": at(asked), "repeats": restrictions.repeats}
            scores, found = model.recommend(batch, mode, k, nodes, restrictions.exclude, **keywords)
            owners = asked.repeat_interleave((found >= 0).sum(1))
            parts.append((owners, *listed_tuples(batch, mode, scores, found)))
    for place in (lacking > 1).nonzero():
        given = {j: node for j, node in enumerate(queries[:, place[0]].tolist()) if node != OPEN}
        scores, index = _best(model, given, top, restrictions, at(place[0]))
        parts.append((place.expand(len(scores)), scores, index))
    owners, scores, index = (torch.cat(each, -1) for each in zip(*parts, strict=True))
    order = owners.argsort(stable=True)
    return scores[order], index[:, order], owners[order]


def about(model: Answering, queries: Any, table: Any) -> Any:
    """A frame of tuples without the rows of other sessions, whose nodes a session's model lacks."""
    from tgp_top.io.tables.stored import text_of

    if not is_frame(table):
        return table
    names = Vocabulary.of(model)
    table = as_frame(table)
    for mode, column in names.headed([*table.columns]).items():
        if names.modes[mode] in queries.dropna(axis=1):
            ids = table[column].map(text_of).str.strip()
            table = table[ids.isin(["", *names.ids[names.node_types[mode]]])]
    return table


def warn_if_exhausted(queries: Tensor, answers: int, repeats: str) -> None:
    """``repeats`` is how the caller lets known tuples be returned."""
    is_open = (queries == OPEN).any(0)
    if is_open.any() and answers == int((~is_open).sum()):
        warn(
            "nothing is left to predict: every tuple that could answer is already known, or is "
            f"ruled out. To rank the known tuples too, pass {repeats}. To score one, name all its "
            "nodes. To predict for new nodes, add them with update"
        )


def warn_if_cold(model: Answering, names: Vocabulary, queries: Tensor) -> None:
    for name in dict.fromkeys(model.node_types):
        nodes = queries[names.modes_of(name)].unique().to(model._device)
        nodes = nodes[nodes != OPEN]
        if len(nodes) and len(cold := nodes[model._cold_nodes(names.modes_of(name))[nodes]]):
            ids = show_all([names.ids[name][node] for node in cold.tolist()])
            warn(
                f"cold nodes of {name}, with no known tuple and no neighbour, so their answers "
                f"follow popularity alone: {ids}"
            )
