"""How well a scorer ranks the validation tuples."""

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import KnownTuples, Task
from tgp_top.evaluation.arguments import TestSet
from tgp_top.evaluation.protocol import metrics_by_query, scored_queries
from tgp_top.typing import Ranker


def max_queries(task: Task, mode: int) -> int:
    least, most = thresholds.VALIDATION_QUERIES
    return max(least, min(most, thresholds.VALIDATION_CELLS // task.sizes[mode]) // len(task.modes))


def ranking_metrics(task: Task, scorer: Ranker) -> Tensor:
    """The average precision and the AUC of each validation query, ``[2, Q]``."""
    assert task.val is not None
    parts = []
    for mode in task.modes:
        limit = max_queries(task, mode)
        batches = scored_queries(
            scorer, TestSet(task.val, mode, KnownTuples(task.train)), max_queries=limit
        )
        metrics = metrics_by_query(batches, None)
        parts.append(torch.stack([metrics["map"], metrics["auc"].nan_to_num(1.0)]))
    return torch.cat(parts, 1)


def validate(task: Task, scorer: Ranker) -> Tensor:
    """Their sum, by which settings are chosen."""
    return ranking_metrics(task, scorer).sum(0)
