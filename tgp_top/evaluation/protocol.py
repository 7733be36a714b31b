"""The paper's protocol: rank each query's candidates, then average over queries."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from tgp_top._checks import check_count
from tgp_top._host import on_host, slices
from tgp_top._iterables import with_lists
from tgp_top._times import as_times
from tgp_top._warn import warn
from tgp_top.evaluation.metrics import query_metrics
from tgp_top.evaluation.pairwise import label_metrics, value_metrics
from tgp_top.evaluation.ranks import rank_answers
from tgp_top.inputs.forms import has_ids, is_read
from tgp_top.inputs.queries import mode_of
from tgp_top.inputs.tuples import in_one_form, read_named
from tgp_top.io.options import NONE, ColumnName, Roles
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.tuples import (
    Answers,
    TupleSet,
    as_index,
    check_index,
    check_mode,
    check_symmetric,
    mirror,
)
from tgp_top.tuples.observations import check_classes, check_column
from tgp_top.typing import Column, NamedTuples, Ranker, Times, TupleScorer

#: The scores that are held at once.
BLOCK_CELLS = 2**22
_FIRST_BATCH = 8
_TUPLES_AT_ONCE = 2**16


#: From queries, a mode and any ``times``, to pairs of a query's place and a node.
KnownAnswers = Callable[..., tuple[Tensor, Tensor]]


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


def scored_queries(
    model: Ranker,
    test: Tensor,
    mode: int,
    known: Tensor | KnownAnswers | None = None,
    batch_size: int | None = None,
    max_queries: int | None = None,
    times: "Times | None" = None,
) -> Iterator[ScoredQueries]:
    """Groups test tuples by query, and by any time, and scores the queries, a bounded batch at a
    time."""
    earlier, known = (known, None) if callable(known) else (None, known)
    sizes = getattr(model, "sizes", None)
    sizes = sizes if isinstance(sizes, tuple) else None
    test = as_index(test, None if sizes is None else len(sizes), "test")
    mode = check_mode(mode, test.size(0))
    if test.size(1) == 0:
        raise ValueError("there is no test tuple to evaluate: the index is empty")
    limits, names = list(sizes or [2**63] * test.size(0)), getattr(model, "node_types", None)
    names = names if sizes is not None else None
    test = check_index(test, limits, names, what="test")
    known = test[:, :0] if known is None else check_index(known, limits, names, what="known")
    if sizes is not None:
        known = mirror(known, check_symmetric(getattr(model, "symmetric", None), len(sizes)))
    excluded, first = Answers(known.to(test.device), mode), int(times is not None)
    if times is None:
        wanted = Answers(test, mode)
    else:  # A first row numbers the times, so that queries come in their order.
        if 2 * int((TupleSet(known).find(test.to(known.device)) >= 0).sum()) > test.size(1):
            warn(
                "known holds most of the test tuples, so a query's later answers do not compete, "
                "and the figures may be too good. With times, leave known out"
            )
        distinct, place = np.unique(as_times(times, test.size(1)), return_inverse=True)
        wanted = Answers(torch.cat([torch.from_numpy(place).to(test)[None], test]), mode + 1)

    queries = wanted.queries
    if max_queries is not None and check_count(max_queries, "max_queries") < queries.size(1):
        generator = torch.Generator().manual_seed(0)
        shuffle = torch.randperm(queries.size(1), generator=generator, device="cpu")
        queries = queries[:, shuffle[:max_queries].sort().values.to(queries.device)]
    if batch_size is not None:
        check_count(batch_size, "batch_size")
    start = 0
    while start < queries.size(1):
        automatic = max(_FIRST_BATCH, BLOCK_CELLS // limits[mode])
        batch = queries[:, start : start + (batch_size or automatic)]
        when = {} if times is None else {"times": distinct[on_host(batch[0])]}
        scores = _score(model, asked := batch[first:], mode, when)
        closed = excluded.of(asked) if earlier is None else earlier(asked, mode, **when)
        if start == 0:  # Only now is the number of candidates known for every model.
            limits[mode] = scores.size(1)
            check_index(test, limits, names, what="test")
            check_index(known, limits, names, what="known")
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
    scores = torch.cat([b.scores[b.answers] for b in scored_queries(model, index, last)])
    return scores[positions(index, last).to(scores.device)]


def positions(index: Tensor, mode: int) -> Tensor:
    """Where each tuple stands among the answers that :func:`scored_queries` yields."""
    return TupleSet(torch.cat([index[:mode], index[mode + 1 :], index[mode, None]])).inverse


def metrics_by_query(
    batches: Iterator[ScoredQueries], ks: Sequence[int] | None
) -> dict[str, Tensor]:
    """The metrics of each query in some batches."""
    parts = [query_metrics(rank_answers(*batch), ks) for batch in batches]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def with_node_numbers(
    model: object, test: Any, mode: Any, known: Any, given: Mapping[str, Any]
) -> tuple:
    """The arguments of :func:`evaluate`, with numbers for names and ids."""
    (test, given), known = in_one_form(model, test, given), in_one_form(model, known, {})[0]
    if has_ids(known):
        plain = {} if is_read(known) else dict.fromkeys(("labels", "values", "times"), NONE)
        known = read_named(
            Vocabulary.of(model), known, "skip", plain, Roles(), "known"
        ).listed_index
    if has_ids(test):
        file = read_named(Vocabulary.of(model), test, "skip", given, Roles(), "test")
        test, given = file.listed_index, file.columns
        if mode is not None:
            true = on_host(given["labels"] == 1) if "labels" in given else slice(None)
            test, given = file.index, {"times": given["times"][true]} if "times" in given else {}
    return test, mode_of(model, mode) if isinstance(mode, str) else mode, known, given


@with_lists
def evaluate(
    model: Ranker | TupleScorer,
    test: "Tensor | NamedTuples",
    mode: int | str | None = None,
    known: "Tensor | NamedTuples | None" = None,
    *,
    labels: Column | ColumnName | None = None,
    values: Column | ColumnName | None = None,
    ks: Sequence[int] = (1, 5, 10),
    batch_size: int | None = None,
    max_queries: int | None = None,
    times: "Times | None" = None,
) -> dict[str, float]:
    """Measures how well a model completes the test tuples, or predicts their labels or values.

    Test tuples are grouped by query, and each metric is a mean over queries. Tied candidates
    earn a metric's exact mean over their orders, so constant scores equal random guessing.

    Args:
        model: Anything with ``score_all(index, mode)``. A module is put in eval mode meanwhile.
        test: The tuples to find: ``[J, B]`` or, for an estimator, a data frame or a file of ids.
            Rows with an id that the model lacks are left out, with a warning.
        mode: The position or the name of the graph to rank.
        known: Tuples that are no candidates, usually the training tuples. A test tuple stays
            a candidate of its query even if it is listed here. For a model with times, the default
            is what ``recommend`` leaves out at each query's time.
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

    Returns:
        ``map``, ``auc``, ``mrr``, ``hits@k`` (the share of queries with a test tuple in the
        top k) and ``recall@k`` (the share of a query's test tuples there). ``auc`` leaves out
        queries that have no wrong candidate. With labels, ``auc`` and ``aupr`` over all test
        tuples together; with values, ``rmse`` and ``concordance``.
    """
    stated = {"labels": labels, "values": values, "times": times}
    test, mode, known, given = with_node_numbers(model, test, mode, known, stated)
    labels, values, times = (given.get(role) for role in ("labels", "values", "times"))
    test, mode, known = cast(Tensor, test), cast(int | None, mode), cast(Tensor | None, known)
    if sum(x is not None for x in (mode, labels, values)) != 1 or (
        mode is None and known is not None
    ):
        raise ValueError("give either mode and optionally known, or labels, or values")
    if mode is None:
        test, what = as_index(test, what="test"), "labels" if values is None else "values"
        truth = check_column(cast(Column, labels if values is None else values), test.size(1), what)
        if values is None:
            check_classes(truth, what)
        scores = tuple_scores(model, test, "test", times).cpu().double()
        return (label_metrics if values is None else value_metrics)(truth, scores)
    ks = [check_count(k, "each of ks") for k in ks]
    closed = getattr(model, "_earlier_answers", None) if known is None else known
    ranker = cast(Ranker, model)
    batches = scored_queries(ranker, test, mode, closed, batch_size, max_queries, times)
    return {name: float(each.nanmean()) for name, each in metrics_by_query(batches, ks).items()}
