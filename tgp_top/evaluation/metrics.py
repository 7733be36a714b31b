"""Each query's metrics, as their exact means over all orders of tied candidates."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tgp_top.evaluation.ranks import Ranks
from tgp_top.tuples.sets import expand_ranges


def _all_miss(size: Tensor, good: Tensor, drawn: Tensor) -> Tensor:
    """The chance that the first ``drawn`` of ``size`` shuffled items hold no ``good`` one."""
    left = size - good - drawn
    log = (size - good + 1).lgamma() + (size - drawn + 1).lgamma() - (size + 1).lgamma()
    chance = (log - (left.clamp(min=0) + 1).lgamma()).exp()
    return chance.where(left >= 0, 0).where(drawn > 0, 1)


def _reciprocal_rank(ahead: Tensor, size: Tensor, good: Tensor) -> Tensor:
    places = (size - good + 1).long()
    owner, before = expand_ranges(torch.zeros_like(places), places)
    size, good, before = size[owner], good[owner], before.double()
    chance = _all_miss(size, good, before) * good / (size - before)
    return torch.zeros_like(ahead).index_add_(0, owner, chance / (ahead[owner] + before + 1))


def query_metrics(ranks: Ranks, ks: Sequence[int] | None) -> dict[str, Tensor]:
    """Metrics for each query; only MAP and AUC when ``ks`` is ``None``.

    AUC is NaN for a query whose candidates are all test tuples.
    """
    query, ahead, tied, candidates = (part.cpu() for part in ranks)
    key, order = (query * (int(candidates.max()) + 1) + ahead).sort()
    query = query[order]
    ahead, tied, candidates = (part[order].double() for part in (ahead, tied, candidates))
    # A tuple's tie group is told by the number of candidates ahead of it.
    start = torch.searchsorted(key, key)
    good_tied = (torch.searchsorted(key, key, right=True) - start).double()
    good_ahead = (start - torch.searchsorted(query, query)).double()
    count = torch.bincount(query)
    first = count.cumsum(0) - count

    def mean(values: Tensor) -> Tensor:
        return values.new_zeros(len(count)).index_add_(0, query, values) / count

    # At place i of its group, a tuple has on average (i - 1) * density tied test tuples ahead.
    harmonic = (ahead + tied + 1).digamma() - (ahead + 1).digamma()
    harmonic = harmonic.where(tied > 1, 1 / (ahead + 1))
    density = (good_tied - 1) / (tied - 1).clamp(min=1)
    precision = ((good_ahead + 1) * harmonic + density * (tied - (ahead + 1) * harmonic)) / tied
    losses = ahead - good_ahead + (tied - good_tied) / 2
    metrics = {"map": mean(precision), "auc": mean(1 - losses / (candidates - count[query]))}
    if ks is None:
        return metrics

    metrics["mrr"] = _reciprocal_rank(ahead[first], tied[first], good_tied[first])
    for k in ks:
        inside = (k - ahead).clamp(min=0).minimum(tied)
        metrics[f"hits@{k}"] = 1 - _all_miss(tied[first], good_tied[first], inside[first])
        metrics[f"recall@{k}"] = mean(inside / tied)
    return metrics
