"""The bank of a stream, built from its events up to one point after another.

A query reads the latest snapshot that is wholly before its time. Snapshots lie a share of the
events apart, so all of them together cost a few times the last.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import NoneType
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import (
    NODE_SET,
    PAIR,
    RELATED,
    Clock,
    Events,
    KnownTuples,
    NodeSet,
    Observations,
    Queries,
    Record,
    Task,
    TupleSet,
    distinct,
)
from tgp_top.terms.bank import Bank
from tgp_top.terms.events.embedding import Embedding
from tgp_top.terms.events.history import History
from tgp_top.terms.events.shape import SHAPE, Shape
from tgp_top.terms.events.walks import STRONG, Kernels
from tgp_top.terms.interface import Values, Wrapper
from tgp_top.terms.logs import ticks_in
from tgp_top.terms.products.evidence import KernelTerms
from tgp_top.terms.products.layout import FAMILIES
from tgp_top.terms.reasons import Facts, Reason
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.vectors import Step, Vectors

# The kernels that also act on latest events, by the first number of their variant.
_ON_LATEST = {"neighbors": 2, "nearby": 1, "similar": 2}


def _points(fitted: int, most: int) -> list[int]:
    """The numbers of events at which snapshots are taken, up to ``most``. One is ``fitted``."""
    found = [fitted]
    share, least = thresholds.SNAPSHOT_STEP
    while found[0] >= 2 * thresholds.FEWEST_TO_HOLD_OUT:
        step = max(least, share * found[0]) if found[0] > fitted / 2 else math.inf
        found.insert(0, found[0] - int(min(step, found[0] / 2)))
    while found[-1] < most:
        found.append(found[-1] + int(min(max(least, share * found[-1]), found[-1])))
    return [count for count in found if count <= most]


def snapshot_ends(history: History, fitted: int) -> ndarray:
    """Zero, and the events of each snapshot. None parts the events of one time."""
    marks = np.array(_points(fitted, len(history)), np.int64)
    return np.unique(np.r_[0, history.seen(history.time_of(marks - 1), inclusive=True)])


def bare(task: Task) -> Task:
    """What the snapshots keep of a task."""
    none = Observations(task.train[:, :0].clone())
    return replace(task, observed=none, events=None, clock=None, hold_out="tuples", headed=True)


def _stored_task(nodes: list[NodeSet], symmetric: list[int] | None, **parts: Any) -> Task:
    named = {each.name: each for each in nodes}
    pair = (symmetric[0], symmetric[1]) if symmetric else None
    shared = [named[each.name] for each in nodes]
    return Task(shared, held=None, symmetric=pair, mirrored=pair, headed=True, **parts)


BARE_TASK = Record(
    _stored_task,
    {
        "nodes": [NODE_SET],
        "related": RELATED,
        "observed": Record(Observations, {"index": Tensor}),
        "modes": [int],
        "symmetric": PAIR,
        "seed": int,
        "kind": str,
        "units": [float],
        "counts_repeats": bool,
    },
    shared=("extra",),
)


def task_of(events: Events, task: Task, clock: Clock) -> Task:
    """The task with just these events, and with no related edge that is later. Each node type has
    room for their nodes, and then for some that are in nothing, which stand for all later ones."""
    edge_sets = [
        x if x.times is None else x[torch.from_numpy(ticks_in(x, clock) <= events.times[-1])]
        for x in task.related.edge_sets
    ]
    grown = {}
    for nodes in dict.fromkeys(task.nodes):
        size = max(nodes.num_nodes, int(events.index[task.modes_of(nodes)].max()) + 1)
        grown[nodes] = nodes.padded(size + thresholds.SPARE_NODES)
    return replace(
        task,
        nodes=[grown[x] for x in task.nodes],
        related=replace(task.related, edge_sets=edge_sets),
        is_snapshot=True,
        observed=distinct(events, task.kind, task.device, task.counts_repeats),
    )


@dataclass(eq=False)
class Snapshot:
    """Any evidence, built from the first ``count`` events. Its last nodes are in nothing, and stand
    for all that it lacks."""

    bank: Bank
    shape: Shape
    count: int
    embedding: Embedding | None
    known: KnownTuples | None = None  # its distinct tuples, once they were needed

    @staticmethod
    def of(bank: Bank, shape: Shape, events: Events) -> "Snapshot":
        embedding = Embedding.of(events, shape) if shape.is_one_way else None
        return Snapshot(bank, shape, len(events), embedding)

    def _kernels(self, mode: int, turned: bool) -> Iterator[tuple[str, csr_array]]:
        first = self.shape.names.index(self.shape.names[mode])
        for part in (part for part in self.bank.parts if isinstance(part, KernelTerms)):
            for key, (family, own, _, variant) in part.layout.recipes.items():
                if own == first and family in _ON_LATEST and _ON_LATEST[family] == variant[0]:
                    step = Step(part.operators[key][0], turned)  # Each has one sparse factor.
                    title = f"{self.shape.name(mode)}: {FAMILIES[family].title}"
                    yield title, csr_array(step.matrix[::-1], step.shape)

    @cached_property
    def kernels(self) -> Kernels:
        if not self.shape.is_one_way:
            return Kernels([], [])
        answers = [*self._kernels(self.shape.answer, turned=True)]
        return Kernels(answers, [*self._kernels(self.shape.source, turned=False)], self.embedding)


SNAPSHOT = Record(
    Snapshot,
    {
        "bank": Bank,
        "shape": SHAPE,
        "count": int,
        "embedding": (NoneType, Record(Embedding, {"nodes": ndarray, "vectors": ndarray})),
    },
)


@dataclass(eq=False)
class SnapshotTerms(Wrapper):
    """The terms of a snapshot, for all of a stream's nodes."""

    snapshot: Snapshot
    history: History
    task: Task  # without tuples
    sizes: Sequence[int]

    def __post_init__(self) -> None:
        self.inner = self.snapshot.bank
        first, *others = self.inner.columns
        title = "popularity" if self.task.kind == "tuples" else "the regression"
        self.columns = [first._replace(title=title), *others]

    @property
    def known(self) -> KnownTuples:
        if self.snapshot.known is None:
            index = torch.from_numpy(self.history[: self.snapshot.count].index)
            self.snapshot.known = KnownTuples(TupleSet(index.to(self.task.device)).index)
        return self.snapshot.known

    def _inside(self, nodes: Tensor, mode: int) -> Tensor:
        """With a spare node for each that the snapshot lacks. Two such nodes never become one."""
        size = self.inner.sizes[mode]
        spare = size - 2 if mode == self.snapshot.shape.source else size - 1
        return nodes.where(nodes < size - thresholds.SPARE_NODES, spare)

    def _asked(self, queries: Queries) -> Queries:
        rows = [self._inside(row, mode) for mode, row in enumerate(queries.index)]
        return replace(queries, index=torch.stack(rows))

    def cells(self, cells: Queries) -> Values:
        return self.inner.cells(self._asked(cells))

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        mode = queries.mode
        if nodes is not None:
            return self.inner.at(self._asked(queries), self._inside(nodes, mode))
        every = self._inside(torch.arange(self.sizes[mode], device=queries.index.device), mode)
        terms = self.inner.at(self._asked(queries), None)
        return [x if x.size(1) == 1 else x.t().index_select(0, every).t() for x in terms]

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        """The bank's own shortlist, by the places in it. Without graphs it adds nothing."""
        if not self.task.has_side or queries.closed is None:
            return []
        size = self.inner.sizes[queries.mode]
        real = torch.arange(size, device=queries.index.device) < size - thresholds.SPARE_NODES
        length = min(thresholds.SHORTLIST, size)
        asked = self._asked(queries)
        asked.closed = queries.closed.within(size, real)
        asked.tolerance = self.inner.tolerance(queries.mode, length)
        nodes = on_host(self.inner.shortlist(asked, length, self.known))
        kept = nodes >= 0
        values = 1 / (1 + kept.nonzero()[1].astype(np.float32) / 10)
        return [
            Proposal(Vectors(np.r_[0, kept.sum(1).cumsum()], nodes[kept], values), None, STRONG)
        ]

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        """The convex fit follows no event in particular."""
        own = self.known.index
        places = TupleSet(known).find(own)
        return [None] + [
            None if each is None else each.new_zeros(known.size(1)).index_copy_(0, places, each)
            for each in self.inner.credits(self._asked(cell), own)[1:]
        ]

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        inside = self._asked(Queries(torch.from_numpy(facts.known))).index.numpy()
        sizes = [*map(min, facts.sizes, self.inner.sizes)]
        return self.inner.reasons(self._asked(cell), replace(facts, known=inside, sizes=sizes))
