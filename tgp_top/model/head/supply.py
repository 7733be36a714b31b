"""The rows of a head, made only as they are needed."""

from collections.abc import Iterator

from tgp_top import _thresholds as thresholds
from tgp_top.data import lesson_of
from tgp_top.terms import FoldRows, Folds, Rows, Terms, Visible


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
    """

    def __init__(self, source: Folds, terms: Terms, whole: Visible, fold_work: float) -> None:
        task = source.task
        self._next = source.rows(terms, whole)
        fold_work += terms.build_work
        self._first_folds, self._most_folds = (
            min(thresholds.FOLDS, max(1, int(work // max(1, fold_work))))
            for work in thresholds.REFIT_WORK
        )
        fewest, most = thresholds.QUERIES
        mode = source.mode(terms)
        tolerance = terms.tolerance(mode, thresholds.SHORTLIST)
        query_work = max(1, terms.cost(mode, thresholds.SHORTLIST, tolerance).work)
        budget = thresholds.ROW_WORK + thresholds.ROW_WORK_PER_TUPLE * task.train.size(1)
        self._most_queries = min(max(int(budget // query_work), fewest), most)
        fewest, most = lesson_of(task).first_queries
        self._first_queries = min(max(int(thresholds.FIRST_WORK // query_work), fewest), most)
        self._fold: list[FoldRows] = []
        self.queries = self.tuples = self._folds = 0

    def _has_room(self, folds: int) -> bool:
        is_full = self.queries >= self._most_queries or self.tuples >= thresholds.MOST_HELD_OUT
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
                yield rows
        self._fold = [each for each in self._fold if each.left.size(1)]

    def first(self) -> list[Rows]:
        return [*self.more(self._first_queries, self._first_folds)]

    def more(self, count: int, folds: int = thresholds.FOLDS) -> Iterator[Rows]:
        """Of about so many queries, or fewer if that would pass so many folds in all. They come a
        part at a time, so that each may be thinned before the next takes memory."""
        goal = min(self.queries + count, self._most_queries)
        while self.queries < goal and self._has_room(folds):
            if not self._fold:
                self._fold = next(self._next, [])
                if not self._fold:
                    self._most_folds = self._folds
                    break
                self._folds += 1
            left, wanted = sum(x.left.size(1) for x in self._fold), goal - self.queries
            taken = left if left <= 1.5 * wanted else wanted  # A fold that is built is worth using.
            yield from self._take(taken / left)
            if not self._fold and goal - self.queries < min(count, left) / 4:
                break  # No fold is built for a few.
