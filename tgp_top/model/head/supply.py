"""The rows from which a head learns, and how many it may have."""

import math
from collections.abc import Iterator
from typing import cast

from tgp_top import _thresholds as thresholds
from tgp_top.data import Task, lesson_of
from tgp_top.model.head.objectives import Logistic, Softmax
from tgp_top.model.head.problem import categories_of, objective_of
from tgp_top.model.head.scorer import Head
from tgp_top.terms import Bank, FoldRows, Folds, Rows, Terms, Visible

# A negative is kept with this multiple of its chance under the linear head, or this often.
_KEPT_PER_CHANCE = 30.0
_LEAST_KEPT = 0.15
# A network that tells relations apart finds other negatives hard than the linear head does.
_LEAST_KEPT_OF_RELATIONS = 0.5


def _most_tuples(task: Task) -> float:
    """The held-out tuples that are enough. Those of one new node say much the same, so a head for
    new nodes needs them all."""
    rows = task.rows or (task.kind != "tuples" and task.events) or task.observed
    facts = len(rows) / (2 if task.mirrored else 1)
    by_size = thresholds.HELD_OUT_PER_ROOT * math.sqrt(facts) * (1 if task.kind == "tuples" else 2)
    most = thresholds.MOST_HELD_OUT
    return task.effort * (most if task.hold_out == "nodes" else min(by_size, most))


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
        self._most_tuples = max(_most_tuples(task), fewest)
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
        if all(kept):
            return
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
