"""Training rows, folds and the network are added while held-out quality still rises.

How many rows the linear head gets does not depend on what is chosen from them, so that
``TOP(**model.settings)`` repeats the fit.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import lesson_of
from tgp_top.model.head.objectives import Logistic, Objective, Softmax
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
from tgp_top.model.head.validation import Judge, restricted
from tgp_top.solvers import improves
from tgp_top.terms import Bank, Column, FoldRows, Folds, Rows, Terms, Visible

_GROWTH = 3  # A network that gains from rows gets so many times as many more.
_FAR_LOWER = 0.85  # of a network's loss, over the linear head's
_MOST_PRIOR = 750.0  # of one that is so much for each tuple
# A negative is kept with this multiple of its chance under the linear head, or this often.
_KEPT_PER_CHANCE = 30.0
_LEAST_KEPT = 0.15
# A network that tells relations apart finds other negatives hard than the linear head does.
_LEAST_KEPT_OF_RELATIONS = 0.5


class RowSupply:
    """Rows on demand. A fold is built only when the one before has no query left.

    Args:
        source: What holds the tuples out.
        terms: Those of the whole task.
        whole: What they were built from.
        fold_work: That of refitting the convex fit once.

    Attributes:
        queries: How many queries with an answer have been taken.
        tuples: How many held-out tuples those have.
        linear: Once it is set, a head by which rows are thinned.
    """

    def __init__(self, source: Folds, terms: Terms, whole: Visible, fold_work: float) -> None:
        task = source.task
        self._next = source.rows(terms, whole)
        fold_work += terms.build_work
        self._first_folds, self._most_folds = (
            min(terms.most_folds, max(1, int(task.effort * work // max(1, fold_work))))
            for work in thresholds.REFIT_WORK
        )
        fewest, most = thresholds.QUERIES
        mode = source.mode(terms)
        tolerance = terms.tolerance(mode, thresholds.SHORTLIST)
        query_work = max(1, terms.cost(mode, thresholds.SHORTLIST, tolerance).work)
        budget = thresholds.ROW_WORK + thresholds.ROW_WORK_PER_TUPLE * task.train.size(1)
        self._most_queries = max(int(task.effort * min(budget // query_work, most)), fewest)
        facts = task.train.size(1) / (2 if task.mirrored else 1)
        by_size = (
            thresholds.HELD_OUT_PER_ROOT * math.sqrt(facts) * (1 if task.kind == "tuples" else 2)
        )
        self._most_tuples = max(task.effort * min(by_size, thresholds.MOST_HELD_OUT), fewest)
        self._terms = terms
        self._task = task
        self._draws = task.draws(3)
        self.linear: Head | None = None
        fewest, most = lesson_of(task).first_queries or (fewest, fewest)
        self._first_queries = min(max(int(thresholds.FIRST_WORK // query_work), fewest), most)
        self._fold: list[FoldRows] = []
        self.queries = self.tuples = self._folds = 0

    def _has_room(self, folds: int) -> bool:
        is_full = max(self.queries / self._most_queries, self.tuples / self._most_tuples) > 0.8
        return not is_full and (bool(self._fold) or self._folds < min(folds, self._most_folds))

    @property
    def is_spent(self) -> bool:
        return not self._has_room(thresholds.FOLDS)

    def _take(self, share: float) -> Iterator[Rows]:
        """That share of the queries that the fold has left along each mode."""
        for each in self._fold:
            count = max(1, round(share * each.left.size(1)))
            self.queries += count
            for rows in each.take(count):
                self.tuples += each.count_tuples(rows)
                yield self.thinned(rows)
        self._fold = [each for each in self._fold if each.left.size(1)]

    def thinned(self, rows: Rows) -> Rows:
        """Without most of the negatives that the loss hardly sees. The others weigh more."""
        if self.linear is None:
            return rows
        objective = cast(Logistic | Softmax, objective_of(rows, self._task))
        least = _LEAST_KEPT_OF_RELATIONS if categories_of(self._terms.columns) else _LEAST_KEPT
        chance = objective.chances(self.linear(rows.features)) * _KEPT_PER_CHANCE
        chance = chance.clamp_(least, 1).where(rows.targets == 0, 1)
        kept = self._draws.uniform(len(rows)) < chance
        query = rows.query[kept].unique_consecutive(return_inverse=True)[1]
        return Rows(rows.features[kept], rows.targets[kept], (rows.weights / chance)[kept], query)

    def keep(self, kept: list[bool]) -> None:
        """Leaves out some columns: of the whole task's terms, and of all further rows."""
        for terms in {self._terms, *(each.terms for each in self._fold)}:
            cast(Bank, terms).keep(kept)

    def first(self) -> list[Rows]:
        return [*self.more(self._first_queries, self._first_folds)]

    def more(self, count: int, folds: int = thresholds.FOLDS) -> Iterator[Rows]:
        """Of about so many queries, or fewer if that would pass so many folds in all. They come a
        part at a time, so that each may be thinned before the next takes memory."""
        goal = min(self.queries + count, self._most_queries)
        if self.tuples:
            goal = min(goal, math.ceil(self._most_tuples * self.queries / self.tuples))
        while self.queries < goal and self._has_room(folds):
            if not self._fold:
                self._fold = next(self._next, [])
                if not self._fold:
                    self._most_folds = self._folds
                    break
                self._folds += 1
            left = sum(x.left.size(1) for x in self._fold)
            wanted = goal - self.queries
            taken = left if left <= 1.5 * wanted else wanted  # A fold that is built is worth using.
            yield from self._take(taken / left)
            if not self._fold and goal - self.queries < min(count, left) / 4:
                break  # No fold is built for a few.


def _after_trial(problem: HeadProblem, supply: RowSupply, terms: Terms, mode: int) -> HeadProblem:
    """Without the terms and the negatives that a first fit has little use for."""
    if supply.tuples < thresholds.FEWEST_FOR_TRIAL:
        return problem
    kept, weight = useful_columns(problem, terms.prices(mode), supply.tuples)
    if not all(kept):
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
        if not all(kept):
            supply.keep(kept)
            head = head.only(kept)
    return finished(head, prior, objective, held_out, task)._replace(used=used)
