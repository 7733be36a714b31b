"""What validation tuples say of a head: which terms it uses, and whether it stays.

They choose among heads, and teach none.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from tgp_top import _thresholds as thresholds
from tgp_top.data import Nodes, NodeSet, Task
from tgp_top.evaluation.validation import ranking_metrics
from tgp_top.model.head.problem import HeadProblem, objective_of
from tgp_top.model.head.scorer import Head
from tgp_top.solvers import improves
from tgp_top.terms import DEGREES, Column, FoldRows, Rows, Scorer, Terms, query_mode


def _new_nodes(task: Task) -> Iterator[tuple[NodeSet, Tensor, bool]]:
    """Each type's marks of its new nodes, and whether validation tuples have a good share."""
    assert task.val is not None
    for nodes in Nodes.types(task):
        new = ~task.explored(nodes)
        asked = new[task.val[task.modes_of(nodes)].unique()].sum()
        enough = max(thresholds.FEWEST_TO_HOLD_OUT, thresholds.ASKED_SHARE * int(new.sum()))
        yield nodes, new, bool(asked >= enough)


def asks_about_new_nodes(task: Task) -> bool:
    return task.val is not None and any(asked for _, _, asked in _new_nodes(task))


class _AsAsked:
    """Ranks last the new nodes of a type that is not asked about. All their cells would count as
    wrong, which would favour whatever scores them lowest."""

    def __init__(self, task: Task, scorer: Scorer) -> None:
        self._scorer = scorer
        unasked = {nodes: new for nodes, new, asked in _new_nodes(task) if not asked}
        self._last = [unasked.get(nodes) for nodes in task.nodes]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        scores = self._scorer.score_all(index, mode)
        last = self._last[mode]
        return scores if last is None else scores.masked_fill(last, torch.finfo(scores.dtype).min)


def _qualities(task: Task, scorer: Scorer) -> Tensor:
    """Some measures of each validation query or tuple, ``[k, V]``; higher is better."""
    assert task.held is not None
    targets = task.held.targets
    if targets is None:
        modes = list(task.shared_type or ()) if task.is_knowledge_graph else task.modes
        precision, auc = ranking_metrics(replace(task, modes=modes), _AsAsked(task, scorer))
        return torch.stack([precision + auc, precision])
    scores = scorer.score(task.held.index)
    if scorer.calibration is None:
        return -((scores - targets) / task.units[1]).square()[None]
    logits = scores * scorer.calibration[0] + scorer.calibration[1]
    return -binary_cross_entropy_with_logits(logits, targets, reduction="none")[None]


def loses(task: Task, scorer: Scorer, rival: Scorer) -> bool:
    """Whether the validation tuples, if there are any, prefer the rival."""
    if task.held is None:
        return False
    own = _qualities(task, scorer)
    other = _qualities(task, rival)
    if task.kind == "tuples" and not task.is_ranking:
        # These measures leave out what such a head does best, which is to compare queries.
        return improves(other[0], own[0])
    return bool((other.mean(1) > own.mean(1)).any())


def restricted(
    problem: HeadProblem, columns: Sequence[Column], used: Collection[str]
) -> HeadProblem:
    """With the inputs of all other families at zero."""
    head = problem.head
    kept = head.source.new_tensor([{*x.families} <= {*used} for x in columns]).bool()
    kept = kept[head.source]
    head = replace(head, spread=head.spread.where(kept, torch.inf))
    return replace(problem, head=head, inputs=problem.inputs * kept)


def _pooled(rows: Rows, scores: Tensor) -> Tensor:
    """Each true row's precision plus its AUC, among the rows of all queries."""
    order = scores.argsort(descending=True, stable=True)
    weights = rows.weights[order].cpu().double()
    true = (rows.targets[order] > 0).cpu()
    right, wrong = ((weights * kept).cumsum(0) for kept in (true, ~true))
    each = right / (right + wrong) + 1 - wrong / wrong[-1].clamp(min=1)
    return each[order.argsort().cpu()][rows.targets.cpu() > 0]


class Judge:
    """Measures heads on the rows of the validation tuples. It never fits one to those."""

    def __init__(self, task: Task, terms: Terms) -> None:
        source = FoldRows(task, terms, query_mode(task), task.draws(2))
        [rows] = source.take(thresholds.QUERIES[0])
        self._is_pooled = task.kind == "tuples" and not task.is_ranking
        self._columns = terms.columns
        self._objective = objective_of(rows, task)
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
        scores = head(self._rows.features)
        if self._is_pooled:
            return _pooled(self._rows, scores)
        return self._objective.quality(scores)

    def choose(self, problem: HeadProblem, whole: Head, prior: float) -> list[str] | None:
        """The families to use, or ``None`` unless some can replace the ``whole`` head.

        They are ordered by how well each does alone, and the first few of that order are tried.
        """

        def quality(used: list[str]) -> Tensor:
            return self(restricted(problem, self._columns, used).fit_linear(prior)[0])

        names = sorted({name for column in self._columns for name in column.families})
        alone = {name: quality([name]) for name in names}
        names.sort(key=lambda name: -float(alone[name].mean()))
        usual = self(whole)
        # Across queries, the others could only add what the folds and the question do not share.
        if self._is_pooled and alone[names[0]].mean() > usual.mean() - thresholds.SLIGHT_GAP:
            return names[:1]
        # To drop only the degrees would gain little, and rule out a network, which needs them.
        counts = [count for count in (1, 2, 4) if {*names[count:]} - {DEGREES}]
        found = {n: alone[names[0]] if n == 1 else quality(names[:n]) for n in counts}
        best = max(found, key=lambda count: float(found[count].mean()), default=None)
        return names[:best] if best and improves(found[best], usual) else None
