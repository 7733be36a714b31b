"""Answers to a table of queries, in which each row may leave other modes open."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._times import as_times, names_column
from tgp_top.estimators.answers import Answering, Barred
from tgp_top.estimators.top_k import as_tuples, best_tuples
from tgp_top.io.arguments import as_table, with_roles
from tgp_top.io.messages import show_all
from tgp_top.io.options import Roles
from tgp_top.io.sources import is_frame, is_source
from tgp_top.io.vocabulary import Vocabulary, warn_of
from tgp_top.tuples import Answers, mirror

OPEN = -1


class Limits(NamedTuple):
    """What may be returned: the nodes of some modes, less some tuples."""

    allowed: dict[int, Tensor]  # a mask for each mode that has candidates
    exclude: Tensor | None
    repeats: bool | None = None  # as in `recommend`

    @staticmethod
    def of(model: Answering, candidates: Mapping[int, Tensor], exclude: Tensor | None) -> "Limits":
        """A column of ``exclude`` is a whole tuple, or one node with the other modes open."""
        allowed = {mode: model._marked(nodes, mode) for mode, nodes in candidates.items()}
        if exclude is None:
            return Limits(allowed, None)
        exclude = exclude.to(model._device)
        named = (exclude != OPEN).sum(0)
        if ((named > 1) & (named < len(exclude))).any():
            raise ValueError("each row of exclude must name every graph, or only one")
        for mode, row in enumerate(exclude[:, named < len(exclude)]):
            for j in model.symmetric if model.symmetric and mode in model.symmetric else [mode]:
                if (row != OPEN).any():
                    allowed[j] = ~model._marked(row[row != OPEN], j) & allowed.get(j, True)
        return Limits(allowed, exclude[:, named == len(exclude)])


def _best(
    model: Answering, given: dict[int, int], top: int, limits: Limits, time: Any
) -> tuple[Tensor, Tensor]:
    """The best tuples where several modes are open."""
    allowed, pair = limits.allowed, model.symmetric
    exclude = limits.exclude
    listed = cache(lambda mode: None if exclude is None else Answers(mirror(exclude, pair), mode))

    def scores(index: Tensor, mode: int) -> Tensor:
        table = model._unknown_scores(index, mode, Barred(limits.repeats, listed(mode)), time)
        nodes = torch.arange(table.size(1), device=table.device)
        cells = [nodes if j == mode else row[:, None] for j, row in enumerate(index)]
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

    return best_tuples(scores, model.sizes, given, pair, top, model._device)


@torch.no_grad()
def answer(
    model: Answering, queries: Tensor, top: int, limits: Limits, times: ndarray | None = None
) -> tuple[Tensor, Tensor]:
    """Scores ``[A]`` and tuples ``[J, A]``: each query's answers, in the order of the queries."""
    queries = queries.to(model._device)

    def at(places: Tensor) -> Any:
        return None if times is None else times[places.tolist()]

    lacking, parts = (queries == OPEN).sum(0), []
    whole = (lacking == 0).nonzero()[:, 0]
    parts.append((whole, model.score(queries[:, whole], times=at(whole)), queries[:, whole]))
    for mode, row in enumerate(queries):
        if len(asked := ((lacking == 1) & (row == OPEN)).nonzero()[:, 0]):
            nodes = limits.allowed[mode].nonzero()[:, 0] if mode in limits.allowed else None
            batch, k = queries[:, asked], min(top, model.sizes[mode])
            keywords = {"times": at(asked), "repeats": limits.repeats}
            scores, found = model.recommend(batch, mode, k, nodes, limits.exclude, **keywords)
            owners = asked.repeat_interleave((found >= 0).sum(1))
            parts.append((owners, *as_tuples(batch, mode, scores, found)))
    for place in (lacking > 1).nonzero():
        given = {j: node for j, node in enumerate(queries[:, place[0]].tolist()) if node != OPEN}
        scores, index = _best(model, given, top, limits, at(place[0]))
        parts.append((place.expand(len(scores)), scores, index))
    owners, scores, index = (torch.cat(each, -1) for each in zip(*parts, strict=True))
    order = owners.argsort(stable=True)
    return scores[order], index[:, order]


def warn_if_cold(model: Answering, names: Vocabulary, queries: Tensor) -> None:
    for name in dict.fromkeys(model.node_types):
        nodes = queries[names.modes_of(name)].unique().to(model._device)
        nodes = nodes[nodes != OPEN]
        if len(nodes) and len(cold := nodes[model._cold_nodes(names.modes_of(name))[nodes]]):
            ids = show_all([names.ids[name][node] for node in cold.tolist()])
            warnings.warn(
                f"cold nodes of {name}, with no known tuple and no neighbour, so their answers "
                f"follow popularity alone: {ids}",
                stacklevel=3,
            )


def one_query(given: Mapping[int, int], size: int) -> Tensor:
    return torch.tensor([[given.get(mode, OPEN)] for mode in range(size)], device="cpu")


def _is_list(value: object) -> bool:
    return (
        hasattr(value, "__len__")
        and not isinstance(value, str | tuple)
        and getattr(value, "ndim", 1) > 0
    )


def to_queries(
    names: Vocabulary,
    queries: Any,
    missing: str,
    given: Sequence[int] | None = None,
    label: str = "the queries",
    *,
    merge: bool = True,
    times: Any = None,
) -> tuple[Tensor, ndarray | None]:
    """Nodes ``[J, Q]`` from a mapping of names to ids, a row or a column of a frame, or a table.
    Also their times, which are a column of that, or are given for its rows."""
    import pandas as pd

    size = len(names.modes)
    column = times if names_column(times) else names.habits.get("times")
    if isinstance(queries, pd.Series) and names.modes[0] in queries.index:
        queries = {name: queries[name] for name in (*names.modes, column) if name in queries.index}
    if isinstance(queries, Mapping) and column in queries:
        times = queries[column] if times is None or times is column else times
        queries = {name: value for name, value in queries.items() if name != column}
    if isinstance(queries, Mapping):
        answered = {"score", "probability"}.difference(names.modes)  # as in a row of `predict`
        queries = {k: v for k, v in queries.items() if k not in answered and pd.isna(v) is not True}
        if not any(map(_is_list, queries.values())):
            one = one_query(names.given(queries.items()), size)
            return one, None if times is None else as_times(times, 1)
        for name in queries:
            names.mode(name)
        queries = pd.DataFrame({k: list(v) if _is_list(v) else v for k, v in queries.items()})
    elif isinstance(queries, pd.Series):
        queries = queries.to_frame("ids" if queries.name is None else queries.name)
    elif not is_source(queries):
        rows = queries.tolist() if hasattr(queries, "tolist") else list(queries)
        if rows and isinstance(rows[0], tuple | list):
            queries = as_table([*map(tuple, rows)], names.modes)
        elif rows and isinstance(rows[0], Mapping):
            queries = pd.DataFrame(rows, dtype=object)
        else:
            queries = pd.DataFrame({names.modes[given[0]] if given else "ids": rows}, dtype=object)
    if is_frame(queries) and len(queries) == 0:
        return torch.empty(size, 0, dtype=torch.long, device="cpu"), None
    queries, roles = with_roles(queries, {"times": times}, Roles())
    found = names.queries(queries, missing, given, roles, label)
    warn_of(found.notes, label)
    rows = slice(None) if merge else found.rows
    return torch.from_numpy(found.nodes[:, rows]), None if found.times is None else found.times[
        rows
    ]


def open_modes(names: Vocabulary, queries: Tensor, what: str) -> list[int]:
    """The modes that a plain list of nodes is meant for."""
    modes = (queries == OPEN).any(1).nonzero()[:, 0].tolist()
    if len({names.node_types[mode] for mode in modes}) > 1:
        raise ValueError(f"several graphs are open, so {what} must name its graph")
    return modes


def to_limits(
    model: Answering,
    names: Vocabulary,
    queries: Tensor,
    candidates: Any,
    exclude: Any,
    missing: str,
) -> Limits:
    if is_frame(candidates) and (named := names.headed(candidates.columns)):
        candidates = {names.modes[mode]: candidates[column] for mode, column in named.items()}
    if isinstance(candidates, Mapping):
        lists = [(names.modes_of(name), nodes) for name, nodes in candidates.items()]
    else:
        lists = (
            [] if candidates is None else [(open_modes(names, queries, "candidates"), candidates)]
        )
    allowed: dict[int, Tensor] = {}
    for modes, nodes in (each for each in lists if each[0]):
        nodes = [nodes] if isinstance(nodes, str) else nodes
        nodes = (
            nodes.tolist() if hasattr(nodes, "tolist") else nodes
        )  # A series's name is no header.
        found = to_queries(names, nodes, missing, modes[:1], "the candidates")[0][modes[0]]
        allowed |= dict.fromkeys(modes, found)
    if exclude is not None:
        exclude, given = [exclude] if isinstance(exclude, str) else exclude, None
        flat = not (is_source(exclude) or isinstance(exclude, Mapping))
        if flat and not any(isinstance(row, tuple | list | Mapping) for row in exclude):
            given = open_modes(names, queries, "exclude")[:1] or None
        exclude = to_queries(names, exclude, "pass", given, "exclude")[0]
    return Limits.of(model, allowed, exclude)
