"""The paper's protocol: rank each query's candidates, then average over queries."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from tgp_top._checks import check_count, with_lists
from tgp_top._draws import Draws
from tgp_top._host import on_host, slices
from tgp_top._times import as_times
from tgp_top.data import (
    Answers,
    Excluded,
    KnownTuples,
    TupleSet,
    check_classes,
    check_column,
    check_index,
)
from tgp_top.evaluation.arguments import TestSet, checked, read_test
from tgp_top.evaluation.metrics import label_metrics, query_metrics, rank_answers, value_metrics
from tgp_top.io.options import ColumnName
from tgp_top.typing import NamedTuples, Numbers, Ranker, Times, TupleScorer

#: The scores that are held at once.
BLOCK_CELLS = 2**22
_FIRST_BATCH = 8
_TUPLES_AT_ONCE = 2**16


class ScoredQueries(NamedTuple):
    """A batch of queries: every candidate's score, and two lists of ``(row, node)`` pairs."""

    scores: Tensor
    answers: tuple[Tensor, Tensor]
    known: tuple[Tensor, Tensor]


@contextmanager
def _inference(model: object) -> Iterator[None]:
    modules = list(model.modules()) if isinstance(model, torch.nn.Module) else []
    training = [module.training for module in modules]
    try:
        if modules:
            modules[0].eval()
        with torch.no_grad():
            yield
    finally:
        for module, flag in zip(modules, training, strict=True):
            module.training = flag


def _score(model: Ranker, queries: Tensor, mode: int, when: Mapping[str, Any]) -> Tensor:
    with _inference(model):
        scores = model.score_all(queries, mode, **when)
    if not isinstance(scores, Tensor):
        scores = torch.as_tensor(scores, device="cpu")
    if scores.dim() != 2 or len(scores) != queries.size(1):
        raise ValueError(
            f"score_all must return shape [{queries.size(1)}, candidates] for "
            f"{queries.size(1)} queries, got {list(scores.shape)}"
        )
    if scores.amax().isnan():
        query = queries[:, int(scores.isnan().any(1).nonzero()[0])].tolist()
        query[mode] = "?"
        raise ValueError(f"the model gave a NaN score for the query ({', '.join(map(str, query))})")
    return scores if scores.is_floating_point() else scores.double()


def with_time_row(index: Tensor, times: np.ndarray | None) -> tuple[Tensor, np.ndarray | None]:
    """With a first row that numbers the distinct times, and those."""
    if times is None:
        return torch.cat([torch.zeros_like(index[:1]), index]), None
    distinct, place = np.unique(times, return_inverse=True)
    return torch.cat([torch.from_numpy(place).to(index)[None], index]), distinct


def scored_queries(
    model: Ranker, test: TestSet, batch_size: int | None = None, max_queries: int | None = None
) -> Iterator[ScoredQueries]:
    """Groups test tuples by any time and by query, and scores the queries, a bounded batch at a
    time."""
    assert test.mode is not None
    mode = test.mode
    known = test.known or KnownTuples(test.index[:, :0])
    sizes = getattr(model, "sizes", None)
    limits = [*sizes] if isinstance(sizes, tuple) else [2**63] * len(test.index)
    numbered, times = with_time_row(test.index, test.times)
    wanted = Answers(numbered, mode + 1)
    queries = wanted.queries
    if max_queries is not None and check_count(max_queries, "max_queries") < queries.size(1):
        shuffle = Draws(0).order(queries.size(1))
        queries = queries[:, shuffle[:max_queries].sort().values.to(queries.device)]
    if batch_size is not None:
        check_count(batch_size, "batch_size")
    start = 0
    while start < queries.size(1):
        automatic = max(_FIRST_BATCH, BLOCK_CELLS // limits[mode])
        batch = queries[:, start : start + (batch_size or automatic)]
        when = {} if times is None else {"times": times[on_host(batch[0])]}
        scores = _score(model, batch[1:], mode, when)
        closed = known.left_out(batch[1:], mode, when.get("times"))
        if test.offered is not None:
            excluded = Excluded(*closed, test.offered).mask(*scores.shape)
            closed = cast(tuple[Tensor, Tensor], excluded.nonzero(as_tuple=True))
        if start == 0:  # Only now is the number of candidates known for every model.
            limits[mode] = scores.size(1)
            check_index(test.index, limits, what="test")
            if type(known) is KnownTuples:
                check_index(known.index, limits, what="known")
        row, node, known_row, known_node = (
            part.to(scores.device) for part in (*wanted.of(batch), *closed)
        )
        yield ScoredQueries(scores, (row, node), (known_row, known_node))
        start += batch.size(1)


def tuple_scores(
    model: Ranker | TupleScorer, index: Tensor, what: str, times: "Times | None" = None
) -> Tensor:
    if index.size(1) == 0:
        raise ValueError(f"{what} is empty")
    if isinstance(model, TupleScorer):
        # An estimator bounds its own memory, and shares work between tuples.
        step = index.size(1) if hasattr(model, "recommend") else _TUPLES_AT_ONCE
        parts = slices(index.size(1), step)
        each = None if times is None else as_times(times, index.size(1))
        whens = [{} if each is None else {"times": each[part]} for part in parts]
        with _inference(model):
            scores = torch.cat(
                [model.score(index[:, x], **w) for x, w in zip(parts, whens, strict=True)]
            )
        if scores.isnan().any():
            raise ValueError(f"the model gave a NaN score in {what}")
        return scores
    if times is not None:
        raise TypeError(
            f"times needs a model with score(index, times=), not a {type(model).__name__}"
        )
    last = index.size(0) - 1
    test = TestSet(checked(model, index, what), last)
    scores = torch.cat([batch.scores[batch.answers] for batch in scored_queries(model, test)])
    return scores[positions(test).to(scores.device)]


def positions(test: TestSet) -> Tensor:
    """Where each tuple stands among the answers that :func:`scored_queries` yields."""
    assert test.mode is not None
    index = with_time_row(test.index, test.times)[0]
    mode = test.mode + 1
    return TupleSet(torch.cat([index[:mode], index[mode + 1 :], index[mode, None]])).inverse


def metrics_by_query(
    batches: Iterator[ScoredQueries], ks: Sequence[int] | None
) -> dict[str, Tensor]:
    """The metrics of each query in some batches."""
    parts = [query_metrics(rank_answers(*batch), ks) for batch in batches]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def measure(
    model: Ranker | TupleScorer,
    test: TestSet,
    ks: Sequence[int] = (1, 5, 10),
    batch_size: int | None = None,
    max_queries: int | None = None,
) -> dict[str, float]:
    """:func:`evaluate`, once its arguments are read."""
    if test.mode is not None:
        batches = scored_queries(cast(Ranker, model), test, batch_size, max_queries)
        return {name: float(x.nanmean()) for name, x in metrics_by_query(batches, ks).items()}
    what = "labels" if test.values is None else "values"
    truth = check_column(getattr(test, what), test.index.size(1), what)
    if what == "labels":
        check_classes(truth, what)
    scores = tuple_scores(model, test.index, "test", test.times).cpu().double()
    return (label_metrics if what == "labels" else value_metrics)(truth, scores)


@with_lists
def evaluate(
    model: Ranker | TupleScorer,
    test: "Tensor | NamedTuples",
    mode: int | str | None = None,
    known: "Tensor | NamedTuples | None" = None,
    *,
    labels: Numbers | ColumnName | None = None,
    values: Numbers | ColumnName | None = None,
    ks: Sequence[int] = (1, 5, 10),
    batch_size: int | None = None,
    max_queries: int | None = None,
    times: "Times | None" = None,
    context: Any = None,
) -> dict[str, float]:
    """Measures how well a model completes the test tuples, or predicts their labels or values.

    Test tuples are grouped by query, and each metric is a mean over queries. Tied candidates
    earn a metric's exact mean over their orders, so constant scores equal random guessing.

    Args:
        model: Anything with ``score_all(index, mode)``. A module is put in eval mode meanwhile.
        test: The tuples to find: ``[J, B]`` or, for an estimator, a data frame or a file of ids.
            Rows with an id that the model lacks are left out, with a warning.
        mode: The position or the name of the graph to rank.
        known: Tuples that are no candidates. By default they are the model's own training tuples
            or, with times, those that ``recommend`` leaves out at each query's time. A test tuple
            stays a candidate of its query even if it is listed here.
        labels: Instead of ``mode``: 1 for each true test tuple, and 0 for each false one. For a
            frame it may name a column, and by default is the one that the fit had.
        values: Instead of ``mode``: the measurement of each test tuple.
        ks: The cut-offs of ``hits@k`` and ``recall@k``.
        batch_size: The queries scored at once. The default bounds memory; results do not
            depend on it.
        max_queries: Evaluates a fixed random sample of this many queries.
        times: For a model with times, those of the test tuples, or the name of their column. Only
            tuples of one time share a query. For each to see the earlier test tuples too, update
            the model with them all first.
        context: For a model with a context, that of the test tuples. A table has its own.

    Returns:
        ``map``, ``auc``, ``mrr``, ``hits@k`` (the share of queries with a test tuple in the
        top k) and ``recall@k`` (the share of a query's test tuples there). ``auc`` leaves out
        queries that have no wrong candidate. With labels, ``auc`` and ``aupr`` over all test
        tuples together; with values, ``rmse`` and ``concordance``.
    """
    columns = {"labels": labels, "values": values, "times": times, "context": context}
    found = read_test(model, test, mode, known, columns)
    asked = [x for x in (mode, found.labels, found.values) if x is not None]
    if len(asked) != 1 or (mode is None and known is not None):
        raise ValueError("give either mode and optionally known, or labels, or values")
    ks = [check_count(k, "each of ks") for k in ks]
    return measure(model, found, ks, batch_size, max_queries)
