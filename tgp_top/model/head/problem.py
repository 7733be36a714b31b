"""The training problem of a head: its loss, the scaling of its inputs, and its units."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.data import Task, lesson_of
from tgp_top.model.head.objectives import LevelSoftmax, Logistic, Objective, Softmax, Squared
from tgp_top.model.head.optimizers import LinearFit, Solution, fit_linear
from tgp_top.model.head.scorer import Head
from tgp_top.terms import FAMILIES, Column, Rows

# Inputs may go this far, as a multiple of the largest that was seen.
_LEEWAY = 1.25
# About the log-odds of a label for each standard deviation that a regression gives it.
_LABEL_SLOPE = 2.0
# Without kernels, a ranking's terms are few and sparse, and one scale serves each.
_SCALES_WITHOUT_KERNELS = (2.0,)
_MOST_RESIDUALS = 2**13
_PROBE_PRIOR = 10.0
# Scores of true tuples are logits against so many unknown ones each, as a training loop draws them.
_LOOP_ODDS = 3.0
_LOSSES: dict[str, Callable[[Rows], Objective]] = {
    "squared": Squared,
    "logistic": Logistic,
    "softmax": Softmax,
    "level softmax": LevelSoftmax,
}


class FittedHead(NamedTuple):
    """A head, with what its fit chose and found."""

    head: Head
    prior: float | None  # `None` if it makes no correction to the convex fit
    calibration: list[float] | None  # the result of `platt`, under a logistic loss that needs it
    neutral: float = 0.0  # for tuples alone, the score of a cell that is as likely as any
    used: list[str] | None = None  # the families that it reads, if not all
    held: tuple[Tensor, Rows] | None = None  # for values, its held-out rows with their scores


def residuals_of(fitted: FittedHead, task: Task, marks: Sequence[int] = ()) -> Tensor | None:
    """``[3, n]``: the score and the value of some held-out tuples, and their pattern of new nodes.
    That has a bit for each of the features ``marks``, which are zero at a new node."""
    if fitted.held is None:
        return None
    scores, rows = fitted.held
    values = torch.stack([scores, rows.targets]) * task.units[1] + task.units[0]
    pattern = sum(((rows.features[:, x] == 0) * 2**k for k, x in enumerate(marks)), 0 * scores)
    return torch.cat([values, pattern[None]])[:, :: 1 + len(scores) // _MOST_RESIDUALS].clone()


def objective_of(rows: Rows, task: Task) -> Objective:
    """The rows under their loss, with weights in which a held-out tuple counts about once."""
    lesson = lesson_of(task)
    weights = rows.weights / rows.weights.mean()
    targets = (
        (rows.targets - task.units[0]) / task.units[1] if task.kind == "values" else rows.targets
    )
    if task.kind == "tuples":
        true = rows.targets > 0
        # Metrics count each query once, but more answers do give more evidence.
        damped = weights / rows.by_query(rows.targets)[rows.query].sqrt()
        right = damped if lesson.damps_answers else weights
        if lesson.loss == "logistic":
            weights = right.where(true, weights) / right[true].mean()
            scale = (lesson.odds * weights[true].sum() / weights[~true].sum()).clamp(max=1)
            weights = weights.where(true, weights * scale)
        else:
            weights = (right / weights[true].mean()).where(true, rows.weights)
    return _LOSSES[lesson.loss](replace(rows, targets=targets, weights=weights))


def categories_of(columns: Sequence[Column]) -> int:
    """How many a network tells apart, such as the relations of a knowledge graph."""
    return max(column.categories for column in columns)


def _unweighted_head(rows: Rows, columns: Sequence[Column], task: Task) -> Head:
    """A head with the scales of these rows."""
    x = rows.features
    share = rows.weights / rows.weights.sum()
    top = x.abs().amax(0).clamp(min=1e-30)
    typical = (top * (share @ (x / top).square()).sqrt()).clamp(min=1e-20)
    squashed = [feature for feature, column in enumerate(columns) if column.is_amount]
    if task.kind != "tuples":  # A regression's score is in the right units already.
        squashed = [feature for feature in squashed if feature > 0]
    lesson = lesson_of(task)
    log_scales = lesson.log_scales
    if lesson.loss == "softmax" and not any(FAMILIES.keys() & x.families for x in columns):
        log_scales = _SCALES_WITHOUT_KERNELS
    source = [*squashed * len(log_scales), *(f for f in range(x.size(1)) if f not in squashed)]
    source.sort(key=lambda feature: columns[feature].categories)
    zeros = x.new_zeros(len(source))
    log_scale = torch.cat([typical[squashed] * multiple for multiple in log_scales])
    head = Head(
        torch.tensor(source, device=x.device), log_scale, zeros, zeros + 1, zeros + torch.inf, zeros
    )
    inputs = head.inputs(x)
    spread, center = torch.std_mean(inputs, 0, correction=0)
    # An input that never varied has no weight to learn, and must not disturb a network later.
    spread = spread.where(spread > 1e-5 * center.abs() + 1e-6, torch.inf)
    limit = _LEEWAY * inputs.sub_(center).abs_().amax(0) / spread
    limit[source.index(0)] = torch.inf
    if categories_of(columns):
        center[-1] = 0
        spread[-1] = categories_of(columns)
        limit[-1] = 1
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


def first_term_head(device: torch.device) -> Head:
    one = torch.ones(1, device=device)
    return Head(one.long() - 1, one[:0], one - 1, one, one * torch.inf, one.new_tensor([1, 0]))


def plain_head(task: Task) -> FittedHead:
    """For a regression's score alone, which it turns into values or log-odds."""
    mean, deviation = task.units
    head = first_term_head(task.device)
    if task.kind == "values":
        head.rescale(deviation, mean)
        return FittedHead(head, None, None)
    head.rescale(_LABEL_SLOPE, math.log(mean / (1 - mean)))
    return FittedHead(head, None, [1.0, 0.0])


@dataclass(eq=False)
class HeadProblem:
    """Rows under their loss, with the inputs that a head makes of them."""

    rows: Rows
    task: Task
    head: Head
    objective: Objective
    inputs: Tensor

    @staticmethod
    def of(rows: Rows, columns: Sequence[Column], task: Task) -> "HeadProblem":
        head = _unweighted_head(rows, columns, task)
        inputs = head.inputs(rows.features).contiguous()
        return HeadProblem(rows, task, head, objective_of(rows, task), inputs)

    @property
    def order(self) -> Callable[[Tensor], Tensor] | None:
        """Between node types, a head that compares all cells must still order each query's
        answers. This measures that."""
        task = self.task
        guarded = task.kind == "tuples" and not task.is_ranking and task.is_between_types
        return Softmax(self.rows).quality if guarded else None

    @cached_property
    def probe(self) -> Solution:
        """A fit under a middling prior, which tells what more rows or fewer terms would do."""
        zeros = self.inputs.new_zeros(self.inputs.size(1) + 1)
        return LinearFit(self.objective, self.inputs).solve(zeros, zeros + _PROBE_PRIOR, zeros)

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
        return FittedHead(head, prior, None, held=(held_out, objective.rows))
    # A prior that was not chosen on held-out rows may leave the scores too flat.
    has_chances = task.kind == "labels" or task.horizon is not None
    is_calibrated = has_chances or lesson_of(task).prior_per_tuple is not None
    calibration = platt(objective, held_out) if is_calibrated else None
    neutral = objective.neutral(held_out)
    if not is_calibrated and lesson_of(task).loss == "logistic":
        shift = max(0, -math.log(_LOOP_ODDS) - neutral)
        head.rescale(1, shift)
        neutral += shift
    return FittedHead(head, prior, calibration, neutral)
