"""The training problem of a head: its loss, the scaling of its inputs, and its units."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.heads.bank import Bank
from tgp_top.heads.head import Head
from tgp_top.heads.objectives import LevelSoftmax, Logistic, Objective, Softmax, Squared
from tgp_top.heads.optimizers import LinearFit, fit_linear
from tgp_top.heads.training_rows import Rows
from tgp_top.routes.spectral.scorer import TableScorer
from tgp_top.tuning.task import Task

# Each term x becomes log(1 + x / s), for each of these multiples s of its root mean square. A
# ranking is decided among the largest values, and a comparison of pairs among all.
_LOG_SCALES = {
    "ranking": (0.3, 10.0),
    "pairs": (0.01, 1.0),
    "values": (1.0,),
    "nodes": (0.05, 8.0),
    "paths": (2.0,),
    "events": (0.5,),
    "outcomes of events": (0.5, 10.0),
}
# Where pairs are compared, the unknown cells together weigh at most this many times the known.
# Of a new node's cells, only the top few are of interest.
_ODDS, _NEW_NODE_ODDS = 3.0, 20.0
# Inputs may go this far, as a multiple of the largest that was seen.
_LEEWAY = 1.25
# About the log-odds of a label for each standard deviation that a regression gives it.
_LABEL_SLOPE = 2.0


class FittedHead(NamedTuple):
    head: Head
    prior: float | None
    calibration: list[float] | None
    neutral: float = 0.0  # for tuples alone, the score of a cell that is as likely as any
    used: list[str] | None = None  # the families that it reads, if not all


def objective_of(rows: Rows, task: Task) -> Objective:
    """The rows under their loss, with weights in which a held-out tuple counts about once."""
    weights, true = rows.weights / rows.weights.mean(), rows.targets > 0
    if task.kind == "values":
        mean, deviation = task.units
        return Squared(replace(rows, targets=(rows.targets - mean) / deviation, weights=weights))
    if task.kind == "labels":
        return Logistic(replace(rows, weights=weights))
    # Metrics count each query once, but more answers do give more evidence.
    damped = weights / rows.by_query(rows.targets)[rows.query].sqrt()
    if task.is_ranking:
        right = damped / weights[true].mean()
        loss = LevelSoftmax if task.hold_out == "time" else Softmax
        return loss(replace(rows, weights=right.where(true, rows.weights)))
    most = _ODDS
    if task.hold_out == "nodes":
        weights, most = damped.where(true, weights), _NEW_NODE_ODDS
    weights = weights / weights[true].mean()
    scale = (most * weights[true].sum() / weights[~true].sum()).clamp(max=1)
    return Logistic(replace(rows, weights=weights.where(true, weights * scale)))


def _unweighted_head(rows: Rows, bank: Bank, task: Task) -> Head:
    """A head with the scales of these rows."""
    x, share = rows.features, rows.weights / rows.weights.sum()
    top = x.abs().amax(0).clamp(min=1e-30)
    typical = (top * (share @ (x / top).square()).sqrt()).clamp(min=1e-20)
    # A regression's score is in the right units already, and the spectral route's is a logit.
    first = int(task.kind != "tuples" or isinstance(bank.base, TableScorer))
    squashed = list(range(first, 1 + len(bank.terms)))
    style = "values" if task.kind == "values" else "ranking" if task.is_ranking else "pairs"
    style = "paths" if style == "ranking" and bank.walks and not bank.recipes else style
    if task.hold_out == "time":
        style = "events" if task.kind == "tuples" else "outcomes of events"
    log_scales = _LOG_SCALES["nodes" if task.hold_out == "nodes" else style]
    source = [*squashed * len(log_scales), *(f for f in range(x.size(1)) if f not in squashed)]
    source.sort(key=lambda feature: feature == bank.relation_feature)
    zeros = x.new_zeros(len(source))
    log_scale = torch.cat([typical[squashed] * multiple for multiple in log_scales])
    head = Head(
        torch.tensor(source, device=x.device), log_scale, zeros, zeros + 1, zeros + torch.inf, zeros
    )
    spread, center = torch.std_mean(inputs := head.inputs(x), 0, correction=0)
    # An input that never varied has no weight to learn, and must not disturb a network later.
    spread = spread.where(spread > 1e-5 * center.abs() + 1e-6, torch.inf)
    limit = _LEEWAY * inputs.sub_(center).abs_().amax(0) / spread
    limit[source.index(0)] = torch.inf
    if bank.num_relations:
        center[-1], spread[-1], limit[-1] = 0, bank.num_relations, 1
    return replace(head, center=center, spread=spread, limit=limit)


def platt(objective: Objective, scores: Tensor) -> list[float]:
    """The slope and intercept under which held-out scores are the labels' log-odds."""
    same = scores.new_tensor([1, 0])
    slope, intercept = (
        LinearFit(objective, scores[:, None]).solve(same, same + 0.01, same)[0].tolist()
    )
    if slope > 0:
        return [slope, intercept]
    rows = objective.rows  # Scores that tell nothing leave the base rate.
    return [0.0, float(((rows.weights @ rows.targets + 1) / (rows.weights.sum() + 2)).logit())]


def plain_head(task: Task) -> FittedHead:
    """For a regression's score alone, which it turns into values or log-odds."""
    (mean, deviation), one = task.units, torch.ones(1, device=task.device)
    head = Head(one.long() - 1, one[:0], one - 1, one, one * torch.inf, one.new_tensor([1, 0]))
    if task.kind == "values":
        head.rescale(deviation, mean)
        return FittedHead(head, None, None)
    head.rescale(_LABEL_SLOPE, math.log(mean / (1 - mean)))
    return FittedHead(head, None, [1.0, 0.0])


class HeadProblem(NamedTuple):
    """Rows under their loss, with the inputs that a head makes of them."""

    rows: Rows
    task: Task
    head: Head
    objective: Objective
    inputs: Tensor

    @staticmethod
    def of(rows: Rows, bank: Bank, task: Task) -> "HeadProblem":
        return HeadProblem.with_head(rows, _unweighted_head(rows, bank, task), task)

    @staticmethod
    def with_head(rows: Rows, head: Head, task: Task) -> "HeadProblem":
        inputs = head.inputs(rows.features).contiguous()
        return HeadProblem(rows, task, head, objective_of(rows, task), inputs)

    @property
    def order(self) -> Callable[[Tensor], Tensor] | None:
        """Between node types, a head that compares all cells must still order each query's
        answers. This measures that."""
        task = self.task
        guarded = task.kind == "tuples" and not task.is_ranking and task.is_between_types
        return Softmax(self.rows).quality if guarded else None

    def fit_linear(self, prior: float | None) -> tuple[Head, float | None, Tensor]:
        """The head, its prior, and each row's score from weights that the row did not move."""
        base = self.head.source.tolist().index(0)
        slope = float(self.head.spread[base].nan_to_num(posinf=1))
        slope *= _LABEL_SLOPE if self.task.kind == "labels" else 1
        varied = self.head.spread.isfinite()  # The others are zero, and would only take time.
        varied[base] = True
        inputs = self.inputs if varied.all() else self.inputs[:, varied]
        place = int(varied[:base].sum())
        found = fit_linear(self.objective, inputs, place, slope, prior, self.order)
        weight = found.weight.new_zeros(len(varied) + 1)
        weight[pad(varied, (0, 1), value=True)] = found.weight
        return replace(self.head, weight=weight), found.prior, found.held_out


def finished(
    head: Head, prior: float | None, objective: Objective, held_out: Tensor, task: Task
) -> FittedHead:
    """In the units of the values, or with the calibration of the labels."""
    if task.kind == "values":
        head.rescale(*task.units[::-1])
        return FittedHead(head, prior, None)
    if task.kind == "labels":
        return FittedHead(head, prior, platt(objective, held_out))
    return FittedHead(head, prior, None, objective.neutral(held_out))
