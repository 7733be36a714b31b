"""What validation tuples say of a head. They choose among heads, and teach none."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from tgp_top.heads.scorer import HeadScorer
from tgp_top.tuning.coordinate_search import improves
from tgp_top.tuning.task import Task
from tgp_top.tuning.validation import ranking_metrics
from tgp_top.typing import Scorer


def _qualities(task: Task, scorer: Scorer) -> Tensor:
    """Some measures of each validation query or tuple, ``[k, V]``; higher is better."""
    assert task.held is not None
    if (targets := task.held.targets) is None:
        precision, auc = ranking_metrics(task, scorer)
        return torch.stack([precision + auc, precision])
    scores = scorer.score(task.held.index)
    if not isinstance(scorer, HeadScorer) or scorer.calibration is None:
        return -((scores - targets) / task.units[1]).square()[None]
    logits = scores * scorer.calibration[0] + scorer.calibration[1]
    return -binary_cross_entropy_with_logits(logits, targets, reduction="none")[None]


def loses(task: Task, scorer: Scorer, rival: Scorer) -> bool:
    """Whether the validation tuples, if there are any, prefer the rival."""
    if task.held is None:
        return False
    own, other = _qualities(task, scorer), _qualities(task, rival)
    if task.kind == "tuples" and not task.is_ranking:
        # These measures leave out what such a head does best, which is to compare queries.
        return improves(other[0], own[0])
    return bool((other.mean(1) > own.mean(1)).any())
