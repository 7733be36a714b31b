"""Held-out tuples, each kind with the way its field measures a model on them.

A rank puts a true answer after every wrong one with the same score. AUC and concordance count
a tie as half.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from scipy.sparse import csr_array
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import Tensor

from tgp_top import TOP, evaluate
from tgp_top.data.tuples.queries import Excluded
from tgp_top.data.tuples.sets import Answers

Metrics = dict[str, float]
_QUERIES, _CELLS = 256, 8192


class Model(Protocol):
    """A measure calls one of these two, so a model needs only that one."""

    def score(self, index: Tensor) -> Tensor: ...

    def score_all(self, index: Tensor, mode: int) -> Tensor: ...


def _checked(scores: Tensor) -> Tensor:
    if not scores.isfinite().all():
        raise ValueError("the model gave a score that is not finite")
    return scores.detach().cpu()


def areas(truth: np.ndarray, scores: np.ndarray) -> Metrics:
    return {
        "auc": float(roc_auc_score(truth, scores)),
        "aupr": float(average_precision_score(truth, scores)),
    }


def link_metrics(truth: np.ndarray, scores: np.ndarray) -> Metrics:
    true, false = scores[truth == 1], np.sort(scores[truth == 0])
    hits = {f"hits@{k}": float((true > false[-k:][0]).mean()) for k in (20, 100)}
    return areas(truth, scores) | hits


def own_ranks(truth: np.ndarray, scores: np.ndarray) -> Metrics:
    """Each true tuple has as many false ones of its own, which come in the same order."""
    true = scores[truth == 1]
    ranks = 1 + (scores[truth == 0].reshape(len(true), -1) >= true[:, None]).sum(1)
    return {"mrr": float((1 / ranks).mean()), "hits@10": float((ranks <= 10).mean())}


def rating_metrics(truth: np.ndarray, scores: np.ndarray) -> Metrics:
    return {"rmse": float(np.mean((truth - scores) ** 2) ** 0.5)}


def affinity_metrics(truth: np.ndarray, scores: np.ndarray) -> Metrics:
    signs = pairs = 0
    for value, score in zip(truth, scores, strict=True):
        lower = scores[truth < value]
        signs += (lower < score).sum() - (lower > score).sum()
        pairs += len(lower)
    return {
        "concordance": float(1 + signs / pairs) / 2,
        "mse": float(np.mean((truth - scores) ** 2)),
    }


def synergy_metrics(truth: np.ndarray, scores: np.ndarray) -> Metrics:
    return {**areas(truth >= 30, scores), "mse": float(np.mean((truth - scores) ** 2))}


@dataclass(frozen=True)
class Cells:
    """Scores given tuples, and compares the scores with their labels or values."""

    test: Tensor
    truth: Tensor
    compare: Callable[[np.ndarray, np.ndarray], Metrics]

    def __call__(self, model: Model) -> Metrics:
        scores = torch.cat([_checked(model.score(part)) for part in self.test.split(_CELLS, 1)])
        return self.compare(self.truth.double().numpy(), scores.double().numpy())


@dataclass(frozen=True)
class Completions:
    """The paper's metrics, of ranking the second mode. Ties earn their mean."""

    test: Tensor
    known: Tensor
    max_queries: int | None = None

    def __call__(self, model: Model) -> Metrics:
        found = evaluate(model, self.test, 1, self.known, ks=(5,), max_queries=self.max_queries)
        return {**found, "map+auc": found["map"] + found["auc"]}


@dataclass(frozen=True)
class NewBlocks:
    """The MSE of a table of values, or else the AUPR, where rows, columns or both are new."""

    truth: Tensor
    old: tuple[int, ...]  # so many of the first rows and columns are not new

    def __call__(self, model: Model) -> Metrics:
        scores = _checked(model.score_all(torch.arange(len(self.truth)).repeat(2, 1), 1))
        (old_rows, rows), (old_columns, columns) = ((slice(n), slice(n, None)) for n in self.old)
        blocks = {"rows": (rows, old_columns), "columns": (old_rows, columns)}
        name, found = "mse" if self.truth.is_floating_point() else "aupr", {}
        for where, block in {**blocks, "both": (rows, columns)}.items():
            truth, own = (x[block].flatten().numpy() for x in (self.truth, scores))
            figure = np.mean((truth - own) ** 2) if name == "mse" else areas(truth, own)[name]
            found[f"{name} {where}"] = float(figure)
        return {**found, name: sum(found.values()) / len(found)}


def _queries(
    model: Model, test: Tensor, excluded: Tensor, mode: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each batch of distinct queries, the scores of the right answers and of the wrong ones.

    Both are ``[B, n]``, with ``-inf`` in every other place.
    """
    both = torch.cat([test, excluded], 1).numpy()
    given = both.copy()
    given[mode] = 0
    keys = np.ravel_multi_index(tuple(given), tuple(given.max(1) + 1))
    _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
    count = test.size(1)
    asked = np.unique(rows[:count])
    masks: list[csr_array] = []
    for batch in np.split(asked, range(_QUERIES, len(asked), _QUERIES)):
        scores = _checked(model.score_all(torch.from_numpy(given[:, first[batch]]), mode))
        masks = masks or [
            csr_array((np.ones(n, bool), (rows[:n], both[mode, :n])), (len(first), scores.size(1)))
            for n in (count, len(rows))
        ]
        right, listed = (torch.from_numpy(mask[batch].toarray()) for mask in masks)
        yield scores.masked_fill(~right, -torch.inf), scores.masked_fill(listed, -torch.inf)


@dataclass(frozen=True)
class TopK:
    """Recall and NDCG of the best ``k`` completions, as means over the queries."""

    test: Tensor
    excluded: Tensor
    mode: int
    k: int

    def of_lists(self, queries: Tensor, nodes: Tensor) -> Metrics:
        """From the best nodes ``[Q, k]`` of some queries, which include all that have answers."""
        row, node = Answers(self.test, self.mode).of(queries)
        hit = Excluded(row, node).among(nodes) & (nodes >= 0)
        count = torch.bincount(row, minlength=len(nodes))
        hit, count = hit[count > 0].double(), count[count > 0]
        gains = 1 / (torch.arange(self.k).double() + 2).log2()
        ndcg = hit @ gains / gains.cumsum(0)[count.clamp(max=self.k) - 1]
        return {"recall": float((hit.sum(1) / count).mean()), "ndcg": float(ndcg.mean())}

    def __call__(self, model: Model) -> Metrics:
        if isinstance(model, TOP):  # As a user would ask it. That leaves the known tuples out.
            queries = Answers(self.test, self.mode).queries
            return self.of_lists(queries, model.recommend(queries, self.mode, self.k)[1])
        places = torch.arange(self.k)
        gains = 1 / (places.double() + 2).log2()
        recall, ndcg = [], []
        for right, wrong in _queries(model, self.test, self.excluded, self.mode):
            count = (right > -torch.inf).sum(1)
            right, wrong = right.topk(self.k).values, wrong.topk(self.k).values
            place = places + (wrong[:, None, :] >= right[:, :, None]).sum(2)
            hit = place < self.k
            recall.append(hit.double().sum(1) / count)
            gain = (hit * gains[place.clamp(max=self.k - 1)]).sum(1)
            ndcg.append(gain / gains.cumsum(0)[count.clamp(max=self.k) - 1])
        return {"recall": float(torch.cat(recall).mean()), "ndcg": float(torch.cat(ndcg).mean())}


@dataclass(frozen=True)
class FilteredRanks:
    """The rank of each triple's head and of its tail among the entities not known to be true."""

    test: Tensor
    excluded: Tensor

    def __call__(self, model: Model) -> Metrics:
        parts = []
        for mode in (0, 2):
            for right, wrong in _queries(model, self.test, self.excluded, mode):
                row, node = (right > -torch.inf).nonzero().t()
                parts.append(1 + (wrong[row] >= right[row, node, None]).sum(1))
        ranks = torch.cat(parts).double()
        return {"mrr": float((1 / ranks).mean()), "hits@10": float((ranks <= 10).double().mean())}
