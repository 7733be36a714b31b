"""Training rows, folds and the network are added while held-out quality still rises.

How many rows the linear head gets does not depend on what is chosen from them, so that
``TOP(**model.settings)`` repeats the fit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.heads.bank import Bank
from tgp_top.heads.cross_fit import RowSupply
from tgp_top.heads.head import Head
from tgp_top.heads.head_problem import FittedHead, HeadProblem, finished, objective_of
from tgp_top.heads.objectives import Logistic, Objective, Softmax
from tgp_top.heads.optimizers import PRIORS, LinearFit, fit_network, query_parts
from tgp_top.heads.options import BankOptions
from tgp_top.heads.selection import Judge, restricted
from tgp_top.heads.training_rows import Rows
from tgp_top.tuning.coordinate_search import improves
from tgp_top.tuning.task import Task
from tgp_top.typing import HeadName

_PROBE_PRIOR = 10.0
# A negative is kept with this multiple of its chance under the linear head, or this often.
_KEPT_PER_CHANCE, _LEAST_KEPT = 30.0, 0.15


def _shortfall(problem: HeadProblem, tuples: int) -> float:
    """The factor by which the rows must grow for a linear head to have learned what it can.

    Endless rows would lower its held-out loss by half the gap to its training loss (Akaike, 1974),
    and that excess falls as one over the rows.
    """
    fit = LinearFit(problem.objective, problem.inputs)
    zeros = fit.x.new_zeros(fit.x.size(1))
    weight, held_out = fit.solve(zeros, zeros + _PROBE_PRIOR, zeros)
    new, seen = (float(problem.objective.losses(x).sum()) for x in (held_out, fit.x @ weight))
    allowed = min(thresholds.EXCESS_LOSS * tuples, thresholds.EXCESS_SHARE * new)
    if problem.task.kind == "values":  # A log-likelihood is in units of the noise.
        allowed = thresholds.EXCESS_LOSS * new
    return (new - seen) / (2 * max(allowed, 1e-30))


def _enough_rows(
    supply: RowSupply, bank: Bank, task: Task, tick: Callable[[float], object]
) -> HeadProblem:
    problem = HeadProblem.of(Rows.join(supply.first()), bank, task)
    if task.hold_out == "time" and task.is_ranking:  # There, further rows are the network's.
        return problem
    while not supply.is_spent and (growth := _shortfall(problem, supply.tuples)) > 1:
        tick(0.1)
        if more := supply.more(math.ceil(supply.queries * (min(max(growth, 1.25), 4) - 1))):
            problem = HeadProblem.of(Rows.join([problem.rows, *more]), bank, task)
    return problem


def _thinned(rows: Rows, linear: Head, task: Task, generator: torch.Generator) -> Rows:
    """Without most of the negatives that the loss hardly sees. The others weigh more for them."""
    if task.kind != "tuples":
        return rows
    chance = cast(Logistic | Softmax, objective_of(rows, task)).chances(linear(rows.features))
    chance = (chance * _KEPT_PER_CHANCE).clamp_(_LEAST_KEPT, 1).where(rows.targets == 0, 1)
    kept = torch.rand(len(rows), generator=generator, device=chance.device) < chance
    query = rows.query[kept].unique_consecutive(return_inverse=True)[1]
    return Rows(rows.features[kept], rows.targets[kept], (rows.weights / chance)[kept], query)


def _with_network(
    linear: Head,
    promising: bool,
    problem: HeadProblem,
    supply: RowSupply,
    relations: int,
    tick: Callable[[float], object],
) -> tuple[Head, Objective, Tensor, bool]:
    """The head, a fifth of the queries that it never saw, its scores there, and whether it wins.

    It is ``promising`` if the linear head made more than the slightest correction.
    """
    task, head, generator = problem.task, linear, problem.task.generator()
    rows = _thinned(problem.rows, linear, task, generator)
    fewest = thresholds.FEWEST_RANKED_QUERIES if task.is_ranking and promising else 0
    if task.hold_out == "time":  # Its terms act together so much that a network needs all rows.
        more = supply.more(thresholds.QUERIES[1])
        rows = Rows.join([rows, *(_thinned(part, linear, task, generator) for part in more)])
    while True:
        problem = HeadProblem.with_head(rows, linear, task)
        test, loss = query_parts(rows) == 0, type(problem.objective)
        scaled = replace(problem.objective.rows, features=problem.inputs)
        taught, judged = loss(scaled.of(~test)), loss(scaled.of(test))
        network = fit_network(head, taught, generator, relations)
        new, last, old = (each.of_inputs(judged.rows.features) for each in (network, head, linear))
        head, losses = network, judged.losses(new)
        tick(0.1)
        wins = improves(-losses, -judged.losses(old))
        rising = (wins and losses.mean() < judged.losses(last).mean()) or supply.queries < fewest
        if not rising or not (more := supply.more(supply.queries)):
            break
        rows = Rows.join([rows, *(_thinned(part, linear, task, generator) for part in more)])
    orders = judged.ordering(new), judged.ordering(old)
    # A lower loss often comes with a worse order for values, and where the terms add little.
    if task.kind == "values" or not promising:
        wins &= improves(*orders)
    else:
        wins &= bool(orders[0].mean() > orders[1].mean())
    if wins and (order := problem.order) is not None:
        gains = order(head.of_inputs(problem.inputs)) - order(linear.of_inputs(problem.inputs))
        wins = bool(gains[test].sum() > 0)
    return head, judged, new, wins


def learn_head(
    supply: RowSupply,
    bank: Bank,
    task: Task,
    kind: HeadName,
    given: BankOptions,
    tick: Callable[[float], object],
) -> FittedHead:
    """``tick`` is told each share of the remaining work as it ends."""
    problem, used = _enough_rows(supply, bank, task, tick), given.used
    tick(0.4)
    problem = problem if used is None else restricted(problem, bank, used)
    head, prior, held_out = problem.fit_linear(given.prior)
    judge = Judge.of(task, bank) if kind == "auto" or given.kernels is None else None
    free = given.kernels is None and used is None
    if judge and free and prior is not None and (used := judge.choose(problem, head, prior)):
        problem = restricted(problem, bank, used)
        head, prior, held_out = problem.fit_linear(prior)
    tick(0.3)
    rows, objective = problem.rows, problem.objective
    count = len(rows) if task.kind != "tuples" else int(rows.targets.sum())
    # Where only some families are of use, the folds are unlike the question. A network would
    # learn their every quirk.
    enough = count >= thresholds.FEWEST_FOR_NETWORK and used is None
    wanted = kind == "network" or (kind == "auto" and enough)
    if wanted and rows.num_queries > 1:
        promising = prior is not None and prior < PRIORS[0]
        network, judged, scores, wins = _with_network(
            head, promising, problem, supply, bank.num_relations, tick
        )
        wins = wins and (judge is None or bool(judge(network).mean() > judge(head).mean()))
        if wins or kind == "network":
            head, objective, held_out = network, judged, scores
    return finished(head, prior, objective, held_out, task)._replace(used=used)
