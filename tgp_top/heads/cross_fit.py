"""Cross-fitting: each fold's features come from a bank that was built without the fold."""

import math
from collections.abc import Callable, Collection

from tgp_top.heads.bank import Bank
from tgp_top.heads.bank_plan import BankPlan
from tgp_top.heads.rows import Rows, fold_rows
from tgp_top.routes.base import Fit
from tgp_top.tuning.hold_outs import folds
from tgp_top.tuning.task import Task

FOLDS = 10
# The work that the rows may take: a base, a part for each tuple, and a limit. A unit is one
# entry of a sparse product, so the model follows from the problem and not from a clock.
_WORK, _WORK_PER_TUPLE, _MAX_WORK = 4e10, 5e5, 4e11
# Folds are run until they have held out this many tuples.
_ENOUGH_TUPLES = 30_000
# The unknown cells to draw: so many for each tuple, within limits.
_ROWS_PER_TUPLE, _ROWS = 4, (100_000, 600_000)
# A query of a bank costs at least this much for each node, and a head needs this many queries.
_WORK_PER_NODE, _FEWEST_QUERIES = 1500, 500


def budget(task: Task) -> float:
    return min(_MAX_WORK, _WORK + _WORK_PER_TUPLE * task.train.size(1))


def affordable(task: Task) -> bool:
    """Whether the budget gives enough queries to learn a head from."""
    return budget(task) >= _FEWEST_QUERIES * _WORK_PER_NODE * max(task.sizes)


def fold_count(task: Task) -> int:
    return min(FOLDS, math.ceil(_ENOUGH_TUPLES * FOLDS / task.train.size(1)))


def plan_bank(task: Task, families: Collection[str]) -> BankPlan:
    """No family may take over half the budget to build, in all the folds together."""
    return BankPlan(task, families, budget(task) / (fold_count(task) + 1) / 2)


def cross_fitted_rows(
    task: Task, fit: Fit, plan: BankPlan, bank: Bank, tick: Callable[[float], object]
) -> Rows:
    assert fit.refit is not None
    count = max(1, min(fold_count(task), int(budget(task) // max(1, fit.refit_work))))
    # Along the largest mode, a fold has the fewest queries.
    mode = max(
        task.modes if task.is_ranking else range(len(task.sizes)), key=lambda j: (task.sizes[j], j)
    )
    queries = max(_FEWEST_QUERIES / 2, budget(task) / bank.query_work(mode))
    cells = max(_ROWS[0], min(_ROWS[1], _ROWS_PER_TUPLE * task.train.size(1)))
    generator, parts = task.generator(), []
    for _, fold in zip(range(count), folds(task), strict=False):
        parts.append(
            fold_rows(
                fold,
                plan.build(fold, fit.refit(fold)),
                mode,
                int(queries / count),
                cells // count,
                generator,
                lambda share: tick(share / count),
            )
        )
    return Rows.join(parts)
