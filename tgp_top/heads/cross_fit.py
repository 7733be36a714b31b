"""Cross-fitting: each fold's features come from a bank that was built without the fold."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import starmap

from tgp_top import _thresholds as thresholds
from tgp_top.heads.bank import Bank, Layout
from tgp_top.heads.bank_builder import BankBuilder
from tgp_top.heads.bank_plan import query_mode
from tgp_top.heads.sampling import FoldRows
from tgp_top.heads.training_rows import Rows
from tgp_top.routes import fit_route
from tgp_top.routes.options import RouteOptions
from tgp_top.tuning.hold_outs import folds
from tgp_top.tuning.task import Task
from tgp_top.typing import Scorer

Folds = Iterator[tuple[Task, Bank]]


def fold_banks(
    task: Task,
    refit: Callable[[Task], Scorer],
    layout: Layout | None,
    builder: BankBuilder | None = None,
) -> Folds:
    """Each fold with its tuples held out, and the bank that is left."""
    builder = builder or BankBuilder()
    return ((fold, builder.build(fold, refit(fold), layout)) for fold in folds(task))


def exact_refit(options: RouteOptions) -> Callable[[Task], Scorer]:
    return lambda part: fit_route(replace(part, held=None), options, False).scorer


def _query_modes(task: Task) -> list[int]:
    """A knowledge graph is asked for tails and for heads."""
    if task.is_ranking and task.is_knowledge_graph and task.shared_type and not task.symmetric:
        return [*task.shared_type[::-1]]
    return [query_mode(task)]


def fold_rows(task: Task, banks: Folds) -> Iterator[list[FoldRows]]:
    """Each fold's, along each mode that is asked for. It holds no bank that it has given."""
    modes, generator = _query_modes(task), task.generator(1)

    def rows(fold: Task, bank: Bank) -> list[FoldRows]:
        return [FoldRows(fold, bank, mode, generator) for mode in modes]

    return starmap(rows, banks)


class RowSupply:
    """Rows on demand. A fold is built only when the one before has no query left.

    Args:
        task: The whole task.
        bank: Its bank.
        folds: The rows of its folds.
        fold_work: That of refitting the convex fit once.

    Attributes:
        query_work: That of the terms of one query.
        queries: How many queries with an answer have been taken.
        tuples: How many held-out tuples those have.
    """

    def __init__(
        self, task: Task, bank: Bank, folds: Iterator[list[FoldRows]], fold_work: float
    ) -> None:
        self._next = folds
        fold_work += thresholds.ENTRY_WORK * bank.rules.effort if bank.rules else 0
        self._first_folds, self._most_folds = (
            min(thresholds.FOLDS, max(1, int(work // max(1, fold_work))))
            for work in thresholds.REFIT_WORK
        )
        (fewest, most), query = thresholds.QUERIES, (query_mode(task), thresholds.SHORTLIST)
        self.query_work = bank.as_sum.work(*query, bank.as_sum.tolerance(*query))
        budget = thresholds.ROW_WORK + thresholds.ROW_WORK_PER_TUPLE * task.train.size(1)
        self._most_queries = min(max(int(budget // max(1, self.query_work)), fewest), most)
        self._fold: list[FoldRows] = []
        self.queries = self.tuples = self._folds = 0

    def _has_room(self, folds: int) -> bool:
        is_full = self.queries >= self._most_queries or self.tuples >= thresholds.MOST_HELD_OUT
        return not is_full and (bool(self._fold) or self._folds < min(folds, self._most_folds))

    @property
    def is_spent(self) -> bool:
        return not self._has_room(thresholds.FOLDS)

    def _take(self, share: float) -> list[Rows]:
        """That share of the queries that the fold has left along each mode."""
        parts = []
        for each in self._fold:
            count = max(1, round(share * each.left.size(1)))
            parts.append(rows := each.take(count))
            self.queries += count
            self.tuples += each.count_tuples(rows)
        self._fold = [each for each in self._fold if each.left.size(1)]
        return parts

    def first(self) -> list[Rows]:
        return self.more(thresholds.QUERIES[0], self._first_folds)

    def more(self, count: int, folds: int = thresholds.FOLDS) -> list[Rows]:
        """Of about so many queries, or fewer if that would pass so many folds in all."""
        parts, goal = [], min(self.queries + count, self._most_queries)
        while self.queries < goal and self._has_room(folds):
            if not self._fold:
                self._fold = next(self._next, [])
                if not self._fold:
                    self._most_folds = self._folds
                    break
                self._folds += 1
            left, wanted = sum(x.left.size(1) for x in self._fold), goal - self.queries
            taken = left if left <= 1.5 * wanted else wanted  # A fold that is built is worth using.
            parts += self._take(taken / left)
            if not self._fold and goal - self.queries < min(count, left) / 4:
                break  # No fold is built for a few.
        return parts
