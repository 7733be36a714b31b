"""A model that was measured on held-out tuples or nodes, as the command and its report see it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.cli.output import Metrics
from tgp_top.data import (
    HOLD_OUTS,
    Nodes,
    NodeSet,
    Observations,
    Related,
    Task,
    TupleSet,
    cuts_in_time,
    hold_out,
    mirror,
    unnamed,
)
from tgp_top.evaluation import evaluate
from tgp_top.evaluation.arguments import TestSet
from tgp_top.io.tuples.mode_names import mode_names
from tgp_top.model.top import TOP
from tgp_top.typing import Ranker

FEWEST_HELD_OUT = 2
#: The titles of the two tables, where there are two.
KNOWN_NODES = "Known nodes, on tuples that were held out"
NEW_NODES = "New nodes, which kept their graphs and lost all their tuples"


class HeldOut(NamedTuple):
    """The rows of a fit in two parts, and all else that the first part may be fitted with."""

    graphs: dict[str, NodeSet]
    train: Tensor
    test: Tensor
    train_columns: dict[str, Any]
    test_columns: dict[str, Any]
    related: Related
    ids: Mapping[str, list[str]] | None

    @staticmethod
    def of(task: Task, given: Any, share: float, ids: Mapping | None = None) -> "HeldOut":
        """Without about that share, as the task holds out. ``given`` is the relation that it was
        made from. The nodes that only the hidden rows name come last, beyond those of ``graphs``.
        """
        if task.events is None:
            # A pair that is listed both ways round may be one fact, so both ways are hidden.
            task = replace(task, mirrored=task.mirrored or task.shared_type)
            _, part = HOLD_OUTS[task.hold_out].parts(task, (1 - share, share))
            fold = hold_out(task, part)
            gone: Any = (TupleSet(fold.train).find(given.tuples) < 0).numpy()
        else:
            times = np.sort(given.columns["times"])
            [cut] = cuts_in_time(times, (1 - share, share))
            gone = given.columns["times"] > times[cut - 1]
            fold = replace(task, observed=Observations(given.tuples[:, ~gone]))
            fold = replace(fold, unnamed=unnamed(task, fold))
        columns = [{name: x[kept] for name, x in given.columns.items()} for kept in (~gone, gone)]
        graphs = {nodes.name: nodes for nodes in fold.nodes}
        train = given.tuples[:, ~gone]
        test = given.tuples[:, gone]
        held = HeldOut(graphs, train, test, columns[0], columns[1], fold.related, ids)
        for nodes, marks in dict(zip(fold.nodes, fold.unnamed, strict=True)).items():
            if task.hold_out != "nodes" and marks.any():
                held = held._without(nodes, marks, fold.modes_of(nodes))
        return held

    def _without(self, nodes: NodeSet, marks: Tensor, modes: list[int]) -> "HeldOut":
        """With some nodes of one type numbered last, and out of its graphs and other relations."""
        numbers = marks.argsort(stable=True).argsort()
        train = self.train.clone()
        test = self.test.clone()
        train[modes] = numbers[train[modes]]
        test[modes] = numbers[test[modes]]
        edge_sets = []
        for each in self.related.edge_sets:
            for row in (row for row in (0, 1) if each.ends[row] == nodes.name):
                each = each[~marks[each.index[row]]]
                each.index[row] = numbers[each.index[row]]
            edge_sets.append(each)
        ids = self.ids
        if ids is not None:
            parts = (compress(ids[nodes.name], kept.tolist()) for kept in (~marks, marks))
            ids = {**ids, nodes.name: [text for part in parts for text in part]}
        return self._replace(
            graphs=self.graphs | {nodes.name: nodes.part(~marks)},
            train=train,
            test=test,
            related=replace(self.related, edge_sets=edge_sets),
            ids=ids,
        )

    @property
    def train_ids(self) -> dict[str, list[str]] | None:
        ids = self.ids
        return None if ids is None else {n: ids[n][: x.num_nodes] for n, x in self.graphs.items()}

    def tested_on(self, kept: Tensor) -> "HeldOut":
        columns = {name: x[kept.numpy()] for name, x in self.test_columns.items()}
        return self._replace(test=self.test[:, kept], test_columns=columns)

    def of_named_nodes(self, node_types: list[str]) -> "HeldOut":
        """Tested only on the tuples that a fit to the first part has all nodes of."""
        sizes = torch.tensor([self.graphs[name].num_nodes for name in node_types])
        return self.tested_on((self.test < sizes[:, None]).all(0))

    @property
    def is_enough(self) -> bool:
        """To fit a model, and to measure it."""
        labels = [x["labels"] for x in (self.train_columns, self.test_columns) if "labels" in x]
        varied = all(len(x.unique()) > 1 for x in labels)
        times = self.train_columns.get("times")
        if times is not None:
            varied &= len(times) >= thresholds.FEWEST_TO_HOLD_OUT and times.min() < times.max()
        return self.test.size(1) >= FEWEST_HELD_OUT and self.train.size(1) > 0 and varied

    @property
    def truth(self) -> dict[str, Tensor]:
        return {
            name: column
            for name, column in self.test_columns.items()
            if name in ("labels", "values")
        }


class Measured(NamedTuple):
    """A model and the simple rules beside it, with their figures on held-out tuples."""

    model: TOP
    held: HeldOut
    rivals: dict[str, Ranker]
    tests: list[TestSet]  # one for each mode that was ranked, or one of labels or values
    headings: tuple[str, ...]
    rows: Metrics
    remarks: list[str]
    new_rows: Metrics  # under a first heading that tells which nodes are new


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
    left = replace(task, observed=Observations(held.train))
    types = Nodes.types(task)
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
    names = mode_names(model.node_types)
    old_nodes = _old_nodes(task, held)
    left = replace(task, observed=Observations(held.train))
    tuples = mirror(held.test, task.symmetric)
    ways = 2 if task.symmetric else 1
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
