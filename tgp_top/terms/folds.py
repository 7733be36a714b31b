"""Cross-fitting: a head learns from held-out tuples and sampled negatives, with terms that were
built without them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top._host import on_host
from tgp_top.data import (
    Answers,
    Excluded,
    KnownTuples,
    Queries,
    Task,
    TupleSet,
    as_rows,
    askable,
    distinct,
    facts,
    folds,
    has_any,
    joins_graphs,
    lesson_of,
    overlapping_pairs,
    row_folds,
    unravel,
)
from tgp_top.terms.bank import Bank
from tgp_top.terms.interface import Terms, Visible, features
from tgp_top.terms.products.layout import query_mode
from tgp_top.typing import Settings


@dataclass
class Rows:
    """Rows of one query stand together, and queries are numbered in order."""

    features: Tensor  # [M, F]
    targets: Tensor
    weights: Tensor  # how many cells each row stands for
    query: Tensor

    def __len__(self) -> int:
        return len(self.query)

    @property
    def num_queries(self) -> int:
        return int(self.query[-1]) + 1 if len(self) else 0

    def of(self, queries: Tensor) -> "Rows":
        """The rows of the queries in a mask."""
        kept = queries[self.query]
        query = (queries.cumsum(0) - 1)[self.query[kept]]
        return Rows(self.features[kept], self.targets[kept], self.weights[kept], query)

    def split(self, part: Tensor, count: int) -> list["Rows"]:
        """The rows of the first so many of their queries' parts."""
        row_part, order = part[self.query].sort(stable=True)
        return [
            Rows(
                self.features[at],
                self.targets[at],
                self.weights[at],
                self.query[at].unique_consecutive(return_inverse=True)[1],
            )
            for at in order.split(torch.bincount(row_part, minlength=count).tolist())[:count]
        ]

    def by_query(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.num_queries, *values.shape[1:]).index_add(
            0, self.query, values
        )

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        rows = Rows(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Rows)))
        first = 0
        for part, query in zip(parts, rows.query.split([len(p) for p in parts]), strict=True):
            query += first
            first += part.num_queries
        return rows


def _other_queries(
    task: Task, mode: int, asked: Tensor, count: int, draws: Draws
) -> tuple[Tensor, float]:
    """A sample of the queries with no held-out answer, and how many of those there are."""
    shape = [1 if j == mode else size for j, size in enumerate(task.sizes)]
    shape += (asked[len(shape) :].amax(1) + 1).tolist()  # Any further row numbers the moments.
    total = math.prod(shape)
    if total <= 4 * (count + asked.size(1)):
        drawn = unravel(draws.order(total), shape)
    else:
        drawn = torch.stack([draws.below(n, 2 * count) for n in shape])
    return drawn[:, TupleSet(asked).find(drawn) < 0][:, :count], float(total - asked.size(1))


def _strata(length: int, count: int, device: torch.device) -> Tensor:
    """The ends of so many runs of a list, which are single places at its top and long below."""
    steps = torch.arange(min(count, length) + 1, device=device)
    return steps + ((length - steps[-1]) * (steps / steps[-1]) ** 3).round().long()


class FoldRows:
    """The rows of one fold's held-out tuples and, if all of those are true, of sampled negatives.

    Negatives are importance-sampled: some from the query's shortlist, most densely from its top,
    and some uniformly from all nodes. Each is weighted by the number of cells that it stands for.

    Where held-out rows have times or a context, a tuple has one more row, which numbers those.

    Args:
        fold: The task with the fold held out.
        terms: Built from that task.
        mode: The mode along which queries run.
        draws: For the sampling.
    """

    queries_at_once: int | None = None

    def __init__(self, fold: Task, terms: Terms, mode: int, draws: Draws) -> None:
        held = None
        self._moments = None
        if fold.held_rows is not None:
            situated, self._moments = fold.held_rows.situated()
            held = distinct(situated, fold.kind, fold.device)
        held = askable(fold if held is None else replace(fold, held=held))
        if fold.mirrored is not None:  # Keep one direction, so that no tuple validates itself.
            groups = facts(held.index, fold.mirrored)
            first, second = held.index[list(fold.mirrored)]
            coins = draws.uniform(len(groups)) < 0.5
            alone = torch.bincount(groups.inverse)[groups.inverse] == 1
            held = held[((first < second) == coins[groups.inverse]) | alone]
        self._fold = fold
        self.terms = terms
        self._mode = mode
        self._draws = draws
        self._held = held
        self._tuples = TupleSet(held.index)
        self._answers = Answers(held.index, mode)
        order = draws.order(self._answers.queries.size(1))
        #: The queries that have a held-out answer, and have not been taken yet.
        self.left = self._answers.queries[:, order]

    @cached_property
    def _known(self) -> KnownTuples:
        return KnownTuples(self._fold.train)

    @cached_property
    def _taken(self) -> Answers:
        fold = self._fold
        assert fold.val is not None
        return Answers(torch.cat([fold.train, fold.val, *overlapping_pairs(fold)], 1), self._mode)

    def _closed(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The answers that are no negatives, as the places of their queries and their nodes."""
        return self._taken.of(queries[: len(self._fold.nodes)])

    def _asked(self, index: Tensor, is_sampled: bool = False) -> Queries:
        """Held-out tuples, or queries whose negatives are sampled, as the terms take them."""
        if self._moments is None:
            return Queries(index, self._mode)
        return Queries(index[:-1], self._mode, self._moments[on_host(index[-1])])

    def _is_unnamed(self, cells: Tensor) -> Tensor:
        """Marks the cells that a real query would not meet."""
        nodes = self._fold.nodes
        return has_any(self._fold.unnamed, cells) | joins_graphs(nodes, [*cells[: len(nodes)]])

    def _held_out(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Their held-out tuples, as the places of the query and of the tuple."""
        row, node = self._answers.of(queries)
        cells = queries[:, row]
        cells[self._mode] = node
        return row, self._tuples.find(cells)

    def count_tuples(self, rows: Rows) -> int:
        """How many of its rows are held-out tuples."""
        return len(rows) if self._held.targets is not None else int(rows.targets.sum())

    def take(self, count: int) -> Iterator[Rows]:
        """The rows of so many more queries with answers."""
        queries = self.left[:, :count]
        self.left = self.left[:, count:]
        return map(self._rows, queries.split(self.queries_at_once or count, 1))

    def _rows(self, queries: Tensor) -> Rows:
        fold = self._fold
        held = self._held
        if held.targets is not None:
            row, place = self._held_out(queries)
            cells = self._asked(held.index[:, place], is_sampled=False)
            found = features(self.terms.columns, self.terms.cells(cells)).t()
            return Rows(found, held.targets[place], held.weights_or_ones()[place], row)
        count = queries.size(1)
        shares = held.weights_or_ones().new_ones(count)
        if not fold.is_ranking:  # All cells are compared, so queries with no answer matter too.
            asked = self._answers.queries
            wanted = max(8, count // 3)
            others, total = _other_queries(fold, self._mode, asked, wanted, self._draws)
            share = total / max(1, others.size(1)) * count / asked.size(1)
            queries = torch.cat([queries, others], 1)
            shares = torch.cat([shares, shares.new_full((others.size(1),), share)])
        parts = [
            rows
            for kept, allowed in self._scopes(queries)
            if kept.any() and allowed.any()
            for rows in self._with_negatives(queries[:, kept], shares[kept], allowed)
        ]
        return Rows.join(parts)

    def _scopes(self, queries: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Marks of some queries, each with marks of their candidates."""
        every = queries.new_ones(1, dtype=torch.bool)
        return [(every.expand(queries.size(1)), every.expand(self.terms.sizes[self._mode]))]

    def _answers_of(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes and weights ``[B, m]``. Where a query has very many, some stand for them all."""
        row, place = self._held_out(queries)
        order = self._draws.uniform(len(row)).argsort()
        place = place[order[row[order].argsort(stable=True)]]
        counts = torch.bincount(row, minlength=1)
        width = min(thresholds.MOST_ANSWERS, max(1, int(counts.max())))
        places = as_rows(row, place, queries.size(1), width)
        weights = self._held.weights_or_ones()[places]
        weights[: len(counts)] *= (counts / width).clamp(min=1)[:, None]
        return self._held.index[self._mode, places].where(places >= 0, -1), weights

    def _with_negatives(self, queries: Tensor, shares: Tensor, allowed: Tensor) -> Iterator[Rows]:
        fold = self._fold
        mode = self._mode
        count = len(shares)
        candidates = allowed.nonzero()[:, 0]
        size = len(candidates)
        excluded = Excluded(*self._closed(queries), None if size == len(allowed) else allowed)
        length, listed, even = thresholds.NEGATIVES[lesson_of(fold).negatives]
        length = min(size, length, max(thresholds.SHORTLIST, size // 4))
        ends = _strata(length, listed, fold.device)
        places = ends[:-1] + self._draws.uniform(count, len(ends) - 1) * ends.diff()
        places = places.long().minimum(ends[1:] - 1)
        drawn = candidates[self._draws.below(size, count, even)]
        answers, right = self._answers_of(queries)
        wrong = torch.cat([ends.diff().to(right), right.new_full((even,), size / even)])
        weights = torch.cat([wrong * shares[:, None], right], 1)
        targets = (torch.arange(weights.size(1), device=fold.device) >= len(wrong)).to(right)
        further = torch.cat([drawn.masked_fill(excluded.among(drawn), -1), answers], 1)
        terms = self.terms
        asked = self._asked(queries, is_sampled=True)
        asked = replace(asked, closed=excluded, tolerance=terms.tolerance(mode, length))
        for part in terms.batches(asked, terms.batch_size(asked, length)):
            batch = asked[part]
            listed_nodes = terms.shortlist(batch, length, self._known)
            nodes = torch.cat([listed_nodes.gather(1, places[part]), further[part]], 1)
            kept = nodes >= 0
            repeated = (drawn[part, :, None] == listed_nodes[:, None]).any(2)
            kept[:, places.size(1) : len(wrong)] &= ~repeated
            row, column = kept.nonzero().t()
            cells = queries[:, part[row]]
            cells[mode] = nodes[row, column]
            exist = ~self._is_unnamed(cells)
            row = row[exist]
            column = column[exist]
            found = features(terms.columns, terms.at(batch, nodes))[:, row, column].t()
            number = row.unique_consecutive(return_inverse=True)[1]
            yield Rows(found, targets[column], weights[part[row], column], number)


class Folds:
    """How one fit gets the terms of its head and the rows for it, by holding out folds of tuples.

    Attributes:
        task: From which the head learns.
        first: To which the convex fit is made, and for which the evidence is planned.
    """

    rows_class = FoldRows
    #: Whether the convex fit of true tuples adds nothing to the terms.
    makes_fit_needless = False

    def __init__(self, task: Task) -> None:
        self.task = task
        self.first = task

    def families(self, usual: list[str]) -> list[str]:
        """Those to plan, unless a keyword names them."""
        return usual

    def terms(self, bank: Bank, settings: Settings) -> Terms:
        """What the head reads, from the first bank and the settings of its convex fit."""
        return bank

    def mode(self, terms: Any) -> int:
        """The one along which most queries run."""
        return query_mode(self.task)

    def rows(self, terms: Any, whole: Visible) -> Iterator[list[FoldRows]]:
        """Each fold's, along each mode that is asked for. It holds no terms that it has given."""
        task = self.task
        draws = task.draws(1)
        modes = [self.mode(terms)]
        if task.is_ranking and task.is_knowledge_graph and task.shared_type and not task.symmetric:
            modes = [*task.shared_type[::-1]]  # It is asked for tails and for heads.

        def rows_of(fold: Task) -> list[FoldRows]:
            left = terms.evidence.build(whole.of_fold(fold))
            return [self.rows_class(fold, left, mode, draws) for mode in modes]

        # One training of a user's serves several folds of tuples, and a mirror image is one row.
        by_row = task.rows and task.kind != "tuples" and not (task.mirrored or task.extra)
        return map(
            rows_of, row_folds(task) if by_row and task.hold_out == "tuples" else folds(task)
        )

    def finished(self, terms: Any) -> Terms:
        """What the model keeps of them."""
        return terms
