"""Feeds a model's scores to PyG's ``LinkPred*`` metrics and to OGB's ``Evaluator``."""

from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from tgp_top._checks import with_lists
from tgp_top._draws import Draws
from tgp_top._memory import require_memory
from tgp_top.arguments import to_index
from tgp_top.data import as_index
from tgp_top.evaluation.arguments import TestSet, read_test
from tgp_top.evaluation.protocol import ScoredQueries, positions, scored_queries, tuple_scores
from tgp_top.typing import NamedTuples, Ranker, Times, TupleScorer

if TYPE_CHECKING:
    from torch_geometric.metrics import LinkPredMetric, LinkPredMetricCollection

# These describe the recommended nodes themselves, so a padded place has no meaning to them.
_NEED_REAL_NODES = ("AveragePopularity", "Coverage", "Diversity", "Personalization")


def _above_padding(scores: Tensor) -> Tensor:
    """A copy in which ``-inf`` is free to mark what is no candidate."""
    return scores.clamp(min=torch.finfo(scores.dtype).min)


def _ranked_nodes(batch: ScoredQueries, k: int) -> Tensor:
    """Each query's ``k`` best candidates. The number of nodes pads a shorter list."""
    scores = _above_padding(batch.scores)
    size = batch.scores.size(1)
    wanted = scores[batch.answers]
    scores[batch.known] = -torch.inf
    scores[batch.answers] = wanted
    # Node numbers often follow popularity, which ties in their order would pass off as skill.
    shuffle = Draws(0).order(size)
    shuffle = shuffle.to(scores.device)
    best, place = scores.index_select(1, shuffle).topk(min(k, size))
    # PyG would read -1 as a node of the query before.
    nodes = shuffle[place].where(best > -torch.inf, size)
    return torch.nn.functional.pad(nodes, (0, k - nodes.size(1)), value=size)


@with_lists
def evaluate_pyg(
    metric: "LinkPredMetric | LinkPredMetricCollection",
    model: Ranker,
    test: "Tensor | NamedTuples",
    mode: int | str,
    known: "Tensor | NamedTuples | None" = None,
    *,
    batch_size: int | None = None,
    times: "Times | None" = None,
) -> Tensor | dict[str, Tensor]:
    """Computes one of PyG's ``LinkPred*`` metrics, or a ``LinkPredMetricCollection``.

    Queries and candidates are those of :func:`~tgp_top.evaluate`, for any number of graphs.
    PyG needs one ranking, so tied candidates are put in a fixed random order.

    Args:
        metric: The metric or collection. It is reset first, and moved to the scores' device.
        model: Anything with ``score_all(index, mode)``.
        test: The tuples to find: ``[J, B]``, or a data frame or a file of ids.
        mode: The position or the name of the graph to rank.
        known: Tuples that are no candidates; by default, the model's own.
        batch_size: The queries scored at once. The default bounds memory.
        times: As in :func:`~tgp_top.evaluate`.

    Returns:
        What ``metric.compute()`` returns.

    Raises:
        ValueError: A metric of the recommended nodes themselves, such as coverage, has a
            ``k`` above some query's number of candidates.
    """
    from torch_geometric import metrics
    from torch_geometric.metrics import LinkPredMetricCollection

    need_real_nodes = tuple(getattr(metrics, f"LinkPred{name}") for name in _NEED_REAL_NODES)
    parts = list(metric.values()) if isinstance(metric, LinkPredMetricCollection) else [metric]
    if not all(hasattr(part, "k") for part in parts):
        raise TypeError(f"metric must be a LinkPred metric of PyG, got {type(metric).__name__}")
    k = max(part.k for part in parts)
    found = read_test(model, test, mode, known, {"times": times})
    metric.reset()
    for batch in scored_queries(model, found, batch_size):
        nodes = _ranked_nodes(batch, k)
        for part in parts:
            if isinstance(part, need_real_nodes) and batch.scores.size(1) in nodes[:, part.k - 1]:
                raise ValueError(
                    f"{type(part).__name__} needs {part.k} candidates in every query, and one "
                    "has fewer: lower k"
                )
        metric.to(nodes.device).update(nodes, torch.stack(batch.answers))
    return metric.compute()


def _against_all(model: Ranker, test: TestSet) -> list[Tensor]:
    positive = []
    negative = []
    count = test.index.size(1)
    for batch in scored_queries(model, test):
        scores = _above_padding(batch.scores)
        require_memory(
            3 * count * scores.size(1) * scores.element_size(),
            scores.device,
            f"a table of {count:,} by {scores.size(1):,} scores",
            "Pass sampled negatives as neg_index, or use evaluate.",
        )
        positive.append(scores[batch.answers])
        scores[batch.known] = scores[batch.answers] = -torch.inf
        negative.append(scores[batch.answers[0]])
    order = positions(test).to(positive[0].device)
    return [torch.cat(parts)[order] for parts in (positive, negative)]


def _of_negatives(model: Ranker | TupleScorer, negatives: Any, test: TestSet) -> Tensor:
    negatives, times = to_index(model, negatives, None, None)
    negatives = negatives if isinstance(negatives, Tensor) else torch.tensor(negatives)
    num_modes, count = test.index.shape
    if negatives.shape[:-1] not in ((num_modes,), (num_modes, count)):
        raise ValueError(
            f"neg_index must have shape [{num_modes}, N] or [{num_modes}, {count}, N], got "
            f"{list(negatives.shape)}"
        )
    if times is None and test.times is not None:
        if negatives.dim() == 3:
            times = test.times.repeat(negatives.size(2))
        elif (test.times == test.times[0]).all():
            times = test.times[0]
        else:
            raise ValueError(
                "the positives have different times, so each needs its own negatives: pass "
                f"neg_index of shape [{num_modes}, {count}, N], or a frame with times"
            )
    flat = as_index(negatives.flatten(1), what="neg_index")
    return tuple_scores(model, flat, "neg_index", times).view(negatives.shape[1:])


@with_lists
def ogb_input(
    model: Ranker | TupleScorer,
    pos_index: "Tensor | NamedTuples",
    neg_index: "Tensor | NamedTuples | None" = None,
    *,
    mode: int | str | None = None,
    known: "Tensor | NamedTuples | None" = None,
    times: "Times | None" = None,
) -> dict[str, Tensor]:
    """Scores tuples into the dictionary that OGB's ``Evaluator.eval`` takes.

    Args:
        model: Anything with ``score(index)`` or ``score_all(index, mode)``.
        pos_index: The tuples to find, ``[J, P]``.
        neg_index: Negative tuples: ``[J, N]`` if all positives share them, as for OGB's Hits@K
            and ROC-AUC, or ``[J, P, N]`` if each has its own, as for OGB's MRR.
        mode: Instead of ``neg_index``, ranks each positive against all nodes of this graph.
            The query's positive and known tuples are left out, with a score of ``-inf``.
        known: With ``mode``, tuples that are no negatives; by default, the model's own.
        times: Those of ``pos_index``, as in :func:`~tgp_top.evaluate`. A positive's own negatives
            are scored at its time. Shared ones need one time for all, or a column of their own.

    Returns:
        ``y_pred_pos`` ``[P]``, and ``y_pred_neg`` ``[N]``, ``[P, N]`` or ``[P, n_mode]``, in
        the order of the given tuples.
    """
    if (neg_index is None) == (mode is None) or (mode is None and known is not None):
        raise ValueError("give either neg_index, or mode and optionally known")
    index, times = to_index(model, pos_index, None, times)  # In the order of the rows.
    test = read_test(model, index, mode, known, {"times": times}, "pos_index")
    if mode is not None:
        scores = _against_all(cast(Ranker, model), test)
    else:
        positive = tuple_scores(model, test.index, "pos_index", test.times)
        scores = [positive, _of_negatives(model, neg_index, test)]
    # OGB's ROC-AUC goes through numpy, which has no bfloat16.
    dtype = torch.promote_types(scores[0].dtype, torch.float32)
    return {"y_pred_pos": scores[0].to(dtype), "y_pred_neg": scores[1].to(dtype)}
