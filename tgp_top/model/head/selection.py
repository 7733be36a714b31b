"""Which of a bank's features a head uses, as validation tuples choose them."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import Task
from tgp_top.model.head.function import Head
from tgp_top.model.head.problem import HeadProblem, objective_of
from tgp_top.solvers import improves
from tgp_top.terms import Column, FoldRows, Rows, Terms, query_mode


def restricted(
    problem: HeadProblem, columns: Sequence[Column], used: Collection[str]
) -> HeadProblem:
    """With the inputs of all other families at zero."""
    head = problem.head
    kept = head.source.new_tensor([{*x.families} <= {*used} for x in columns]).bool()
    kept = kept[head.source]
    head = replace(head, spread=head.spread.where(kept, torch.inf))
    return problem._replace(head=head, inputs=problem.inputs * kept)


def _pooled(rows: Rows, scores: Tensor) -> Tensor:
    """Each true row's precision plus its AUC, among the rows of all queries."""
    order = scores.argsort(descending=True, stable=True)
    weights, true = rows.weights[order].cpu().double(), (rows.targets[order] > 0).cpu()
    right, wrong = ((weights * kept).cumsum(0) for kept in (true, ~true))
    each = right / (right + wrong) + 1 - wrong / wrong[-1].clamp(min=1)
    return each[order.argsort().cpu()][rows.targets.cpu() > 0]


class Judge:
    """Measures heads on the rows of the validation tuples. It never fits one to those."""

    def __init__(self, task: Task, terms: Terms) -> None:
        source = FoldRows(task, terms, query_mode(task), task.generator(2))
        [rows] = source.take(thresholds.QUERIES[0])
        self._task, self._columns, self._objective = task, terms.columns, objective_of(rows, task)
        self._rows = rows

    @staticmethod
    def of(task: Task, terms: Terms) -> "Judge | None":
        """``None`` unless enough validation tuples have only nodes that a training tuple has."""
        if task.held is None:
            return None
        old = [task.explored(n)[row] for n, row in zip(task.nodes, task.held.index, strict=True)]
        held = task.held[torch.stack(old).all(0)]
        enough = len(held) >= thresholds.FEWEST_TO_SELECT
        return Judge(replace(task, held=held), terms) if enough else None

    def __call__(self, head: Head) -> Tensor:
        """The quality of each query or tuple; higher is better."""
        scores, task = head(self._rows.features), self._task
        if task.kind == "tuples" and not task.is_ranking:
            return _pooled(self._rows, scores)
        return self._objective.quality(scores)

    def choose(self, problem: HeadProblem, whole: Head, prior: float) -> list[str] | None:
        """The families to use, or ``None`` unless some clearly beat the ``whole`` head.

        They are ordered by how well each does alone, and the first few of that order are tried.
        """

        def quality(used: list[str]) -> Tensor:
            return self(restricted(problem, self._columns, used).fit_linear(prior)[0])

        names = sorted({name for column in self._columns for name in column.families})
        alone = {name: quality([name]) for name in names}
        names.sort(key=lambda name: -float(alone[name].mean()))
        counts = [count for count in (1, 2, 4) if count < len(names)]
        found = {n: alone[names[0]] if n == 1 else quality(names[:n]) for n in counts}
        best = max(found, key=lambda count: float(found[count].mean()), default=None)
        return names[:best] if best and improves(found[best], self(whole)) else None
