"""Training rows, folds and the network are added while held-out quality still rises.

How many rows the linear head gets does not depend on what is chosen from them, so that
``TOP(**model.settings)`` repeats the fit.
"""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import lesson_of
from tgp_top.model.head.objectives import Objective, Softmax
from tgp_top.model.head.optimizers import PRIORS, fit_network, query_parts
from tgp_top.model.head.options import BankOptions, HeadOptions
from tgp_top.model.head.problem import (
    FittedHead,
    HeadProblem,
    categories_of,
    finished,
    objective_of,
)
from tgp_top.model.head.pruning import useful_columns
from tgp_top.model.head.scorer import Head
from tgp_top.model.head.supply import RowSupply
from tgp_top.model.head.validation import Judge, restricted
from tgp_top.solvers import improves
from tgp_top.terms import Column, Folds, Rows, Terms, Visible

_GROWTH = 3  # A network that gains from rows gets so many times as many more.
_FAR_LOWER = 0.85  # of a network's loss, over the linear head's
_MOST_PRIOR = 750.0  # of one that is so much for each tuple


def _after_trial(problem: HeadProblem, supply: RowSupply, terms: Terms, mode: int) -> HeadProblem:
    """Without the terms and the negatives that a first fit has little use for."""
    if supply.tuples < thresholds.FEWEST_FOR_TRIAL:
        return problem
    kept, weight = useful_columns(problem, terms.prices(mode), supply.tuples)
    supply.keep(kept)
    supply.linear = replace(problem.head, weight=weight).only(kept)
    rows = supply.thinned(replace(problem.rows, features=problem.rows.features[:, kept]))
    return HeadProblem.of(rows, terms.columns, problem.task)


def _shortfall(problem: HeadProblem, tuples: int) -> float:
    """The factor by which the rows must grow for a linear head to have learned what it can.

    Endless rows would lower its held-out loss by half the gap to its training loss (Akaike, 1974),
    and that excess falls as one over the rows.
    """
    weight, held_out, _ = problem.probe
    fitted = problem.inputs @ weight[:-1] + weight[-1]
    new, seen = (float(problem.objective.losses(x).sum()) for x in (held_out, fitted))
    allowed = min(thresholds.EXCESS_LOSS * tuples, thresholds.EXCESS_SHARE * new)
    if problem.task.kind == "values":  # A log-likelihood is in units of the noise.
        allowed = thresholds.EXCESS_LOSS * new
    return (new - seen) / (2 * max(allowed, 1e-30))


def _enough_rows(
    problem: HeadProblem,
    supply: RowSupply,
    columns: Sequence[Column],
    tick: Callable[[float], object],
) -> HeadProblem:
    while not supply.is_spent:
        growth = _shortfall(problem, supply.tuples)
        if growth <= 1:
            break
        tick(0.1)
        more = [*supply.more(math.ceil(supply.queries * (min(max(growth, 1.25), 4) - 1)))]
        if more:
            problem = HeadProblem.of(Rows.join([problem.rows, *more]), columns, problem.task)
    return problem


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
    task = problem.task
    head = linear
    draws = task.draws()

    def as_inputs(parts: Iterable[Rows]) -> list[Rows]:
        return [replace(x, features=linear.inputs(x.features).contiguous()) for x in parts]

    parts = as_inputs([problem.rows])
    if lesson_of(task).network_takes_all:
        parts += as_inputs(supply.more(sys.maxsize))
    elif task.is_ranking and promising:
        parts += as_inputs(supply.more(thresholds.FEWEST_RANKED_QUERIES - supply.queries))
    while True:
        parts = [Rows.join(parts)]
        objective = objective_of(parts[0], task)
        is_test = query_parts(parts[0]) == 0
        judged = type(objective)(objective.rows.of(is_test))
        network = fit_network(head, objective, ~is_test, draws, relations)
        new, last, old = (each.of_inputs(judged.rows.features) for each in (network, head, linear))
        head = network
        losses = judged.losses(new)
        tick(0.1)
        wins = improves(-losses, -judged.losses(old))
        is_rising = losses.mean() < judged.losses(last).mean()
        # A vector for each relation overfits the first few rows, and needs all to be learned.
        is_rising |= relations > 0 and losses.mean() < _FAR_LOWER * judged.losses(old).mean()
        if wins and is_rising:
            parts += as_inputs(supply.more(_GROWTH * supply.queries))
        if len(parts) == 1:
            break
    # A lower loss often comes with a worse order for values, and where the terms add little.
    if task.kind == "values" or not promising:
        wins &= improves(judged.ordering(new), judged.ordering(old))
    else:
        wins &= bool(judged.ordering(new).mean() > judged.ordering(old).mean())
    if wins and problem.order is not None:
        order = Softmax(parts[0].of(is_test)).quality
        wins = bool((order(new) - order(old)).sum() > 0)
    return head, judged, new, wins


def fit_head(
    source: Folds,
    terms: Terms,
    whole: Visible,
    asked: HeadOptions,
    fold_work: float = 0.0,
    tick: Callable[[float], object] = float,
) -> FittedHead | None:
    """The one fit of a head, whatever is held out. ``None`` if that leaves no row.

    ``asked`` fixes any choices, and ``tick`` is told each share of the remaining work as it ends.
    The other arguments are those of :class:`RowSupply`.
    """
    task = source.task
    lesson = lesson_of(task)
    kind = asked.head or "auto"
    given = BankOptions.of(asked.bank)
    supply = RowSupply(source, terms, whole, fold_work)
    first = supply.first()
    if not first:
        return None
    problem = HeadProblem.of(Rows.join(first), terms.columns, task)
    del first
    if lesson.has_trial and task.kind == "tuples":
        problem = _after_trial(problem, supply, terms, source.mode(terms))
    columns = terms.columns
    if lesson.linear_head_grows:
        problem = _enough_rows(problem, supply, columns, tick)
    if lesson.prior_per_tuple is not None:
        given.prior = min(lesson.prior_per_tuple * supply.tuples, _MOST_PRIOR)
    used = given.used
    tick(0.4)
    problem = problem if used is None else restricted(problem, columns, used)
    head, prior, held_out = problem.fit_linear(given.prior)
    judge = Judge.of(task, terms) if kind == "auto" or given.kernels is None else None
    free = given.kernels is None and used is None
    if judge and free and prior is not None and (used := judge.choose(problem, head, prior)):
        problem = restricted(problem, columns, used)
        head, prior, held_out = problem.fit_linear(prior)
    tick(0.3)
    rows = problem.rows
    objective = problem.objective
    count = len(rows) if task.kind != "tuples" else int(rows.targets.sum())
    # Where only some families are of use, the folds are unlike the question. A network would
    # learn their every quirk.
    enough = count >= thresholds.FEWEST_FOR_NETWORK and used is None
    wanted = kind == "network" or (kind == "auto" and enough)
    if wanted and rows.num_queries > 1:
        promising = prior is not None and prior < PRIORS[0]
        network, judged, scores, wins = _with_network(
            head, promising, problem, supply, categories_of(columns), tick
        )
        wins = wins and (judge is None or bool(judge(network).mean() > judge(head).mean()))
        if wins or kind == "network":
            head = network
            objective = judged
            held_out = scores
    if used is not None and not head.layers:  # Queries need not compute what it does not read.
        priced = {place for group in terms.prices(source.mode(terms)) for place in group}
        kept = [{*x.families} <= {*used} or place not in priced for place, x in enumerate(columns)]
        supply.keep(kept)
        head = head.only(kept)
    return finished(head, prior, objective, held_out, task)._replace(used=used)
