"""What the peers share: checked graphs, scores from embeddings, and rounds of gradient descent."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from benchmarks.peers.tuning import Fitted, Settings, Training, tuned
from benchmarks.problems.case import Case
from tgp_top.baselines.tucker import take_steps
from tgp_top.data.checking import make_task
from tgp_top.data.task import Task

Queries = Callable[[Tensor], Tensor]
_STEPS_A_ROUND, _ROUNDS = 10, 30


def task_of(case: Case) -> Task:
    """The graph of each node type, and the training tuples. The second mode is the ranked one."""
    return make_task(case.graphs, case.train, None, 1, case.node_types, None, case.seed, None)


def partner(task: Task) -> int:
    """The largest given mode: what a two-graph method pairs with the ranked one."""
    given = (j for j in range(len(task.sizes)) if j != task.modes[0])
    return max(given, key=task.sizes.__getitem__)


def dot_products(queries: Queries, candidates: Tensor, mode: int) -> Fitted:
    """Scores the nodes ``[n, d]`` of ``mode`` by their products with each query's vector."""

    def score_all(index: Tensor, asked: int) -> Tensor:
        if asked != mode:
            raise ValueError(f"this peer was trained to rank mode {mode}")
        return queries(index) @ candidates.t()

    return Fitted(lambda index: (queries(index) * candidates[index[mode]]).sum(1), score_all)


def summed(tables: Sequence[Tensor], mode: int) -> Queries:
    """A query's vector is the sum of its nodes' rows in their modes' tables."""

    def queries(index: Tensor) -> Tensor:
        rows = [table.index_select(0, index[j]) for j, table in enumerate(tables) if j != mode]
        return sum(rows[1:], rows[0])

    return queries


def descend(
    optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor], frozen: Callable[[], Fitted]
) -> Iterator[Fitted]:
    for _ in range(_ROUNDS):
        take_steps(optimizer, loss, _STEPS_A_ROUND)
        with torch.no_grad():
            model = frozen()
        yield model


def tuned_with_graphs(
    train: Training,
    case: Case,
    start: Settings,
    ladders: Mapping[str, Sequence[Any]],
    **budget: int,
) -> Fitted:
    """Also chooses how many neighbours a dense similarity's graph has, if there is one."""
    dense = any(nodes.similarities for nodes in task_of(case).nodes)
    ladders = {**ladders, "neighbors": (3, 5, 10, 20)} if dense else ladders
    return tuned(train, case, {**start, "neighbors": 5}, ladders, **budget)
