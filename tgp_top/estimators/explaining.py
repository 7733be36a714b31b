"""From a fitted ``TOP`` and one tuple to its explanation."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.estimators.base import Estimator
from tgp_top.estimators.credits import Credits, credits_of
from tgp_top.estimators.explanation import Explanation, summed_up
from tgp_top.estimators.reasons import reasons_for
from tgp_top.estimators.reasons.sentences import LINKED, Facts
from tgp_top.estimators.timed import TimedPlanner
from tgp_top.estimators.timed_explanation import timed_credits
from tgp_top.graphs.related import Related
from tgp_top.heads.scorer import HeadScorer
from tgp_top.paths.walks import Walks
from tgp_top.tuples import mirror


class _Parts(NamedTuple):
    credits: Credits
    citable: ndarray  # the places of the known tuples that the query may see
    facts: Facts  # of those alone
    walks: Walks | None


def _facts(model: Estimator) -> Facts:
    seen = model._state.training
    verb = (model._conventions.get("edges", {}).get("type") or ["", ""])[1]
    return Facts(
        model.ids or {},
        model.node_types,
        model.sizes,
        model.symmetric,
        LINKED if verb in ("", "to") else verb,
        {name: side.nodes for name, side in seen.sides.items()} if seen else {},
        on_host(model.known),
        seen.kind if seen else "tuples",
        seen.mode if seen else None,
    )


def _without_time(model: Estimator, index: Tensor) -> _Parts:
    scorer, headed = model._state.base, isinstance(model._state.base, HeadScorer)
    ways = mirror(index, None if headed else model.symmetric)
    stand_ins, _, weights = model._state.stand_ins(ways)
    weights = weights.to(model._planner.score(index)) / ways.size(1)
    names = [f"node of graph {name}" if name.isdecimal() else name for name in model.node_types]
    bounded, facts = "head" in model.settings, _facts(model)
    credits = credits_of(scorer, stand_ins, weights, model.known, names, bounded=bounded)
    if (targets := model._state.targets) is not None:
        facts.targets = on_host(targets).astype(float) + model._scale.origin
    is_fitted = headed and stand_ins[:, 0].equal(index[:, 0])
    walks = scorer.of_cell(index[:, 0]).bank.walks if is_fitted else None
    return _Parts(credits, np.arange(model.known.size(1)), facts, walks)


def _at_a_time(model: Estimator, index: Tensor, times: Any) -> _Parts:
    planner, scorer = cast(TimedPlanner, model._planner), model._state.base
    moment, line = planner.split(planner.with_times(index, times))[1], scorer.line
    credits, past, places, snapshot = timed_credits(scorer, index[:, 0], moment, model.known)
    citable, from_the_end = np.unique(places[::-1], return_index=True)
    last, facts = len(past) - 1 - from_the_end, _facts(model)
    facts = replace(facts, known=facts.known[:, citable], past=past)
    facts.when = lambda place: line.clock.words(float(past.times[last[place]]))
    facts.ranked = line.shape.answer if line.shape.is_one_way else None
    if facts.kind != "tuples":
        facts.targets = past.targets[last].astype(float) + model._scale.origin
    return _Parts(credits, citable, facts, snapshot.bank.walks if snapshot else None)


def explain_tuple(model: Estimator, index: Tensor, k: int, times: Any) -> Explanation:
    """``index`` is ``[J, 1]``, and checked."""
    score, seen = float(model.score(index, times=times)), model._state.training
    parts = _at_a_time(model, index, times) if model._state.timed else _without_time(model, index)
    credits, citable = parts.credits, torch.from_numpy(parts.citable).to(index.device)
    found = summed_up(score, credits, model.known, citable, k)
    found._ids, found._node_types = model.ids, model.node_types
    given = parts.facts, index[:, 0].tolist(), on_host(credits.direct[citable]), credits.between
    found._evidence = reasons_for(*given, parts.walks, seen.related if seen else Related())
    found.reasons = [reason.text for reason in found._evidence]
    named = dict.fromkeys(place for reason in found._evidence for place in reason.tuples)
    found.named = model.known[:, citable[[*named]]]
    return found
