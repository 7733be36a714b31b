"""What a training query may not see."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from tgp_top import _thresholds as limits
from tgp_top.tuning.leaks import without_tuples
from tgp_top.tuning.task import Task
from tgp_top.tuples import TupleSet, mirror
from tgp_top.tuples.split import split_facts


def hold_out(task: Task, index: Tensor) -> Task:
    """The task with these tuples for validation. All holding out goes through here.

    They and their mirror images leave the training tuples, from which link kernels and
    degrees follow, and every graph that is the relation.
    """
    gone = TupleSet(mirror(index, task.mirrored)).find(task.train) >= 0
    rest = replace(task, observed=task.observed[~gone], held=task.observed[gone])
    return without_tuples(rest, index)


def for_tuning(task: Task) -> Task | None:
    """This task if it has validation tuples, or one with some training tuples held out."""
    if task.held is not None:
        return task
    if task.train.size(1) < limits.FEWEST_TO_HOLD_OUT:
        return None
    ratios = 1 - limits.TUNING_SHARE, limits.TUNING_SHARE
    return hold_out(task, split_facts(task.train, task.seed, ratios, task.mirrored)[1])


def folds(task: Task) -> Iterator[Task]:
    """The task with each fold of its tuples held out in turn."""
    parts = split_facts(task.train, task.seed, [1] * limits.FOLDS, task.mirrored)
    return (hold_out(task, part) for part in parts if part.size(1) > 0)
