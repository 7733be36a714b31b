"""A model that was measured on held-out tuples, as the command and its report see it."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.cli.output import Metrics
from tgp_top.estimators import TOP
from tgp_top.graphs.related import Related
from tgp_top.tuning.hold_outs import hold_out
from tgp_top.tuning.task import Task
from tgp_top.tuples import TupleSet
from tgp_top.tuples.split import cuts_in_time
from tgp_top.typing import Graphs, Ranker

FEWEST_HELD_OUT = 2
#: The titles of the two tables, where there are two.
KNOWN_NODES = "Known nodes, on tuples that were held out"
NEW_NODES = "New nodes, which kept their graphs and lost all their tuples"


class HeldOut(NamedTuple):
    graphs: Graphs  # those that are left to train on
    train: Tensor
    test: Tensor
    train_columns: dict[str, Any]
    test_columns: dict[str, Any]
    related: Related  # what is left of the other relations

    @staticmethod
    def of(task: Task, given: Any, part: Tensor) -> "HeldOut":
        """Without a part of the task's tuples. ``given`` is the relation that it was made from.

        The graphs are the very object that was given, unless one of them is the relation.
        """
        fold, tuples = hold_out(task, part), given.tuples
        assert fold.val is not None
        graphs = {nodes.name: nodes for nodes in fold.nodes} if task.overlaps else given.graphs
        gone = TupleSet(fold.val).find(tuples) >= 0
        columns = [{name: x[kept] for name, x in given.columns.items()} for kept in (~gone, gone)]
        return HeldOut(
            graphs, tuples[:, ~gone], tuples[:, gone], columns[0], columns[1], fold.related
        )

    @staticmethod
    def latest(task: Task, given: Any, share: float) -> "HeldOut":
        """Without about that share of the events, which are later than the rest."""
        times = np.sort(given.columns["times"])
        [cut] = cuts_in_time(times, (1 - share, share))
        gone = given.columns["times"] > times[cut - 1]
        columns = [{name: x[kept] for name, x in given.columns.items()} for kept in (~gone, gone)]
        tuples = given.tuples[:, ~gone], given.tuples[:, gone]
        return HeldOut(given.graphs, *tuples, columns[0], columns[1], task.related)

    @property
    def times(self) -> Any:
        return self.test_columns.get("times")

    def tested_on(self, kept: Tensor) -> "HeldOut":
        columns = {name: x[kept] for name, x in self.test_columns.items()}
        return self._replace(test=self.test[:, kept], test_columns=columns)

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
    modes: list[int]  # those that were ranked
    headings: tuple[str, ...]
    rows: Metrics
    remarks: list[str]
    new_rows: Metrics  # under a first heading that tells which nodes are new
