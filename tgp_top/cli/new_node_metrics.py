"""Measuring a model on nodes that keep their graphs and have lost all their tuples."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tgp_top.cli.measured import HeldOut
from tgp_top.data import Nodes, Observations, Task, mirror
from tgp_top.evaluation import evaluate
from tgp_top.io.tuples.mode_names import mode_names
from tgp_top.model.top import TOP

_FEWEST_TUPLES = 10


class OnSomeNodes(NamedTuple):
    """A model that is asked only about some nodes of each mode, which are numbered anew."""

    model: Any
    nodes: Sequence[Tensor]

    def _cells(self, index: Tensor) -> Tensor:
        rows = zip(self.nodes, index.to(self.nodes[0].device), strict=True)
        return torch.stack([nodes[row] for nodes, row in rows])

    def score(self, index: Tensor) -> Tensor:
        return self.model.score(self._cells(index))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return self.model.score_all(self._cells(index), mode)[:, self.nodes[mode]]


def _old_nodes(task: Task, held: HeldOut) -> dict[int, Tensor]:
    """For each mode that can have new nodes, marks those that still have a tuple."""
    left, types = replace(task, observed=Observations(held.train)), Nodes.types(task)
    return {j: left.explored(nodes) for j, nodes in enumerate(task.nodes) if nodes in types}


def of_old_nodes(task: Task, held: HeldOut) -> Tensor:
    """Marks the held-out tuples that have no new node."""
    return torch.stack([old[held.test[j]] for j, old in _old_nodes(task, held).items()]).all(0)


def _patterns(
    task: Task, names: Sequence[str], modes: list[int]
) -> Iterator[tuple[str, list[int]]]:
    """Each of some modes alone, and then all of them."""
    yield from ((names[j], [j]) for j in modes if j not in (task.symmetric or ())[1:])
    if len(modes) > 1:
        yield "both" if len(modes) == 2 else "all", modes


def new_node_rows(
    task: Task, held: HeldOut, rivals: Mapping[str, Any], ranked: Sequence[int], max_queries: int
) -> Iterator[tuple[tuple[str, ...], dict[str, float]]]:
    """The metrics over the cells of each pattern of new and old nodes, with their labels."""
    model: TOP = rivals["TOP"]
    names, old_nodes = mode_names(model.node_types), _old_nodes(task, held)
    left = replace(task, observed=Observations(held.train))
    tuples, ways = mirror(held.test, task.symmetric), 2 if task.symmetric else 1
    for label, modes in _patterns(task, names, [*old_nodes]):
        marks = [left.explored(nodes) for nodes in task.nodes]
        for j in modes:
            marks[j] = task.explored(task.nodes[j]) & ~marks[j]
        inside = torch.stack([each[row] for each, row in zip(marks, tuples, strict=True)]).all(0)
        truth = {kind: torch.cat([x] * ways)[inside] for kind, x in held.truth.items()}
        if inside.sum() < _FEWEST_TUPLES or any(len(x.unique()) < 2 for x in truth.values()):
            continue
        numbers = [each.cumsum(0) - 1 for each in marks]
        test = torch.stack([x[row] for x, row in zip(numbers, tuples[:, inside], strict=True)])
        nodes = [each.nonzero()[:, 0].to(model.known.device) for each in marks]
        asked: dict[tuple[str, ...], Any] = {(): truth}
        if not truth:
            ranking = {"ks": (1, 10), "max_queries": max_queries}
            asked = {(names[j],): {"mode": j, **ranking} for j in ranked if len(nodes[j]) > 1}
        for (labels, keywords), (name, rival) in product(asked.items(), rivals.items()):
            yield (label, *labels, name), evaluate(OnSomeNodes(rival, nodes), test, **keywords)
