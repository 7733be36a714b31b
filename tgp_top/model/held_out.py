"""Scores of the known tuples that have not seen them."""

from typing import Any

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._pyg import Data
from tgp_top.arguments import has_ids, parts_of, read_fit
from tgp_top.data import Relation, Task, TupleSet, as_fitted, folds, swap, without_relation
from tgp_top.model.estimator import Estimator
from tgp_top.terms import RouteOptions, Visible, exact_refit


def fitted_task(
    model: Estimator, graphs: Any = None, edge_type: Any = None, edge_weight: str | None = None
) -> Task:
    """That of the fit, with its own graphs unless any are given."""
    seen = model._state.training
    rows, columns = seen.rows(model.known)
    if graphs is None and not seen.has_graphs:
        raise ValueError("this model is from a file of format 1, so it needs its graphs")
    if graphs is None:
        graphs = {name: side.nodes for name, side in seen.sides.items()}
    types = None if isinstance(graphs, Data) or edge_type else model.node_types
    given = Relation(graphs, model.known, types, model.symmetric, {})
    ids = model.ids if any(map(has_ids, parts_of(graphs, types))) else None
    read = read_fit(given, None, ids, edge_type=edge_type, edge_weight=edge_weight)
    task = model._task(read.relation.graphs, rows, columns, seen.related)
    if tuple(task.sizes) != model.sizes:
        raise ValueError(f"the graphs have {task.sizes} nodes, but the model {list(model.sizes)}")
    return as_fitted(without_relation(task) if "head" in model.settings else task, model.settings)


def held_out_scores(
    model: Estimator, options: RouteOptions, graphs: Any, edge_type: Any, edge_weight: str | None
) -> Tensor:
    """Each tuple's score under the same settings and heads, refitted without its fold."""
    scorer = model._state.scorer
    if scorer.past:
        raise ValueError(
            "held_out_scores is not for a model with times: score(index, times=) has not seen "
            "the event that it is asked about"
        )
    fewest = thresholds.FEWEST_TO_HOLD_OUT
    if tuple(scorer.main.sizes) != model.sizes or model.known.size(1) < fewest:
        raise ValueError(f"held_out_scores needs {fewest} known tuples, and no added nodes")
    task = fitted_task(model, graphs, edge_type, edge_weight)
    scores = torch.empty(task.train.size(1), device=task.device)
    tuples = TupleSet(task.train)
    whole = Visible(task, exact_refit(options.repeating(model.settings)))
    for fold in folds(task):
        assert fold.val is not None
        scores[tuples.find(fold.val)] = scorer.rebuilt(whole.of_fold(fold)).score(fold.val)
    if task.symmetric is not None:
        scores = (scores + scores[tuples.find(swap(task.train, task.symmetric))]) / 2
    return model._scale.restore(scores)
