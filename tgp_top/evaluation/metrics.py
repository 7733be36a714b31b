"""Metrics of queries, as exact means over all orders of tied candidates, and of given tuples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tgp_top.data import expand_ranges, places_in_runs

# Comparing a row once for each answer beats sorting it, up to this many answers a query.
_MAX_COMPARED = 16


class Ranks(NamedTuple):
    """One entry for each test tuple."""

    query: Tensor
    ahead: Tensor  # candidates with a higher score
    tied: Tensor  # candidates with the same score, the tuple itself among them
    candidates: Tensor  # all candidates of its query


def rank_answers(
    scores: Tensor, answers: tuple[Tensor, Tensor], known: tuple[Tensor, Tensor]
) -> Ranks:
    """Ranks the ``(row, node)`` answers in ``scores``, without the known pairs.

    A pair that is both an answer and known stays a candidate.
    """
    row, node = answers
    value = scores[row, node]
    removed = torch.zeros_like(scores, dtype=torch.bool)
    removed[known] = True
    removed[row, node] = False
    scores = scores.masked_fill(removed, -torch.inf)
    gone = torch.bincount(known[0][removed[known]], minlength=len(scores))[row]

    if len(row) <= _MAX_COMPARED * len(scores):
        counts = []
        for rows, values in zip(row.split(len(scores)), value.split(len(scores)), strict=True):
            block = scores.index_select(0, rows)
            level = values[:, None]
            above = block > level
            same = block == level
            counts.append(torch.stack([m.sum(1, dtype=torch.int32) for m in (above, same)]))
        ahead, tied = torch.cat(counts, 1).long()
    else:
        ordered = scores.sort(1).values.contiguous()
        slot = places_in_runs(row)
        padded = scores.new_zeros(len(scores), int(slot.max()) + 1)
        padded[row, slot] = value
        below = torch.searchsorted(ordered, padded)[row, slot]
        through = torch.searchsorted(ordered, padded, right=True)[row, slot]
        ahead = scores.size(1) - through
        tied = through - below
    return Ranks(row, ahead, tied - gone * (value == -torch.inf), scores.size(1) - gone)


def _all_miss(size: Tensor, good: Tensor, drawn: Tensor) -> Tensor:
    """The chance that the first ``drawn`` of ``size`` shuffled items hold no ``good`` one."""
    left = size - good - drawn
    log = (size - good + 1).lgamma() + (size - drawn + 1).lgamma() - (size + 1).lgamma()
    chance = (log - (left.clamp(min=0) + 1).lgamma()).exp()
    return chance.where(left >= 0, 0).where(drawn > 0, 1)


def _reciprocal_rank(ahead: Tensor, size: Tensor, good: Tensor) -> Tensor:
    places = (size - good + 1).long()
    owner, before = expand_ranges(torch.zeros_like(places), places)
    size = size[owner]
    good = good[owner]
    before = before.double()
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


def _untied_pairs(values: Tensor) -> int:
    counts = values.unique(return_counts=True)[1]
    return (len(values) ** 2 - int(counts.square().sum())) // 2


def concordance(truth: Tensor, scores: Tensor) -> float:
    """Of the pairs that differ in truth, the share in the right order. A tie counts half."""
    from scipy.stats import kendalltau  # It is slow to import.

    pairs = _untied_pairs(truth)
    scored = _untied_pairs(scores)
    if pairs == 0 or scored == 0:
        return 0.5 if pairs else math.nan
    # Kendall's tau-b is right less wrong pairs, over the geometric mean of the two counts.
    tau = float(kendalltau(truth.tolist(), scores.tolist()).statistic)
    return (1 + tau * math.sqrt(scored / pairs)) / 2


def average_precision(labels: Tensor, scores: Tensor) -> float:
    """The mean over true tuples of the precision among all that score at least as high."""
    _, level, counts = (-scores).unique(return_inverse=True, return_counts=True)
    true = torch.bincount(level, labels)
    return float((true * true.cumsum(0) / counts.cumsum(0)).sum() / true.sum())


def label_metrics(labels: Tensor, scores: Tensor) -> dict[str, float]:
    return {"auc": concordance(labels, scores), "aupr": average_precision(labels, scores)}


def value_metrics(values: Tensor, scores: Tensor) -> dict[str, float]:
    rmse = float((values - scores).square().mean().sqrt())
    return {"rmse": rmse, "concordance": concordance(values, scores)}
