"""From a fitted ``TOP`` and one tuple to its explanation."""

from typing import Any, cast

import numpy as np
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.estimators.base import Estimator
from tgp_top.estimators.explanation import Explanation, explain, reasons_of, summed_up
from tgp_top.estimators.timed import TimedPlanner
from tgp_top.estimators.timed_explanation import timed_credits
from tgp_top.graphs.related import Related
from tgp_top.heads.scorer import HeadScorer
from tgp_top.paths.walks import Walks
from tgp_top.tuples import TupleSet, mirror

_Parts = tuple[Explanation, Walks | None, list[str]]


def _without_time(model: Estimator, index: Tensor, score: float, k: int) -> _Parts:
    scorer, headed = model._state.base, isinstance(model._state.base, HeadScorer)
    ways = mirror(index, None if headed else model.symmetric)
    stand_ins, _, weights = model._state.stand_ins(ways)
    names = [f"node of graph {name}" if name.isdecimal() else name for name in model.node_types]
    given = (
        stand_ins,
        weights.to(model._planner.score(index)) / ways.size(1),
        score,
        model.known,
        names,
        k,
    )
    found = explain(scorer, *given, bounded="head" in model.settings)
    is_fitted = headed and stand_ins[:, 0].equal(index[:, 0])
    return found, scorer.of_cell(index[:, 0]).bank.walks if is_fitted else None, []


def _at_a_time(model: Estimator, index: Tensor, score: float, k: int, times: Any) -> _Parts:
    planner, scorer = cast(TimedPlanner, model._planner), model._state.base
    moment = planner.split(planner.with_times(index, times))[1]
    amounts, terms, ages, snapshot = timed_credits(scorer, index[:, 0], moment, model.known)
    earlier = amounts.new_tensor(np.isfinite(ages)).bool()
    found = summed_up(score, amounts[earlier], terms, model.known[:, earlier], k)
    ages, line = ages[on_host(TupleSet(model.known).find(found.index))], scorer.line
    if moment["open"][0]:
        ages = ages - (moment["time"] - line.history.last_before(moment["time"]))
    since = " before the latest event" if moment["open"][0] else " earlier"
    states = [
        f"happened {line.clock.words(age)}{since}" if age > 0 else "has just happened"
        for age in ages
    ]
    return found, snapshot.bank.walks if snapshot else None, states


def explain_tuple(model: Estimator, index: Tensor, k: int, times: Any) -> Explanation:
    """``index`` is ``[J, 1]``, and checked."""
    score, seen = float(model.score(index, times=times)), model._state.training
    if model._state.timed:
        found, walks, states = _at_a_time(model, index, score, k, times)
    else:
        found, walks, states = _without_time(model, index, score, k)
    found._ids, found._node_types = model.ids, model.node_types
    verb = (model._habits.get("edges", {}).get("type") or ["", ""])[1]
    related = seen.related if seen else Related()
    found.reasons = reasons_of(found, walks, index[:, 0], related, verb, states)
    return found
