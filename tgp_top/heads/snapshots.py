"""The bank of a stream, built from its events up to one point after another.

A query reads the latest snapshot that is wholly before its time. Snapshots lie a share of the
events apart, so all of them together cost a few times the last.
"""

import math
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array

from tgp_top import _thresholds as thresholds
from tgp_top.events.embedding import Embedding
from tgp_top.events.event_walks import Kernels
from tgp_top.events.history import History
from tgp_top.events.shape import Shape
from tgp_top.heads.bank import Bank, Layout
from tgp_top.heads.bank_builder import FAMILIES, BankBuilder
from tgp_top.heads.cross_fit import exact_refit
from tgp_top.paths.rules import Rules
from tgp_top.routes.options import RouteOptions
from tgp_top.terms.vectors import Step
from tgp_top.tuning.task import Task
from tgp_top.tuples.candidates import NodePopularity
from tgp_top.tuples.events import Events
from tgp_top.tuples.observations import Observations, distinct
from tgp_top.typing import Settings

# The kernels that also act on latest events, by the first number of their variant.
_ON_LATEST = {"neighbors": 2, "nearby": 1, "similar": 2}
_LOCK = threading.RLock()


def points(fitted: int, most: int) -> list[int]:
    """The numbers of events at which snapshots are taken, up to ``most``. One is ``fitted``."""
    found, (share, least) = [fitted], thresholds.SNAPSHOT_STEP
    while found[0] >= 2 * thresholds.FEWEST_TO_HOLD_OUT:
        step = max(least, share * found[0]) if found[0] > fitted / 2 else math.inf
        found.insert(0, found[0] - int(min(step, found[0] / 2)))
    while found[-1] < most:
        found.append(found[-1] + int(min(max(least, share * found[-1]), found[-1])))
    return [count for count in found if count <= most]


def bare(task: Task) -> Task:
    """What the snapshots keep of a task."""
    none = Observations(task.train[:, :0].clone())
    return replace(task, observed=none, events=None, clock=None, hold_out="tuples", headed=True)


def task_of(events: Events, task: Task) -> Task:
    """The task with just these events. Each node type has room for their nodes, and then for some
    that are in nothing, which stand for all later ones."""
    grown = {}
    for nodes in dict.fromkeys(task.nodes):
        size = max(nodes.num_nodes, int(events.index[task.modes_of(nodes)].max()) + 1)
        grown[nodes] = nodes.padded(size + thresholds.SPARE_NODES)
    return replace(
        task,
        nodes=[grown[x] for x in task.nodes],
        observed=distinct(events, task.kind, task.device, task.counts_repeats),
    )


@dataclass(eq=False)
class Snapshot:
    bank: Bank
    shape: Shape
    count: int  # of its events
    embedding: Embedding | None

    @staticmethod
    def of(bank: Bank, shape: Shape, events: Events) -> "Snapshot":
        embedding = Embedding.of(events, shape) if shape.is_one_way else None
        return Snapshot(bank, shape, len(events), embedding)

    def _kernels(self, mode: int, turned: bool) -> list[tuple[str, csr_array]]:
        first, found = self.shape.names.index(self.shape.names[mode]), []
        for key, (family, own, _, variant) in self.bank.recipes.items():
            if own == first and family in _ON_LATEST and _ON_LATEST[family] == variant[0]:
                step = Step(self.bank.operators[key][0], turned)  # Each has one sparse factor.
                title = f"{self.shape.name(mode)}: {FAMILIES[family].title}"
                found.append((title, csr_array(step.matrix[::-1], step.shape)))
        return found

    @cached_property
    def kernels(self) -> Kernels:
        if not self.shape.is_one_way:
            return Kernels([], [])
        answers = self._kernels(self.shape.answer, turned=True)
        return Kernels(answers, self._kernels(self.shape.source, turned=False), self.embedding)

    @cached_property
    def popularity(self) -> list[NodePopularity]:
        rows = self.bank.supports["known"].index
        return [NodePopularity(row, size) for row, size in zip(rows, self.bank.sizes, strict=True)]

    def inside(self, cells: torch.Tensor) -> torch.Tensor:
        """With a spare node for each that it lacks. Two such nodes never become one."""
        spare = [n - 1 - (j == self.shape.source) for j, n in enumerate(self.bank.sizes)]
        first = cells.new_tensor(self.bank.sizes)[:, None] - thresholds.SPARE_NODES
        return cells.where(cells < first, cells.new_tensor(spare)[:, None])


@dataclass(eq=False)
class Snapshots:
    """Each is built when it is first read, and a few are kept."""

    task: Task  # the graphs and the other relations, with no tuple
    shape: Shape
    settings: Settings  # of the convex fit
    layout: Layout
    rules: Rules | None
    fitted: int  # the number of events at the fit
    built: dict[int, Snapshot] = field(default_factory=dict)  # by their numbers of events

    @staticmethod
    def like(one: Snapshot, task: Task, settings: Settings, fitted: int) -> "Snapshots":
        """With the terms and the rules of one that is built."""
        assert one.bank.layout is not None
        terms = one.bank.layout, one.bank.rules
        return Snapshots(task, one.shape, settings, *terms, fitted, {one.count: one})

    @staticmethod
    def ends_of(history: History, fitted: int) -> ndarray:
        """Zero, and the events of each snapshot. None parts the events of one time."""
        marks = np.array(points(fitted, len(history)), np.int64)
        return np.unique(np.r_[0, history.seen(history.time_of(marks - 1), inclusive=True)])

    def ends(self, history: History) -> ndarray:
        return self.ends_of(history, self.fitted)

    def of(self, history: History, count: int) -> Snapshot:
        with _LOCK:
            if (found := self.built.pop(count, None)) is None:
                task = task_of(events := history[:count], self.task)
                base = exact_refit(RouteOptions().repeating(self.settings))(task)
                bank = BankBuilder(self.rules).build(task, base, self.layout)
                found = Snapshot.of(bank, self.shape, events)
            self.built[count] = found
            while len(self.built) > thresholds.KEPT_SNAPSHOTS:
                del self.built[next(iter(self.built))]
        return found

    def before(self, count: int) -> "Snapshots":
        """For a history that has only so many first events in common with theirs."""
        return replace(self, built={n: x for n, x in [*self.built.items()] if n <= count})
