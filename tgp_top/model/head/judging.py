"""What validation tuples say of a head. They choose among heads, and teach none."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from tgp_top import _thresholds as thresholds
from tgp_top.data import Nodes, NodeSet, Task
from tgp_top.evaluation.validation import ranking_metrics
from tgp_top.solvers import improves
from tgp_top.terms import Scorer


def _new_nodes(task: Task) -> Iterator[tuple[NodeSet, Tensor, bool]]:
    """Each type's marks of its new nodes, and whether validation tuples have a good share."""
    assert task.val is not None
    for nodes in Nodes.types(task):
        new = ~task.explored(nodes)
        asked = new[task.val[task.modes_of(nodes)].unique()].sum()
        enough = max(thresholds.FEWEST_TO_HOLD_OUT, thresholds.ASKED_SHARE * int(new.sum()))
        yield nodes, new, bool(asked >= enough)


def asks_about_new_nodes(task: Task) -> bool:
    return task.val is not None and any(asked for _, _, asked in _new_nodes(task))


class _AsAsked:
    """Ranks last the new nodes of a type that is not asked about. All their cells would count as
    wrong, which would favour whatever scores them lowest."""

    def __init__(self, task: Task, scorer: Scorer) -> None:
        self._scorer = scorer
        unasked = {nodes: new for nodes, new, asked in _new_nodes(task) if not asked}
        self._last = [unasked.get(nodes) for nodes in task.nodes]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        scores, last = self._scorer.score_all(index, mode), self._last[mode]
        return scores if last is None else scores.masked_fill(last, torch.finfo(scores.dtype).min)


def _qualities(task: Task, scorer: Scorer) -> Tensor:
    """Some measures of each validation query or tuple, ``[k, V]``; higher is better."""
    assert task.held is not None
    if (targets := task.held.targets) is None:
        modes = list(task.shared_type or ()) if task.is_knowledge_graph else task.modes
        precision, auc = ranking_metrics(replace(task, modes=modes), _AsAsked(task, scorer))
        return torch.stack([precision + auc, precision])
    scores = scorer.score(task.held.index)
    if scorer.calibration is None:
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
