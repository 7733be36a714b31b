"""A model that was measured on held-out tuples, as the command and its report see it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.cli.output import Metrics
from tgp_top.data import (
    HOLD_OUTS,
    NodeSet,
    Observations,
    Related,
    Task,
    TupleSet,
    cuts_in_time,
    hold_out,
    unnamed,
)
from tgp_top.evaluation.arguments import TestSet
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
        train, test = given.tuples[:, ~gone], given.tuples[:, gone]
        held = HeldOut(graphs, train, test, columns[0], columns[1], fold.related, ids)
        for nodes, marks in dict(zip(fold.nodes, fold.unnamed, strict=True)).items():
            if task.hold_out != "nodes" and marks.any():
                held = held._without(nodes, marks, fold.modes_of(nodes))
        return held

    def _without(self, nodes: NodeSet, marks: Tensor, modes: list[int]) -> "HeldOut":
        """With some nodes of one type numbered last, and out of its graphs and other relations."""
        numbers = marks.argsort(stable=True).argsort()
        train, test = self.train.clone(), self.test.clone()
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

    @property
    def times(self) -> Any:
        return self.test_columns.get("times")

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
        if (times := self.train_columns.get("times")) is not None:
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
    model: TOP
    held: HeldOut
    rivals: dict[str, Ranker]
    tests: list[TestSet]  # one for each mode that was ranked, or one of labels or values
    headings: tuple[str, ...]
    rows: Metrics
    remarks: list[str]
    new_rows: Metrics  # under a first heading that tells which nodes are new
