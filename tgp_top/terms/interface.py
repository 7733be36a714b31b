"""What every kind of evidence implements: a recipe, and the terms that it builds."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import block_cells
from tgp_top.data import KnownTuples, Queries, Stored, Task, TupleSet, queries_of
from tgp_top.terms.reasons import Facts, Reason
from tgp_top.terms.shortlist import Proposal, pick
from tgp_top.terms.vectors import sparse_batch
from tgp_top.typing import ConvexScorer

# A dense block has about this many numbers, and between these numbers of queries.
_BLOCK_CELLS = 2**25
_WIDTHS = (4, 128)
# Compiled loops and torch take turns, so that their threads do not compete: so many cells a turn.
_TURN_CELLS = 2**19

#: A tensor for each term, or one tensor with a row for each.
Values: TypeAlias = Tensor | Sequence[Tensor]


class Column(NamedTuple):
    """What a head and an explanation need to know of one term."""

    title: str  # in an explanation; a term with none counts as "everything else"
    families: Collection[str] = ()  # validation tuples keep the term only if they keep all these
    is_amount: bool = True  # whether the head reads its logarithm
    #: How far off the term is that has this one's value at a symmetric tuple's mirror image. Only
    #: the first of the two says so. The head reads the smaller value and then the larger.
    twin: int = 0
    categories: int = 0  # if not 0, the term is the number of one of so many
    group: Hashable = None  # of the terms that one `Proposal` stands for
    #: For a term between a tuple's two nodes, what its reasons are: its `"own"`, paths of known
    #: `"links"`, the nodes' `"likeness"`, or only its `"title"`. Those of other terms are the
    #: credited tuples.
    reasons: str | None = None
    usual: float = 0.0  # the value at which it says nothing
    label: str = ""  # among features, in place of its title

    @property
    def name(self) -> str:
        return self.label or self.title


def distinct_names(names: Iterable[str]) -> list[str]:
    """The second of two equal names gets ``(2)``."""
    counts = Counter[str]()
    found = []
    for name in names:
        counts[name] += 1
        found.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return found


class Cost(NamedTuple):
    """What one query takes."""

    work: float = 0.0
    entries: float = 0.0  # of sparse vectors; 0 where dense blocks are the better way
    room: int = 0  # the numbers that it holds in a dense block
    columns: int = 0  # the terms at each cell

    @staticmethod
    def of_all(costs: Iterable["Cost"]) -> "Cost":
        return Cost._make(map(sum, zip(*costs, strict=True)))


class Terms(Stored, ABC):
    """Some numbers about any cell. Only :meth:`cells` has to be written: the other methods are
    there to be quicker, to propose candidates and to explain. Threads may share it.

    Attributes:
        sizes: The nodes of each mode.
        columns: One for each term.
    """

    sizes: Sequence[int]
    columns: Sequence[Column]

    @abstractmethod
    def cells(self, cells: Queries) -> Values:
        """Each term ``[M]`` at some whole tuples."""

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        """Each term at some ``nodes [B, m]`` of each query, or at all, in a shape that broadcasts
        to that. At a node of -1 it may be any finite number."""
        cells = queries.completed(nodes, self.sizes[queries.mode])
        return [term.reshape(len(queries), -1) for term in self.cells(cells)]

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        """What it proposes for their shortlists. If those are picked from sparse rows, nothing
        should take a pass over all nodes."""
        return ()

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        """Of a query with so many cells."""
        return Cost(room=2 * len(self.columns) * self.sizes[mode], columns=len(self.columns))

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        """For each term at one cell, the fraction ``[N]`` of it that each known tuple gives."""
        return [None] * len(self.columns)

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        """Its own sentences about one cell."""
        return []

    @property
    def build_work(self) -> float:
        """That of building it for one fold, where this limits the folds."""
        return 0.0

    @property
    def most_folds(self) -> int:
        """From which a head over them may learn."""
        return thresholds.FOLDS

    @property
    def past(self) -> KnownTuples | None:
        """The model's tuples, if these terms keep them."""
        return None

    def prices(self, mode: int) -> dict[tuple[int, ...], float]:
        """The groups of columns that :meth:`only` can leave out, each with its work a query."""
        return {}

    def only(self, kept: Sequence[bool]) -> "tuple[Terms, Evidence]":
        """With some of its columns, and the evidence that builds those."""
        raise NotImplementedError

    def shortlist(
        self, queries: Queries, length: int, known: KnownTuples, weights: Mapping | None = None
    ) -> Tensor:
        """The likeliest open nodes ``[B, m]`` of a batch of queries, padded with -1. ``weights``
        has one for each group of columns."""
        is_sparse = self.cost(queries.mode, length, queries.tolerance).entries > 0
        proposals = self.candidates(queries, is_sparse)
        popularity = known.popularity(queries.mode, self.sizes[queries.mode])
        return pick(proposals, weights or {}, queries, length, popularity, is_sparse)

    def apply(self, function: Callable[[Values], Tensor], queries: Queries) -> Tensor:
        """A function of the terms at each cell of a batch of fibres, ``[B, n_mode]``."""
        return function([term.t() for term in self.at(queries, None)]).t()  # as blocks lie

    def batch_size(self, queries: Queries, count: int | None = None) -> int:
        """How many to take at once, with so many cells each, or with all."""
        device = queries.index.device
        cost = self.cost(queries.mode, count or self.sizes[queries.mode], queries.tolerance)
        if count and cost.entries:
            size = min(sparse_batch(cost.entries), max(1, _TURN_CELLS // count))
            return size * torch.get_num_threads()
        return block_width(cost.room, device)

    def batches(self, queries: Queries, size: int) -> Iterable[Tensor]:
        """The places of the queries, in batches of at most this size."""
        return torch.arange(len(queries), device=queries.index.device).split(size)

    def in_batches(self, queries: Queries, size: int, work: Callable[[Queries], Tensor]) -> Tensor:
        """A row for each of at least one query."""
        out = None
        for rows in self.batches(queries, size):
            found = work(queries[rows])
            if out is None:
                out = found.new_empty(len(queries), *found.shape[1:])
            out[rows] = found
        assert out is not None
        return out

    def tolerance(self, mode: int, count: int, enough: float | None = None) -> float:
        """Zero, unless exact terms take more than ``enough`` work and sparse vectors can help."""
        if self.cost(mode, count).work <= (enough or thresholds.EXACT_QUERY_WORK):
            return 0.0
        return thresholds.TOLERANCE if self.cost(mode, count, thresholds.TOLERANCE).entries else 0.0

    def grouped(self, index: Tensor) -> tuple[int, TupleSet]:
        """The mode along which some cells cost least, and their queries."""
        found = [queries_of(index, mode) for mode in range(len(index))]
        work = [len(each) * self.cost(j, self.sizes[j]).work for j, each in enumerate(found)]
        # Each mode has its own preparations, so calls that are much alike should take the same.
        mode = max(j for j, each in enumerate(work) if each <= 1.5 * min(work))
        return mode, found[mode]


def block_width(room: int, device: torch.device) -> int:
    """The queries of a dense block, if each holds so many numbers."""
    fitting = block_cells(_BLOCK_CELLS, device) // max(1, room)
    return max(_WIDTHS[0], min(_WIDTHS[1], fitting // 16 * 16 or fitting))


def features(columns: Sequence[Column], values: Values) -> Tensor:
    """What a head reads, ``[F, ...]``: the terms in one tensor, with twins in order."""
    rows = list(values)
    for first, column in enumerate(columns):
        if column.twin:
            one = rows[first]
            other = rows[first + column.twin]
            rows[first] = one.minimum(other)
            rows[first + column.twin] = one.maximum(other)
    return torch.stack(torch.broadcast_tensors(*rows))


def share_out(total: Tensor | float, parts: Tensor) -> Tensor:
    """Divides a total among the parts that push their sum its way, in proportion.

    Parts of both signs can be far larger than their sum; these shares never pass the total.
    """
    parts = (parts * parts.sum().sign()).clamp_(min=0)
    return total * parts / parts.sum().clamp(min=1e-30)


class Wrapper(Terms):
    """Terms that are made from some ``inner`` ones, and mostly behave as those do."""

    inner: Terms

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        return self.inner.cost(mode, count, tolerance)

    def batches(self, queries: Queries, size: int) -> Iterable[Tensor]:
        return self.inner.batches(queries, size)

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        return self.inner.reasons(cell, facts)

    @property
    def past(self) -> KnownTuples | None:
        return self.inner.past


@dataclass(eq=False)
class Visible:
    """All that evidence may build on: a task without what is held out. So no term can leak.

    Args:
        task: With only the visible tuples, and without copies of the others in its graphs.
        fit: Makes a convex fit to a task.
        whole: For a fold, the whole task. Nothing that was learned from its tuples may be used.
        shared: What no tuple changes, for the whole task and all its folds.
    """

    task: Task
    fit: Callable[[Task], ConvexScorer]
    whole: Task | None = None
    shared: dict = field(default_factory=dict)
    memo: dict = field(default_factory=dict, init=False)

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Lets all that is built from these tuples share its work."""
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    @property
    def base(self) -> ConvexScorer:
        return self.once("base", lambda: self.fit(self.task))

    def of_fold(self, fold: Task) -> "Visible":
        return Visible(fold, self.fit, self.task, self.shared)

    def terms(self, evidence: "Evidence") -> Terms:
        return self.once(evidence, lambda: evidence.build(self))


class Evidence(Stored, ABC):
    """A recipe for some terms. A fit plans it once, and builds it for each fold and update."""

    #: The names under which the keyword `bank` and the settings list its terms.
    families: ClassVar[Sequence[str]] = ()
    #: Whether its terms say something of a node that has no tuple.
    serves_new_nodes = True

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> "Evidence | None":
        """For a task, within the ``families`` that are wanted; ``None`` where it does not apply."""
        return cls()

    @abstractmethod
    def build(self, visible: Visible) -> Terms: ...
