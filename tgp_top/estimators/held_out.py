"""Scores of the known tuples that have not seen them."""

import torch
from torch import Tensor

from tgp_top.heads.bank_builder import BankBuilder
from tgp_top.heads.cross_fit import exact_refit
from tgp_top.heads.new_nodes import rebuilt
from tgp_top.heads.scorer import HeadScorer
from tgp_top.routes.options import RouteOptions
from tgp_top.tuning.hold_outs import as_fitted, folds
from tgp_top.tuning.leaks import without_relation
from tgp_top.tuning.task import Task
from tgp_top.tuples import TupleSet, swap
from tgp_top.typing import Scorer, Settings


def held_out_scores(
    task: Task, scorer: Scorer, settings: Settings, options: RouteOptions
) -> Tensor:
    """Each tuple's score under the same settings and heads, refitted without its fold."""
    task = as_fitted(without_relation(task) if "head" in settings else task, settings)
    scores, tuples = torch.empty(task.train.size(1), device=task.device), TupleSet(task.train)
    builder, refit = BankBuilder(), exact_refit(options)
    for fold in folds(task):
        assert fold.val is not None
        part = refit(fold)
        if isinstance(scorer, HeadScorer):
            part = rebuilt(scorer, fold, part, builder)
        scores[tuples.find(fold.val)] = part.score(fold.val)
    if task.symmetric is None:
        return scores
    return (scores + scores[tuples.find(swap(task.train, task.symmetric))]) / 2
